"""The Newton iteration that steady states, nonlinear eigenpairs and profiles share.

Three safeguards make it converge from far away, and all fade out near the root.

- Damping, by the test that the next correction be smaller than this one (Deuflhard's natural
  monotonicity). Unlike the residual, that does not depend on how the equations are scaled.
- Inertia. Where damping is not enough, steps become those of the implicit Euler method in time.
- Smoothing. Φ is rounded off over a width that follows the size of the corrections.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax import Array, lax

from .._runtime.arrays import (
    Numbers,
    float_dtype,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._runtime.compilation import compiled
from .._runtime.progress import report
from .._runtime.public import Module
from ..linalg.dense import LU
from ..operators.base.assembled import AbstractAssembled

MAX_ITERATIONS = 300
_MAX_FAILED_SOLVES = 8
_KRYLOV_NUMBERS = 5 * 10**7  # that GMRES may keep
_NO_DERIVATIVE = (
    "GMRES could not solve the linear system for this derivative. The state may be at a fold or a "
    "bifurcation; otherwise take a grid that is small enough for a dense factorisation."
)
_HALVINGS = 40
_FIRST_SMOOTHING = 3e-2

LinearMap = Callable[[Array], Array]


class AbstractEquations(Module):
    """residual(x) = 0, for a real vector x. `smoothing` is ε over the local size of u."""

    least_tolerance: ClassVar[float] = 1e-10

    @property
    def tolerance(self) -> Numbers:
        """The size of a correction at which to stop, which is also the last smoothing."""
        rough = [0.0, *(op.roughness() for op in self.operators())]
        least = max(self.least_tolerance, 1e3 * np.finfo(float_dtype()).eps)
        return namespace(rough).array(rough, float_dtype()).max().clip(min=least)

    def operators(self) -> list[AbstractAssembled]:
        """Those whose schemes may limit the tolerance."""
        return []

    @abc.abstractmethod
    def residual(self, x: Array, smoothing: Array) -> Array:
        """What must vanish."""

    @abc.abstractmethod
    def jacobian(self, x: Array, smoothing: Array) -> Array | None:
        """Its dense derivative, or `None` if that is too large."""

    @abc.abstractmethod
    def mass_matrix(self, x: Array, smoothing: Array) -> Array:
        """The diagonal M of a flow M x' = -residual, scaled so that its natural time is 1."""

    @abc.abstractmethod
    def size(self, change: Array, x: Array) -> Array:
        """How large a change of x is, where 1 is as large as x."""

    def preconditioner(self, x: Array, smoothing: Array) -> LinearMap:
        """Without a dense derivative, a rough inverse of it."""
        return lambda r: r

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
    converged: Array
    iterations: Array
    correction: Array
    #: Whether it gave up because the linear systems for its steps could not be solved.
    is_unsolvable: Array


class _Iterate(NamedTuple):
    x: Numbers
    inverse_dt: Numbers  # the inverse of the step in time; 0 is Newton's method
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
        while _is_going(now):
            report(f"iteration {now.number + 1}, after a correction of {now.correction:.0e}")
            now = on_host(_iterate(known, now, tolerance))
    x = on_device(now.x)
    if is_traced(equations):
        x = _implicit(equations, x, tolerance)
    return Root(
        x=x,
        converged=now.converged,
        iterations=now.number,
        correction=now.correction,
        is_unsolvable=now.failed_solves >= _MAX_FAILED_SOLVES,
    )


def _is_going(now: _Iterate) -> Array:
    has_hope = (now.inverse_dt < 1e30) & (now.failed_solves < _MAX_FAILED_SOLVES)
    return ~now.converged & (now.number < MAX_ITERATIONS) & has_hope


@compiled
def _iterate_to_the_end(
    equations: AbstractEquations, now: _Iterate, tolerance: Numbers
) -> _Iterate:
    return lax.while_loop(_is_going, lambda now: _iterate(equations, now, tolerance), now)


