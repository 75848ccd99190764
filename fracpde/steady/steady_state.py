"""Steady states of an evolution problem."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import compiled, float_dtype, frozen, is_traced, namespace, on_host
from .._checks import SolverError
from .._doubts import warn
from .._fields import field_keys, field_label, operator_list
from .._memory import require_memory
from .._threads import one_blas_thread
from ..evolution.probe import Functions, depends_on_position, read_functions
from ..evolution.problem import EvolutionProblem, assemble_term
from ..grids.base import AbstractGrid
from ..grids.roughness import background
from ..grids.verdicts import can_check, check_tail, check_values
from .balance import Balance
from .newton import Root, find_root
from .preconditioning import is_small

_IMBALANCE = 1e-3  # of the largest term: more than a grid's error can explain


class SteadyState(eqx.Module):
    """The steady `u` on `grid`. `residual` is the largest |op(u) - source| at the nodes."""

    u: Any
    grid: AbstractGrid
    residual: Array


def steady_state(problem: EvolutionProblem) -> SteadyState:
    """The u near `problem.u0` with op(u) = source(0, u, args), stable or not, by Newton's method.

    Where the equation leaves it open, u keeps the position, the mass or the value at infinity of
    `u0`. It can be differentiated, by the implicit function theorem, and works under `jit` and
    `vmap`. It raises `SolverError` if it finds none, and warns if it has fallen to zero.
    """
    if not isinstance(problem, EvolutionProblem):
        raise TypeError(
            f"`problem` must be an `EvolutionProblem(op, guess, source)`; received {type(problem)}."
        )
    fields, grid = jax.tree.leaves(problem.u0), problem.grid
    if any(map(jnp.iscomplexobj, fields)):
        raise TypeError(
            "`steady_state` needs a real problem. For a standing wave exp(iωt) Q, solve for Q, "
            "with -ωQ in the source."
        )
    functions = read_functions(problem, None)
    if (potential := _as_potential(problem, functions)) is not None:
        return potential
    dense, operators = is_small(grid, len(fields)), operator_list(problem.op)
    if dense:
        unknowns = len(fields) * grid.size
        require_memory(8 * 6 * unknowns**2, f"A steady state with {unknowns} unknowns", "Lower N.")
    rtol = np.asarray(1e-6, float_dtype())
    equation = assemble_term(problem, grid, *functions[:2], rtol, None, dense).vector_field
    is_tied = any(op is not None and op.carries() for op in operators) or depends_on_position(
        problem, functions
    )
    slides = grid.derivatives() if grid.mirrored and not (grid.bounded or is_tied) else None
    orders = [
        None if op is None or dense else np.asarray(1.0) * op.tail_order() for op in operators
    ]
    with one_blas_thread(len(fields) * grid.size):
        balance = _pinned(
            equation, problem.u0, orders, None if dense else grid.eigenbasis(), slides
        )
        root = find_root(balance, _start(balance), np.zeros((), float_dtype()))
        u, *sizes = _outcome(balance, root.x)
        u = _judged(problem, root, u, *frozen(sizes))
    return SteadyState(u, grid, sizes[0])


_pinned, _start = compiled(Balance.pinned), compiled(Balance.start)


def _as_potential(problem: EvolutionProblem, functions: Functions) -> SteadyState | None:
    """op(u) = f for a linear operator on the whole space, where `resolvent` knows the far field."""
    op, source, grid = problem.op, functions.source, problem.grid
    if field_keys(op) != [None] or grid.bounded or source is None or source.traced.reads(1):
        return None
    if op.symbol_off_axis(np.ones((), complex)) is None:
        return None
    order = on_host(frozen(op.tail_order()))
    if not is_traced(order) and order >= grid.dim:
        return None
    f = source(np.zeros((), float_dtype()), problem.u0, functions.args)
    u = op.resolvent(f, 0.0)
    # The far field is no solution of the grid's equations, which is the point of it.
    residual = jnp.max(jnp.abs(op.assemble()(u) - f))
    return SteadyState(u + background(grid, problem.u0), grid, residual)


@compiled
def _outcome(balance: Balance, x: Array) -> tuple[Any, ...]:
    """u; the residual and the largest term; and the net mass of the source, over its whole."""
    u, equation = balance.fields(x), balance.equation.smoothed(1.0, balance.tolerance)
    known, equation, grid = frozen((u, equation, balance.grid))
    added, taken = (
        jnp.array(jax.tree.leaves(part(0.0, known, None)))
        for part in (equation.source_alone(), equation.operators_alone())
    )
    first = jnp.array(jax.tree.leaves(equation(0.0, frozen(balance.u0), None)))
    largest = jnp.where(jnp.any(added != 0), jnp.max(jnp.abs(added)), jnp.max(jnp.abs(first)))
    left = grid.unit_weights()[None] * (added + taken)
    leak = jnp.abs(left.sum()) / jnp.maximum(
        jnp.abs(grid.unit_weights()[None] * added).sum(), 1e-300
    )
    return u, jnp.max(jnp.abs(added + taken)), largest, jnp.where(jnp.any(added != 0), leak, 0.0)


def _judged(
    problem: EvolutionProblem, root: Root, u: Any, residual: Any, largest: Any, leak: Any
) -> Any:
    """`u`, unless it is no steady state; with a warning if it should not be trusted."""
    grid, operators = problem.grid, operator_list(problem.op)
    known, root = on_host(frozen((grid, u, problem.u0))), on_host(frozen(root))
    peak, initial = (_peak(x) for x in known[1:])
    fell = (initial > 0) & (peak <= 1e-8 * initial)
    escapes = functools.reduce(
        jnp.logical_or,
        (on_host(frozen(op.tail_order())) < grid.dim for op in operators if op is not None),
    )
    # On a bounded grid the conditions are idle, and rounding beside the boundary is magnified.
    unbalanced = (
        ~fell
        & (not grid.bounded)
        & ((residual > _IMBALANCE * largest) | ((leak > _IMBALANCE) & ~escapes))
    )
    if is_traced(known, root, unbalanced):
        jax.debug.callback(lambda fell: _warn_of_zero() if fell else None, fell)
        message = (
            "`steady_state` found none near `u0`. Call it outside jit and vmap for the reason."
        )
        return eqx.error_if(u, ~root.converged | unbalanced, message)
    if not root.converged:
        raise SolverError(
            f"`steady_state` did not converge: after {root.iterations} iterations its corrections "
            f"were still {root.correction:.1e} of u. There may be no steady state near `u0`. Try a "
            "closer guess, such as the end of a `solve`, or the state for nearby parameters."
        )
    if unbalanced:
        raise SolverError(
            f"There is no steady state near `u0`: the best leaves a residual of {residual:.1e}, "
            f"against terms of {largest:.1e}. Either the profile travels, or the source adds mass "
            "that nothing takes away, or the grid is too coarse."
        )
    if fell:
        _warn_of_zero()
    elif can_check(known):
        for key, op, field in zip(
            field_keys(problem.op), operators, jax.tree.leaves(known[1]), strict=True
        ):
            subject = f"the steady state {field_label('u', key)}"
            if not check_values(known[0], subject, field):
                break
            if op is not None and op.carries() and not check_tail(known[0], subject, field):
                break
    return u


def _peak(tree: Any) -> Any:
    """The largest size of any field."""
    peaks = [abs(x).max() for x in jax.tree.leaves(tree)]
    return namespace(peaks).array(peaks).max()


def _warn_of_zero() -> None:
    warn(
        "`steady_state` has fallen to u = 0, though `u0` was not zero. For a ground state, start "
        "from a higher guess of about the right width."
    )
