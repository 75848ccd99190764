"""What lies beyond the outermost nodes: the rest of R^n, or the exterior of a domain."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import Numbers, namespace
from .lattice import Lattice
from .region import rings
from .tensor import TensorAxes

_LEVEL = 0.9  # u has levelled off if it keeps this share of its size over the outer two thirds
_FAR = 300  # times the reach of the nodes: so far out are functions looked at


class Face(NamedTuple):
    """Values at one end of one axis."""

    outermost: Numbers
    inner: Numbers  # a third as far out

    def levels_off(self, negligible: Numbers) -> Numbers:
        """Whether they tend to something other than 0, and larger than `negligible`."""
        size = abs(self.outermost).max()
        return (size > _LEVEL * abs(self.inner).max()) & (size > negligible)


@dataclasses.dataclass(frozen=True, eq=False)
class Outside(abc.ABC):
    """All that differs between a grid on the whole space and one on a bounded domain."""

    axes: TensorAxes

    #: Whether the domain ends. Whether mass leaves it there is a fact about the operator.
    is_bounded: ClassVar[bool]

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
    def bump(self, potential: Array, power: Numbers) -> Array:
        """A positive function about the bottom of `potential`, narrower for a higher `power`."""

    @abc.abstractmethod
    def cutoff(self) -> Numbers:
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

    def background(self, u: Numbers) -> Numbers:
        """The constant at which `u` levels off, or 0 if its last value is only a tail."""
        if (face := next(self.faces(u), None)) is None:
            return self.far_value(u)
        return namespace(u).where(face.levels_off(1e-12 * abs(u).max()), self.far_value(u), 0)

    def decays(self, u: np.ndarray, negligible: float = 1e-6) -> bool:
        """Whether `u` is falling, or below a `negligible` share of its peak, at each end."""
        return not any(face.levels_off(negligible * abs(u).max()) for face in self.faces(u))


class Infinity(Outside):
    """The outermost nodes stand for all that lies beyond them."""

    is_bounded = False

    def far_value(self, u: Numbers) -> Numbers:
        return u.ravel()[-1]

    def faces(self, u: Numbers) -> Iterator[Face]:
        for axis, (x, _) in enumerate(self.axes.rules):
            third = min(int(abs(x - x[-1] / 3).argmin()), len(x) - 2)
            for end in self.axes.symmetry.ends:
                inner = third if end == -1 else len(x) - 1 - third
                yield Face(u.take(end, axis), u.take(inner, axis))

    def far_points(self, axis: int, count: int) -> np.ndarray:
        axes, sides = self.axes, len(self.axes.symmetry.ends)
        distances = np.geomspace(4.0, _FAR * axes.rules[axis].nodes[-1], count // sides)
        return axes.origin[axis] + axes.scales()[axis] * axes.symmetry.at_distances(distances)

    def domain(self, axis: int) -> tuple[float, float]:
        return -np.inf, np.inf

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        dim = self.axes.dim
        return self.bump(potential, (dim + order + 2) / jnp.minimum(2 * (p - 1), p))

    def bump(self, potential: Array, power: Numbers) -> Array:
        bottom = jnp.unravel_index(jnp.argmin(potential), potential.shape)
        squares = sum(
            (x - self.axes.symmetry.centre_for(jnp.ravel(x)[k])) ** 2
            for x, k in zip(self.axes.unit_coordinates(), bottom, strict=True)
        )
        return (1 + 9 * jnp.asarray(squares)) ** -power

    def cutoff(self) -> Numbers:
        return 1.0


class Exterior(Outside):
    """u is zero further than L from the centre."""

    is_bounded = True

    def far_value(self, u: Numbers) -> Numbers:
        return 0 * u.ravel()[-1]

    def faces(self, u: Numbers) -> Iterator[Face]:
        return iter(())

    def far_points(self, axis: int, count: int) -> np.ndarray:
        return np.zeros(0)

    def domain(self, axis: int) -> tuple[float, float]:
        offsets = self.axes.symmetry.at_distances(np.array([0.0, self.axes.scales()[axis]]))
        return self.axes.origin[axis] + offsets[0], self.axes.origin[axis] + offsets[-1]

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        return self.bump(potential, order / p)  # the distance to the boundary, to the power s

    def bump(self, potential: Array, power: Numbers) -> Array:
        return jnp.asarray(self.cutoff()) ** (2 * power)

    def cutoff(self) -> Numbers:
        x, end = self.axes.rules[0].nodes, self.axes.unit_points(0, np.ones(()))
        return np.sqrt(np.maximum((end - x) * (end + x), np.finfo(float).eps))


@dataclasses.dataclass(frozen=True, eq=False)
class BeyondRegion(Exterior):
    """u is zero outside the region of a lattice."""

    lattice: Lattice

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        return self.axes.origin + self.axes.scales() * self.lattice.to_unit(points)

    def domain(self, axis: int) -> tuple[float, float]:
        low, high = self._in_space(np.reshape(self.lattice.in_cells.bounds, (2, 2)))[:, axis]
        return low, high

    def holds(self, *coords: np.ndarray) -> Numbers:
        unit = (np.stack(np.broadcast_arrays(*coords), -1) - self.axes.origin) / self.axes.scales()
        # A point on an edge must not fall outside by rounding.
        return ~self.lattice.contains(self.lattice.middle + (1 - 1e-9) * self.lattice.N / 2 * unit)

    def outlines(self) -> list[np.ndarray]:
        return list(map(self._in_space, rings(self.lattice.in_cells)))

    def cutoff(self) -> Numbers:
        return np.sqrt(self.lattice.depths / self.lattice.depths.max())
