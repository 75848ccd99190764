"""First derivatives in a domain, by differences that use only the nodes inside it."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import Numbers, float_dtype, on_device
from .._runtime.public import Module
from ..geometry.lattice import Lattice

#: Over five nodes, from the best to the last resort.
_FORMULAS = np.array(
    [
        [1 / 12, -2 / 3, 0, 2 / 3, -1 / 12],
        [0, -1 / 2, 0, 1 / 2, 0],
        [0, 0, -3 / 2, 2, -1 / 2],
        [1 / 2, -2, 3 / 2, 0, 0],
        [0, 0, -1, 1, 0],
        [0, -1, 1, 0, 0],
        [0, 0, 0, 0, 0],
    ]
)
#: Where one cell is so many times as long as the next, only the nearest nodes are used.
_STEEPEST_GRADING = 1.6


class Differences(Module):
    """As (axis, place, node): the `neighbours` of each node, and their `weights`.

    On a radial axis a flux is odd, and so has `flux_weights` of its own.
    """

    neighbours: Array
    weights: Array
    flux_weights: Array

    def __init__(
        self, neighbours: Numbers, weights: Numbers, flux_weights: Numbers, scale: Numbers
    ):
        self.neighbours = on_device(neighbours)
        self.weights, self.flux_weights = (
            on_device(x.astype(float_dtype()) / scale) for x in (weights, flux_weights)
        )

    def gradient(self, u: Array) -> list[Array]:
        """The components of ∇u."""
        return list((self.weights * (u[self.neighbours] - u[None, None])).sum(axis=1))

    def divergence(self, flux: list[Array]) -> Array:
        """div F, from the components of F."""
        parts = zip(self.flux_weights, self.neighbours, flux, strict=True)
        return jnp.stack([(w * F[i]).sum(axis=0) for w, i, F in parts]).sum(axis=0)


def _best_formulas(is_there: np.ndarray) -> np.ndarray:
    """For each node, the first formula whose nodes are all there."""
    fits = ((_FORMULAS != 0)[:, :, None] <= is_there[None]).all(axis=1)
    return _FORMULAS[fits.argmax(axis=0)].T


@functools.lru_cache(maxsize=4)
def on_lattice(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours and their weights, in units of a cell."""
    numbers, steps = np.pad(lattice.numbers, 2, constant_values=lattice.size), np.arange(5)[:, None]
    i, j = lattice.indices[:, None]
    neighbours = np.array([numbers[i + steps, j + 2], numbers[i + 2, j + steps]])
    weights = np.array([_best_formulas(x < lattice.size) for x in neighbours])
    return neighbours.clip(max=lattice.size - 1), weights


def on_axis(x: np.ndarray, dim: int, is_radial: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for graded nodes, with the weights of a flux.

    The difference of u is divided by the same difference of x, so a straight line is exact.
    """
    places = np.arange(len(x))[None] + np.arange(-2, 3)[:, None]
    signs = np.where(places < 0, -1.0, 1.0)
    is_there = (places < len(x)) & (is_radial | (places >= 0))
    neighbours = np.where(places < 0, -1 - places, places).clip(max=len(x) - 1)
    gaps = np.abs(np.diff(signs * x[neighbours], axis=0))
    is_there[[0, -1]] &= is_there.all(axis=0) & (
        gaps.max(axis=0) < _STEEPEST_GRADING**3 * gaps.min(axis=0)
    )
    weights = _best_formulas(is_there)
    weights = weights / (weights * (signs * x[neighbours] - x)).sum(axis=0)
    of_flux = weights * signs
    of_flux[2] += (dim - 1) / x if dim > 1 else 0.0
    return neighbours[None], weights[None], of_flux[None]
