"""What the quadrature of the exterior may have got wrong, as a share of what it adds to u."""

import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import on_host, stop_gradient
from ..._core.types import RealLike
from ..._core.warnings import note_error, warn
from ..base.grid import AbstractGrid
from ..monitor import limits
from ..monitor.checks import can_check
from .data import ExteriorData, surroundings_of
from .groups import LARGEST_FACTOR
from .surroundings import Surroundings

#: The errors of the boxes are independent, and their sum is taken as so many standard deviations.
_DEVIATIONS = 2.0


def check_exterior(grid: AbstractGrid, data: PyTree, s: RealLike, p: RealLike) -> None:
    """Warn of a function outside that the cells about the domain do not resolve.

    No N reaches further than the last cells, so a tail beyond them that is in doubt is refused.
    """
    if not isinstance(data, ExteriorData) or not can_check(
        known := stop_gradient((grid, data, s, p))
    ):
        return
    grid, data, s, p = on_host(known)
    around = surroundings_of(grid, data.samples)
    around.check(data.samples.values.mean, float(s))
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

    def __init__(self, around: Surroundings, data: ExteriorData, s: float, p: float):
        self.around, self.data, self.s, self.p = around, data, s, p
        (low, mean, high), homes = data.values, data.samples.homes()
        extents = around.extents.copy()
        extents[around.outermost] = around.ray.distances[-1] / (s * p * len(around.outermost))
        d, self.sizes = around.distances[homes], np.maximum(np.abs(low), np.abs(high))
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
        sizes, logs = np.maximum(np.abs(low), np.abs(high)), np.log(around.distances)
        misses = np.abs(logs - (logs[around.outermost[0]] - around.span / 2))
        rings = around.inner, np.flatnonzero(misses <= misses.min() + 1e-6), around.outermost
        peaks = np.array([sizes[ring].max() for ring in rings])
        if not (self.data.growth > 0 and peaks.all()):
            return 0.0
        powers = np.diff(np.log(peaks)) / np.diff([logs[ring[0]] for ring in rings])
        return float(abs(powers[1] - powers[0]) / (around.span / 2))
