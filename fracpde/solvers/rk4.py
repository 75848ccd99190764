"""The classical Runge-Kutta method."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree

from .._core.types import Args, Number, RealLike
from .base import RESULTS, AbstractIntegrator, State, Step, Terms, hermite
from .term import RightHandSide, flatten, on_vectors, unflatten


class RK4(AbstractIntegrator):
    """The classical explicit method of order 4, at four evaluations a step.

    It is meant for fixed steps, which must be below 2.78 over the spectral radius. The slope at
    the end of a step starts the next one. It also gives a cubic dense output, and an error
    estimate of order 3, by which `solve` notices a step that is too large.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, 1.0, solver=fp.RK4(), dt=0.01)
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")
    0.500
    """

    def order(self, terms: Terms) -> int:
        return 4

    def init(
        self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args
    ) -> tuple[Array, Array]:
        return jnp.zeros_like(flatten(y0)), jnp.array(True)

    def step(
        self,
        terms: Terms,
        t0: Number,
        t1: Number,
        y0: State,
        args: Args,
        solver_state: PyTree,
        made_jump: Bool[ArrayLike, ""],
    ) -> Step:
        f, y = on_vectors(RightHandSide.of(terms, args), y0), flatten(y0)
        h = jnp.asarray(t1 - t0, y.dtype)
        first, is_first_step = solver_state
        nodes, weights = (
            jnp.array([0.0, 0.5, 0.5, 1.0, 1.0]),
            jnp.array([1.0, 2.0, 2.0, 1.0, 0.0]) / 6,
        )

        # One loop for all five slopes compiles the vector field once.
        def stage(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
            previous, mean = carry
            point = y + h * jnp.where(i == 4, mean, nodes[i].astype(y.dtype) * previous)
            needed = (i > 0) | is_first_step | made_jump
            k = lax.cond(needed, lambda: f(t0 + nodes[i] * (t1 - t0), point), lambda: first)
            return (k, mean + weights[i].astype(y.dtype) * k), k

        (_, mean), k = lax.scan(stage, (jnp.zeros_like(y), jnp.zeros_like(y)), jnp.arange(5))
        y1, error = y + h * mean, h / 6 * (k[3] - k[4])
        dense = hermite(y0, y, y1, h * k[0], h * k[4])
        state = k[4], jnp.array(False)
        return unflatten(y1, y0), unflatten(error, y0), dense, state, RESULTS.successful
