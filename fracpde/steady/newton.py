"""The Newton iteration that steady states, nonlinear eigenpairs and profiles share.

Three safeguards make it converge from far away, and all fade out near the root.

- Damping, by the test that the next correction be smaller than this one (Deuflhard's natural
  monotonicity). Unlike the residual, that does not depend on how the equations are scaled.
- Pseudo-transient continuation. Where damping is not enough, steps become those of the implicit
  Euler method in a pseudo-time.
- Smoothing. Φ is rounded off over a width that follows the size of the corrections.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.arrays import (
    float_dtype,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._core.checks import is_float32
from .._core.compilation import compiled
from .._core.leaves import jvp_in, with_rule
from .._core.module import Module
from .._core.progress import report
from .._core.types import Numbers
from .._core.warnings import note_error
from ..linalg.bordered import Border
from ..linalg.dense import LinearMap
from ..linalg.solve import GMRES, AbstractMethod, Factorisation, Solved
from ..spaces.base.discretised import AbstractDiscretised

MAX_ITERATIONS = 300
_MAX_FAILED_SOLVES = 8
#: The tolerances of GMRES: for a step, which need not be exact, and for a derivative.
_STEP_RTOL, _DERIVATIVE_RTOL = 1e-4, 1e-9
_NO_DERIVATIVE = (
    "GMRES could not solve the linear system for this derivative. The state may be at a fold or a "
    "bifurcation; otherwise take a grid that is small enough for a dense factorisation."
)
_HALVINGS, _REFINEMENTS = 40, 2
_FIRST_SMOOTHING = 3e-2

# The constants of the safeguards. They were set on the problems of benchmarks/steady.py and
# benchmarks/extremes.py. A line search that damps by less than the first has gone well. It has
# stalled below the second, if the step is also a smaller share of x than that. Beside the root,
# where rounding fails its test, it is given up below the third.
_GOOD_DAMPING, _STALLED, _AT_ROUNDING = 0.4, 0.03, 0.2
# The inverse step in pseudo-time: its first value, the factor by which it grows and falls, the
# least that is kept, and the most with which a root is accepted.
_FIRST_INVERSE_DT, _GROWTH, _LEAST_INVERSE_DT, _NEARLY_NEWTON = 0.1, 4, 1e-6, 1e-3
# The smoothing follows at this share of the corrections, once they are below it. In one iteration
# it falls by at most this factor.
_SMOOTHING_SHARE, _SHARPENING = 0.1, 1e3
_ROUNDINGS = 1e3  # the tightest tolerance, in rounding errors
_HOPELESS = 1e30  # the 1/dt at which pseudo-time has come to a stand
_LEAP = 100  # by which dt grows once only rounding is left


class AbstractEquations(Module):
    """residual(x) = 0, for a real vector x. `smoothing` is ε over the local size of u."""

    least_tolerance: ClassVar[float] = 1e-10
    max_iterations: ClassVar[int] = MAX_ITERATIONS

    @property
    def tolerance(self) -> Numbers:
        """The size of a correction at which to stop, which is also the last smoothing."""
        floors = [0.0, *(op.least_tolerance() for op in self.operators())]
        least = max(self.least_tolerance, _ROUNDINGS * np.finfo(float_dtype()).eps)
        return namespace(floors).array(floors, float_dtype()).max().clip(min=least)

    def operators(self) -> list[AbstractDiscretised]:
        """Those whose schemes may limit the tolerance."""
        return []

    @abc.abstractmethod
    def residual(self, x: Array, smoothing: Numbers) -> Array:
        """What must vanish."""

    @abc.abstractmethod
    def border(self, x: Array, smoothing: Numbers) -> Border:
        """The rows and columns of its derivative that belong to the side conditions."""

    @abc.abstractmethod
    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        """The rest of its derivative, as a matrix."""

    @abc.abstractmethod
    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        """The diagonal M of a flow M x' = -residual, scaled so that its natural time is 1."""

    @abc.abstractmethod
    def size(self, change: Array, x: Array) -> Array:
        """How large a change of x is, where 1 is as large as x."""

    def approximate_inverse(self, x: Array, smoothing: Numbers) -> LinearMap | None:
        """A preconditioner for the `jacobian`, if that is too large to be formed."""
        return None

    def factorised(self, matrix: Array, units: Array) -> Factorisation:
        """The factors of the derivative, whose columns have been multiplied by the `units`."""
        return Factorisation.of(matrix, units)

    def units(self, x: Array) -> Array:
        """The natural size of each unknown, so that pivots are chosen whatever its units are."""
        return jnp.ones_like(x)

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, or what equals that to first order."""
        return x + step

    def longest_step(self) -> float:
        """The `size` beyond which a step is cut short."""
        return jnp.inf


class Root(NamedTuple):
    """Where the iteration ended, and the size of its last correction."""

    x: Array
    converged: Numbers
    iterations: Numbers
    correction: Numbers
    #: Whether it gave up because the linear systems for its steps could not be solved.
    is_unsolvable: Numbers


class _Iterate(NamedTuple):
    x: Array
    inverse_dt: Numbers  # the inverse of the step in pseudo-time; 0 is Newton's method
    smoothing: Numbers
    correction: Numbers
    converged: Numbers
    number: Numbers
    failed_solves: Numbers  # of the linear systems for its steps


def find_root(
    equations: AbstractEquations, start: Numbers, inverse_dt: float, is_root: bool = False
) -> Root:
    """The root near `start`, with derivatives by the implicit function theorem.

    If `start` `is_root` already, the safeguards are left out, since they would lead away from it.
    """
    known, start = stop_gradient((equations, start))
    tolerance = known.tolerance
    now = _Iterate(
        x=start,
        inverse_dt=np.asarray(0.0 if is_root else inverse_dt, start.dtype),
        smoothing=tolerance if is_root else np.asarray(_FIRST_SMOOTHING, start.dtype),
        correction=np.asarray(1.0, start.dtype),
        converged=np.asarray(False),
        number=np.asarray(0, np.int32),
        failed_solves=np.asarray(0, np.int32),
    )
    if is_traced(known, start) or is_staging():
        now = _iterate_to_the_end(known, now, tolerance)
    else:
        # One iteration at a time, so that it can report its progress and be stopped.
        while _is_going(known, now):
            report(f"iteration {now.number + 1}, after a correction of {now.correction:.0e}")
            now = on_host(_iterate(known, now, tolerance))
        if tolerance > max(known.least_tolerance, _ROUNDINGS * np.finfo(start.dtype).eps):
            note_error("Newton", tolerance, "So near p = 1 the scheme limits Newton's method.")
    x = on_device(now.x)
    if is_traced(equations):
        x = as_root(equations, x, tolerance)
    return Root(
        x=x,
        converged=now.converged,
        iterations=now.number,
        correction=now.correction,
        is_unsolvable=now.failed_solves >= _MAX_FAILED_SOLVES,
    )


def _is_going(equations: AbstractEquations, now: _Iterate) -> Numbers:
    has_hope = (now.inverse_dt < _HOPELESS) & (now.failed_solves < _MAX_FAILED_SOLVES)
    return ~now.converged & (now.number < equations.max_iterations) & has_hope


@compiled
def _iterate_to_the_end(
    equations: AbstractEquations, now: _Iterate, tolerance: Numbers
) -> _Iterate:
    return lax.while_loop(
        lambda now: _is_going(equations, now), lambda now: _iterate(equations, now, tolerance), now
    )


@compiled
def _iterate(equations: AbstractEquations, now: _Iterate, tolerance: Numbers) -> _Iterate:
    x, smoothing = now.x, now.smoothing
    shift = now.inverse_dt * equations.mass_matrix(x, smoothing)
    residual = equations.residual(x, smoothing)
    method = _method(equations, x, smoothing, shift, _STEP_RTOL)

    derivative: Any = None  # a factorisation has no use for it
    if isinstance(method, GMRES):
        derivative = jax.linearize(lambda x: equations.residual(x, smoothing), x)[1]
    step, is_solved, _ = method.solve(lambda v: derivative(v) + shift * v, -residual)
    size, before = equations.size(step, x), equations.size(method.precondition(residual), x)

    def halve(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        damping, _, count = carry
        damping = jnp.where(count > 0, damping / 2, damping)
        moved = equations.moved(x, damping * step)
        left = equations.residual(moved, smoothing) + shift * (moved - x)
        return (
            damping,
            equations.size(method.precondition(left), x) <= (1 - damping / 4) * before,
            count + 1,
        )

    longest = jnp.minimum(1.0, equations.longest_step() / size)
    damping, passed, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _HALVINGS), halve, (longest, size < tolerance, 0)
    )
    # Close to the root, rounding fails the test.
    least = max(equations.least_tolerance, _ROUNDINGS * jnp.finfo(x.dtype).eps)
    at_rounding = (size < jnp.clip(3 * tolerance, 1e3 * least)) & (damping < _AT_ROUNDING)
    stalled = ~passed | ((damping < _STALLED) & (damping * size < _STALLED))
    went_well, inverse_dt = damping > _GOOD_DAMPING, now.inverse_dt
    longer = jnp.where(inverse_dt > _LEAST_INVERSE_DT, inverse_dt / _GROWTH, 0.0)
    shorter = jnp.maximum(_GROWTH * inverse_dt, _FIRST_INVERSE_DT)
    inverse_dt = jnp.select(
        [at_rounding, stalled, went_well], [inverse_dt / _LEAP, shorter, longer], inverse_dt
    )
    sharper = jnp.clip(_SMOOTHING_SHARE * size, smoothing / _SHARPENING, smoothing)
    sharper = jnp.where(went_well & (size < _SMOOTHING_SHARE), sharper, smoothing)
    sharper = jnp.maximum(jnp.where(at_rounding, smoothing / _SHARPENING, sharper), tolerance)
    is_plain_newton = (smoothing <= tolerance) & (now.inverse_dt < _NEARLY_NEWTON)
    converged = is_solved & ((size < tolerance) | at_rounding) & is_plain_newton
    x = jnp.where(passed, equations.moved(x, damping * step), x)
    return _Iterate(
        x=x,
        inverse_dt=inverse_dt,
        smoothing=sharper,
        correction=size,
        converged=converged,
        number=now.number + 1,
        failed_solves=now.failed_solves + ~is_solved,
    )


@compiled
def solved_at(equations: AbstractEquations, x: Numbers, b: Numbers) -> Solved:
    """The change of a root `x` that changes the residual by `b`. It has no derivatives."""
    x, smoothing = jnp.asarray(x), equations.tolerance
    derivative = jax.linearize(lambda v: equations.residual(v, smoothing), x)[1]
    method = _method(
        equations, x, smoothing, 0 * x, max(_DERIVATIVE_RTOL, float(jnp.finfo(x.dtype).eps))
    )
    found = method.solve(derivative, jnp.asarray(b))
    # A matrix in float32 loses digits that the operator's own product keeps.
    for _ in range(_REFINEMENTS * (is_float32() and isinstance(method, Factorisation))):
        found = found._replace(x=found.x + method.precondition(b - derivative(found.x)))
    return found


def _method(
    equations: AbstractEquations, x: Array, smoothing: Numbers, shift: Numbers, rtol: float
) -> AbstractMethod:
    """The method for the derivative plus the diagonal `shift`."""
    border = equations.border(x, smoothing)
    if (inverse := equations.approximate_inverse(x, smoothing)) is not None:
        return GMRES(border.eliminated(inverse), rtol)
    matrix, units = border.around(equations.jacobian(x, smoothing)), equations.units(x)
    # A source such as √u has no derivative at 0. The damping covers for its absence.
    matrix = jnp.nan_to_num((matrix + jnp.diag(shift)) * units[None], posinf=0.0, neginf=0.0)
    # For large p, all terms of an equation far down a tail can underflow. Its unknown then stays.
    is_lost = jnp.max(jnp.abs(matrix), axis=1) < jnp.finfo(matrix.dtype).tiny ** 0.9
    return equations.factorised(matrix + jnp.diag(1.0 * is_lost), units)


@compiled
def as_root(equations: AbstractEquations, root: Array, smoothing: Numbers) -> Array:
    """`root`, as a function of the parameters in `equations`."""

    def rule(x: tuple, moved: list[int], change: list[Any]) -> tuple[Array, Array]:
        """By the implicit function theorem."""
        (equations, known, smoothing), root = x, as_root(*x)
        method = _method(stop_gradient(equations), known, smoothing, 0 * known, _DERIVATIVE_RTOL)
        derivative = jax.linearize(lambda v: equations.residual(v, smoothing), root)[1]
        imbalance = jvp_in(lambda y: y[0].residual(root, smoothing), x, moved, change)[1]
        return root, -method.solve_differentiably(derivative, imbalance, _NO_DERIVATIVE)

    return with_rule(lambda x: x[1], rule, (equations, root, smoothing))
