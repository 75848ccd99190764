"""Walking along a branch: the length of each step, and the reasons to stop."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._core.arrays import float_dtype, on_device, on_host
from .._core.background import stop_if_abandoned
from .._core.checks import SolverError
from .._core.progress import report
from .._core.warnings import held_back, is_checking
from ..results.branches import Bifurcation, Branch
from .crossings import Crossing, as_one_fold, crossings, may_hide_a_pair
from .modes import check_fields, check_mode
from .points import About, Course, Point

#: Steps, in the length of a `Course`: the first, the longest and the shortest; and the shortest
#: that is taken for the sake of modes that may turn both ways.
_FIRST_STEP, _LONGEST, _SHORTEST, _FOR_MODES = 0.02, 0.06, 1e-7, 1e-4
_LONGER = 1.6
#: The most by which the tangent may turn in a step, in radians, and by which the corrector may move
#: the prediction, as a share of the step. Either would hint at a leap to another branch.
_MOST_TURN, _MOST_CORRECTION = 0.3, 0.3
#: No field's scale is less than this share of the largest. Below the second, a field is rounding.
_LEAST_SCALE, _ROUNDING = 1e-4, 1e-7

#: A field's scale is the change that it is foretold to make over half of the range. That may be so
#: many times the change that it has made, or its size at the start.
MOST_FORETOLD = 5.0

_AT_AN_END = "The parameter has reached an end of its range."
_CLOSED = "The branch has closed on itself."


class Kept(NamedTuple):
    """What is kept of a point."""

    y: np.ndarray
    is_stable: bool
    L: np.ndarray
    residual: float


@dataclasses.dataclass
class Walk:
    """It keeps each point as soon as that is found, so that nothing is lost to an interruption."""

    course: Course
    max_points: int
    kept: list[Kept] = dataclasses.field(default_factory=list)
    bifurcations: list[Bifurcation] = dataclasses.field(default_factory=list)
    latest: Crossing | None = None

    def rescale(self, scales: np.ndarray) -> None:
        """Give the fields these scales."""
        self.course.scales = (
            np.maximum(scales, _LEAST_SCALE * scales.max()) if scales.any() else 1 + scales
        )

    def keep(
        self,
        point: Point,
    ) -> None:
        """Add a point."""
        L, residual = on_host((point.about.linear.grid.L, point.about.residual))
        self.kept.append(Kept(point.y, point.modes.is_stable, L, float(residual)))

    def from_point(self, first: Point) -> str:
        """Go on from a point that has been kept, and return the reason for stopping."""
        last, step = first, _FIRST_STEP
        while len(self.kept) < self.max_points:
            stop_if_abandoned()
            found = f"{len(self.bifurcations)} bifurcation(s)"
            report(f"point {len(self.kept)}, at {last.y[-1]:.5g}, with {found} so far")
            if self._room(last) <= 0:
                return _AT_AN_END
            step = min(step, self._room(last))
            if (ahead := self._ahead(last, step)) is None:
                if (step := step / 2) < _SHORTEST:
                    raise SolverError(
                        f"No steady state was found beyond the parameter {last.y[-1]:.6g}."
                    )
                continue
            is_closed = last is not first and self._passes(last, ahead, first)
            point = first if is_closed else ahead
            if (reason := self._unresolved(point.y, point.about)) is not None:
                return reason
            between = crossings(self.course, last, point)
            if reason := next(
                filter(None, (self._unresolved(x.y, x.about, x.mode) for x in between)), None
            ):
                return reason
            for crossing in between:
                self._add(crossing)
            self.keep(point)
            if is_closed:
                return _CLOSED
            last, step = point, min(_LONGER * step, _LONGEST)
        return _AT_AN_END if self._room(last) <= 0 else f"It has `max_points` = {self.max_points}."

    def _room(self, point: Point) -> float:
        """The step along the tangent that takes the parameter to an end of its range."""
        slope = point.tangent[-1]
        left = self.course.bounds[int(slope > 0)] - point.y[-1]
        is_there = (
            abs(left) <= 4 * np.finfo(float_dtype()).eps * abs(np.array(self.course.bounds)).max()
        )
        return np.inf if slope == 0 else 0.0 if is_there else left / slope

    def _ahead(self, last: Point, step: float) -> Point | None:
        """The point so far along the tangent, unless that step is too long."""
        course, guess = self.course, last.y + step * last.tangent
        direction = last.tangent
        if step == self._room(last):
            guess[-1] = course.bounds[int(last.tangent[-1] > 0)]
            direction = np.sign(last.tangent[-1]) * course.along_the_parameter()
        equations = course.posed(guess, course.dual(direction))
        if (y := course.corrected(equations)) is None:
            return None
        tangent = course.tangent(equations, y)
        is_leap = course.length(y - guess) > _MOST_CORRECTION * max(step, _FOR_MODES)
        if is_leap or (
            course.dual(tangent) @ last.tangent < np.cos(_MOST_TURN) and step > _FOR_MODES
        ):
            return None
        earlier = course.scales
        covered = np.ptp([y[-1], *(x.y[-1] for x in self.kept)]) / np.ptp(course.bounds)
        foretold = np.clip(0.5 / max(covered, _SHORTEST), 1, MOST_FORETOLD)
        self.rescale(np.maximum(earlier, foretold * course.means(y - self.kept[0].y)))
        point = course.point(
            equations, y, tangent / course.length(tangent), len(last.modes.spectrum.values)
        )
        if step > _FOR_MODES and may_hide_a_pair(course, last, point):
            course.scales = earlier
            return None
        return point

    def _passes(self, last: Point, ahead: Point, first: Point) -> bool:
        """Whether a step goes through the first point, in its direction."""
        course, chord, offset = self.course, ahead.y - last.y, first.y - last.y
        fraction = course.dual(chord) @ offset / course.length(chord) ** 2
        is_near = course.length(offset - fraction * chord) < _MOST_TURN / 4 * course.length(chord)
        return bool(0 < fraction <= 1 and is_near and course.dual(chord) @ first.tangent > 0)

    def _unresolved(
        self, y: np.ndarray, about: About, mode: np.ndarray | None = None
    ) -> str | None:
        """What the check of resolution says of a state or of its critical mode, if anything."""
        if not is_checking():
            return None
        grid, carried, rows = (
            self.course.grid_of(about),
            on_host(about.carried),
            self.course.rows(y),
        )
        place, least = (
            f"at the parameter {y[-1]:.6g}",
            _ROUNDING * max(abs(rows).max(), self.course.scales.max()),
        )
        with held_back() as messages:
            if mode is None:
                check_fields(
                    grid,
                    f"u {place}",
                    rows,
                    carried,
                    max(least, 1e3 * np.finfo(float_dtype()).eps * abs(rows).max()),
                )
            else:
                check_mode(grid, f"the mode that turns {place}", mode, carried)
        return messages[0][0] if messages else None

    def _add(self, found: Crossing) -> None:
        if self.latest is not None and (fold := as_one_fold(self.course, self.latest, found)):
            self.bifurcations.pop()
            found = fold
        self.bifurcations.append(self._bifurcation(found))
        self.latest = found

    def _bifurcation(self, found: Crossing) -> Bifurcation:
        course, tangent = self.course, found.tangent
        return Bifurcation(
            kind=found.kind,
            parameter=float(found.y[-1]),
            u=course.fields(course.rows(found.y)),
            grid=course.grid_of(found.about),
            mode=course.fields(found.mode),
            frequency=found.frequency,
            multiplicity=found.multiplicity,
            index=len(self.kept),
            slope=None
            if tangent is None or not tangent[-1]
            else course.fields(course.rows(tangent / tangent[-1])),
        )

    def result(self, reason: str) -> Branch:
        """All that has been kept."""
        ys, is_stable, scales, left = map(np.array, zip(*self.kept, strict=True))
        rows = np.stack(list(map(self.course.rows, ys)), axis=1)
        parameters, L, residuals = (
            on_device(x.astype(float_dtype())) for x in (ys[:, -1], scales, left)
        )
        return Branch(
            parameters=parameters,
            us=self.course.fields(rows),
            is_stable=is_stable,
            bifurcations=tuple(x for x in self.bifurcations if x.index < len(ys)),
            reason=reason,
            grid=self.course.grid.with_scale(on_host(L)[0]),
            L=L,
            residuals=residuals,
        )
