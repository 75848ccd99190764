"""The cells into which the exterior of a domain is cut, to integrate data that is given there.

They shrink like 1/√N. The error that they make is of second order, so it falls like 1/N, and
`converge` sees it. Lengths are those about the domain's centre and at L = 1.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from .._runtime.arrays import Numbers, namespace
from .._special import smooth_step
from .lattice import RIM, Lattice

#: The last cells lie this far out, and stand for all that is beyond them.
FARTHEST = 1e12
#: About a lattice, rings take over from its own cells between these distances.
HANDOVER = 1.6, 2.0
#: The distances from the boundary, in cells, at which g is looked at. From the middle three it is
#: continued to the points beside the boundary. So a polygon may lie a little within a curve of g's.
PROBES = np.array([0.01, 0.25, 0.5, 0.75, 1.0])
GOLDEN = 0.618034

#: The N at which the cells have the sizes below, along a ray and about a lattice.
_NODES_ON_AXIS, _CELLS_ACROSS = 200, 64
_RAY_STEP, _RINGS, _SPOKES = 0.025, 256, 192
#: In the logarithm of the radius, the first rings are so long that their cells are about square.
#: From a radius of about 1000 on they lengthen, like this power of their number.
_RING_STEP, _LENGTHENING = 0.03, 12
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
    def points(self, cells: Numbers, *offsets: Numbers) -> list[Numbers]:
        """The coordinates of points, from their cells and their own coordinates in those.

        All arguments broadcast together.
        """


def ray_from(nearest: float, step: float) -> Ray:
    """Equal steps in the logarithm of the distance, from far within `nearest`."""
    count = int(np.log(1e5 * FARTHEST / nearest) / step)
    logs = np.log(FARTHEST) - step * np.r_[np.arange(count)[::-1] + 0.5, 0]
    return Ray(np.exp(logs), np.r_[np.full(count, step), 0.0])


class AlongRays(Surroundings):
    """The exterior of an interval or a ball: the cells of one ray for each of the `signs`.

    `gap` lies between the last node and the end of the domain. No point is closer to the boundary
    than `least`. The `first` layout is that of files up to format 6, which is the same for every N.
    """

    axes = 1

    def __init__(self, N: int, gap: float, signs: tuple[float, ...], least: float, first: bool):
        self.fineness = 1.0 if first else (N / _NODES_ON_AXIS) ** 0.5
        self.step, self.least = _RAY_STEP / self.fineness, least
        self.ray = ray = ray_from(gap, self.step)
        count = len(ray.distances)
        self.signs, self.distances = np.repeat(signs, count), np.tile(ray.distances, len(signs))
        self.extents = np.tile(ray.distances * ray.steps, len(signs)) / len(signs)
        self.spreads = np.ones(self.size)
        self.near = np.flatnonzero(self.distances < 1)
        starts = count * np.arange(len(signs))
        self.outermost, self.inner = starts + count - 1, starts + ray.inner
        self.layer = np.zeros((len(PROBES), 0), int)

    def distances_at(self, cells: Numbers, offsets: Numbers) -> Numbers:
        """Those of points from the boundary."""
        xp = namespace(cells, offsets)
        return xp.asarray(self.distances)[cells] * xp.exp(self.step * offsets)

    def points(self, cells: Numbers, *offsets: Numbers) -> list[Numbers]:
        xp = namespace(cells, offsets)
        distances = xp.maximum(self.distances_at(cells, *offsets), self.least)
        return [xp.asarray(self.signs)[cells] * (1 + distances)]


class AroundLattice(Surroundings):
    """The exterior of a region: the cells of its lattice, continued outwards, and then rings.

    Its cells come in this order: the points of the wider lattice that `is_clear` of the boundary,
    the `rings`, and the `PROBES` of each point that `is_beside` it or within the region. The
    `first` layout is that of files up to format 6, whose rings are the same for every N.
    """

    axes = 2

    def __init__(self, lattice: Lattice, first: bool):
        self.lattice = lattice
        self.rim = max(RIM, int(HANDOVER[1] * lattice.N - min(lattice.shape)) // 2 + 1)
        self.depths = np.pad(lattice.survey.depths, self.rim - RIM, constant_values=-np.inf)
        self.is_outside = ~np.pad(lattice.is_node, self.rim)
        self.is_clear = self.depths < -PROBES[1]
        self.is_beside = ~self.is_clear
        #: The share of each point's cell that is not left to the rings.
        self.shares = self.is_outside * near_share(lattice.to_unit(lattice.points(self.rim)))

        self.fineness = 1.0 if first else (lattice.N / _CELLS_ACROSS) ** 0.5
        self.ray = _first_rings() if first else _rings(round(_RINGS * self.fineness))
        # Their number is even, so each cell has its mirror image in the same ring. An odd g that
        # grows then cancels ring by ring, and its tail does too.
        self.spokes = 2 * round(_SPOKES * self.fineness / 2)
        # Each ring is turned, so that no straight jump of g meets all of them alike.
        turns = GOLDEN * np.arange(len(self.ray.distances))
        turns[-1] = turns[-1 if first else self.ray.inner]
        self.angles = 2 * np.pi / self.spokes * (np.arange(self.spokes)[None] + turns[:, None])
        self.ring_points = polar(self.ray.distances[:, None], self.angles)
        #: The angle of each cell of the rings, times the share that is left to it.
        self.ring_shares = 2 * np.pi / self.spokes * (1 - near_share(self.ring_points))
        self.rings = slice(start := int(self.is_clear.sum()), start + self.angles.size)
        self.outermost = self.rings.stop + np.arange(-self.spokes, 0)
        self.inner = start + self.spokes * self.ray.inner + np.arange(self.spokes)

    # What only a function g needs is worked out when it is first asked for.

    @functools.cached_property
    def near(self) -> np.ndarray:  # type: ignore[override]
        return np.r_[: self.rings.start, self.layer.ravel()]

    @functools.cached_property
    def layer(self) -> np.ndarray:  # type: ignore[override]
        return self.rings.stop + np.arange(len(self.probes)).reshape(len(PROBES), -1)

    @functools.cached_property
    def distances(self) -> np.ndarray:  # type: ignore[override]
        cells = scipy.ndimage.distance_transform_edt(self.is_outside)[self.is_clear] - 0.5
        step = 2 / self.lattice.N
        return self._by_kind(step * cells, self.ray.distances[:, None] - 1, step / 2)

    @functools.cached_property
    def extents(self) -> np.ndarray:  # type: ignore[override]
        areas = (2 / self.lattice.N) ** 2 * self.shares[self.is_clear]
        in_rings = (self.ray.distances * self.ray.steps)[:, None] * self.ring_shares
        clear = areas / (1 + self.distances[: self.rings.start])
        return self._by_kind(clear, in_rings, 0.0) / (2 * np.pi)

    @functools.cached_property
    def spreads(self) -> np.ndarray:  # type: ignore[override]
        """Far out the cells are so long that a mean along them would misjudge a g that grows."""
        return self._by_kind(1.0, np.exp(-((np.log(self.ray.distances) / 8) ** 4))[:, None], 1.0)

    @functools.cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the widths of the cells: in x and y, or in log r and the angle."""
        lattice, ray = self.lattice, self.ray
        clear, probes = map(lattice.to_unit, (lattice.points(self.rim)[self.is_clear], self.probes))
        in_rings = np.log(ray.distances)[:, None], self.angles
        centres = [self._by_kind(clear[:, k], in_rings[k], probes[:, k]) for k in range(2)]
        # A cell that the boundary may cut is looked at only in its centre.
        side = 2 / lattice.N * (self.depths[self.is_clear] < -1)
        steps = np.r_[ray.steps[:-1], _RING_STEP][:, None]
        widths = [self._by_kind(side, x, 0.0) for x in (steps, 2 * np.pi / self.spokes)]
        return np.array(centres), np.array(widths)

    def points(self, cells: Numbers, *offsets: Numbers) -> list[Numbers]:
        xp = namespace(cells, offsets)
        a, b = (
            xp.asarray(centres)[cells] + xp.asarray(widths)[cells] * x
            for centres, widths, x in zip(*self._boxes, offsets, strict=True)
        )
        is_polar = self.is_in_rings(cells)
        radii = xp.where(is_polar, xp.exp(a), 1.0)
        x = xp.where(is_polar, radii, a) * xp.where(is_polar, xp.cos(b), 1.0)
        return [x, radii * xp.where(is_polar, xp.sin(b), b)]

    def is_in_rings(self, cells: Numbers) -> Numbers:
        """Which of these cells belong to the rings."""
        return (cells >= self.rings.start) & (cells < self.rings.stop)

    def _by_kind(self, clear: Numbers, rings: Numbers, probes: Numbers) -> np.ndarray:
        """A value for each cell, from those of its three kinds."""
        shapes: Any = self.rings.start, self.angles.shape, len(self.probes)
        parts = (
            np.broadcast_to(*pair) for pair in zip((clear, rings, probes), shapes, strict=True)
        )
        return np.concatenate([x.ravel() for x in parts])

    @functools.cached_property
    def probed(self) -> tuple[np.ndarray, np.ndarray]:
        """The points beside the boundary that have probes, and for every point the nearest one."""
        has_probes = self.is_beside & (self.depths < 1.5)
        _, nearest = scipy.ndimage.distance_transform_edt(~has_probes, return_indices=True)
        numbers = np.cumsum(has_probes).reshape(has_probes.shape) - 1
        return has_probes, numbers[tuple(nearest)]

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """On the normal through each such point. In a narrow gap, the nearest clear point."""
        has_probes, points = self.probed[0], self.lattice.points(self.rim)
        normals = np.pad(self.lattice.survey.normals, [(self.rim - RIM,) * 2] * 2 + [(0, 0)])
        reach = self.depths[has_probes][None] + PROBES[:, None]
        probes = points[has_probes][None] - reach[..., None] * normals[has_probes][None]
        _, nearest = scipy.ndimage.distance_transform_edt(self.is_beside, return_indices=True)
        is_inside = self.lattice.contains(probes)
        instead = np.where(is_inside[1, :, None], points[tuple(nearest)][has_probes], probes[1])
        return np.where(is_inside.sum(axis=0)[None, :, None] > 0, instead[None], probes).reshape(
            -1, 2
        )


