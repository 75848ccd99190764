"""A tolerance in place of N and L."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import is_staging, is_traced
from .._background import stoppable
from .._checks import SolverError, scalar
from .._progress import Ticker
from .._warnings import Trial, during, warn
from ..functions.pointwise import Sampled
from ..grids.base import AbstractGrid
from ..monitor import locating, placement
from ..monitor.measures import Inspection
from ..operators.protocol import checked_grid
from ..results.converged import Attempt, Converged
from .results import Piece, distance, pieces_of

_MOVES = 6  # of the centre and the scale, at one size
_RESOLVED = 0.03  # the share below which differences between grids start to mean something
_LOST = 0.15  # above this, neither a share nor a difference says how far off a grid is
_SLOWEST_RATE = 0.85  # by which a difference is taken to fall from one grid to the next
_SPECTRAL_RATE = 0.05
_ROUNDING = 1e-13


@stoppable
def converge(
    compute: Callable[[Any], Any],
    grid: AbstractGrid,
    tol: float = 1e-4,
    *,
    progress: bool = True,
    seconds: float = 600.0,
) -> Converged:
    """Run `compute(grid)` on better grids of the same kind, until its results agree to `tol`.

    `compute` must build all that it needs on the grid that it is given. It returns nodal values,
    a `Solution`, a steady state, eigenpairs or plain numbers. First the centre and L are moved to
    where the functions vary, and then N grows. The default `rtol` of `solve` falls as N grows, so
    that the estimate covers the time steps too.

    The error is the largest difference between the last two grids, over the peak of each
    snapshot, and more if those differences fall slowly. If `tol` is out of reach, or the next grid
    would end after `seconds`, it warns and returns the best that it has.

    Example:

    >>> def compute(grid):
    ...     return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> found = fp.converge(compute, fp.Grid(64, L=4.0), tol=1e-6, progress=False)
    >>> print(f"{found.grid.interpolate(found.value, 0.0):.6f}")
    1.000000
    """
    if not callable(compute):
        raise TypeError(f"`compute` must be a function of a grid; received {type(compute)}.")
    if is_traced(checked_grid(grid), tol) or is_staging():
        raise ValueError(
            "`converge` chooses the shapes of arrays, so it cannot run under jit, vmap or grad. "
            "Call it first, and then transform the computation on the grid that it found."
        )
    tol, seconds = (
        float(scalar("tol", tol, 0.0, 1.0)),
        float(scalar("seconds", min(seconds, 1e300), 0.0)),
    )
    search = _Search(compute, tol, Ticker("converge", progress, 0.0, 0.0), seconds)
    best, error, limit = search.run(grid)
    if best.failure is not None:
        raise best.failure
    for message, of_grid in dict.fromkeys(best.trial.warnings):
        if not of_grid:
            warn(message)
    if limit is not None:
        warn(
            f"`converge` reached an error of about {error:.1e}, not `tol` = {tol:g}, on "
            f"{best.grid!r}. {limit}"
        )
    return Converged(best.value, best.grid, error, tuple(search.history), limit)


class _Outcome(NamedTuple):
    grid: AbstractGrid
    value: Any
    pieces: list[Piece]
    trial: Trial
    failure: SolverError | None
    seconds: float

    @property
    def share(self) -> float:
        """How badly the grid held anything. It is 1 if it saw nothing at all."""
        if self.failure is not None:
            return np.inf
        functions = [x for x in self.pieces if x.grid is not None]
        if not all(np.isfinite(x.values).all() for x in self.pieces):
            return np.inf
        if functions and not self.boxes():
            return 1.0
        return max([self.trial.share, *(Inspection(*x).unresolved().share for x in functions)])  # type: ignore[arg-type]

    @property
    def is_outrun(self) -> bool:
        """Whether the result left the grid so far behind that `share` says nothing more."""
        return bool(self.trial.outrun) and self.share > _LOST

    def beats(self, other: "_Outcome", margin: float = 1.0) -> bool:
        """Whether its grid is the better one."""
        if self.is_outrun and other.is_outrun:
            return bool(self.grid.scales().prod() > other.grid.scales().prod())
        return self.share < margin * other.share

    def boxes(self) -> list[placement.Box]:
        found = (placement.box_of(x.grid.tensor.nodes(), x.values) for x in self.pieces if x.grid)
        return [box for box in found if box is not None]

    @property
    def grid_warning(self) -> str | None:
        return next((message for message, of_grid in self.trial.warnings if of_grid), None)


class _MisplacedError(BaseException):
    """It ends a trial whose data lies elsewhere, past any `except Exception` of the user's."""


