"""The bifurcations between two points of a branch.

The j-th largest growth is continuous along the branch, whichever mode it belongs to. So each j by
which the count of growing modes has changed has a zero, and a multiple mode has several in one
place.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..results.branches import Kind
from ..steady.complex_spectrum import Wanted
from ..steady.spectra import with_positive_peak
from .modes import Modes
from .points import About, Course, Point

#: The share of a step to which a zero is located.
_LOCATED = 1e-7
#: As shares of the scale of the rates: a growth or a frequency below the first is zero. Above the
#: second, the search has ended at a jump, where a mode has left a continuum.
_ZERO, _JUMP = 1e-6, 1e-3
#: Where a branch turns, some rate must be below this share.
_NEAR_ZERO = 1e-2
#: The share of a step within which a zero and a turn of the branch are one fold.
_AT_THE_TURN = 0.2
_BESIDE_THE_TURN = np.array([-0.2, -0.1, 0.1, 0.2])
#: Below this share of the tangent, the parameter stands still.
_STILL = 1e-7
#: The length within which a turn and a zero are one fold, whichever steps they lie in.
_ONE_PLACE = 0.02


class Crossing(NamedTuple):
    """A bifurcation at a `fraction` of a step. `mode` has its fields along a first axis."""

    fraction: float
    kind: Kind
    y: np.ndarray
    about: About
    mode: np.ndarray
    frequency: float
    multiplicity: int
    #: The change of y along the branch, or `None` if the parameter turns back there.
    tangent: np.ndarray | None


def turns(course: Course, first: Point, second: Point) -> bool:
    """Whether the parameter turns back between them."""
    slopes = np.array([first.tangent[-1], second.tangent[-1]]) / np.ptp(course.bounds)
    return bool(slopes.prod() < 0 and abs(slopes).max() > _STILL)


def may_hide_a_pair(course: Course, first: Point, second: Point) -> bool:
    """Whether modes may turn both ways between them, which their count would not show."""
    step, gained = course.length(second.y - first.y), second.modes.unstable - first.modes.unstable
    rises, falls = gained > 0, gained < 0
    for point, direction in (first, 1), (second, -1):
        growths = point.modes.growths
        changes = direction * (1 * (growths + direction * step * point.speeds > 0) - (growths > 0))
        rises, falls = rises or (changes > 0).any(), falls or (changes < 0).any()
    # At a branch point where the branch turns, one mode does touch zero.
    return bool(rises and falls) and not (turns(course, first, second) and gained == 0)


class _Step:
    """The branch between two points, by the fraction of the way along their cubic."""

    def __init__(self, course: Course, first: Point, second: Point):
        self.course, self.chord = course, second.y - first.y
        tangents = course.length(self.chord) * np.array([first.tangent, second.tangent])
        self.cubic = scipy.interpolate.CubicHermiteSpline([0, 1], [first.y, second.y], tangents)
        counts = first.modes.unstable, second.modes.unstable
        self.indices = range(min(counts), max(counts))
        self.wanted = Wanted(len(self.indices) + 1, True, max(counts) + 1)
        self.seen = {
            float(k): (x.y, x.about, x.modes)
            for k, x in enumerate((first, second))
            if len(x.modes.growths) >= max(counts)
        }

    def at(self, fraction: float) -> tuple[np.ndarray, About, Modes]:
        """Very near a branch point the corrector fails, and there the cubic serves."""
        if fraction not in self.seen:
            guess = self.cubic(fraction)
            guess[-1] = np.clip(guess[-1], *self.course.bounds)
            equations = self.course.posed(guess, self.course.dual(self.chord))
            y = self.course.corrected(equations)
            if y is None or self.course.length(y - guess) > _AT_THE_TURN * self.course.length(
                self.chord
            ):
                y = guess
            self.seen[fraction] = y, *self.course.modes(equations, y, self.wanted)
        return self.seen[fraction]

    def growth(self, fraction: float, j: int) -> float:
        """The j-th largest, over the scale of the rates."""
        modes = self.at(fraction)[2]
        return modes.growths[j] / modes.spectrum.scale if j < len(modes.growths) else -1.0

    def crossing(self, fraction: float, j: int) -> Crossing:
        """That of the j-th mode."""
        y, about, modes = self.at(fraction)
        values, functions, scale = modes.spectrum
        own = modes.isolated[j]
        frequency = abs(values[own].imag) * (abs(values[own].imag) > _ZERO * scale)
        if frequency:
            own = abs(values - (values[own].real - 1j * frequency)).argmin()
        multiplicity = int((abs(values[modes.isolated] - values[own]) < 2 * _ZERO * scale).sum())
        kind: Kind = "hopf" if frequency else "branch point"
        mode = functions[own] if frequency else functions[own].real
        return Crossing(
            fraction, kind, y, about, mode, float(frequency), multiplicity, self.cubic(fraction, 1)
        )

    def turn(self) -> float:
        """The fraction at which the parameter turns back."""
        return scipy.optimize.brentq(lambda x: self.cubic(x, 1)[-1], 0, 1)

    def at_the_turn(self) -> tuple[np.ndarray, About, Modes]:
        """From points on either side, since the corrector would slide along the other branch."""
        fractions = self.turn() + _BESIDE_THE_TURN
        near = scipy.interpolate.CubicSpline(fractions, [self.at(x)[0] for x in fractions])
        extrema = scipy.interpolate.PPoly(near.c[..., -1], near.x).derivative().roots()
        y = near(min(extrema, key=lambda x: abs(x - self.turn()), default=self.turn()))
        y[-1] = np.clip(y[-1], *self.course.bounds)
        return y, *self.course.modes(
            self.course.posed(y, self.course.dual(self.chord)), y, self.wanted
        )


def crossings(course: Course, first: Point, second: Point) -> list[Crossing]:
    """All between two points, in their order. None is looked for behind a continuum that grows."""
    step, found = _Step(course, first, second), list[Crossing]()
    indices = (
        () if first.modes.has_growing_waves and second.modes.has_growing_waves else step.indices
    )
    for j in indices:
        if any(abs(step.growth(x.fraction, j)) < _ZERO for x in found):
            continue
        if step.growth(0.0, j) * step.growth(1.0, j) <= 0:
            fraction = scipy.optimize.brentq(step.growth, 0, 1, (j,), xtol=_LOCATED)
            if abs(step.growth(fraction, j)) < _JUMP:
                found.append(step.crossing(fraction, j))
    if turns(course, first, second):
        found = _with_turn(step, found)
    return sorted(found, key=lambda x: x.fraction)


def as_one_fold(course: Course, first: Crossing, second: Crossing) -> Crossing | None:
    """The fold that these two are, if rounding has only parted its turn from its zero."""
    are_simple = all((x.kind, x.multiplicity) == ("branch point", 1) for x in (first, second))
    turning = [x for x in (first, second) if x.tangent is None]
    is_one = are_simple and len(turning) == 1 and course.length(second.y - first.y) < _ONE_PLACE
    return turning[0]._replace(kind="fold") if is_one else None


def _with_turn(step: _Step, found: list[Crossing]) -> list[Crossing]:
    """A real mode that turns there makes a fold. If it only touches zero, this is a pitchfork."""
    turn = step.turn()
    distances = [abs(x.fraction - turn) + (x.kind == "hopf") for x in found]
    if found and min(distances) < _AT_THE_TURN:
        k = int(np.argmin(distances))
        return [*found[:k], found[k]._replace(kind="fold", tangent=None), *found[k + 1 :]]
    y, about, modes = step.at_the_turn()
    if abs(modes.spectrum.values).min() > _NEAR_ZERO * modes.spectrum.scale:
        return found  # no mode is near zero, so rounding has only bent a tangent
    mode = step.course.rows(step.cubic(turn, 1))
    mode = with_positive_peak(mode[None])[0] / np.sqrt(
        (step.course.grid_of(about).host_weights() * mode**2).sum()
    )
    kind: Kind = "fold" if modes.has_growing_waves else "branch point"
    return [
        *found,
        Crossing(turn, kind, y, about, mode, 0.0, 1, None),
    ]
