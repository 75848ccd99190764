"""A linearly implicit method for stiff problems: RODASP (Steinebach, 1995)."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree

from .._core.types import Args, RealLike
from ..linalg.solve import Factorisation
from .base import RESULTS, AbstractStiffIntegrator, State, Step, Terms, hermite
from .linearisation import active_entries, check_size, linearised, time_slope_of
from .term import Equation, RightHandSide, flatten, on_vectors, unflatten


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(row, (0, 6 - len(row))) for row in ([0.0], *rows)])


# The published coefficients, as tabulated in OrdinaryDiffEq.jl (Rodas4P). Stage i solves
# (I/γ - hJ) k_i = h f(t + c_i h, y + Σ a_ij k_j) + Σ C_ij k_j + d_i h² f_t.
GAMMA = 0.25
_LAST = [-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401]
_A = _lower_triangle(
    [3.0],
    [1.831036793486759, 0.4955183967433795],
    [2.304376582692669, -0.05249275245743001, -1.176798761832782],
    _LAST,
    [*_LAST, 1.0],
)
_C = _lower_triangle(
    [-12.0],
    [-8.791795173947035, -2.207865586973518],
    [10.81793056857153, 6.780270611428266, 19.53485944642410],
    [34.19095006749676, 15.49671153725963, 54.74760875964130, 14.16005392148534],
    [34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -40 / 7],
)
_NODES = np.array([0.0, 0.75, 0.21, 0.63, 1.0, 1.0])
_D = np.array([0.25, -0.5, -0.023504, -0.0362, 0.0, 0.0])
# y(θ) = (1-θ) y0 + θ y1 + θ(1-θ)(first + θ second), each of those a combination of the stages.
_DENSE = np.array(
    [
        [25.09876703708589, 11.62013104361867, 28.49148307714626, -5.664021568594133, 0.0, 0.0],
        [
            1.638054557396973,
            -0.7373619806678748,
            8.477918219238990,
            15.99253148779520,
            -32 / 17,
            0.0,
        ],
    ]
)


class Rosenbrock(AbstractStiffIntegrator):
    """An adaptive, L-stable method of order 4, with a dense output that is safe on stiff modes.

    A step takes six evaluations, one Jacobian and one LU factorisation, so O(M³): use it up to a
    few thousand nodes. With `problem.term` the operator supplies its Jacobian in O(M²); any other
    vector field is differentiated automatically.

    `smoothing` is ε/|u| in Φ(d) ≈ d (d² + ε²)^(p/2-1). By default it is a tenth of `rtol`,
    and below p = 1.65 it grows tenfold with each fall of 0.2 in p.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, 1.0, solver=fp.Rosenbrock())
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")
    0.500
    """

    smoothing: Array | float | None = None
    smoothing_per_rtol: ClassVar[float] = 0.1

    def order(self, terms: Terms) -> int:
        return 4

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> None:
        return None

    def step(
        self,
        terms: Terms,
        t0: Any,
        t1: Any,
        y0: State,
        args: Args,
        solver_state: PyTree,
        made_jump: Bool[ArrayLike, ""],
    ) -> Step:
        rate = self._smoothed(terms, args)
        f, y = on_vectors(rate, y0), flatten(y0)
        h = jnp.asarray(t1 - t0, y.dtype)
        solve, time_slope = _stage_solver(rate, t0, t1, y0), time_slope_of(rate, t0, t1, y0)

        def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            i, a, c, node, d = row
            slope = f(t0 + node.astype(jnp.result_type(t0)) * (t1 - t0), y + a @ k)
            return k.at[i].set(solve(h * (slope + d * time_slope) + c @ k)), None

        k, _ = lax.scan(stage, jnp.zeros((6, len(y)), y.dtype), tableau(y.dtype))
        return *outcome(y0, k), None, RESULTS.successful


def tableau(dtype: np.dtype) -> tuple[Array, ...]:
    """For each stage: its number, and its rows of a and C, its c and its d."""
    return jnp.arange(6), *(jnp.asarray(x, dtype) for x in (_A, _C, _NODES, _D))


def outcome(y0: State, k: Array) -> tuple[State, State, dict[str, Any]]:
    """The new state, its error and the dense output, from the stages."""
    y = flatten(y0)
    change = _A[-1].astype(y.dtype) @ k + k[-1]
    first, second = _DENSE.astype(y.dtype) @ k
    dense = hermite(y0, y, y + change, change + first, change - first - second)
    return unflatten(y + change, y0), unflatten(k[-1], y0), dense


def _stage_solver(rate: RightHandSide, t0: Any, t1: Array, y0: State) -> Callable[[Array], Array]:
    """b ↦ (I/γ - hJ)⁻¹ b."""
    y, g = flatten(y0), on_vectors(rate.map(Equation.source_alone), y0)
    h = jnp.asarray(t1 - t0, y.dtype)
    active = active_entries(rate, t0, y0)
    check_size("Rosenbrock", len(active))
    matrix = jnp.eye(len(active), dtype=y.dtype) / GAMMA - h * linearised(rate, t0, t1, y0, active)
    solve = functools.partial(
        Factorisation.balanced(matrix).solve_differentiably, lambda x: matrix @ x
    )
    if len(active) == len(y):
        return solve

    def solve_in_blocks(b: Array) -> Array:
        k = jnp.zeros_like(b).at[active].set(solve(b[active]))
        coupling = jax.jvp(lambda v: g(t0, v), (y,), (k,))[1]
        return (GAMMA * (b + h * coupling)).at[active].set(k[active])

    return solve_in_blocks
