"""What an axis of nodes stands for: a Cartesian coordinate, half of one, or the radius."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import PyTree

from ..._core.types import RealLike


class Symmetry(abc.ABC):
    """All that differs between those kinds of axis."""

    #: The indices of the outermost nodes of an axis. A radial axis starts at the centre.
    ends: ClassVar[tuple[int, ...]]
    #: Whether the nodes of each axis come in pairs, one on either side of the centre.
    has_mirror_images: ClassVar[bool]
    #: Whether each node stands for a sphere, so that functions are even about the centre.
    is_radial: ClassVar[bool] = False

    @abc.abstractmethod
    def names(self, dim: int) -> list[str]:
        """The names of the coordinates, in files and on plots."""

    @abc.abstractmethod
    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        """The ascending coordinates of all points of an axis at these distances from the centre."""

    @abc.abstractmethod
    def midpoint_weights(self, x: np.ndarray, dx: np.ndarray, dim: int) -> np.ndarray:
        """The weights of the midpoint rule on one axis, for cells of the lengths `dx`."""

    @abc.abstractmethod
    def volumes_before(self, weights: np.ndarray) -> np.ndarray:
        """For cells of these volumes, the signed volume from the centre to the start of each."""

    @abc.abstractmethod
    def enclosing(self, volumes: np.ndarray, dim: int) -> np.ndarray:
        """The coordinates that have these signed volumes between them and the centre."""

    @abc.abstractmethod
    def centre_for(self, point: RealLike) -> PyTree:
        """The place nearest to `point` at which a function of this symmetry can be centred."""

    @abc.abstractmethod
    def from_cartesian(self, point: list[Any]) -> list[Any]:
        """The coordinates of a point of R^n."""

    @abc.abstractmethod
    def to_cartesian(self, axis: int) -> tuple[int, tuple[float, ...]]:
        """Which axis of nodes runs along a Cartesian one, and the signs with which it does."""

    def inner_nodes(self) -> slice:
        """All nodes of an axis but the outermost."""
        return slice(1 if 0 in self.ends else 0, -1 if -1 in self.ends else None)


@dataclasses.dataclass(frozen=True)
class Cartesian(Symmetry):
    """One axis of nodes for each dimension."""

    ends: ClassVar[tuple[int, ...]] = (-1, 0)
    has_mirror_images: ClassVar[bool] = True

    def names(self, dim: int) -> list[str]:
        return list("xyz"[:dim]) if dim <= 3 else [f"x{k + 1}" for k in range(dim)]

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        return np.r_[-distances[::-1], distances]

    def midpoint_weights(self, x: np.ndarray, dx: np.ndarray, dim: int) -> np.ndarray:
        return dx

    def volumes_before(self, weights: np.ndarray) -> np.ndarray:
        # Summed from the centre outwards, since the outer weights are huge.
        half, middle = len(weights) // 2, len(weights) % 2 * weights[len(weights) // 2] / 2
        edges = middle + np.r_[0, np.cumsum(weights[len(weights) - half :])]
        return np.r_[-edges[::-1], edges[1 - len(weights) % 2 : -1]]

    def enclosing(self, volumes: np.ndarray, dim: int) -> np.ndarray:
        return volumes

    def centre_for(self, point: RealLike) -> PyTree:
        return point

    def from_cartesian(self, point: list[Any]) -> list[Any]:
        return point

    def to_cartesian(self, axis: int) -> tuple[int, tuple[float, ...]]:
        return axis, (1.0,)


@dataclasses.dataclass(frozen=True)
class ToTheRight(Cartesian):
    """The positive half of a Cartesian axis."""

    ends = (-1,)
    has_mirror_images = False

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        return distances

    def volumes_before(self, weights: np.ndarray) -> np.ndarray:
        return np.r_[0, np.cumsum(weights[:-1])]


@dataclasses.dataclass(frozen=True)
class ToTheLeft(Cartesian):
    """The negative half."""

    ends = (0,)
    has_mirror_images = False

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        return -distances[::-1]

    def volumes_before(self, weights: np.ndarray) -> np.ndarray:
        return -np.cumsum(weights[::-1])[::-1]


@dataclasses.dataclass(frozen=True)
class Radial(Symmetry):
    """One axis of radii, in any dimension."""

    ends = (-1,)
    has_mirror_images, is_radial = False, True

    def names(self, dim: int) -> list[str]:
        return ["r"]

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        return distances

    def midpoint_weights(self, x: np.ndarray, dx: np.ndarray, dim: int) -> np.ndarray:
        """The radii must be odd in the variable of the rule."""
        weights = sphere_area(dim) * x ** (dim - 1) * dx
        if dim == 2:
            # r u is odd, which leaves the rule an error of Δ² u(0)/24 to remove.
            weights[:2] *= 1 - np.array([291, -17]) / 2880
        return weights

    def volumes_before(self, weights: np.ndarray) -> np.ndarray:
        return np.r_[0, np.cumsum(weights[:-1])]

    def enclosing(self, volumes: np.ndarray, dim: int) -> np.ndarray:
        return (volumes * dim / sphere_area(dim)) ** (1 / dim)

    def centre_for(self, point: RealLike) -> PyTree:
        return 0 * point

    def from_cartesian(self, point: list[Any]) -> list[Any]:
        return [np.sqrt(sum(np.square(x) for x in point))]

    def to_cartesian(self, axis: int) -> tuple[int, tuple[float, ...]]:
        return 0, (-1.0, 1.0)


def sphere_area(dim: int) -> float:
    """The area of the unit sphere in R^dim."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