@compiled
def _iterate(equations: AbstractEquations, now: _Iterate, tolerance: Numbers) -> _Iterate:
    x, smoothing = now.x, now.smoothing
    shift = now.inverse_dt * equations.mass_matrix(x, smoothing)
    residual = equations.residual(x, smoothing)
    step, is_solved, gauge = _newton_step(equations, x, smoothing, shift, residual)
    size, before = equations.size(step, x), equations.size(gauge(residual), x)

    def halve(carry: Any) -> Any:
        damping, _, count = carry
        damping = jnp.where(count > 0, damping / 2, damping)
        moved = equations.moved(x, damping * step)
        left = equations.residual(moved, smoothing) + shift * (moved - x)
        return damping, equations.size(gauge(left), x) <= (1 - damping / 4) * before, count + 1

    longest = jnp.minimum(1.0, equations.longest_step() / size)
    damping, passed, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _HALVINGS), halve, (longest, size < tolerance, 0)
    )
    # Close to the root, rounding fails the test.
    least = max(equations.least_tolerance, 1e3 * jnp.finfo(x.dtype).eps)
    stuck = (size < jnp.clip(3 * tolerance, 1e3 * least)) & (damping < 0.2)
    crawling = ~passed | ((damping < 0.03) & (damping * size < 0.03))
    inverse_dt = jnp.where(
        damping > 0.4, jnp.where(now.inverse_dt > 1e-6, now.inverse_dt / 4, 0.0), now.inverse_dt
    )
    inverse_dt = jnp.where(crawling & ~stuck, jnp.maximum(4 * now.inverse_dt, 0.1), inverse_dt)
    sharper = jnp.clip(0.1 * size, smoothing / 1e3, smoothing)
    sharper = jnp.where((damping > 0.4) & (size < 0.1), sharper, smoothing)
    sharper = jnp.maximum(jnp.where(stuck, smoothing / 1e3, sharper), tolerance)
    converged = (
        is_solved
        & ((size < tolerance) | stuck)
        & (smoothing <= tolerance)
        & (now.inverse_dt < 1e-3)
    )
    inverse_dt = jnp.where(stuck, now.inverse_dt / 100, inverse_dt)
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


def _newton_step(
    equations: AbstractEquations, x: Array, smoothing: Array, shift: Array, residual: Array
) -> tuple[Array, Array, LinearMap]:
    """The step for the derivative plus `shift`, whether it was found, and a cheap rough inverse."""
    if (matrix := equations.jacobian(x, smoothing)) is not None:
        units = equations.units(x)
        factors = _factorised((matrix + jnp.diag(shift)) * units[None])

        def solve(b: Array) -> Array:
            return units * factors.solve(b)

        step = -solve(residual)
        return step, jnp.all(jnp.isfinite(step)), solve
    derivative = jax.linearize(lambda x: equations.residual(x, smoothing), x)[1]
    gauge = equations.preconditioner(x, smoothing)
    step, left = _gmres(lambda v: gauge(derivative(v) + shift * v), -gauge(residual), 1e-4)
    return step, left < 0.1, gauge


def _factorised(matrix: Array) -> LU:
    # A source such as √u has no derivative at 0. The damping covers for its absence.
    matrix = jnp.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    # For large p, all terms of an equation far down a tail can underflow. Its unknown then stays.
    is_lost = jnp.max(jnp.abs(matrix), axis=1) < jnp.finfo(matrix.dtype).tiny ** 0.9
    return LU.of(matrix + jnp.diag(1.0 * is_lost))


def _gmres(apply: LinearMap, b: Array, rtol: float) -> tuple[Array, Array]:
    """The x with apply(x) = b, and the share of `b` that is left over."""
    size = jnp.max(jnp.abs(b))
    unit = b / jnp.where(size > 0, size, 1.0)
    # A source that makes the problem indefinite needs a long memory: short cycles stagnate.
    restart = int(np.clip(_KRYLOV_NUMBERS // len(b), 40, 400))
    x, _ = jax.scipy.sparse.linalg.gmres(
        apply, unit, tol=rtol, restart=restart, maxiter=1200 // restart, solve_method="incremental"
    )
    left = jnp.linalg.norm(apply(x) - unit) / jnp.maximum(jnp.linalg.norm(unit), 1.0)
    return size * x, left


def _checked_gmres(apply: LinearMap, b: Array) -> Array:
    x, left = _gmres(apply, b, 1e-9)
    return eqx.error_if(x, left > 1e-6, _NO_DERIVATIVE)


@compiled
def _implicit(equations: AbstractEquations, root: Array, smoothing: Numbers) -> Array:
    """`root`, as a function of the parameters in `equations`."""

    def tangent_solve(derivative: LinearMap, b: Array) -> Any:
        known = stop_gradient(equations)
        if (matrix := known.jacobian(root, smoothing)) is None:
            gauge = known.preconditioner(root, smoothing)
            return lax.custom_linear_solve(
                lambda v: gauge(derivative(v)), gauge(b), _checked_gmres, _checked_gmres
            )
        units = known.units(root)
        factors = _factorised(matrix * units[None])
        return units * factors.solve_for(lambda v: derivative(units * v), b)

    return lax.custom_root(
        lambda x: equations.residual(x, smoothing), root, lambda _, x: x, tangent_solve
    )
