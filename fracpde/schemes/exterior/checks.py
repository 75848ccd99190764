"""What the quadrature of the exterior may have got wrong, as a share of what it adds to u."""

from typing import Any

import numpy as np

from ..._runtime.arrays import on_host, stop_gradient
from ..._runtime.warnings import note_error, warn
from ...geometry.lattice import LEAST_DEPTH
from ...geometry.surroundings import AroundLattice, Surroundings
from ...grids.base import AbstractGrid
from ...monitor import limits
from ...monitor.checks import can_check
from .data import Data, surroundings_of
from .groups import LARGEST_FACTOR

#: The errors of the boxes are independent, and their sum is taken as so many standard deviations.
_DEVIATIONS = 2.0


def check_exterior(grid: AbstractGrid, data: Any, s: Any, p: Any) -> None:
    """Warn of a function outside that the cells about the domain do not resolve.

    No N reaches further than the last cells, so a tail beyond them that is in doubt is refused.
    """
    if not isinstance(data, Data) or not can_check(known := stop_gradient((grid, data, s, p))):
        return
    grid, data, s, p = on_host(known)
    around = surroundings_of(grid, data.samples)
    if isinstance(around, AroundLattice):
        _check_layer(around, data.samples.values.mean)
        _check_holes(around, data.samples.values.mean, float(s))
    if data.samples.boxes is None or not np.any(data.samples.values):
        return
    seen = _Seen(around, data, float(s), float(p))
    if (share := seen.error_of_boxes()) > limits.RESULT:
        warn(
            f"`exterior` has poles, jumps or waves that its quadrature does not resolve, so u may "
            f"be off by {min(share, 1):.0%}. Raise N, cut a pole off, or damp a wave far away.",
            of_grid=True,
        )
    note_error("exterior", share, "The poles, jumps or waves of `exterior` limit it: smooth them.")
    cause = "The tail of `exterior` is no power of the distance, and falls off so slowly against"
    cause += " the kernel that what lies beyond 1e12 times the size of the domain"
    if (share := seen.error_of_tail()) > limits.RESULT:
        raise ValueError(
            f"{cause} leaves u in doubt by {min(share, 1):.0%}. Cut it off far away, or raise s."
        )
    note_error("tail", share, f"{cause} limits it. Cut it off far away, or raise s.")


class _Seen:
    """Φ(g) in each cell and box, weighted about as Poisson's kernel does, over a common size."""

    def __init__(self, around: Surroundings, data: Data, s: float, p: float):
        self.around, self.data, self.s, self.p = around, data, s, p
        (low, mean, high), homes = data.values, data.samples.homes()
        extents = around.extents.copy()
        extents[around.outermost] = around.ray.distances[-1] / (s * p * len(around.outermost))
        d, self.sizes = around.distances[homes], np.maximum(abs(low), abs(high))
        with np.errstate(divide="ignore"):
            self.logs = np.log(extents[homes] * data.volumes) - s * np.log(d)
            self.logs += (s - s * p - 1) * np.log1p(d)
            peaks = self.logs + (p - 1) * np.log(self.sizes)
        self.logs, self.peaks = self.logs - peaks.max(), np.exp(peaks - peaks.max())
        self.terms = self.peaks * mean / np.where(self.sizes > 0, self.sizes, 1.0)
        # The two sides of a g that grows may each be far larger than u.
        near = np.abs(self.terms[d < 1]).sum()
        size = min(np.abs(self.terms).sum(), max(abs(self.terms.sum()), near))
        self.size = (p - 1) * (size or 1.0)

    def error_of_boxes(self) -> float:
        errors = self.peaks * self.data.samples.errors / np.where(self.sizes > 0, self.sizes, 1.0)
        return float(_DEVIATIONS * np.linalg.norm(errors) / self.size)

    def error_of_tail(self) -> float:
        """The tail as it is taken, against what the cells further in make of it.

        Each is a sum over all directions, so that opposite ones cancel first.
        """
        around, data, sigma, degree = self.around, self.data, self.s * self.p, self.p - 1
        inner, tail = data.values.mean[around.inner], self.terms[around.outermost].sum()
        decay = sigma - degree * data.growth
        with np.errstate(divide="ignore"):
            logs = degree * (np.log(np.abs(inner)) + data.growth * around.span)
        expected = sigma / decay * np.sign(inner) @ np.exp(self.logs[around.outermost] + logs)
        error = min(abs(tail - expected), abs(tail)) * (1 + 1 / (decay * around.span))
        # The tail is a power, so it is in proportion to 1/decay. Most of it lies about 1/decay
        # beyond the last cells in log r, and by then the power has changed.
        change_of_power = self._drift_of_growth() * (around.span / 2 + 1 / decay)
        error = max(error, abs(tail) * min(degree * change_of_power / decay, 1.0))
        reach = sigma * np.log1p(around.distances[data.samples.homes()])
        underflows = reach > LARGEST_FACTOR * np.log(np.finfo(inner.dtype).max)
        return float((error + abs(self.terms[underflows].sum())) / self.size)

    def _drift_of_growth(self) -> float:
        """The rate, in log r, at which the power of a g that grows is changing, as for log r.

        It is the second derivative of log |g| in log r, over the span on which `growth` was found.
        """
        around, (low, _, high) = self.around, self.data.samples.values
        sizes, logs = np.maximum(abs(low), abs(high)), np.log(around.distances)
        misses = np.abs(logs - (logs[around.outermost[0]] - around.span / 2))
        rings = around.inner, np.flatnonzero(misses <= misses.min() + 1e-6), around.outermost
        peaks = np.array([sizes[ring].max() for ring in rings])
        if not (self.data.growth > 0 and peaks.all()):
            return 0.0
        powers = np.diff(np.log(peaks)) / np.diff([logs[ring[0]] for ring in rings])
        return float(abs(powers[1] - powers[0]) / (around.span / 2))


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
