"""The cells into which the exterior of a region is cut, and what they cannot resolve."""

import functools
from typing import Any

import numpy as np
import scipy

from ..._core.arrays import magnitude, namespace
from ..._core.special import smooth_step
from ..._core.types import Number, Numbers
from ..._core.warnings import note_error, warn
from ..exterior.surroundings import FARTHEST, GOLDEN, PROBES, Ray, Surroundings
from ..monitor import limits
from .geometry.lattice import LEAST_DEPTH, RIM, Lattice

#: The N at which there are so many rings and spokes.
_CELLS_ACROSS, _RINGS, _SPOKES = 64, 256, 192
#: About a lattice, rings take over from its own cells between these distances.
HANDOVER = 1.6, 2.0
#: In the logarithm of the radius, the first rings are so long that their cells are about square.
#: From a radius of about 1000 on they lengthen, like this power of their number.
_RING_STEP, _LENGTHENING = 0.03, 12
_PROBED_DEPTH = 1.5  # in cells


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

    def points(self, cells: Numbers, *offsets: Number) -> list[Numbers]:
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

    def _by_kind(self, clear: Number, rings: Number, probes: Number) -> np.ndarray:
        """A value for each cell, from those of its three kinds."""
        shapes: Any = self.rings.start, self.angles.shape, len(self.probes)
        parts = (
            np.broadcast_to(*pair) for pair in zip((clear, rings, probes), shapes, strict=True)
        )
        return np.concatenate([x.ravel() for x in parts])

    @functools.cached_property
    def probed(self) -> tuple[np.ndarray, np.ndarray]:
        """The points beside the boundary that have probes, and for every point the nearest one."""
        has_probes = self.is_beside & (self.depths < _PROBED_DEPTH)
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

    def check(self, means: np.ndarray, s: float) -> None:
        _check_layer(self, means)
        _check_holes(self, means, s)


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
    return (
        smooth_step((HANDOVER[1] - magnitude(points)) / np.ptp(HANDOVER))
        .prod(axis=-1)
        .clip(max=1.0)
    )


def polar(radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Points with their x and y along a last axis."""
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def _check_layer(around: AroundLattice, means: np.ndarray) -> None:
    """Warn of a g that jumps just beyond the boundary, where the nodes cannot tell how far."""
    bends = np.abs(np.diff(means[around.layer], 2, axis=0)).max(axis=0)
    is_abrupt = bends > limits.JUMP_OUTSIDE * np.ptp(means[around.near])
    if is_abrupt.sum() > max(8, limits.ALONG_THE_BOUNDARY * is_abrupt.size):
        warn(
            f"Along {is_abrupt.mean():.0%} of the boundary, `exterior` changes abruptly within a "
            "cell of it, which the lattice cannot resolve: u may be off by all of that change. "
            "Raise N, or if the jump is meant to lie on the boundary, put it there.",
            of_grid=True,
        )


def _check_holes(around: AroundLattice, means: np.ndarray, s: float) -> None:
    """Warn of a hole whose values stand out, and whose size the cells misjudge.

    It is then the source of u. For small s it acts by its area, and else by its outline.
    """
    import shapely

    lattice, values = around.lattice, means[around.layer[1]]
    probes = around.probes.reshape(len(around.layer), -1, 2)[1]
    holes = [
        shapely.Polygon(x) for part in shapely.get_parts(lattice.in_cells) for x in part.interiors
    ]
    if not holes or not (spread := np.ptp(means[around.near])):
        return
    empty, worst = np.nonzero(~lattice.is_node), (0.0, 0.0)
    for hole in holes:
        hole = hole.difference(lattice.in_cells)  # less any island
        if not (is_within := shapely.contains_xy(hole, *probes.T)).any() or is_within.all():
            continue
        # What the rest of the boundary would make of u there, as Poisson's kernel has it.
        weights = 1 / (1 + ((probes[~is_within] - hole.centroid.coords[0]) ** 2).sum(axis=1))
        expected = weights @ values[~is_within] / weights.sum()
        contrast = abs(values[is_within].mean() - expected) / spread
        misfit = abs(shapely.intersects_xy(hole.buffer(LEAST_DEPTH), *empty).sum() / hole.area - 1)
        width, of_area = 4 * hole.area / hole.length, 1.4 * (1 - s) ** 2 * misfit
        note_error("hole", contrast * of_area, "The fit of the cells to a hole limits it.")
        worst = max(worst, (contrast * (of_area + 0.6 / width**2), width))
    if worst[0] > limits.HOLE:
        warn(
            f"`exterior` has other values in a hole that is {worst[1]:.2g} cells wide, which the "
            f"lattice cannot place: u may be off by {min(worst[0], 1):.0%}. Raise N.",
            of_grid=True,
        )
