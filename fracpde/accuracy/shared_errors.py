"""The errors that two grids have in common, so that their difference does not show them."""

import numpy as np

from .._core.warnings import SharedError
from .results import distance
from .trials import Outcome, Trials

#: A control run has at most a third of the error of the run that it repeats.
_PER_DIFFERENCE = 1.5
#: Two values of a setting count as the same if their logarithms are so close.
_SAME_SETTING = 0.2


class SharedErrors:
    """Those that a computation has reported, and that of the user's settings, which is measured."""

    def __init__(self, trials: Trials):
        self.trials = trials
        self.of_settings: SharedError | None = None

    def errors(self, outcome: Outcome) -> list[SharedError]:
        """All that are known of an outcome."""
        has_numbers = any(piece.grid is None for piece in outcome.pieces)
        found = [x for x in outcome.trial.shared_errors.values() if has_numbers or not x.of_sums]
        return found + ([] if self.of_settings is None else [self.of_settings])

    def total(self, outcome: Outcome) -> float:
        """Their sum."""
        return sum(x.size for x in self.errors(outcome))

    def advice(self, outcome: Outcome) -> str:
        """What to do about the largest."""
        return max(self.errors(outcome)).advice

    def measure_settings(self, coarse: Outcome, fine: Outcome) -> None:
        """Repeat the coarser run with finer settings, if any are the same on both grids."""
        here, there = coarse.trial.settings, fine.trial.settings
        names = [x for x in here if not _differ(here[x], there.get(x, here[x]))]
        if self.of_settings is not None or not names:
            return
        control = self.trials.control(coarse)
        if control.failure is not None:
            size = np.inf
        elif control.trial.settings:
            size = _PER_DIFFERENCE * distance(coarse.pieces, control.pieces)[0]
        else:  # the user's own `jit` has kept the settings, and only a tolerance says anything
            size = np.nan_to_num(max(here["rtol"]), nan=np.inf) if "rtol" in here else np.inf
        self.of_settings = SharedError(float(size), _advice(names), False)


def _differ(these: list[float], those: list[float]) -> bool:
    """Whether a setting follows the grid, so that the differences show its error."""
    return bool(abs(np.log((max(these) + 1e-300) / (max(those) + 1e-300))) > _SAME_SETTING)


def _advice(names: list[str]) -> str:
    of_steps = " or ".join(f"`{name}`" for name in names if name != "levels")
    advice = []
    if of_steps:
        advice.append(
            f"The time steps limit it: lower the {of_steps} that you pass, or leave it out."
        )
    if "levels" in names:
        advice.append("The `levels` limit it: pass more.")
    return " Or else: ".join(advice)
