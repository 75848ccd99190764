"""What lies beyond the outermost nodes: the rest of R^n, or the exterior of a domain."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from ..._core.arrays import max_norm, namespace
from ..._core.types import Number, Numbers
from .tensor import TensorAxes

_LEVEL = 0.9  # u has levelled off if it keeps this share of its size over the outer two thirds
_NEGLIGIBLE, _NO_TAIL = 1e-12, 1e-6  # for a background and for a tail, as shares of the peak of u


class Face(NamedTuple):
    """Values at one end of one axis."""

    outermost: Numbers
    inner: Numbers  # a third as far out

    def levels_off(self, negligible: Numbers) -> Numbers:
        """Whether they tend to something other than 0, and larger than `negligible`."""
        size = max_norm(self.outermost)
        return (size > _LEVEL * max_norm(self.inner)) & (size > negligible)


@dataclasses.dataclass(frozen=True, eq=False)
class Outside(abc.ABC):
    """What happens at the ends of a grid's axes. Each space has its own."""

    axes: TensorAxes

    #: Whether the outermost nodes stand for an infinite volume, in which functions have tails.
    reaches_infinity: ClassVar[bool]
    #: Whether the domain ends somewhere, if only to repeat. Whether mass leaves it there is a fact
    #: about the operator.
    has_boundary: ClassVar[bool]

    @abc.abstractmethod
    def far_value(self, u: Numbers) -> Numbers:
        """The value of `u` far away: a constant that the operators ignore."""

    @abc.abstractmethod
    def faces(self, u: Numbers) -> Iterator[Face]:
        """`u` at each end of each axis that runs to infinity."""

    @abc.abstractmethod
    def far_points(self, axis: int, count: int) -> np.ndarray:
        """Points at equal ratios, from where the nodes thin out to far beyond the last."""

    @abc.abstractmethod
    def domain(self, axis: int) -> tuple[float, float]:
        """The range of one coordinate within which u need not be zero."""

    @abc.abstractmethod
    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        """A positive function that falls off as the first eigenfunction does.

        That is for an operator of degree p - 1 whose kernel falls like r^(-n-order).
        """

    @abc.abstractmethod
    def bump(self, potential: Numbers, power: Number) -> Array:
        """A positive function about the bottom of `potential`, narrower for a higher `power`."""

    @abc.abstractmethod
    def cutoff(self) -> Number:
        """A factor that makes a smooth function fit what lies outside."""

    def holds(self, *coords: np.ndarray) -> Numbers:
        """Which of these points lie beyond the domain."""
        low, high = self.domain(0)
        return (coords[0] < low) | (coords[0] > high)

    def outermost(self) -> np.ndarray:
        """A picture of the nodes at the ends of the axes."""
        ends = [np.isin(np.arange(N), np.mod(self.axes.symmetry.ends, N)) for N in self.axes.shape]
        return functools.reduce(np.logical_or.outer, ends)

    def outlines(self) -> list[np.ndarray]:
        """The closed curves, as rows of x and y, that are worth drawing on a plane."""
        return []

    def demand_near(self, node: tuple[int, ...]) -> str | None:
        """What the ends ask of every function, if this node lies beside one that asks anything."""
        return None

    def misfit(self, u: np.ndarray) -> str | None:
        """How known data contradicts the ends, if it plainly does, and what to do about that."""
        return None

    def background(self, u: Numbers) -> Numbers:
        """The constant at which `u` levels off, or 0 if its last value is only a tail."""
        if (face := next(self.faces(u), None)) is None:
            return self.far_value(u)
        return namespace(u).where(face.levels_off(_NEGLIGIBLE * max_norm(u)), self.far_value(u), 0)

    def levels_off(self, u: Numbers, negligible: float = _NO_TAIL) -> Numbers:
        """Whether at any end `u` tends to a constant, above a `negligible` share of its peak."""
        ends = [face.levels_off(negligible * max_norm(u)) for face in self.faces(u)]
        return namespace(ends).array(ends, bool).any()

    def decays(self, u: np.ndarray, negligible: float = _NO_TAIL) -> bool:
        """Whether `u` is falling, or below a `negligible` share of its peak, at each end."""
        return not self.levels_off(u, negligible)
