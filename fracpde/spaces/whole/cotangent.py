"""The tensor grid x = L cot ξ."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import is_traced
from ..._core.checks import finite, numeric
from ..._core.memory import require_memory
from ..._core.types import Numbers, RealsLike, Scales
from ..axes.symmetry import Cartesian, Symmetry
from ..axes.tensor import Rule
from ..base.arguments import axis_of, checked_scales, checked_shape, per_axis
from ..base.capabilities import HasParities
from ..base.eigenbasis import Eigenbasis, HostBasis, cached_basis, split_by_parity
from ..base.interpolation import cosine_interpolate
from .derivatives import Derivatives, spectral_derivatives
from .differentiation import MAX_NODES, MIN_NODES, cotangent_rule, left_rows
from .space import AbstractSpectralSpace

MAX_SIZE = 10**8


class Grid(AbstractSpectralSpace, HasParities):
    """A tensor grid on all of R^n, with nodes x_j = center - L cot(π(j + 1/2)/N) on each axis.

    Half of the nodes of an axis lie within L of the centre, and the outermost about 2NL/π from it.
    `N`, `L` and `center` are each one value for every axis or one for each; `dim` is needed only
    when all are single. The attributes `L` and `center` are scalars on the line and have shape
    `(dim,)` otherwise. Only `L` can be differentiated.

    Nodes ascend, and array axis k is coordinate k. N runs from 3 to 20,000, with at most 16 axes
    and 10⁸ nodes in all.

    Example:

    >>> grid = fp.Grid((64, 48), L=(4.0, 3.0), center=(30.0, 0.0))
    >>> grid.shape, grid.dim
    ((64, 48), 2)
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    origin: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    adjustable: ClassVar[tuple[str, ...]] = ("L", "center")
    _symmetry: ClassVar[Symmetry] = Cartesian()

    def __init__(
        self,
        N: int | Sequence[int],
        L: RealsLike = 1.0,
        dim: int | None = None,
        center: RealsLike = 0.0,
    ):
        lengths = numeric("L", L).size, numeric("center", center).size
        self.shape = checked_shape(N, dim, lengths, MIN_NODES, MAX_NODES)
        self.dim = len(self.shape)
        if self.size > MAX_SIZE:
            raise ValueError(
                f"`N` = {self.shape} makes {self.size:.3g} nodes; the limit is {MAX_SIZE:.0e}. "
                "Lower N, or use a `RadialGrid` for radial functions."
            )
        modes = math.prod(N + N % 2 for N in self.shape)
        require_memory(
            8 * (self.dim * self.size + 4 * modes),
            f"A grid of {self.size:.3g} nodes and {modes:.3g} modes in {self.dim} dimensions",
            "Lower N or `dim`, or use a `RadialGrid` for radial functions.",
        )
        self.L = self._checked_scale(L)
        self.origin = self._checked_center(center)

    def with_center(self, center: RealsLike) -> Self:
        """The same grid about another point. It shares the eigenbasis.

        Example:

        >>> fp.Grid(64, L=4.0).with_center(30.0)
        Grid(64, L=4, center=30)
        """
        return self.replace(origin=self._checked_center(center))

    def _checked_scale(self, L: RealsLike) -> Array:
        return checked_scales(L, self.dim)

    def _checked_center(self, center: RealsLike) -> tuple[float, ...]:
        if is_traced(center):
            raise TypeError(
                "`center` cannot be traced by jit, vmap or grad. Pass a plain number; to "
                "differentiate in a position, shift the function instead."
            )
        point = per_axis("center", finite("center", numeric("center", center)), self.dim)
        return tuple(point.tolist())

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        shape, L = (np.atleast_1d(attributes[name]).tolist() for name in ("shape", "initial_L"))
        return cls(shape, L, attributes["dim"], attributes["center"])

    def _arguments(self) -> dict[str, Any]:
        return {"L": self.scales()} | ({"center": self.origin} if any(self.origin) else {})

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"center": np.array(self.origin)}

    def line(self, axis: int) -> Self:
        return axis_of(self, axis)

    def max_refinement(self) -> float:
        return min(MAX_NODES / max(self.shape), (MAX_SIZE / self.size) ** (1 / self.dim))

    def _rules(self) -> tuple[Rule, ...]:
        return tuple(Rule(*cotangent_rule(N)) for N in self.shape)

    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(tuple(cached_basis(_spectral_basis, N) for N in self.shape))

    def eigenbasis_by_parity(self) -> Eigenbasis:
        return self.eigenbasis()

    def signed_axes(self) -> tuple[bool, ...]:
        return (True,) * self.dim

    def densities(self, axis: int, count: int) -> np.ndarray:
        N = self.shape[axis]
        return N / np.pi * np.cos(np.pi * np.abs(np.arange(count) - (count - 1) / 2) / N) ** 2

    def three_point_eigenbasis(self) -> Eigenbasis:
        """That of the three-point Laplacian, whose heat flow is positive."""
        return Eigenbasis(tuple(cached_basis(_three_point_basis, N) for N in self.shape))

    def upper_bound(self, size: Numbers) -> Numbers:
        # Cells far out along an axis stay thin. Following their tiny values would be very stiff.
        return size.max()

    def derivatives(self) -> Derivatives:
        return spectral_derivatives(self.tensor, _first_derivative)

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return -1 / np.tan(np.pi * fractions)

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        return cosine_interpolate(u, *(jnp.pi / 2 + jnp.arctan(x) for x in unit_coords))


def _first_derivative(N: int) -> np.ndarray:
    rows = left_rows(N, "even")[0]
    return np.r_[rows, -rows[N // 2 - 1 :: -1, ::-1]]


def _spectral_basis(N: int) -> HostBasis:
    return split_by_parity(left_rows(N, "even")[1], cotangent_rule(N)[1])


def _three_point_basis(N: int) -> HostBasis:
    x, w = cotangent_rule(N)
    conductance = 1 / np.diff(x)
    coupling = np.diag(conductance, 1) + np.diag(conductance, -1)
    laplacian = (coupling - np.diag(coupling.sum(axis=1))) / w[:, None]
    return split_by_parity(laplacian[: (N + 1) // 2], w)
