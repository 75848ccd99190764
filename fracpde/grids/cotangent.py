"""The tensor grid x = L cot ξ."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import check_precision, integer, numeric, within
from .base import AbstractGrid
from .differentiation import MAX_NODES, MIN_NODES, cotangent_rule, left_rows
from .eigenbasis import Eigenbasis, HostBasis, cached_basis, split_by_parity
from .interpolation import cosine_interpolate

MAX_DIM = 16
MAX_SIZE = 10**8


class Grid(AbstractGrid):
    """A tensor grid on all of R^n, with nodes x_j = -L cot(π(j + 1/2)/N) on each axis.

    Half of the nodes of an axis lie in (-L, L), and the outermost near ±2NL/π. `N` and `L` are
    each one value for every axis or one for each; `dim` is needed only when both are single.
    The attribute `L` is a scalar on the line and has shape `(dim,)` otherwise.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Array

    def __init__(self, N: int | Sequence[int], L: Any = 1.0, dim: int | None = None):
        check_precision()
        counts = np.atleast_1d(np.asarray(N, dtype=object)).tolist()
        if dim is None:
            dim = len(counts) if np.ndim(N) else numeric("L", L).size
        self.dim = integer("dim", dim, 1, MAX_DIM)
        if np.ndim(N) == 0:
            counts *= self.dim
        if len(counts) != self.dim:
            raise ValueError(f"`N` must be one integer or dim = {dim} of them; received {N!r}.")
        self.shape = tuple(integer("N", count, MIN_NODES, MAX_NODES) for count in counts)
        if self.size > MAX_SIZE:
            raise ValueError(
                f"`N` = {self.shape} makes {self.size:.3g} nodes; the limit is {MAX_SIZE:.0e}. "
                "Lower N, or use a `RadialGrid` for radial functions."
            )
        self.L = self._checked_scale(L)

    def _checked_scale(self, L: Any) -> Array:
        scale = within("L", L, 0.0)
        if scale.shape not in ((), (self.dim,)):
            raise ValueError(
                f"`L` must be one number or one for each of the {self.dim} axes; "
                f"received shape {scale.shape}."
            )
        return scale.reshape(()) if self.dim == 1 else jnp.broadcast_to(scale, (self.dim,))

    def _max_refinement(self) -> float:
        return min(MAX_NODES / max(self.shape), (MAX_SIZE / self.size) ** (1 / self.dim))

    def _unit_rules(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        return tuple(cotangent_rule(N) for N in self.shape)

    def _eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(tuple(cached_basis(_spectral_basis, N) for N in self.shape))

    def _three_point_eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of the conservative three-point Laplacian, whose heat flow is positive."""
        return Eigenbasis(tuple(cached_basis(_three_point_basis, N) for N in self.shape))

    def _ceiling(self, size: Array) -> Array:
        # Cells far out along an axis stay thin. Following their tiny values would be very stiff.
        return jnp.max(size)

    def _interpolate(self, u: Array, *unit_coords: Array) -> Array:
        return cosine_interpolate(u, *(jnp.pi / 2 + jnp.arctan(x) for x in unit_coords))


def _spectral_basis(N: int) -> HostBasis:
    return split_by_parity(left_rows(N, "even")[1], cotangent_rule(N)[1])


def _three_point_basis(N: int) -> HostBasis:
    x, w = cotangent_rule(N)
    conductance = 1 / np.diff(x)
    coupling = np.diag(conductance, 1) + np.diag(conductance, -1)
    laplacian = (coupling - np.diag(coupling.sum(axis=1))) / w[:, None]
    return split_by_parity(laplacian[: (N + 1) // 2], w)
