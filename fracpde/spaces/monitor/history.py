"""Whether the grid goes on resolving a solution, from the start to the last output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool

from ..._core.arrays import namespace
from ..._core.types import Numbers
from ..._core.warnings import note_share
from ..axes.extension import Extension
from . import limits
from .checks import OR_CONVERGE, heavy_tail
from .damping import Carried
from .measures import Inspection, Unresolved, heaped_mass
from .subject import MonitoredGrid

_GROWN = 10  # a range that has grown so many times is a blow-up, and no spreading


class FieldProperties(NamedTuple):
    """What a field's equation lets one expect of it."""

    label: str
    allows_jumps: bool  # its scheme is made for jumps
    has_cusps: Bool[ArrayLike, ""]
    has_drift: bool  # so that errors in the far tail can return to the core
    keeps_sign: bool  # its equation does, so only its scheme can make it negative
    keeps_level: bool  # its value at infinity stays as it is
    carried: Carried | None
    has_waves: bool  # it is carried along or it oscillates, and not by a linear symbol alone

    def per_roughness(self, grid: MonitoredGrid) -> float:
        """The error that is to be feared for each unit of roughness."""
        extensions = map(grid.tensor.extension, range(len(grid.tensor.rules)))
        circles = self.has_waves and Extension.PERIODIC in extensions
        return limits.PER_ROUGHNESS_OF_A_CIRCLING_WAVE if circles else 1.0


class Finding(NamedTuple):
    """What was unresolved at one time, when the field had the range `spread`."""

    t: float
    unresolved: Unresolved
    grid: MonitoredGrid
    spread: float
    label: str
    is_heap: bool = False

    def message(self, can_regrid: Callable[[], bool]) -> str:
        """The warning, with a remedy that the problem allows."""
        grid, found = self.grid, self.unresolved
        if self.is_heap:
            return heavy_tail(f"{self.label} at t = {self.t:g}", found.share)
        subject, remedy = self.label[0].upper() + self.label[1:], found.remedy(grid)
        if not found.is_far_out(grid):
            return (
                f"{subject} is too sharp for its grid by t = {self.t:g}: {found.in_words(grid)}. "
                f"{remedy}, {OR_CONVERGE}"
            )
        if can_regrid():
            remedy = f"Leave `regrid` out, {remedy[0].lower()}{remedy[1:]}"
        return (
            f"{subject} has outrun its grid by t = {self.t:g}: {found.in_words(grid)}. {remedy}, "
            f"{OR_CONVERGE}"
        )


