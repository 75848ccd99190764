"""First derivatives in a domain, by differences that use only the nodes inside it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, on_device
from ..._core.types import Numbers
from ..base.grid import AbstractDerivatives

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


class Differences(AbstractDerivatives):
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
        return list((self.weights * (u[self.neighbours] - u[None, None])).sum(axis=1))

    def divergence(self, flux: list[Array]) -> Array:
        parts = zip(self.flux_weights, self.neighbours, flux, strict=True)
        return jnp.stack([(w * F[i]).sum(axis=0) for w, i, F in parts]).sum(axis=0)


def best_formulas(is_there: np.ndarray) -> np.ndarray:
    """For each node, the first formula whose nodes are all there."""
    fits = ((_FORMULAS != 0)[:, :, None] <= is_there[None]).all(axis=1)
    return _FORMULAS[fits.argmax(axis=0)].T
