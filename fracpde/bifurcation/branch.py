"""Following steady states as a parameter moves."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.arrays import on_host
from .._core.background import stoppable
from .._core.checks import SolverError, finite, integer, numeric, scalar
from .._core.progress import status_line
from .._core.systems import operator_list
from .._core.threads import one_blas_thread
from .._core.types import RealLike
from .._core.warnings import unchecked, warn
from ..evolution.posing.probes import read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..evolution.posing.source import GOLDEN_RATIO
from ..results.branches import Bifurcation, Branch
from ..solvers.term import flatten
from ..steady.complex_spectrum import refuse_if_traced
from ..steady.continuum import Drifts
from ..steady.setting import Setting, checked_real, has_a_matrix, is_tied_anywhere, varies_in_time
from ..steady.steady_state import steady_state
from .arclength import Family
from .leaving import first_step
from .points import Course, Point
from .walk import MOST_FORETOLD, Kept, Walk

_MOST_POINTS = 100_000
#: The scale of a field is at least this share of its size at the start.
_LEAST_SCALE = 0.1
#: It is so many times the change in the first step from a branch point.
_OF_THE_FIRST_STEP = 10.0
#: A state that is no more than this share of its guess is zero.
_ZERO = 1e-8


def branch(
    problem_of: Callable[[Any], EvolutionProblem],
    start: RealLike,
    stop: RealLike,
    max_points: int = 200,
    *,
    at: Bifurcation | None = None,
    side: int = 1,
    progress: bool = True,
) -> Branch:
    """Steady states from that of `problem_of(start)` on, until the parameter leaves the range.

    The parameter may be any number in the problem: a coefficient, s, p or the scale of the grid.
    JAX traces `problem_of`, so that must treat it with `jax.numpy`. The branch sets out towards
    `stop`, passes folds, and locates folds, Hopf's points and branch points.

    With a branch point `at`, it follows the other branch through that, on the `side` 1 or -1 of its
    mode. Then `start` and `stop` only bound the parameter.

    It also ends where the grid no longer resolves u, or with `max_points`. The result's `reason`
    says which. If it fails or is interrupted, it warns and returns what it has. If it takes more
    than ten seconds it says how far it has come, unless `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.IntervalGrid(100), s=0.5)
    >>> def gelfand(a):
    ...     return fp.EvolutionProblem(op, np.zeros(100), lambda t, u, _: a * jnp.exp(u))
    >>> fp.branch(gelfand, 0.0, 1.0, max_points=40).bifurcations
    (<fold at 0.41607>,)
    """
    refuse_if_traced("`branch`", start, stop)
    ends = _number("start", start), _number("stop", stop)
    if ends[0] == ends[1]:
        raise ValueError(f"`start` and `stop` must differ; received {ends[0]} for both.")
    max_points = integer("max_points", max_points, 2, _MOST_POINTS)
    _check_origin(at, side, ends)
    walk = Walk(_course(problem_of, ends), max_points)
    try:
        return walk.result(_walked(walk, problem_of, ends, at, side, progress))
    except (KeyboardInterrupt, SolverError, ValueError, jax.errors.JaxRuntimeError) as error:
        if not walk.kept:
            raise
        is_interrupted = isinstance(error, KeyboardInterrupt)
        reason = "It was interrupted." if is_interrupted else f"It has failed. {_last_words(error)}"
        warn(f"`branch` has stopped early, at the parameter {walk.kept[-1].y[-1]:.6g}. {reason}")
        return walk.result(reason)


def _number(name: str, value: RealLike) -> float:
    return float(scalar(name, finite(name, numeric(name, value)), -np.inf))


def _last_words(error: BaseException) -> str:
    """A check within compiled code comes with its traceback."""
    lines = [x for x in str(error).splitlines() if re.match(r"[\w.]*Error: ", x)]
    return lines[-1].split(": ", 1)[1] if lines else str(error)


def _check_origin(at: object, side: object, ends: tuple[float, float]) -> None:
    if side not in (1, -1):
        raise ValueError(f"`side` must be 1 or -1; received {side!r}.")
    if at is None:
        return
    if not isinstance(at, Bifurcation):
        raise TypeError(f"`at` must be one of a branch's `bifurcations`; received {type(at)}.")
    if at.kind != "branch point":
        raise ValueError(
            f"`at` must be a branch point; received {at!r}, through which no other steady branch "
            "passes. For the oscillations that set in at Hopf's, use `solve`."
        )
    if not min(ends) <= at.parameter <= max(ends):
        raise ValueError(f"`at` = {at!r} must lie between `start` and `stop`, {ends}.")


def _course(problem_of: Callable[[Any], EvolutionProblem], ends: tuple[float, float]) -> Course:
    """The problem is asked at no round value, since a term that vanishes may hide what it is."""
    if not callable(problem_of):
        raise TypeError(
            "`problem_of` must be a function from the parameter to an `EvolutionProblem`; received "
            f"{type(problem_of)}."
        )
    between = ends[0] + GOLDEN_RATIO * (ends[1] - ends[0])
    with unchecked():
        problem = checked_real("branch", problem_of(between))
    functions = read_functions(problem, None)
    refuse_if_traced("`branch`", problem, functions)
    if varies_in_time(problem, functions):
        raise ValueError(
            "`branch` follows steady states, so neither `op` nor the source may use t."
        )
    is_dense = has_a_matrix(problem)
    return Course(
        family=Family(problem_of, between, is_dense),
        setting=Setting.of(problem, is_dense, is_tied_anywhere(problem, functions)),
        u0=problem.u0,
        grid=problem.grid,
        bounds=(min(ends), max(ends)),
        drifts=Drifts.of(problem.op),
        scales=np.ones(len(operator_list(problem.op))),
    )


@stoppable
def _walked(
    walk: Walk,
    problem_of: Callable[[Any], EvolutionProblem],
    ends: tuple[float, float],
    at: Bifurcation | None,
    side: int,
    progress: bool,
) -> str:
    course = walk.course
    with one_blas_thread(len(course.scales) * course.grid.size), status_line("branch", progress):
        first = (
            _from_the_start(walk, problem_of, ends)
            if at is None
            else _from_a_branch_point(walk, at, side)
        )
        walk.keep(first)
        return walk.from_point(first)


def _from_the_start(
    walk: Walk, problem_of: Callable[[Any], EvolutionProblem], ends: tuple[float, float]
) -> Point:
    """A field's scale is the change that its slope foretells, within bounds set by its size."""
    course, problem = walk.course, problem_of(ends[0])
    u = np.asarray(flatten(steady_state(problem, progress=False).u), float)
    y = np.r_[u * (abs(u).max() > _ZERO * abs(flatten(problem.u0)).max()), ends[0]]
    walk.rescale(sizes := course.means(y))
    equations = course.posed(y, np.sign(ends[1] - ends[0]) * course.along_the_parameter())
    corrected = course.corrected(equations)
    tangent = course.tangent(equations, y := y if corrected is None else corrected)
    changes = course.means(tangent) * np.ptp(course.bounds) / 2 / abs(tangent[-1])
    walk.rescale(
        np.where(sizes > 0, changes.clip(_LEAST_SCALE * sizes, MOST_FORETOLD * sizes), changes)
    )
    return course.point(equations, y, tangent / course.length(tangent), 0)


def _from_a_branch_point(walk: Walk, at: Bifurcation, side: int) -> Point:
    course, origin = walk.course, np.r_[flatten(at.u), at.parameter]
    if len(origin) != len(course.along_the_parameter()) or len(flatten(at.mode)) != len(origin) - 1:
        raise ValueError(
            f"`at` lies on {at.grid!r}, and must have the grid and fields of the problem."
        )
    walk.rescale(course.means(origin))
    equations, y = first_step(course, at, side)
    walk.rescale(
        _OF_THE_FIRST_STEP * course.means(y - origin) + (at.slope is None) * course.means(origin)
    )
    first = course.point(equations, y, course.tangent(equations, y), 0)
    residual = course.about(equations, origin).residual
    walk.kept.append(Kept(origin, first.modes.is_stable, on_host(at.grid.L), float(residual)))
    return first
