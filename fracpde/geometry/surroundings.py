"""The cells into which the exterior of a domain is cut, to integrate data that is given there."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from .._special import smooth_step
from .lattice import RIM, Lattice

#: The last cells lie this far out, over L, and stand for all that is beyond them.
FARTHEST = 1e12
#: About a lattice, rings take over from its own cells between these distances, over L.
HANDOVER = 1.6, 2.0
_RINGS, _SPOKES = 128, 192
_GOLDEN = 0.618034
_RAY_STEP, _RAY_SAMPLES = 0.025, 128
#: The distances from the boundary, in cells, at which g is looked at. From the middle three it is
#: continued to the points beside the boundary. So a polygon may lie a little within a curve of g's.
PROBES = np.array([0.01, 0.25, 0.5, 0.75, 1.0])


class Surroundings(NamedTuple):
    """Points outside a domain, about its centre and at L = 1, as (coordinate, cell, sample)."""

    points: np.ndarray
    #: The cells within about L of the domain.
    near: np.ndarray
    #: The last cells, and others further in.
    outermost: np.ndarray
    inner: np.ndarray
    #: The logarithm of the ratio of those two distances.
    span: float
    #: Cells of one point each, as (distance, normal), across the layer that the nodes do not see.
    layer: np.ndarray


class Ray(NamedTuple):
    """Cells along a ray, at `distances` from its start. Their `steps` are in the logarithm."""

    distances: np.ndarray
    steps: np.ndarray

    def lengths(self, sigma: float) -> np.ndarray:
        """Their lengths. The last one's makes up for the rest of a kernel that falls like r^-σ."""
        is_last = np.arange(len(self.steps)) == len(self.steps) - 1
        return self.distances * (self.steps + is_last / sigma)


def ray_from(nearest: float) -> Ray:
    """Equal steps in the logarithm of the distance, from far within `nearest`."""
    count = int(np.log(1e5 * FARTHEST / nearest) / _RAY_STEP)
    logs = np.log(FARTHEST) - _RAY_STEP * np.r_[np.arange(count)[::-1] + 0.5, 0]
    return Ray(np.exp(logs), np.r_[np.full(count, _RAY_STEP), 0.0])


def along_rays(ray: Ray, signs: tuple[float, ...], least: float) -> Surroundings:
    """The exterior of an interval or a ball. No point is closer to the boundary than `least`."""
    offsets = (np.arange(_RAY_SAMPLES) + 0.5) / _RAY_SAMPLES - 0.5
    distances = np.maximum(ray.distances[:, None] * np.exp(_RAY_STEP * offsets[None]), least)
    points = np.concatenate([sign * (1 + distances) for sign in signs])
    ends, back = len(distances) * np.arange(1, len(signs) + 1) - 1, 400
    near = np.flatnonzero(np.abs(points[:, 0]) < 2)
    span = np.log(ray.distances[-1] / ray.distances[-1 - back])
    return Surroundings(
        points[None], near, ends, ends - back, span, layer=np.zeros((len(PROBES), 0), int)
    )


