"""Running a user's computation on one grid after another."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._core.checks import SolverError
from .._core.progress import report
from .._core.warnings import Trial, during
from ..results.converged import Attempt
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor import placement
from ..spaces.monitor.measures import Inspection
from .results import Piece, pieces_of

#: Below this unresolved share, differences between grids start to mean something.
RESOLVED = 0.03
#: Above this, neither a share nor a difference says how far off a grid is.
LOST = 0.15
_TIGHTEST_RTOL = 1e-11  # which the steps in time can still meet


class Outcome(NamedTuple):
    """What one call of the computation gave."""

    grid: AbstractGrid
    value: PyTree
    pieces: list[Piece]
    trial: Trial
    failure: SolverError | None
    seconds: float

    @property
    def share(self) -> float:
        """The largest share of any function that was unresolved, or 1 if the grid saw nothing."""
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
        return bool(self.trial.outrun) and self.share > LOST

    def beats(self, other: "Outcome", margin: float = 1.0) -> bool:
        """Whether its grid is the better one."""
        if self.is_outrun and other.is_outrun:
            return bool(self.grid.scales().prod() > other.grid.scales().prod())
        return self.share < margin * other.share

    def boxes(self) -> list[placement.Box]:
        functions = ((x.grid.tensor, x.values) for x in self.pieces if x.grid)
        found = (
            placement.box_of(axes.known_nodes(), axes.node_set.filled(u)) for axes, u in functions
        )
        return [box for box in found if box is not None]

    @property
    def grid_warning(self) -> str | None:
        return next((message for message, of_grid in self.trial.warnings if of_grid), None)


class Trials:
    """It calls `compute`, and keeps the `history` and the time."""

    def __init__(self, compute: Callable[[Any], Any], tol: float, seconds: float):
        self.compute, self.tol = compute, tol
        self.seconds, self.deadline = seconds, time.monotonic() + seconds
        self.rtol = tol / 3  # the default of `solve`, which falls as the grids get finer
        self.history: list[Attempt] = []

    def run(self, grid: AbstractGrid, on_sample: Any = None) -> Outcome:
        """The outcome on `grid`. See `Trial` for `on_sample`."""
        report(f"trying {grid!r}")
        outcome = self._outcome(grid, Trial(self.tol, max(self.rtol, _TIGHTEST_RTOL), on_sample))
        self.history.append(Attempt(grid, outcome.share, np.nan, outcome.seconds))
        return outcome

    def control(self, outcome: Outcome) -> Outcome:
        """The same again, with all that the user has fixed made finer."""
        report(f"trying finer settings on {outcome.grid!r}")
        return self._outcome(outcome.grid, Trial(self.tol, outcome.trial.rtol, is_control=True))

    def _outcome(self, grid: AbstractGrid, trial: Trial) -> Outcome:
        began = time.monotonic()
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
        return Outcome(grid, value, pieces, trial, failure, time.monotonic() - began)

    def has_most_of_its_time(self) -> bool:
        """Whether over half of it is left."""
        return self.deadline - time.monotonic() > self.seconds / 2

    def is_late(self, outcome: Outcome, factor: float = 1.0) -> bool:
        """Whether a run of `factor` times the length of that one would end after the deadline."""
        return time.monotonic() + factor * outcome.seconds > self.deadline