class _Search:
    def __init__(self, compute: Callable[[Any], Any], tol: float, ticker: Ticker, seconds: float):
        self.compute, self.tol, self.ticker = compute, tol, ticker
        self.deadline, self.rtol = time.monotonic() + seconds, tol / 3
        self.history: list[Attempt] = []
        self.sampled: list[placement.Box] = []
        self.factor = 2.0  # of N in the last refinement
        self.scaling = 1.0  # of L in the next refinement, as the last two grids suggest

    def run(self, grid: AbstractGrid) -> tuple[_Outcome, float, str | None]:
        """The last outcome, its error, and what kept that above the tolerance."""
        best, error, place = self._placed(self._first(grid)), np.inf, ""
        differences: list[float] = []
        limit: str | None
        while True:
            finer, limit = self._refined(best, bool(differences))
            if finer is None:
                limit = f"{limit} The last two grids differ most near {place}." if place else limit
                break
            if min(best.share, finer.share) > (_LOST if differences else _RESOLVED):
                finer = self._placed(finer)
            if best.failure or finer.failure:
                best, stuck = finer, best.failure and finer.failure
                if stuck and len(self.history) > 2 * _MOVES:
                    break
                continue
            change, place = distance(best.pieces, finer.pieces)
            differences.append(change)
            error = max(_estimate(differences, self.factor), finer.trial.time_error)
            self.history[-1] = dataclasses.replace(self.history[-1], error=error)
            self.ticker.tick(f"estimated error {error:.1e}")
            coarse, best = best, finer
            is_sure = len(differences) > 1 or change < self.tol / 30
            if is_sure and error <= self.tol and best.grid_warning is None:
                return best, error, None
            if limit := self._stagnation(best, differences, place):
                break
            self.scaling = self._better_scaling(coarse, best, change)
        if best.grid_warning is not None:
            error, limit = (
                max(error, best.trial.share),
                f"{limit} {best.grid_warning.split('. ')[0]}.",
            )
        return best, error, None if error <= self.tol and best.grid_warning is None else limit

    def _try(self, grid: AbstractGrid, on_sample: Any = None) -> _Outcome:
        self.ticker.tick(f"trying {grid!r}")
        trial, began = Trial(self.tol, max(self.rtol, 1e-11), on_sample), time.monotonic()
        value, pieces, failure = None, [], None
        try:
            with during(trial):
                value = self.compute(grid)
            pieces = pieces_of(value, grid)
        except SolverError as error:
            failure = error
        is_foreign = any(x.grid is not None and x.grid.shape != grid.shape for x in pieces)
        if is_foreign or (trial.shapes and grid.shape not in trial.shapes):
            raise ValueError("`compute` must work on the grid that it is given, not on its own.")
        outcome = _Outcome(grid, value, pieces, trial, failure, time.monotonic() - began)
        self.history.append(Attempt(grid, outcome.share, np.nan, outcome.seconds))
        return outcome

    def _first(self, grid: AbstractGrid) -> _Outcome:
        """A badly placed grid is slow as well as wrong, so it is left once the data shows it."""

        def on_sample(sampled_on: AbstractGrid, data: Any) -> None:
            if sampled_on.shape != grid.shape:
                return
            box = locating.search(grid, data) if isinstance(data, Sampled) else data
            if box is not None:
                self.sampled.append(box)
                if len(self.sampled) == 1 and not locating.is_near(
                    grid, placement.fitted(grid, [box]), 4
                ):
                    raise _MisplacedError

        try:
            return self._try(grid, on_sample if grid.adjustable else None)
        except _MisplacedError:
            return self._try(placement.fitted(grid, self.sampled), on_sample)

    def _placed(self, best: _Outcome) -> _Outcome:
        """The outcome on the best grid of this size: first by where it varies, then by trial."""
        if not best.grid.adjustable:
            return best
        latest = best
        for _ in range(_MOVES):
            boxes = latest.boxes() + self.sampled
            if not boxes or self._is_late(best):
                break
            grid = placement.fitted(latest.grid, boxes)
            if locating.is_near(grid, latest.grid, 1.5):
                break
            latest = self._try(grid)
            best = latest if latest.beats(best) else best
        # With nothing to go by, only a long stride can find it.
        for factor in (2.0, 0.5) if best.share < 1 else (8.0, 1 / 8, 2.0, 0.5):
            start = best
            for _ in range(_MOVES):
                if best.share < 1e-2 * self.tol or self._is_late(best):
                    return best
                other = self._try(placement.placed(best.grid, factor * best.grid.scales()))
                if not other.beats(best, 0.8):
                    break
                best = other
            if factor == 2 and (best is not start or best.is_outrun):
                break
        return best

    def _is_late(self, outcome: _Outcome, factor: float = 1.0) -> bool:
        return time.monotonic() + factor * outcome.seconds > self.deadline

    def _refined(self, best: _Outcome, may_stop: bool) -> tuple[_Outcome | None, str]:
        """The outcome on the next size of grid, or why there is none."""
        grid = best.grid
        factor = min({1: 2.0, 2: 1.5}.get(len(grid.shape), 4 / 3), grid.max_refinement())
        if factor < 1.25:
            return None, "That is as many nodes as this kind of grid allows."
        if self._is_late(best, 4.0 if may_stop else 0.0):
            return None, "The next grid would take too long: raise `seconds`."
        self.rtol, self.factor = best.trial.rtol / factor**3, factor
        try:
            finer = grid.refined(factor)
            if grid.adjustable:
                # Both the spacing at the centre and the reach must improve.
                widening = factor if best.is_outrun else self.scaling * factor**0.35
                finer = placement.placed(finer, grid.scales() * widening)
            return self._try(finer), ""
        except MemoryError as error:
            return None, f"The next grid was refused: {error}"

    def _better_scaling(self, coarse: _Outcome, fine: _Outcome, change: float) -> float:
        """With the finer result to judge by, see whether the coarser grid wanted another L."""
        if (
            not coarse.grid.adjustable
            or not 3 * self.tol < change < _LOST
            or self._is_late(coarse, 8.0)
        ):
            return 1.0
        for factor in (1.6, 1 / 1.6)[:: -1 if self.scaling < 1 else 1]:
            other = self._try(placement.placed(coarse.grid, factor * coarse.grid.scales()))
            if not other.failure and distance(other.pieces, fine.pieces)[0] < 0.8 * change:
                return factor ** (0.75 if factor > 1 else 0.4)
        return 1.0

    def _stagnation(self, best: _Outcome, differences: list[float], place: str) -> str | None:
        """Why more nodes will not help, if they will not."""
        if differences[-1] <= best.trial.time_error > self.tol:
            return (
                "The time steps limit it: lower the `rtol` or `dt` that you pass, or leave it out."
            )
        if len(differences) < 4 or differences[-1] < 0.7 * min(differences[-3:-1]):
            return None
        if differences[-1] < 1e-8:
            return "Rounding limits it: the differences between grids have stopped falling."
        refinements = np.log(best.grid.max_refinement()) / np.log(self.factor)
        if differences[-1] * (differences[-1] / differences[-3]) ** (refinements / 2) <= self.tol:
            return None
        where = f" They are largest near {place}: is the result singular there?" if place else ""
        return f"The differences between grids fall too slowly for any grid to meet it.{where}"


def _estimate(differences: list[float], factor: float) -> float:
    """The last difference or, if they fall slowly, the sum of all that would follow."""
    last = differences[-1]
    if len(differences) == 1 or last < 1e3 * _ROUNDING:
        return max(last, _ROUNDING)
    rate = min(last / max(differences[-2], _ROUNDING), _SLOWEST_RATE)
    # Short of spectral convergence one ratio is no guide, so first order is the most assumed.
    rate = rate if rate < _SPECTRAL_RATE else max(rate, 1 / factor)
    return last * max(1.0, rate / (1 - rate))
