"""Whether the grid goes on holding a solution, from the start to the last output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._warnings import note_share
from ..grids.base import AbstractGrid
from .checks import OR_CONVERGE, heavy_tail
from .measures import HEAP_LIMIT, LIMIT, Inspection, Unresolved, background, heaped_mass

#: Roughness between two outputs is a loss if it is so many times the least so far. Otherwise it is
#: that of the data, on its way out.
_GROWTH = 3.0
_DIED_OUT = 1e-8  # of the initial range. What is left on a bounded grid is the error of the steps.
_BETWEEN_OUTPUTS = 2 * LIMIT
_CUSP_LIMIT = 2 * LIMIT


class FieldProperties(NamedTuple):
    """What a field's equation lets one expect of it."""

    label: str
    allows_jumps: bool  # its scheme is made for jumps
    has_cusps: Any
    is_carried: bool  # a drift brings back what has gone far out
    keeps_level: bool  # its value at infinity stays as it is


class Finding(NamedTuple):
    """A loss at one time, when the field had this range."""

    t: float
    loss: Unresolved
    grid: AbstractGrid
    spread: float
    label: str
    is_heap: bool = False

    def message(self, can_regrid: Callable[[], bool]) -> str:
        """The warning, with a remedy that the problem allows."""
        grid, found = self.grid, self.loss
        if self.is_heap:
            return heavy_tail(f"{self.label} at t = {self.t:g}", found.share)
        subject, remedy = self.label[0].upper() + self.label[1:], found.remedy(grid)
        if not found.is_far_out(grid):
            return (
                f"{subject} is too sharp for its grid by t = {self.t:g}: {found.in_words(grid)}. "
                f"{remedy}, {OR_CONVERGE}"
            )
        if can_regrid():
            remedy = f"Pass `regrid=True`, {remedy[0].lower()}{remedy[1:]}"
        return (
            f"{subject} has outrun its grid by t = {self.t:g}: {found.in_words(grid)}. {remedy}, "
            f"{OR_CONVERGE}"
        )


class FieldMonitor:
    """It is shown one field at its outputs and between them, and keeps the first loss."""

    def __init__(self, grid: AbstractGrid, u0: np.ndarray, traits: FieldProperties):
        self.traits, self.least = traits, Inspection(grid, u0).roughness().share
        self.level = background(grid, u0) if traits.keeps_level and not grid.bounded else None
        self.initial_spread = Inspection(grid, u0).spread
        self.first: Finding | None = None
        self.pending: list[Finding] = []
        self.worst = 0.0

    def look(self, t: float, u: np.ndarray, grid: AbstractGrid, is_output: bool) -> float:
        """The share that the grid barely holds now, or has failed to hold before."""
        traits, view = self.traits, Inspection(grid, u)
        spread = view.spread
        if grid.bounded and spread < _DIED_OUT * self.initial_spread:
            return self.worst
        rough, outer = view.roughness(), view.edge(self.level, not traits.keeps_level)
        limit = _CUSP_LIMIT if traits.has_cusps else LIMIT
        limit = max(limit, 1.5 * self.least * traits.allows_jumps)
        if not is_output:
            limit = max(_BETWEEN_OUTPUTS, _GROWTH * self.least)
        self.least = min(self.least, rough.share) if spread else self.least
        lost = [x for x, most in ((rough, limit), (outer, LIMIT)) if x.share > most]
        if lost:
            self.pending.append(Finding(t, max(lost), grid, spread or np.inf, traits.label))
        if not is_output:
            return 0.0
        if traits.is_carried and t > 0 and (heap := heaped_mass(grid, u)) > HEAP_LIMIT:
            self.pending.append(
                Finding(t, outer._replace(share=heap), grid, np.inf, traits.label, True)
            )
        self._settle(spread)
        share = max(rough.share, outer.share, self.worst)
        note_share(share)
        return share

    def _settle(self, spread: float) -> None:
        """What was lost while the field was still tiny beside its present size is no loss."""
        for finding in self.pending:
            share = finding.loss.share * min(1.0, finding.spread / (spread or finding.spread))
            if finding.is_heap or not share <= LIMIT:
                self.first, self.worst = self.first or finding, max(self.worst, finding.loss.share)
        self.pending.clear()

    def outrun(self) -> Finding | None:
        """The first loss so far, if it came far out and before u had grown much."""
        found = self.first or next(iter(self.pending), None)
        if found is None or not found.loss.is_far_out(found.grid):
            return None
        return found if found.spread < 10 * (self.initial_spread or np.inf) else None
