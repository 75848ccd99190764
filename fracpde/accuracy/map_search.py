"""Moving the centre and the scale of a grid, at one size, to where a computation needs them."""

import numpy as np
from jaxtyping import PyTree

from .._core.functions.pointwise import Sampled
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor import locating, placement
from .results import distance
from .trials import LOST, Outcome, Trials

_MOVES = 6  # in one direction
_NEARBY = 1.5  # the factor in L within which another grid is not worth a run
_OTHER_SCALE = 1.6  # the factor by which a larger and a smaller L are tried
_CLEAR_GAIN = 0.8  # the share of the error that another grid must get below
_GROWTH_OF_L = 0.75  # the power of that factor which is kept, if it is above 1
_SHRINKING_OF_L = 0.4  # and if it is below 1
_WELL_RESOLVED = 1e-2  # the share of `tol` below which no other L is tried


class _MisplacedError(BaseException):
    """It ends a trial whose data lies elsewhere, past any `except Exception` of the user's."""


class MapSearch:
    """It changes only those of "L" and "center" that are `adjustable`."""

    def __init__(self, trials: Trials, adjustable: tuple[str, ...]):
        self.trials, self.adjustable = trials, adjustable
        self.sampled: list[placement.Box] = []  # where the computation's own functions vary

    def first(self, grid: AbstractGrid) -> Outcome:
        """The outcome on the given grid, or on a better one if its first data lies far from it.

        A badly placed grid is slow as well as wrong, so it is left as soon as the data shows that.
        """

        def on_sample(sampled_on: AbstractGrid, data: PyTree) -> None:
            if sampled_on.shape != grid.shape:
                return
            box = locating.search(grid, data) if isinstance(data, Sampled) else data
            if box is None:
                return
            self.sampled.append(box)
            if len(self.sampled) == 1 and not locating.is_near(grid, self._fitted(grid, [box]), 4):
                raise _MisplacedError

        try:
            return self.trials.run(grid, on_sample if self.adjustable else None)
        except _MisplacedError:
            return self.trials.run(self._fitted(grid, self.sampled), on_sample)

    def improved(self, best: Outcome) -> Outcome:
        """The outcome on the best grid of this size: first by where it varies, then by trial."""
        latest = best
        for _ in range(_MOVES):
            boxes = latest.boxes() + self.sampled
            if not boxes or self.trials.is_late(best):
                break
            grid = self._fitted(latest.grid, boxes)
            if locating.is_near(grid, latest.grid, _NEARBY):
                break
            latest = self.trials.run(grid)
            best = latest if latest.beats(best) else best
        return self._rescaled(best) if "L" in self.adjustable else best

    def scaled(self, grid: AbstractGrid, factor: float) -> AbstractGrid:
        """`grid` with `factor` times its L, if that may change."""
        return (
            placement.placed(grid, factor * np.asarray(grid.scales()))
            if "L" in self.adjustable
            else grid
        )

    def better_scaling(self, coarse: Outcome, fine: Outcome, change: float, last: float) -> float:
        """With the finer result to judge by, the factor by which the coarser grid wanted more L.

        `change` is the distance between the two, and `last` the factor that was found before.
        """
        is_telling = 3 * self.trials.tol < change < LOST
        if "L" not in self.adjustable or not is_telling or self.trials.is_late(coarse, 8.0):
            return 1.0
        for factor in (
            (1 / _OTHER_SCALE, _OTHER_SCALE) if last < 1 else (_OTHER_SCALE, 1 / _OTHER_SCALE)
        ):
            other = self.trials.run(self.scaled(coarse.grid, factor))
            if not other.failure and distance(other.pieces, fine.pieces)[0] < _CLEAR_GAIN * change:
                return factor ** (_GROWTH_OF_L if factor > 1 else _SHRINKING_OF_L)
        return 1.0

    def _fitted(self, grid: AbstractGrid, boxes: list[placement.Box]) -> AbstractGrid:
        return placement.fitted(grid, boxes, self.adjustable)

    def _rescaled(self, best: Outcome) -> Outcome:
        # With nothing to go by, only a long stride can find it.
        for factor in (2.0, 0.5) if best.share < 1 else (8.0, 1 / 8, 2.0, 0.5):
            start = best
            for _ in range(_MOVES):
                if best.share < _WELL_RESOLVED * self.trials.tol or self.trials.is_late(best):
                    return best
                other = self.trials.run(self.scaled(best.grid, factor))
                if not other.beats(best, _CLEAR_GAIN):
                    break
                best = other
            if factor == 2 and (best is not start or best.is_outrun):
                break
        return best
