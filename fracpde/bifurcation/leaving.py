"""The first step from a branch point, along the other branch through it."""

import numpy as np

from .._core.checks import SolverError
from ..results.branches import Bifurcation
from ..solvers.term import flatten
from .arclength import Arclength
from .points import Course

#: The first amplitude of the mode, as a share of u or else as it is; the factor by which that is
#: changed; and how often.
_FIRST, _FACTOR, _MOST_TRIES = 1e-2, 4.0, 16
#: The share of its range by which the parameter should move, at least and at most.
_LEAST_MOVE, _MOST_MOVE = 5e-4, 2e-2
#: The same for the part of the change of u that is not along the mode, as a share of the amplitude.
_LEAST_BEND, _MOST_BEND = 0.02, 0.3


def first_step(course: Course, at: Bifurcation, side: int) -> tuple[Arclength, np.ndarray]:
    """A point near `at`, and the equations whose root it is. Their plane misses the old branch.

    The units of u are unknown. So the amplitude is sought at which the branch begins to bend.
    """
    origin, span = np.r_[flatten(at.u), at.parameter].astype(float), np.ptp(course.bounds)
    if at.slope is None:  # the old branch is the parabola of a pitchfork
        direction = side * course.along_the_parameter()
        guess = origin + _MOST_MOVE * direction
        guess[-1] = np.clip(guess[-1], *course.bounds)
        if (
            y := course.corrected(equations := course.posed(guess, course.dual(direction)))
        ) is not None:
            return equations, y
        raise _lost(at)
    mode, old = np.r_[side * flatten(at.mode), 0.0], np.r_[flatten(at.slope), 1.0]
    mode /= np.linalg.norm(course.means(mode))
    normal = mode * np.r_[np.tile(course.shares, len(course.scales)), 0.0]
    normal[-1] = -normal @ old
    amplitude, found = _FIRST * (np.linalg.norm(course.means(origin)) or 1.0), None
    has_shrunk = False
    for _ in range(_MOST_TRIES):
        course.scales = np.full_like(course.scales, amplitude / _FIRST)
        y = course.corrected(equations := course.posed(origin + amplitude * mode, normal))
        move = bend = np.inf
        if y is not None:
            aside = y - origin - amplitude * mode - (y[-1] - at.parameter) * old
            move, bend = (
                abs(y[-1] - at.parameter) / span,
                np.linalg.norm(course.means(aside)) / amplitude,
            )
        if y is None or move > _MOST_MOVE or bend > _MOST_BEND:
            if found is not None:
                break
            amplitude, has_shrunk = amplitude / _FACTOR, True
            continue
        found = equations, y
        if has_shrunk or move > _LEAST_MOVE or bend > _LEAST_BEND:
            break
        amplitude *= _FACTOR
    if found is None:
        raise _lost(at)
    return found


def _lost(at: Bifurcation) -> SolverError:
    hint = "Try the other `side`, or a wider range of the parameter."
    if at.multiplicity > 1:
        hint = (
            "Its mode is multiple, and only some combinations lead to branches. Choose one with a "
            "symmetry, by `dataclasses.replace(point, mode=...)`."
        )
    return SolverError(f"No other branch was found through the point at {at.parameter:.6g}. {hint}")
