"""The cells into which the exterior of a domain is cut, to integrate data that is given there.

They shrink like 1/√N. The error that they make is of second order, so it falls like 1/N, and
`converge` sees it. Lengths are those about the domain's centre and at L = 1.
"""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from ..._core.types import Number, Numbers
from ..base.capabilities import HasExterior

#: The last cells lie this far out, and stand for all that is beyond them.
FARTHEST = 1e12
#: The distances from the boundary, in cells, at which g is looked at. From the middle three it is
#: continued to the points beside the boundary. So a polygon may lie a little within a curve of g's.
PROBES = np.array([0.01, 0.25, 0.5, 0.75, 1.0])
GOLDEN = 0.618034

#: The growth of g is measured over this range of the logarithm of the distance.
_SPAN = 10.0


class Ray(NamedTuple):
    """Cells along a ray, at `distances` from its start. Their `steps` are in the logarithm."""

    distances: np.ndarray
    steps: np.ndarray

    def lengths(self, sigma: Numbers) -> Numbers:
        """Their lengths. The last one's makes up for the rest of a kernel that falls like r^-σ."""
        is_last = np.arange(len(self.steps)) == len(self.steps) - 1
        return self.distances * (self.steps + is_last / sigma)

    @property
    def inner(self) -> int:
        """The cell from which on the growth of g is measured."""
        return int(np.abs(np.log(FARTHEST / self.distances) - _SPAN).argmin())


class Surroundings(abc.ABC):
    """Cells outside a domain. Within each, coordinates of its own run from -1/2 to 1/2."""

    #: The number of those coordinates.
    axes: ClassVar[int]
    #: The number of cells along a direction, over that at the reference N.
    fineness: float
    ray: Ray
    #: For each cell, about how far it is from the domain.
    distances: np.ndarray
    #: For each cell, its extent away from the domain times its share of all directions. That is 0
    #: for the cells that are mere points, and for the last ones.
    extents: np.ndarray
    #: For each cell, the share of its width over which a smooth g is averaged.
    spreads: np.ndarray
    #: The cells within about L of the domain.
    near: np.ndarray
    #: The last cells, and those of `ray.inner` in the same directions.
    outermost: np.ndarray
    inner: np.ndarray
    #: Cells of one point each, as (distance, normal), across the layer that the nodes do not see.
    layer: np.ndarray

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.distances)

    @property
    def span(self) -> float:
        """The logarithm of the ratio of the distances of `outermost` and `inner`."""
        return np.log(self.ray.distances[-1] / self.ray.distances[self.ray.inner])

    @abc.abstractmethod
    def points(self, cells: Numbers, *offsets: Number) -> list[Numbers]:
        """The coordinates of points, from their cells and their own coordinates in those.

        All arguments broadcast together.
        """

    def check(self, means: np.ndarray, s: float) -> None:  # noqa: B027
        """Warn of a g, given by its `means` over the cells, that the nodes cannot follow."""


class HasSurroundings(HasExterior):
    """A space that integrates the data outside it over such cells."""

    @abc.abstractmethod
    def surroundings(self, first: bool = False) -> Surroundings:
        """The cells on which data outside is taken. The `first` are those of old files."""