class FieldMonitor:
    """It is shown one field at its outputs and between them, and keeps the first finding."""

    def __init__(self, grid: MonitoredGrid, u0: np.ndarray, traits: FieldProperties):
        initial = Inspection(grid, u0)
        self.traits, self.initial_spread = traits, initial.spread
        self.least = traits.per_roughness(grid) * initial.roughness().share  # the least so far
        self.level = grid.outside.background(u0) if traits.keeps_level else None
        self.first: Finding | None = None
        #: Behind a front that a drift carries through a domain, a ripple shows as a dip below zero.
        self.is_positive = traits.keeps_sign and traits.has_drift and grid.outside.has_boundary
        self.is_positive &= not np.iscomplexobj(u0) and u0.min() >= 0
        #: A spike that the nodes cannot hold is the cause of whatever goes wrong later.
        self.cause = None
        if initial.is_spike():
            self.cause = Finding(0.0, initial.roughness(), grid, initial.spread, traits.label)
        self.pending: list[Finding] = []
        self.worst = 0.0

    def look(self, t: float, u: np.ndarray, grid: MonitoredGrid, is_output: bool) -> float:
        """The share of u that is unresolved now, or that was lost for good before."""
        traits, view = self.traits, Inspection(grid, u)
        spread = view.spread
        if view.outside.has_boundary and spread < limits.DIED_OUT * self.initial_spread:
            return self.worst
        rough, outer = view.roughness(at_walls=t > 0), view.edge(self.level, not traits.keeps_level)
        rough = rough._replace(share=traits.per_roughness(grid) * rough.share)
        limit = limits.WITH_CUSPS if traits.has_cusps else limits.RESULT
        limit = max(limit, limits.WITH_JUMPS * self.least * traits.allows_jumps)
        if not is_output:
            limit = max(limits.BETWEEN_OUTPUTS, limits.GROWTH * self.least)
            # Data that does not fit a boundary starts with a layer there, which harms nothing.
            inwards = np.broadcast_to(view.outside.cutoff(), grid.shape)
            limit /= view.tensor.node_set.filled(inwards)[rough.node]
        self.least = min(self.least, rough.share) if spread else self.least
        lost = [x for x, most in ((rough, limit), (outer, limits.RESULT)) if x.share > most]
        if lost:
            self.pending.append(Finding(t, max(lost), grid, spread or np.inf, traits.label))
        if not is_output:
            return 0.0
        if (
            traits.has_drift
            and t > 0
            and (heap := float(heaped_mass(grid, u))) > limits.HEAPED_MASS
        ):
            self.pending.append(
                Finding(t, outer._replace(share=heap), grid, np.inf, traits.label, True)
            )
        if self.is_positive and (dip := _by_dip(view)) > limits.RESULT:
            picture = view.tensor.node_set.filled(u.real)
            node = tuple(map(int, np.unravel_index(picture.argmin(), picture.shape)))
            self.pending.append(
                Finding(t, Unresolved(float(dip), node), grid, spread, traits.label)
            )
        if traits.carried is not None:
            rough = max(rough, damped := traits.carried.error(view, t))
            if damped.share > limits.RESULT:
                self.pending.append(Finding(t, damped, grid, spread, traits.label))
        self._settle(spread)
        share = max(rough.share, outer.share, self.worst)
        note_share(grid.shape, share)
        return share

    def _settle(self, spread: float) -> None:
        """What was lost while the field was still tiny beside its present size is no loss."""
        for finding in self.pending:
            share = finding.unresolved.share * min(1.0, finding.spread / (spread or finding.spread))
            if finding.is_heap or not share <= limits.RESULT:
                self.first, self.worst = (
                    self.first or self.cause or finding,
                    max(self.worst, finding.unresolved.share),
                )
        self.pending.clear()

    def outrun(self) -> Finding | None:
        """The first finding so far, if it came far out and before u had grown much."""
        found = self._before_growth()
        return found if found and found.unresolved.is_far_out(found.grid) else None

    def cause_of_failure(self) -> Finding | None:
        """The same or, since a wave that is too sharp can blow up by aliasing, that of a wave."""
        return self._before_growth() if self.traits.has_waves else self.outrun()

    def _before_growth(self) -> Finding | None:
        found = self.first or next(iter(self.pending), None)
        return found if found and found.spread < _GROWN * (self.initial_spread or np.inf) else None


def _by_dip(view: Inspection) -> Numbers:
    """The share that is in doubt, if u should be positive."""
    return limits.PER_DIP * view.share_of(-view.u.real.min())


def glance(
    grid: MonitoredGrid, u0: Numbers, traits: FieldProperties, t: Numbers, u: Numbers
) -> tuple[Numbers, Numbers]:
    """What `FieldMonitor.look` makes of an output if it finds nothing, in a form that JAX traces.

    It returns the unresolved share, and whether `look` may find something after all.
    """
    view, xp = Inspection(grid, u), namespace(u)
    level = grid.outside.background(u0) if traits.keeps_level else None
    rough = traits.per_roughness(grid) * xp.stack([share for share, _ in view.along_axes()]).max()
    others = xp.asarray(view.at_edge(level, not traits.keeps_level))
    if traits.carried is not None:
        others = xp.maximum(others, traits.carried.errors(view, t).max())
    limit = xp.where(traits.has_cusps, limits.WITH_CUSPS, limits.RESULT)
    may_find = (rough > limit) | (others > limits.RESULT)
    if traits.has_drift:
        may_find |= (t > 0) & (heaped_mass(grid, u) > limits.HEAPED_MASS)
    if traits.has_drift and traits.keeps_sign and grid.outside.has_boundary:
        may_find |= (u0.real.min() >= 0) & (_by_dip(view) > limits.RESULT)
    is_alive = view.spread >= limits.DIED_OUT * Inspection(grid, u0).spread
    is_alive |= not grid.outside.has_boundary
    return xp.where(is_alive, xp.maximum(rough, others), 0.0), is_alive & may_find