@functools.lru_cache(maxsize=2)
def around(lattice: Lattice, first: bool) -> AroundLattice:
    """An `AroundLattice`, which is laid out only once."""
    return AroundLattice(lattice, first)


def _rings(count: int) -> Ray:
    """The midpoint rule in a variable v, with log r = av + bv^m."""
    v, m = np.r_[(np.arange(count) + 0.5) / count, 1.0], _LENGTHENING
    a = _RING_STEP * _RINGS
    b = np.log(FARTHEST / HANDOVER[0]) - a
    steps = (a + m * b * v ** (m - 1)) / count
    return Ray(HANDOVER[0] * np.exp(a * v + b * v**m), np.r_[steps[:-1], 0.0])


def _first_rings() -> Ray:
    growth, count = 0.028, 128
    edges = np.expm1(growth * np.arange(2 * count + 1) / 2)
    edges *= (scale := np.log(FARTHEST / HANDOVER[0]) / edges[-1])
    radii = HANDOVER[0] * np.exp(np.r_[edges[1::2], edges[-1]])
    return Ray(radii, np.r_[growth * (edges[1::2] + scale), 0.0])


def near_share(points: Numbers) -> Numbers:
    """The share of points, with coordinates along a last axis, that is not left to the rings."""
    return smooth_step((HANDOVER[1] - abs(points)) / np.ptp(HANDOVER)).prod(axis=-1).clip(max=1.0)


def polar(radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Points with their x and y along a last axis."""
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)
