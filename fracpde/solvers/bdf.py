"""The backward differentiation formulas of orders 1 to 5, on uneven steps.

Take the step as the unit of time, so that it runs from x = 0 to 1, and the earlier steps ended at
x_0 = 0 > x_1 > x_2 and so on. The polynomial P_q through the values at x_0, ..., x_q predicts the
next one. The formula of order k asks that the polynomial through the new value y and the last k
have the slope h f(y) at x = 1. That is

    α (y - P_k(1)) + P_k'(1) = h f(y),    α = Σ_{j<k} 1/(1 - x_j).

The miss y - P_q(1) is a multiple of the derivative of order q + 1. So it gives the error of the
step, and tells which order would have done best.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree

from .._core.types import Args, Number, RealLike
from .base import RESULTS, AbstractStiffIntegrator, State, Step, Terms
from .chord import KeptMatrix, Root, Stage, rms, root_of
from .term import flatten, unflatten

MAX_ORDER = 5
_ORDERS = np.arange(MAX_ORDER + 1)
_UP_TO = np.tri(MAX_ORDER + 1, dtype=bool)  # [q, j]: whether node j counts for the order q

#: The error of the step is its own, and not that of a lower order as in an embedded pair. It is
#: weighted by this factor, so that a whole run is about as accurate as with those.
_CAUTION = 2.0
#: Terms of Taylor's series below this share of the tolerance are no reason for a low order.
_NEGLIGIBLE = 1e-2
_STEPS_BEFORE_RAISING = 2  # the order


class _History(NamedTuple):
    """The earlier values, seen from the latest. Before the first step, the `lags` are 0."""

    lags: Array
    changes: Array
    order: Array
    steps_at_order: Array


class _Polynomial(diffrax.AbstractLocalInterpolation):
    """The dense output: that through the new value and the earlier ones of the step's formula."""

    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: State
    nodes: Array
    changes: Array
    order: Array

    def evaluate(self, t0: Number, t1: Number | None = None, left: bool = True) -> State:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        h = self.t1 - self.t0
        x = jnp.asarray((t0 - self.t0) / jnp.where(h != 0, h, 1), self.nodes.dtype)
        weights = _lagrange(self.nodes, x)[self.order]
        return unflatten(flatten(self.y0) + weights @ self.changes, self.y0)


