"""The ways in which `steady_state` tries to get from a guess to a root."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import (
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._core.checks import SolverError
from .._core.compilation import compiled
from .._core.functions.callbacks import CallbackTable
from .._core.systems import map_operators, operator_list
from .._core.types import Fields, Numbers
from ..evolution.posing.probes import Functions
from ..evolution.posing.problem import EvolutionProblem
from ..linalg import policy
from ..operators.base.compatibility import joint_properties
from .balance import Balance
from .continuation import by_continuation, towards_linear
from .extreme_p import LEAST_P_OF_STEADY_STATES, unless_too_near_p_1
from .height import balancing_factor, factor_away_from_zero
from .newton import Root, find_root, solved_at
from .setting import Setting, has_a_matrix, is_tied_anywhere, steady_equation

_start, _start_from_rest = compiled(Balance.start), compiled(Balance.start_from_rest)

#: A state that is no more than this share of the guess is zero.
_ZERO = 1e-8
#: After a fall to zero, the guess is tried at these multiples of its balanced height.
_HEIGHTS = 1.0, 1.4, 1.9


class Found(NamedTuple):
    """Equations, and where Newton's method ended on them."""

    balance: Balance
    root: Root

    def fields(self) -> Fields:
        """The state, which must be known."""
        count = self.balance.border_columns.shape[1]
        rows = np.asarray(self.root.x)[:count].reshape(-1, *self.balance.grid.shape)
        return jax.tree.unflatten(jax.tree.structure(self.balance.u0), list(map(on_device, rows)))

    def response(self, changes: Numbers) -> Numbers:
        """That of the fields to `changes` of their sources, each along a first axis."""
        balance, x = stop_gradient((self.balance, self.root.x))
        b = np.pad(changes.ravel(), (0, len(x) - changes.size))
        return on_host(solved_at(balance, x, b).x)[: changes.size].reshape(changes.shape)

    def has_fallen(self) -> Numbers:
        """Whether it has ended at u = 0, from a guess that was not zero."""
        x, u0, is_forced = on_host(
            stop_gradient((self.root.x, self.balance.u0, self.balance.is_forced))
        )
        peaks = [abs(u).max() for u in jax.tree.leaves(u0)]
        initial = namespace(peaks).array(peaks).max()
        peak = abs(x[: self.balance.border_columns.shape[1]]).max()
        return ~is_forced & (initial > 0) & (peak <= _ZERO * initial)


def search(problem: EvolutionProblem, functions: Functions, callback_table: CallbackTable) -> Found:
    """Newton's method from `problem.u0`. Outside `jit` and `vmap`, a failure has remedies."""
    grid, properties = problem.grid, joint_properties(problem.op)
    count = len(operator_list(problem.op))
    newton = _Newton(
        functions=functions,
        callback_table=callback_table,
        is_dense=has_a_matrix(problem),
        is_tied=is_tied_anywhere(problem, functions),
    )
    found = newton.run(problem, problem.u0)
    if is_traced(stop_gradient(found)) or is_staging():
        return found
    if (
        found.root.is_unsolvable
        and not newton.is_dense
        and policy.FOR_A_SOLVE.allows(count * grid.size, is_iteration_slow=True)
    ):
        newton = dataclasses.replace(newton, is_dense=True)
        found = newton.run(problem, problem.u0)
    if found.root.converged and found.has_fallen():
        return _away_from_zero(newton, problem, found)
    has_gmres_failed = found.root.is_unsolvable and not newton.is_dense
    if found.root.converged or has_gmres_failed or not properties.has_cusps:
        return found
    known, known_newton = (
        stop_gradient(problem),
        dataclasses.replace(newton, functions=stop_gradient(functions)),
    )

    def attempt(fraction: float, guess: Fields) -> tuple[Root, Any]:
        nearer = map_operators(lambda op: towards_linear(op, fraction), known.op)
        step = known_newton.run(eqx.tree_at(lambda x: x.op, known, nearer), guess)
        step = stop_gradient(step)
        return step.root, step.fields()

    if (guess := by_continuation(attempt, known.u0)) is None:
        return found
    if is_traced(problem.u0):  # u may depend on the mass or the position of u0
        guess = jax.tree.map(
            lambda new, old, value: new + (old - value), guess, problem.u0, known.u0
        )
    return newton.run(problem, guess, is_root=True)


@dataclasses.dataclass(frozen=True)
class _Newton:
    functions: Functions
    callback_table: CallbackTable
    is_dense: bool
    #: Whether anything in the equation may differ from one place to another.
    is_tied: bool

    def run(self, problem: EvolutionProblem, guess: Fields, is_root: bool = False) -> Found:
        operators, setting = (
            operator_list(problem.op),
            Setting.of(problem, self.is_dense, self.is_tied),
        )
        equation = steady_equation(problem, self.functions, self.is_dense)
        if not (is_traced(equation, guess) or is_staging()):
            equation = self.callback_table.connect(equation)
        balance = setting.pinned(equation, guess)
        values = on_host(stop_gradient(jax.tree.leaves(guess)))
        is_at_rest = not (is_traced(values) or np.any(values))
        if not is_at_rest and (factor := _better_height(stop_gradient(balance))) != 1:
            guess = jax.tree.map(lambda u: on_device(factor * on_host(u)), guess)
            balance = setting.pinned(equation, guess)
        needs_a_scale = is_at_rest and not joint_properties(problem.op).is_affine
        start = (_start_from_rest if needs_a_scale else _start)(stop_gradient(balance))
        tolerance = stop_gradient(balance).tolerance
        start = unless_too_near_p_1(start, operators, tolerance, LEAST_P_OF_STEADY_STATES)
        return Found(balance, find_root(balance, start, inverse_dt=0.0, is_root=is_root))


def _away_from_zero(newton: _Newton, problem: EvolutionProblem, fallen: Found) -> Found:
    """The state that a higher guess leads to, or zero if no multiple of the guess is balanced.

    A guess of a poor shape may balance at no height, though there is a state. Where the source
    saturates, as logistic growth does, Newton's method comes down to that from the level at which
    the source alone vanishes.
    """
    equation, u0 = stop_gradient((fallen.balance.equation, fallen.balance.u0))
    balanced = factor_away_from_zero(equation, u0)
    factors = [] if balanced is None else [height * balanced for height in _HEIGHTS]
    if (saturated := factor_away_from_zero(equation.source_alone(), u0)) is not None:
        factors.append(saturated)
    for factor in factors:
        guess = jax.tree.map(lambda u, c=factor: on_device(c * on_host(u)), fallen.balance.u0)
        found = newton.run(problem, guess)
        if found.root.converged and not found.has_fallen():
            return found
    if balanced is None:
        return fallen
    raise SolverError(
        "`steady_state` has fallen to u = 0, from `u0` and from higher multiples of it. For a "
        "ground state, start from a guess of about the right width. If zero is the state that you "
        "want, start from zero."
    )


def _better_height(balance: Balance) -> float:
    """The factor for the guess, unless its height is unknown, or is itself part of the problem."""
    if is_traced(balance) or is_staging() or balance.keeps_height:
        return 1.0
    # What one field of a system gains another may lose, at any height.
    may_raise = bool(balance.is_forced) and len(jax.tree.leaves(balance.u0)) == 1
    return balancing_factor(balance.equation, balance.u0, may_raise)
