"""The first eigenpair for p ≠ 2."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.arrays import float_dtype, is_traced, namespace, on_device, on_host, stop_gradient
from .._core.checks import SolverError, unless_failed
from .._core.compilation import compiled
from .._core.types import Fields
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.preconditioner import AbstractPreconditioner
from ..spaces.base.space import is_small
from .continuation import by_continuation, towards_linear
from .extreme_p import LEAST_P_OF_EIGENPAIRS, unless_too_near_p_1
from .first_eigenpair import FirstEigenpair
from .newton import Root, find_root
from .spectra import with_finite_walls, with_positive_peak

_DIP = 1e-2  # the share of its peak by which a first eigenfunction may dip below zero


def first_eigenpair(
    op: AbstractOperator, assembled: AbstractDiscretised, V: Array
) -> tuple[Array, Array]:
    """λ and u, each with a first axis of length 1. `assembled` is `op`, discretised."""
    # For large p, λ can lie within rounding of the bottom of the potential.
    bottom = on_host(stop_gradient(V)).min()
    V = on_device(on_host(V) - bottom)
    root = _first_pair(op, assembled, V, None)
    if not (is_traced(stop_gradient(root)) or root.converged):
        known, potential = stop_gradient((op, V))

        def attempt(fraction: float, guess: Fields) -> tuple[Root, Array]:
            nearer = towards_linear(known, fraction)
            step = stop_gradient(_first_pair(nearer, nearer._discretised(), potential, guess))
            return step, _read(step.x, potential)[1][0]

        if (guess := by_continuation(attempt, None)) is not None:
            root = _first_pair(op, assembled, V, guess, is_root=True)
    values, functions, _ = _read(root.x, V)
    values = on_device(on_host(values) + bottom)
    message = "`eigenpairs` did not find the first eigenpair"
    if is_traced(failed := stop_gradient(~root.converged)):
        message += ". Outside jit and vmap it also tries to continue from p = 2."
        return unless_failed((values, functions), failed, message)
    if failed and not op.grid.outside.reaches_infinity:
        raise SolverError(f"{message}, even by continuing from p = 2. Try another N.")
    if failed:
        raise SolverError(f"{message}. The potential may bind none; otherwise try another L or N.")
    return values, functions


def _first_pair(
    op: AbstractOperator,
    assembled: AbstractDiscretised,
    V: Array,
    guess: Array | None,
    is_root: bool = False,
) -> Root:
    """Newton's method. It has converged only if it has found a function of one sign."""
    preconditioner = (
        None if is_small(op.grid, op._properties) else op.grid.preconditioner(op.tail_order)
    )
    degree, order = (namespace(x).asarray(x, float_dtype()) for x in (op._degree(), op.tail_order))
    is_positive = namespace(op).asarray(op._properties.keeps_sign)
    equations, start = _posed(assembled, degree + 1, V, order, is_positive, preconditioner, guess)
    start = unless_too_near_p_1(start, [op], equations.tolerance, LEAST_P_OF_EIGENPAIRS)
    root = find_root(equations, start, inverse_dt=1.0, is_root=is_root)
    return root._replace(
        converged=root.converged & on_host(_read(stop_gradient(root.x), stop_gradient(V))[2])
    )


@compiled
def _posed(
    op: AbstractDiscretised,
    p: Array,
    V: Array,
    order: Array,
    is_positive: Array,
    preconditioner: AbstractPreconditioner | None,
    guess: Array | None,
) -> tuple[Any, Array]:
    equations = FirstEigenpair(op, p, with_finite_walls(op, V)[0], is_positive, preconditioner)
    shape = op.grid.outside.ground_state_shape(V, order, p) if guess is None else jnp.abs(guess)
    return equations, stop_gradient(equations).start(stop_gradient(shape))


@compiled
def _read(x: Array, like: Array) -> tuple[Array, Array, Array]:
    functions = with_positive_peak(x[:-1].reshape(1, *like.shape))
    return x[-1:], functions, jnp.min(functions) > -_DIP * jnp.max(functions)