class BDF(AbstractStiffIntegrator):
    """An adaptive multistep method of orders 1 to 5, which keeps its factorisation over many steps.

    A step takes about two evaluations. A whole run takes only a few Jacobians and LU
    factorisations, and none if the problem is not stiff. Its matrix is dense, so use it up to a few
    thousand nodes. Its higher orders are unstable near the imaginary axis, so waves and strong
    drifts take more steps than with `Rosenbrock`. With a fixed `dt` it is of order 2, as its first
    step is Euler's.

    `smoothing` is as in `Rosenbrock`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, 1.0, solver=fp.BDF())
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")
    0.500
    """

    smoothing: Array | float | None = None
    _keeps_matrix: bool = eqx.field(default=True, static=True, repr=False, kw_only=True)
    smoothing_per_rtol: ClassVar[float] = 0.1
    # The error answers late to a change of the step, so steps that aim high are often rejected.
    safety: ClassVar[float] = 0.8
    steps_between_checks: ClassVar[int] = 24  # which go as far as eight of a one-step method
    interpolation_cls: ClassVar[Callable[..., _Polynomial]] = _Polynomial

    def order(self, terms: Terms) -> int:
        return MAX_ORDER

    def error_order(self, terms: Terms) -> int:
        return MAX_ORDER + 1

    def present_error_order(self, terms: Terms, state: PyTree) -> Array:
        return state[0].order + 1.0

    def state_after(self, keep: Array, new: PyTree, old: PyTree) -> PyTree:
        return super().state_after(keep, new[0], old[0]), new[1]

    def within(self, loop: str) -> Self:
        """A loop with a reverse mode would store the matrix in each of its checkpoints."""
        return dataclasses.replace(self, _keeps_matrix=loop == "lax")

    def init(
        self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args
    ) -> tuple[_History, KeptMatrix | None]:
        y, zero = flatten(y0), jnp.zeros((), int)
        changes = jnp.zeros((MAX_ORDER, len(y)), y.dtype)
        history = _History(changes[:, 0], changes, zero, zero)
        return history, KeptMatrix.none(y) if self._keeps_matrix else None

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
        past, matrix = solver_state
        h = jnp.asarray(t1 - t0, past.lags.dtype)
        is_first = made_jump | ~(past.lags[0] > 0)
        order = jnp.where(is_first, 1, past.order)
        unit = jnp.where(is_first, 1, jnp.maximum(h, jnp.finfo(h.dtype).eps ** 2 * past.lags[0]))
        nodes = jnp.pad(-jnp.where(is_first, _ORDERS[1:].astype(h.dtype), past.lags / unit), (1, 0))
        changes = jnp.pad(jnp.where(is_first, 0, past.changes), [(1, 0), (0, 0)])

        # All values are taken less y0, so a constant stays one to the last digit.
        weights, inverses = _lagrange(nodes, 1.0), 1 / (1 - nodes)
        predictions = weights @ changes
        alpha = jnp.sum(jnp.where(order > _ORDERS, inverses, 0))
        slope = (weights[order] * (alpha + inverses[order] - inverses)) @ changes
        stage = Stage(
            rate=self._smoothed(terms, args),
            t0=jnp.asarray(t0, float),
            t1=jnp.asarray(t1, float),
            y0=y0,
            gamma=h / alpha,
            base=jnp.where(order == 1, 0, predictions[order] - slope / alpha),
            guess=predictions[order],
            wants_slope=is_first,
        )
        root, kept = root_of(stage, KeptMatrix.none(flatten(y0)) if matrix is None else matrix)

        misses = jnp.where(is_first, root.bend[None], root.z[None] - predictions)
        error, next_order = _judged(misses, lax.stop_gradient(inverses), root, order)
        steps = jnp.where(is_first, 1, past.steps_at_order + 1)
        next_order = jnp.where(
            steps < _STEPS_BEFORE_RAISING, jnp.minimum(order, next_order), next_order
        )
        history = _History(
            lags=h * (1 - nodes[:-1]),
            changes=changes[:-1] - root.z[None],
            order=next_order,
            steps_at_order=jnp.where(next_order == order, steps, 0),
        )
        dense = {
            "y0": y0,
            "nodes": jnp.pad(nodes[:-1], (1, 0), constant_values=1),
            "changes": jnp.concatenate([root.z[None], changes[:-1]]),
            "order": order,
        }
        state = history, None if matrix is None else kept
        return stage.state(root.z), unflatten(error, y0), dense, state, RESULTS.successful


def _lagrange(nodes: Array, x: Number) -> Array:
    """[q, j]: the weight of node j in the value at `x` of the polynomial through nodes 0 to q."""
    gaps = nodes[None] - nodes[:, None]
    factors = jnp.where(gaps == 0, 1, (x - nodes[:, None]) / jnp.where(gaps == 0, 1, gaps))
    return jnp.where(_UP_TO, jnp.prod(jnp.where(_UP_TO[:, :, None], factors[None], 1), axis=1), 0)


def _judged(misses: Array, inverses: Array, root: Root, order: Array) -> tuple[Array, Array]:
    """The error of the step, and the neighbouring order whose term h^(q+1) y^(q+1) is least.

    The `inverses` are 1/(1 - x_j). While the steps grow, the error is taken as that of even steps
    of this length, which is what the next ones will make.
    """
    counts = (_ORDERS + 1).astype(inverses.dtype)
    to_terms = jnp.prod(jnp.where(_UP_TO, (counts * inverses)[None], 1), axis=1)
    error = _CAUTION * jnp.maximum(inverses, to_terms / counts)[order] * misses[order]
    error += jnp.where(error < 0, -root.remainder, root.remainder)
    terms = (
        to_terms * rms(lax.stop_gradient(misses) / root.tolerance[None]) + _NEGLIGIBLE / 2**counts
    )
    lowers = (order > 1) & (terms[order - 1] < terms[order])
    raises = (order < MAX_ORDER) & (terms[jnp.minimum(order + 1, MAX_ORDER)] < terms[order])
    return error, jnp.where(lowers, order - 1, order + raises)
