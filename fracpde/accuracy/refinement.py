"""Refining a grid until results agree, and choosing the best of them if they never do."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._core.progress import report
from ..spaces.base.grid import AbstractGrid
from .map_search import MapSearch
from .results import distance
from .shared_errors import SharedErrors
from .trials import LOST, RESOLVED, Outcome, Trials

_SLOWEST_RATE = 0.85  # by which a difference is taken to fall from one grid to the next
_SPECTRAL_RATE = 0.05
_ROUNDING = 1e-13
_MOST_FAILURES = 2  # of sizes in a row
_COST_RATIO = 4.0  # of the work on one grid to that on the one before
_OUT_OF_TIME = "It ran out of time: raise `seconds`."
_LEAST_FACTOR = 1.25  # in N, for two grids to tell an error
_WIDENING = 0.35  # L grows like this power of N
_STALLED = 0.7  # a difference that keeps this share of the one before has stopped falling
_NEAR_ROUNDING = 1e-8  # differences below this may stall by rounding


class Estimate(NamedTuple):
    """An outcome, the estimate of its error, and what kept that above the tolerance."""

    outcome: Outcome
    error: float
    limit: str | None = None


class Refinement:
    """A sequence of ever finer `outcomes`, with the `differences` between each and the next."""

    def __init__(self, trials: Trials, map_search: MapSearch):
        self.trials, self.map_search = trials, map_search
        self.shared_errors = SharedErrors(trials)
        self.outcomes: list[Outcome] = []
        self.differences: list[float] = []
        self.place = ""  # where the last two differ most
        self.search_helps = True  # until it has failed to on a fine grid, where it is costly
        self.factor = 2.0  # of N in the last refinement
        self.scaling = 1.0  # of L in the next refinement, as the last two grids suggest

    def run(self, grid: AbstractGrid) -> Estimate:
        """The first outcome that meets the tolerance, or else the best."""
        first = self.map_search.first(grid)
        placed = self.map_search.improved(first)
        if first.grid is not grid and placed.share > RESOLVED and not self.trials.is_late(placed):
            # The data has led the grid astray, or nothing resolves it. The user may know better.
            given = self.trials.run(grid)
            placed = self.map_search.improved(given) if given.beats(placed) else placed
        limit = self._refine(placed)
        if limit is None:
            return Estimate(self.outcomes[-1], self._last_error())
        best = self._best() if self.outcomes else Estimate(placed, np.inf)
        if len(self.differences) == 1:
            limit += f" Its two grids differ by {self.differences[0]:.1e}, which may be chance."
        if self.shared_errors.total(best.outcome) > self.trials.tol:
            advice = self.shared_errors.advice(best.outcome)
            limit = limit if advice in limit else f"{limit} {advice}"
        if (warning := best.outcome.grid_warning) is None:
            return best if best.error <= self.trials.tol else best._replace(limit=limit)
        if not limit.startswith(_OUT_OF_TIME):
            limit = f"{limit} {warning}"
        return Estimate(best.outcome, max(best.error, best.outcome.trial.share), limit)

    def _refine(self, latest: Outcome) -> str | None:
        """Go on until the tolerance is met, or return what stands in the way."""
        failures = 0
        while True:
            failures = failures + 1 if latest.failure else 0
            if failures > _MOST_FAILURES or (failures and self.differences):
                return f"It failed on a finer grid: {latest.failure}"
            if not failures and self._add(latest):
                return None
            if limit := self._stagnation() or self._reason_to_stop(latest):
                return limit
            try:
                latest = self._finer(latest)
            except MemoryError as error:
                return f"The next grid was refused: {error}"

    def _add(self, outcome: Outcome) -> bool:
        """Take in the next outcome, and say whether it meets the tolerance."""
        self.outcomes.append(outcome)
        if len(self.outcomes) == 1:
            return False
        change, self.place = distance(self.outcomes[-2].pieces, outcome.pieces)
        self.differences.append(change)
        history, tol = self.trials.history, self.trials.tol
        if self._between_grids() <= tol or len(self.differences) > 2:
            self.shared_errors.measure_settings(*self.outcomes[-2:])
        error = self._last_error()
        # Until there is an estimate, the history shows the bare difference.
        shown = error if len(self.differences) > 1 else change
        k = max(k for k, attempt in enumerate(history) if attempt.grid is outcome.grid)
        history[k] = dataclasses.replace(history[k], error=shown)
        report(f"estimated error {shown:.1e}")
        return error <= tol and outcome.grid_warning is None

    def _last_error(self) -> float:
        return self._between_grids() + self.shared_errors.total(self.outcomes[-1])

    def _between_grids(self) -> float:
        """The error that the differences show. One alone shows nothing, since it may be chance."""
        if len(self.differences) < 2:
            return np.inf
        # Two grids can agree by chance, so no difference is believed to fall faster than it can.
        differences = [self.differences[0]]
        for change in self.differences[1:]:
            differences.append(max(change, np.nan_to_num(differences[-1]) * self._least_rate()))
        return _estimate(differences, self.factor)

    def _least_rate(self) -> float:
        return self.factor ** -self.outcomes[-1].grid.highest_order

    def _next_factor(self, grid: AbstractGrid) -> float:
        return min({1: 2.0, 2: 1.5}.get(grid.axis_count, 4 / 3), grid.max_refinement())

    def _reason_to_stop(self, latest: Outcome) -> str | None:
        if self._next_factor(latest.grid) < _LEAST_FACTOR:
            where = f" The last two differ most near {self.place}." if self.place else ""
            return f"That is as many nodes as this kind of grid allows.{where}"
        return None if self._has_time(latest) else _OUT_OF_TIME

    def _has_time(self, latest: Outcome) -> bool:
        """Compiling takes as long on any grid, so only what has been growing is taken to grow."""
        if not self.differences:
            return not self.trials.is_late(latest, 0.0)
        growth = max(1 - self.outcomes[-2].seconds / latest.seconds, 0.0)
        is_in_time = not self.trials.is_late(latest, min(1 + _COST_RATIO * growth, _COST_RATIO))
        # Without a third grid there is no estimate at all, which is worth the risk of being late.
        return is_in_time or (len(self.differences) == 1 and self.trials.has_most_of_its_time())

    def _finer(self, latest: Outcome) -> Outcome:
        if self.differences:
            coarse, change = self.outcomes[-2], self.differences[-1]
            self.scaling = self.map_search.better_scaling(coarse, latest, change, self.scaling)
        self.factor = self._next_factor(latest.grid)
        self.trials.rtol = latest.trial.rtol / self.factor**3
        # Both the spacing at the centre and the reach must improve.
        widening = self.factor if latest.is_outrun else self.scaling * self.factor**_WIDENING
        finer = self.trials.run(self.map_search.scaled(latest.grid.refined(self.factor), widening))
        if self.search_helps and min(latest.share, finer.share) > (
            LOST if self.differences else RESOLVED
        ):
            placed = self.map_search.improved(finer)
            self.search_helps = placed is not finer or len(self.differences) < 2
            return placed
        return finer

    def _stagnation(self) -> str | None:
        """Why more nodes will not help, if they will not."""
        differences, tol = self.differences, self.trials.tol
        if len(differences) > 1 and self._is_held_up():
            return self.shared_errors.advice(self.outcomes[-1])
        if len(differences) < 4 or differences[-1] < _STALLED * min(differences[-3:-1]):
            return None
        if differences[-1] < self.shared_errors.total(self.outcomes[-1]):
            return None  # that is still falling
        if max(differences[-2:]) < _NEAR_ROUNDING:
            return "Rounding limits it: the differences between grids have stopped falling."
        # With jumps in the data single differences are erratic, so the trend is taken from the
        # larger of each two. If any of them has come near the tolerance, a later one may meet it.
        earlier, later = max(*differences[-4:-2], _ROUNDING), max(differences[-2:])
        refinements = np.log(self.outcomes[-1].grid.max_refinement()) / np.log(self.factor)
        within_reach = later * (later / earlier) ** (refinements / 2) <= tol
        if within_reach or (later < 2 * earlier and min(differences) < 3 * tol):
            return None
        limit = "The differences between grids fall too slowly to meet it."
        if self.place:
            limit += f" They are largest near {self.place}: is the result singular there?"
        return limit

    def _is_held_up(self) -> bool:
        """Whether the shared errors lead, are too large, and have not fallen over two grids."""
        earlier, latest = (
            sum(x.size for x in self.shared_errors.errors(self.outcomes[k]) if not x.of_sums)
            for k in (-3, -1)
        )
        is_large = latest > self.trials.tol and latest >= self.differences[-1]
        return is_large and latest >= _STALLED * earlier

    def _best(self) -> Estimate:
        """The outcome that lies closest to both its neighbours. Mostly that is the last."""
        if len(self.differences) < 2:
            return Estimate(self.outcomes[-1], np.inf)
        best = Estimate(self.outcomes[-1], self._last_error())
        if self.differences[-1] < 3 * self.shared_errors.total(best.outcome):
            return best  # the differences are no larger than errors that all grids have
        for k, outcome in reversed(list(enumerate(self.outcomes[:-1]))):
            beside = max(self.differences[max(k - 1, 0) : k + 1])
            # The finer grids must have gone wrong, and not merely have converged slowly.
            if 2 * beside < min(self.differences[-1], best.error):
                self.shared_errors.measure_settings(*self.outcomes[k : k + 2])
                best = Estimate(
                    outcome, 2 * beside + self.shared_errors.total(outcome) if k else np.inf
                )
        return best


def _estimate(differences: list[float], factor: float) -> float:
    """The last difference or, if they fall slowly, the sum of all that would follow."""
    last = differences[-1]
    if last < 1e3 * _ROUNDING:
        return max(last, _ROUNDING)
    rate = min(last / max(differences[-2], _ROUNDING), _SLOWEST_RATE)
    # Short of spectral convergence one ratio is no guide, so first order is the most assumed.
    rate = rate if rate < _SPECTRAL_RATE else max(rate, 1 / factor)
    return last * max(1.0, rate / (1 - rate))
