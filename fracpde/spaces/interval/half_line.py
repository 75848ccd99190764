"""A half-line: the Möbius image of an interval that takes one of its ends to infinity."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import magnitude, namespace, on_host, stop_gradient
from ..._core.checks import when_known
from ..._core.functions.pointwise import Sampled
from ..._core.types import Number, Numbers, SameKind
from ..._core.warnings import refuse_on_this_grid
from ..axes.infinity import Infinity
from ..axes.outside import Outside
from ..axes.symmetry import Symmetry, ToTheLeft, ToTheRight
from ..base.scheme import AbstractLinearScheme
from ..monitor import growth
from .graded import AbstractGradedGrid
from .schemes import HalfLineQuadrature

#: Fractions of the range of z, at which u shows how it nears its limit.
_FAR_OUT = np.array([0.45, 0.65, 0.85])
#: Its changes from one to the next are taken to fall at least by this factor.
_SLOWEST = 0.95
#: The share of u within L of the wall that may be in doubt.
_MOST_DOUBT = 2e-3
_UNSETTLED = (
    "has not settled by the last node, at L N³, and depends on where the grid ends. It may be "
    "infinite, as most mean times to leave a half-line are; or it nears its limit like a very low "
    "power, as the chance of ruin does for untempered jumps with s near 1/2 and a drift. Add a "
    "term that absorbs, temper the jumps, or use a finite interval. If the data lies far out, "
    "raise L."
)


class HalfLineEnds(Infinity):
    """A wall at the origin, and infinity on one side of that."""

    has_boundary = True

    def far_value(self, u: Numbers) -> Numbers:
        return 0 * u.ravel()[-1]  # because of the wall, no other constant is ignored

    def domain(self, axis: int) -> tuple[float, float]:
        low, high = self.axes.origin[0] + self.axes.symmetry.at_distances(np.array([0.0, np.inf]))
        return low, high

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        tail = super().bump(potential, (3 + order) / jnp.minimum(2 * (p - 1), p))
        return tail * jnp.asarray(self.cutoff()) ** (2 * order / p)

    def bump(self, potential: Numbers, power: Number) -> Array:
        return super().bump(potential, power) * jnp.asarray(self.cutoff())

    def cutoff(self) -> Number:
        distances = abs(self.axes.rules[0].nodes)
        return np.sqrt(distances / (1 + distances))


class AbstractHalfLine(AbstractGradedGrid):
    """Nodes at the distances L exp(±2z) from the wall, which run from L/N³ to L N³.

    The outermost node stands for all that lies beyond it.
    """

    #: The direction in which it runs to infinity, as 1 or -1.
    side: eqx.AbstractVar[int]

    linear_scheme: ClassVar[AbstractLinearScheme] = HalfLineQuadrature()
    adjustable: ClassVar[tuple[str, ...]] = ("L",)
    _stretch: ClassVar[float] = 4.0
    _wall: ClassVar[float] = 0.0

    @property
    def _symmetry(self) -> Symmetry:  # type: ignore[override]
        return ToTheRight() if self.side > 0 else ToTheLeft()

    @property
    def _signs(self) -> tuple[float, ...]:
        return (-float(self.side),)

    @property
    def outside(self) -> Outside:
        return HalfLineEnds(self.tensor)

    def _x_at(self, z: np.ndarray) -> np.ndarray:
        return self.side * np.exp(2 * self.side * z)

    def _z_at(self, x: Numbers) -> tuple[Array, Array]:
        is_outside = jnp.asarray(self.side * x <= 0)
        return self.side * jnp.log(jnp.where(is_outside, 1.0, self.side * x)) / 2, is_outside

    def _crowding(self, z: SameKind) -> SameKind:
        return namespace(z).exp(-self.side * z) / math.sqrt(2)

    def boundary_distances(self) -> tuple[np.ndarray, np.ndarray]:
        return self.distances_to_ends().T, np.ones(1)

    def beyond_last_node(self, sigma: Numbers) -> Numbers:
        x, w = (abs(values[:: self.side][-1]) for values in self._rules()[0])
        return (x / math.exp(2 * self._z_max)) ** sigma * x / (w * sigma)

    def check_growth(
        self, name: str, u: np.ndarray, power: float | None, f: Sampled | None = None
    ) -> None:
        growth.check_growth(self, name, u, power, f)

    def check_far_end(self, subject: str, u: Numbers, solve: Callable[[Numbers], Numbers]) -> None:
        """The doubt is what u has yet to change past the last node, times that node's influence."""
        z = self._nodal_z()[0]  # which is the same from either end
        at_end = np.broadcast_to((z == z[-1])[:: self.side], u.shape).astype(u.dtype)
        u, response = (x[:, :: self.side] for x in on_host(stop_gradient((u, solve(at_end)))))
        xp = namespace(u, response)
        values = xp.array([xp.interp(self._z_max * _FAR_OUT, z, x) for x in u])
        inner, outer = magnitude(xp.diff(values)).T
        ratio = xp.minimum(outer / xp.where(inner > 0, inner, 1.0), _SLOWEST)
        left = outer * ratio ** (1 + (1 - _FAR_OUT[2]) / (_FAR_OUT[2] - _FAR_OUT[1])) / (1 - ratio)
        near, influence = (magnitude(x[:, z < 0]).max(axis=1) for x in (u, response))
        is_unsettled = (left * influence > _MOST_DOUBT * near * magnitude(response[:, -1])).any()

        def check(is_unsettled: np.ndarray) -> None:
            if is_unsettled:
                refuse_on_this_grid(ValueError(f"{subject} {_UNSETTLED}"))

        when_known(check, is_unsettled, only_if=lambda x: x)
