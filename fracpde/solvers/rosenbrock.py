"""A linearly implicit method for stiff problems: RODASP (Steinebach, 1995)."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .base import RESULTS, AbstractStiffIntegrator, Step, flatten, hermite, signed_step
from .problem import map_operator, operator_of


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(row, (0, 6 - len(row))) for row in ([0.0], *rows)])


# The published coefficients, as tabulated in OrdinaryDiffEq.jl (Rodas4P). Stage i solves
# (I/γ - hJ) k_i = h f(t + c_i h, y + Σ a_ij k_j) + Σ C_ij k_j + d_i h² f_t.
_GAMMA = 0.25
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
    vector field is differentiated automatically. The state must be real.

    `smoothing` is ε/|u| in Φ(d) ≈ d (d² + ε²)^(p/2-1). By default it is a tenth of `rtol`,
    and below p = 1.65 it grows tenfold with each fall of 0.2 in p.
    """

    smoothing: Array | float | None = None
    _smoothing_per_rtol: ClassVar[float] = 0.1

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(y0)):
            raise TypeError("`Rosenbrock` needs a real state; for complex u use `ETDRK4()`.")

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        terms = self._smooth(terms)
        f, y, unravel = flatten(terms, y0, args)
        h = signed_step(terms, t0, t1, y)

        rest, _, _ = flatten(map_operator(lambda _: None, terms), y0, args)
        jacobian = jax.jacfwd(lambda v: rest(t0, v))(y)
        forcing, drift = jax.jvp(lambda t: rest(t, y), (t0,), (t1 - t0,))
        if (operator := operator_of(terms)) is not None:
            # Near rest, for p < 2, the operator's Jacobian is so large that it would swallow the
            # source and the error estimate alike. It is then taken where the source leads.
            gain = h * (forcing + rest(t1, y)) / 2
            at_rest = jnp.max(jnp.abs(y)) < 1e-6 * jnp.max(jnp.abs(gain))
            jacobian -= operator.jacobian(unravel(y + jnp.where(at_rest, gain, 0.0)))
        # A source like √t or √u has no derivative at 0. The error estimate covers for its absence.
        jacobian, drift = (jnp.where(jnp.isfinite(x), x, 0.0) for x in (jacobian, drift))
        solve = _factorise(jnp.eye(len(y), dtype=y.dtype) / _GAMMA - h * jacobian)

        def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            i, a, c, node, d = row
            slope = f(t0 + node.astype(jnp.result_type(t0)) * (t1 - t0), y + a @ k)
            return k.at[i].set(solve(h * (slope + d * drift) + c @ k)), None

        rows = jnp.arange(6), *(jnp.asarray(x, y.dtype) for x in (_A, _C, _NODES, _D))
        k, _ = lax.scan(stage, jnp.zeros((6, len(y)), y.dtype), rows)
        change = rows[1][-1] @ k + k[-1]
        first, second = _DENSE.astype(y.dtype) @ k
        dense = hermite(unravel, y, y + change, change + first, change - first - second)
        return unravel(y + change), unravel(k[-1]), dense, None, RESULTS.successful


def _factorise(matrix: Array) -> Callable[[Array], Array]:
    """b ↦ matrix⁻¹ b, differentiated implicitly so that derivatives reuse the factors."""
    # The matrix is close to diagonally dominant by rows, so its transpose needs few row swaps.
    # Swaps would mix values that lie many decades apart.
    factors, pivots, _ = lax.linalg.lu(lax.stop_gradient(matrix).T)
    unswapped = jnp.arange(len(pivots), dtype=pivots.dtype)
    # Turning swaps into a permutation is a slow loop, and mostly there are none.
    order = lax.cond(
        jnp.all(pivots == unswapped),
        lambda: unswapped,
        lambda: lax.linalg.lu_pivots_to_permutation(pivots, len(pivots)),
    )
    restore = jnp.zeros_like(order).at[order].set(unswapped)

    # `lu_solve` would work the permutation out again, in a loop, at every stage.
    def solve(_: Any, b: Array) -> Array:
        b = solve_triangular(factors, b, trans=1)
        return solve_triangular(factors, b, trans=1, lower=True, unit_diagonal=True)[restore]

    def transpose_solve(_: Any, b: Array) -> Array:
        b = solve_triangular(factors, b[order], lower=True, unit_diagonal=True)
        return solve_triangular(factors, b)

    return lambda b: lax.custom_linear_solve(lambda x: matrix @ x, b, solve, transpose_solve)
