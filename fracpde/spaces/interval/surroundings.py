"""The cells into which the exterior of an interval or a ball is cut."""

import numpy as np

from ..._core.arrays import namespace
from ..._core.types import Number, Numbers
from ..exterior.surroundings import FARTHEST, PROBES, Ray, Surroundings

#: The N at which they have this step, in the logarithm of the distance.
_NODES_ON_AXIS, _RAY_STEP = 200, 0.025


def ray_from(nearest: float, step: float) -> Ray:
    """Equal steps in the logarithm of the distance, from far within `nearest`."""
    count = int(np.log(1e5 * FARTHEST / nearest) / step)
    logs = np.log(FARTHEST) - step * np.r_[np.arange(count)[::-1] + 0.5, 0]
    return Ray(np.exp(logs), np.r_[np.full(count, step), 0.0])


class AlongRays(Surroundings):
    """The exterior of an interval or a ball: the cells of one ray for each of the `signs`.

    Each starts at the distance `wall` from the origin. `gap` lies between the last node and the end
    of the domain. No point is closer to the boundary than `least`. The `first` layout is that of
    files up to format 6, which is the same for every N.
    """

    axes = 1

    def __init__(
        self, N: int, gap: float, signs: tuple[float, ...], wall: float, least: float, first: bool
    ):
        self.fineness = 1.0 if first else (N / _NODES_ON_AXIS) ** 0.5
        self.step, self.wall, self.least = _RAY_STEP / self.fineness, wall, least
        self.ray = ray = ray_from(gap, self.step)
        count = len(ray.distances)
        self.signs, self.distances = np.repeat(signs, count), np.tile(ray.distances, len(signs))
        self.extents = np.tile(ray.distances * ray.steps, len(signs)) / len(signs)
        self.spreads = np.ones(self.size)
        self.near = np.flatnonzero(self.distances < 1)
        starts = count * np.arange(len(signs))
        self.outermost, self.inner = starts + count - 1, starts + ray.inner
        self.layer = np.zeros((len(PROBES), 0), int)

    def distances_at(self, cells: Numbers, offsets: Number) -> Numbers:
        """Those of points from the boundary."""
        xp = namespace(cells, offsets)
        return xp.asarray(self.distances)[cells] * xp.exp(self.step * offsets)

    def points(self, cells: Numbers, *offsets: Number) -> list[Numbers]:
        xp = namespace(cells, offsets)
        distances = xp.maximum(self.distances_at(cells, *offsets), self.least)
        return [xp.asarray(self.signs)[cells] * (self.wall + distances)]
