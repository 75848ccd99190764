"""Steady states of an evolution problem."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import float_dtype, is_traced, namespace, on_host, stop_gradient
from .._core.background import stoppable
from .._core.checks import SolverError, unless_failed, when_known
from .._core.compilation import compiled
from .._core.functions.callbacks import CallbackTable
from .._core.precision import unless_differentiated
from .._core.progress import status_line
from .._core.systems import field_keys, field_label, operator_list
from .._core.threads import one_blas_thread
from .._core.types import Fields, Number, Numbers
from .._core.warnings import warn
from ..evolution.posing.probes import Functions, read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..evolution.posing.source import rates_of
from ..linalg import policy
from ..operators.base.abstract import AbstractOperator
from ..operators.base.compatibility import check_constant, joint_properties
from ..operators.base.resolvent import with_far_field
from ..operators.base.walls import carried_by
from ..results.stationary import SteadyState
from ..spaces.base.space import is_small
from ..spaces.monitor.checks import can_check, check_carried, check_tail, check_values
from .balance import Balance, lopsided_bump
from .extreme_p import check_nodes_near_p_1
from .searching import Found, search
from .setting import checked_real

_IMBALANCE = 1e-3  # of the largest term: more than a grid's error can explain


@stoppable
def steady_state(problem: EvolutionProblem, *, progress: bool = True) -> SteadyState:
    """The u near `problem.u0` with op(u) = source(0, u, args), stable or not, by Newton's method.

    Where the equation leaves it open, u keeps the position, the mass or the value at infinity of
    `u0`. It can be differentiated, by the implicit function theorem, and works under `jit` and
    `vmap`. It raises `SolverError` if it finds none. A guess that falls to zero is raised to where
    the equation balances, and tried again; under `jit` and `vmap` it gets a warning instead. If it
    takes more than ten seconds it says how far it has come, unless `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 2.2 / (1 + x**2), lambda t, u, _: u**2 - u)
    >>> found = fp.steady_state(problem)
    >>> print(f"{found.grid.interpolate(found.u, 0.0):.6f}")  # 2/(1 + x²)
    2.000000
    """
    check_constant(checked_real("steady_state", problem).op)
    fields, grid = jax.tree.leaves(problem.u0), problem.grid
    functions = read_functions(problem, None)
    if (potential := _as_potential(problem, functions)) is not None:
        return potential
    line = status_line("steady_state", progress)
    with one_blas_thread(len(fields) * grid.size), line, CallbackTable() as callback_table:
        found = search(problem, functions, callback_table)
        u, terms = _outcome(found.balance, found.root.x, found.root.correction)
        u = _judged(problem, found, u, on_host(stop_gradient(terms)))
        rows = on_host(stop_gradient(found.root.x))[: len(fields) * grid.size]
        grid.check_far_end("The steady state", rows.reshape(-1, *grid.shape), found.response)
    # Φ is smoothed over a multiple of the rounding, which for p < 2 shows in its slope.
    is_singular = joint_properties(problem.op).least_p < 2
    u = unless_differentiated("the derivative of a steady state with p < 2", u, is_singular)
    return SteadyState(u, grid, terms.residual, problem.op)


def _as_potential(problem: EvolutionProblem, functions: Functions) -> SteadyState | None:
    """op(u) = f for a linear operator, where `resolvent` knows the far field or is quicker."""
    op, source, grid = problem.op, functions.source, problem.grid
    if field_keys(op) != [None] or (source is not None and source.reads_state):
        return None
    known = op._properties
    is_direct = known.suits_iteration and known.loses_mass and not is_small(grid, known)
    is_direct = is_direct or (source is not None and _has_riesz_potential(op))
    if not is_direct:
        return None
    f = np.zeros(grid.shape)
    if source is not None:
        f = source(np.zeros((), float_dtype()), problem.u0, functions.args)
    u = op.resolvent(f, 0.0)
    # The far field is no solution of the grid's equations, which is the point of it.
    residual = jnp.max(jnp.abs(op.assemble().apply(u) - f))
    return SteadyState(u + grid.outside.background(problem.u0), grid, residual, op)


def _has_riesz_potential(op: AbstractOperator) -> bool:
    if with_far_field(op) is None:
        return False
    order = on_host(stop_gradient(op.tail_order))
    return is_traced(order) or order < op.grid.dim


class _Terms(NamedTuple):
    """How well the terms of the equation balance."""

    residual: Array
    #: The largest part of the residual that the last digits of u do not account for.
    unexplained: Array
    largest: Array
    #: The net mass of the residual, over the whole mass of the terms.
    leak: Array


@compiled
def _outcome(balance: Balance, x: Array, correction: Numbers) -> tuple[Any, _Terms]:
    """u, and its balance. `correction` is Newton's last."""
    u, equation = balance.fields(x), balance.equation.smoothed(1.0, balance.tolerance)
    known, equation, grid = stop_gradient((u, equation, balance.grid))
    bump, signs = lopsided_bump(grid), (-1.0) ** sum(np.indices(grid.shape))

    def stacked(part: PyTree, shares: PyTree = (0.0, 0.0)) -> Array:
        changed = jax.tree.map(
            lambda v: v + shares[0] * bump * v + shares[1] * _peak(v) * signs, known
        )
        return jnp.array(jax.tree.leaves(part(0.0, changed, None)))

    # Where both terms vanish, what a change of u would bring sets the scale. Close to p = 1, and
    # beside a boundary, a ripple within the accuracy of u can change op(u) by as much as its size.
    shares = jnp.array([[0.0, 0.0], [0.1, 0.0], [0.0, 10 * (correction + balance.tolerance)]])
    left, nudged, rippled = jax.lax.map(functools.partial(stacked, equation), shares)
    added, weights = stacked(equation.source_alone()), grid.unit_weights()[None]
    terms = jnp.abs(added) + 1e-3 * jnp.abs(jnp.nan_to_num(nudged))
    unexplained = jnp.maximum(jnp.abs(left) - 10 * jnp.abs(jnp.nan_to_num(rippled - left)), 0.0)
    unexplained += jnp.abs(stop_gradient(balance).pinning_forces(stop_gradient(x))).reshape(
        left.shape
    )
    net = jnp.abs((weights * (unexplained if grid.outside.has_boundary else left)).sum())
    whole = (weights * terms).sum()
    return u, _Terms(
        residual=jnp.max(jnp.abs(left)),
        unexplained=jnp.max(unexplained),
        largest=jnp.max(terms),
        leak=jnp.where(jnp.any(added != 0), net / jnp.where(whole > 0, whole, 1.0), 0.0),
    )


def _judged(problem: EvolutionProblem, found: Found, u: Fields, terms: _Terms) -> PyTree:
    """`u`, unless it is no steady state; with a warning if it should not be trusted."""
    grid, operators = problem.grid, operator_list(problem.op)
    known, root = on_host(stop_gradient(((grid, u), found.root)))
    fell = found.has_fallen()
    orders = [op.tail_order for op in operators if op is not None]
    are_heavy = (on_host(stop_gradient(x)) < grid.dim for x in orders if x is not None)
    escapes = functools.reduce(operator.or_, are_heavy, np.False_)
    unbalanced = ~(terms.leak <= _IMBALANCE)
    if not grid.outside.has_boundary:
        unbalanced = ~(terms.unexplained <= _IMBALANCE * terms.largest) | (unbalanced & ~escapes)
    unbalanced &= ~fell
    if is_traced(known, root, unbalanced):
        when_known(lambda fell: _warn_of_zero() if fell else None, fell)
        message = (
            "`steady_state` found none near `u0`. Call it outside jit and vmap for the reason."
        )
        return unless_failed(u, ~root.converged | unbalanced, message)
    if not root.converged or unbalanced:
        _check_range(problem)
    if root.is_unsolvable:
        raise SolverError(
            "`steady_state` could not solve the linear systems of Newton's method: they are "
            f"singular or, beyond {policy.FOR_A_SOLVE.if_iteration_is_slow} unknowns, too "
            "indefinite for GMRES. Try a closer guess, or a smaller grid."
        )
    if not root.converged:
        raise SolverError(
            f"`steady_state` did not converge: after {root.iterations} iterations its corrections "
            f"were still {root.correction:.1e} of u. There may be no steady state near `u0`. Try a "
            "closer guess, such as the end of a `solve`, or the state for nearby parameters."
        )
    if unbalanced:
        causes = "The guess may be too far off, or the grid too coarse."
        if not grid.outside.has_boundary:
            causes += " Or the profile travels, or the source adds mass that nothing takes."
        elif joint_properties(problem.op).conserves_mass:
            causes = (
                "Nothing leaves the domain, so the `source` must add no mass in all: subtract its "
                f"mean, `grid.integrate(f)` over that of 1, or add a term that absorbs. {causes}"
            )
        raise SolverError(
            f"`steady_state` found no steady state near `u0`: the best leaves a residual of "
            f"{terms.residual:.1e}, against terms of {terms.largest:.1e}. {causes}"
        )
    tolerance = on_host(stop_gradient(found.balance.tolerance))
    if not fell and can_check(known) and check_nodes_near_p_1(grid, tolerance):
        for key, op, field in zip(
            field_keys(problem.op), operators, jax.tree.leaves(known[1]), strict=True
        ):
            subject = f"the steady state {field_label('u', key)}"
            has_drift = op is not None and op._properties.has_drift
            if not (
                check_values(known[0], f"{subject} (or a poor guess led to another)", field)
                and check_carried(known[0], subject, field, carried_by(op))
                and (not has_drift or check_tail(known[0], subject, field))
            ):
                break
    return u


def _check_range(problem: EvolutionProblem) -> None:
    """Raise if the height at which a homogeneous operator balances the source is out of range."""
    op, grid = stop_gradient(problem.op), stop_gradient(problem.grid)
    if field_keys(op) != [None] or problem.source is None or (degree := op._degree()) is None:
        return
    (forcing,) = rates_of(problem.source, 0.0, np.zeros(grid.shape), stop_gradient(problem.args))
    bump = grid.outside.bump(jnp.zeros(grid.shape), 1.0)
    with np.errstate(all="ignore"):
        ratio = np.abs(forcing).max() * grid.integrate(bump) / (op.energy(bump) * (degree + 1))
        decades = np.log10(np.asarray(ratio)) / degree
    if np.inf > abs(decades) > 0.4 * np.log10(np.finfo(float_dtype()).max):
        raise SolverError(
            f"`steady_state` would need a height of about 1e{decades:.0f}, which with its square "
            f"leaves the range of floating point. Rescale the source: u grows like its power "
            f"1/(p - 1) = {1 / degree:.3g}."
        )


def _peak(tree: PyTree) -> Number:
    """The largest size of any field."""
    peaks = [abs(x).max() for x in jax.tree.leaves(tree)]
    return namespace(peaks).array(peaks).max()


def _warn_of_zero() -> None:
    warn(
        "`steady_state` has fallen to u = 0, though `u0` was not zero. For a ground state, start "
        "from a higher guess, or call it outside jit and vmap, where it does so itself."
    )