class AroundLattice:
    """The exterior of a region: the cells of its lattice, continued outwards, and then rings.

    Its cells come in this order: the points of the wider lattice that `is_clear` of the boundary,
    the rings, and the `PROBES` of each point that `is_beside` it or within the region.
    """

    def __init__(self, lattice: Lattice):
        self.lattice = lattice
        self.rim = max(RIM, int(HANDOVER[1] * lattice.N - min(lattice.shape)) // 2 + 1)
        self.depths = np.pad(lattice.survey.depths, self.rim - RIM, constant_values=-np.inf)
        self.is_outside = ~np.pad(lattice.is_node, self.rim)
        self.is_clear = self.depths < -PROBES[1]
        self.is_beside = ~self.is_clear
        #: The share of each point's cell that is not left to the rings.
        self.shares = self.is_outside * _near_share(lattice.to_unit(lattice.points(self.rim)))

        growth = 0.028
        edges = np.expm1(growth * np.arange(2 * _RINGS + 1) / 2)
        edges *= (scale := np.log(FARTHEST / HANDOVER[0]) / edges[-1])
        radii = HANDOVER[0] * np.exp(np.r_[edges[1::2], edges[-1]])
        self.ray = Ray(radii, np.r_[growth * (edges[1::2] + scale), 0.0])
        # Each ring is turned, so that no straight jump of g meets all of them alike.
        turns = np.arange(_SPOKES)[None] + _GOLDEN * np.arange(len(radii))[:, None]
        self.angles = 2 * np.pi / _SPOKES * turns
        self.ring_points = _polar(radii[:, None], self.angles)
        #: The angle of each cell of the rings, times the share that is left to it.
        self.ring_shares = 2 * np.pi / _SPOKES * (1 - _near_share(self.ring_points))

    @functools.cached_property
    def surroundings(self) -> Surroundings:
        """Each cell is sampled on a Fibonacci lattice, which tells any jump's place finely."""
        lattice = self.lattice
        count, stride = (21, 8) if lattice.N <= 192 else (5, 2)
        k = np.r_[0 : count // 2 + 1, -(count // 2) : 0]
        offsets = np.c_[k, (k * stride + count // 2) % count - count // 2] / count
        points = lattice.points(self.rim)
        is_whole = self.depths[self.is_clear] < -1
        # Each cell's samples are spread a little otherwise, so that along a jump that follows an
        # axis the errors in its place cancel.
        spread = (_GOLDEN * np.sum(np.nonzero(self.is_clear), axis=0) % 1 - 0.5) / count
        shifts = offsets[None] + spread[:, None, None] * np.sign(offsets)[None]
        clear = points[self.is_clear][:, None] + is_whole[:, None, None] * shifts

        # Far out the cells are so long that a mean along them would misjudge a g that grows.
        spreads = self.ray.steps * np.exp(-((np.log(self.ray.distances) / 8) ** 4))
        steps = spreads[:, None, None] * offsets[:, 0]
        turned = self.angles[..., None] + 2 * np.pi / _SPOKES * offsets[:, 1]
        rings = _polar(self.ray.distances[:, None, None] * np.exp(steps), turned)

        probes = np.broadcast_to(self._probes[:, None], (len(self._probes), count, 2))
        parts = [lattice.to_unit(clear), rings.reshape(-1, count, 2), lattice.to_unit(probes)]
        first, ring = len(clear) + rings[..., 0, 0].size, np.arange(-_SPOKES, 0)
        return Surroundings(
            points=np.moveaxis(np.concatenate(parts), -1, 0),
            near=np.r_[: len(clear), first : first + len(probes)],
            outermost=first + ring,
            inner=first + ring - 16 * _SPOKES,
            span=np.log(self.ray.distances[-1] / self.ray.distances[-17]),
            layer=first + np.arange(len(probes)).reshape(len(PROBES), -1),
        )

    @functools.cached_property
    def probed(self) -> tuple[np.ndarray, np.ndarray]:
        """The points beside the boundary that have probes, and for every point the nearest one."""
        has_probes = self.is_beside & (self.depths < 1.5)
        _, nearest = scipy.ndimage.distance_transform_edt(~has_probes, return_indices=True)
        numbers = np.cumsum(has_probes).reshape(has_probes.shape) - 1
        return has_probes, numbers[tuple(nearest)]

    @functools.cached_property
    def _probes(self) -> np.ndarray:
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
def around(lattice: Lattice) -> AroundLattice:
    """An `AroundLattice`, which is laid out only once."""
    return AroundLattice(lattice)


def _near_share(points: np.ndarray) -> np.ndarray:
    return np.prod(smooth_step((HANDOVER[1] - np.abs(points)) / np.ptp(HANDOVER)), axis=-1)


def _polar(radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)
