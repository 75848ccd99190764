"""Rosenbrock's method for the stiff system of `memory.py`.

In a stage the z_j can be eliminated, which leaves one system of the size of u. The state is still
u, and the memory is the solver's own, so errors, outputs and events all refer to u.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.arrays import namespace, stop_gradient
from .._core.types import Args, Numbers, RealLike
from ..linalg.solve import GMRES, Factorisation
from ..spaces.base.preconditioner import without_operator
from .base import RESULTS, State, Step, Terms
from .linearisation import linearised, time_slope_of
from .memory import Exponentials
from .poles import without_poles
from .rosenbrock import GAMMA, Rosenbrock, outcome, tableau
from .term import RightHandSide, flatten, on_vectors, unflatten

#: The arrays of the memory's size that a step holds at once.
COPIES = 16
_FORGOTTEN = 1e-10  # the length of a step, over t
_PER_RTOL = 1e-3  # the tolerance of an iterative solve
_CYCLE = 40  # of GMRES


class RosenbrockWithMemory(Rosenbrock):
    """It starts from the `memory`, or from none. With `preconditioners` it forms no matrix."""

    exponentials: PyTree = None
    memory: Array | None = None
    preconditioners: list[Any] | None = None
    breakpoints: Numbers | None = None

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> PyTree:
        y = flatten(y0)
        none = jnp.zeros((len(self.exponentials.rates), len(y)), y.dtype)
        return none if self.memory is None else self.memory

    def step(
        self,
        terms: Terms,
        t0: Any,
        t1: Any,
        y0: State,
        args: Args,
        solver_state: PyTree,
        made_jump: Any,
    ) -> Step:
        rate, z = self._smoothed(terms, args), solver_state
        if self.breakpoints is not None:
            shortest = 1 / lax.stop_gradient(self.exponentials.rates[-2, 0])  # that it remembers
            rate = rate.map(functools.partial(without_poles, self.breakpoints, shortest))
        f, y = on_vectors(rate, y0), flatten(y0)
        h, (rates, weights) = jnp.asarray(t1 - t0, y.dtype), for_each_unknown(self.exponentials, y0)
        shares = 1 / (1 / GAMMA + h * rates)
        gain = jnp.sum(weights * shares, axis=0)
        time_slope = time_slope_of(rate, t0, t1, y0)
        if self.preconditioners is None:
            jacobian = linearised(rate, t0, t1, y0, np.arange(len(y)))
            matrix = jnp.eye(len(y), dtype=y.dtype) - (h * gain)[:, None] * jacobian
            solve: Any = Factorisation.of(matrix).solve_differentiably
            solve = functools.partial(solve, lambda x: matrix @ x)
        else:
            solve = _iteration(rate, self.preconditioners, t0, y0, h * gain)

        def stage(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, None]:
            (of_u, of_z), (i, a, c, node, d) = state, row
            slope = f(t0 + node.astype(jnp.result_type(t0)) * (t1 - t0), y + a @ of_u)
            moved, earlier = (jnp.tensordot(x, of_z, 1) for x in (a, c))
            alone = shares * (h * ((slope + d * time_slope)[None] - rates * (z + moved)) + earlier)
            change = solve(total := jnp.sum(weights * alone, axis=0))
            coupled = alone + shares * ((change - total) / jnp.where(gain > 0, gain, 1.0))[None]
            return (of_u.at[i].set(change), of_z.at[i].set(coupled)), None

        rows, start = tableau(y.dtype), (jnp.zeros((6, *x.shape), y.dtype) for x in (y, z))
        (of_u, of_z), _ = lax.scan(stage, tuple(start), rows)
        z += jnp.tensordot(rows[1][-1], of_z, 1) + of_z[-1]
        y1, error, dense = outcome(y0, of_u)
        # After a jump u goes like a power of the time since, and no step is short enough for that.
        # But the error of a very short one lies in fast exponentials, which forget it at once.
        is_forgotten = (made_jump | ~solver_state.any()) & (h < _FORGOTTEN * abs(t0))
        error = jax.tree.map(lambda x: jnp.where(is_forgotten, 0 * x, x), error)
        return y1, error, dense, z, RESULTS.successful


def for_each_unknown(exponentials: Exponentials, u: State) -> Exponentials:
    """With a column for each entry of `flatten(u)`, and not for each field."""
    sizes = [v.size * (1 + np.iscomplexobj(v)) for v in jax.tree.leaves(u)]

    def repeated(x: Numbers) -> Numbers:
        parts = [namespace(x).broadcast_to(x[:, k, None], (len(x), n)) for k, n in enumerate(sizes)]
        return namespace(x).concatenate(parts, axis=1)

    return Exponentials(*map(repeated, exponentials))


def _iteration(
    rate: RightHandSide, preconditioners: list[Any], t: Array, y0: State, steps: Array
) -> Callable[[Array], Array]:
    """b ↦ (I - steps·J)⁻¹ b. Where that fails it is NaN, so that the step is rejected."""
    (equation,), y = rate.equations, flatten(y0)
    derivative = jax.linearize(lambda v: on_vectors(rate, y0)(t, v), y)[1]
    known, fields, shifts = stop_gradient((equation.at(t), y0, 1 / steps))
    parts = known.operators, preconditioners, *map(jax.tree.leaves, (fields, unflatten(shifts, y0)))
    inverses = [
        without_operator(shift) if op is None else preconditioner.inverse(op, u, shift)
        for op, preconditioner, u, shift in zip(*parts, strict=True)
    ]

    def precondition(r: Array) -> Array:
        pairs = zip(inverses, jax.tree.leaves(unflatten(shifts * r, y0)), strict=True)
        return flatten([inverse(part) for inverse, part in pairs])

    tolerance: Any = jnp.maximum(_PER_RTOL * known.rtol, jnp.finfo(y.dtype).eps ** 0.8)

    def solve(apply: Callable[[Array], Array], b: Array) -> Array:
        x, converged, _ = GMRES(lambda r: r, tolerance, cycle=_CYCLE).solve(apply, b)
        return jnp.where(converged, x, jnp.nan)

    return lambda b: lax.custom_linear_solve(
        lambda v: precondition(v - steps * derivative(v)), precondition(b), solve, solve
    )
