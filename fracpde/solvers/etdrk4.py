"""Exponential time differencing of order 4, in Krogstad's (2005) form."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._core.types import Args, RealLike
from ..spaces.base.discretised import AbstractDiagonal
from .base import RESULTS, STEP_ERROR_LIMIT, AbstractIntegrator, State, Step, Terms
from .term import RightHandSide

#: Up to so many unknowns a transform costs less than deciding to do without it.
_FRUGAL_FROM = 400
#: Coefficients are carried for so many steps, unless u falls to this share of its size.
_MOST_CARRIED, _FALLEN = 8, 0.1


def phi_functions(z: Array) -> tuple[Array, Array, Array]:
    """φ_1, φ_2 and φ_3 of z, where φ_k(z) = Σ_j z^j / (j+k)!, without cancellation near 0."""
    small = jnp.abs(z) < 1
    near, far = jnp.where(small, z, 0.0), jnp.where(small, -1.0, z)
    series3 = jnp.polyval(jnp.array([1 / math.factorial(j) for j in range(19, 2, -1)]), near)
    series2 = 1 / 2 + near * series3
    direct1 = jnp.expm1(far) / far
    direct2 = (direct1 - 1) / far
    return (
        jnp.where(small, 1 + near * series2, direct1),
        jnp.where(small, series2, direct2),
        jnp.where(small, series3, (direct2 - 1 / 2) / far),
    )


class _Forcing(NamedTuple):
    """The slope at the start of a step, and what the explicit part has gained by later stages."""

    slope: Array
    halfway: Array  # summed over the two stages there
    at_end: Array


def _increment(z: Array, forcing: _Forcing, theta: Array | float) -> Array:
    """v(θ) for v' = z v + the parabola through the `forcing`, and v(0) = 0."""
    (slope, halfway, at_end), (phi1, phi2, phi3) = forcing, phi_functions(theta * z)
    first, second = 2 * halfway - at_end, 4 * (at_end - halfway)  # its derivatives at 0
    return theta * (phi1 * slope + theta * (phi2 * first + theta * phi3 * second))


def _analyse(modes: PyTree, u: Array) -> Array:
    return u if modes is None else modes.analyse(u)


def _synthesise(modes: PyTree, coefficients: Array) -> Array:
    return coefficients if modes is None else modes.synthesise(coefficients)


class _ExponentialInterpolation(diffrax.AbstractLocalInterpolation):
    """The step's own formula, stopped part of the way. Each list has one entry for each field."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: State
    modes: list[Any]
    z: list[Array]
    forcing: list[_Forcing]

    def evaluate(self, t0: RealLike, t1: RealLike | None = None, left: bool = True) -> State:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        changes = (_increment(*pair, theta) for pair in zip(self.z, self.forcing, strict=True))
        return _moved(self.y0, self.modes, changes)


def _moved(y: State, modes: list[Any], changes: PyTree) -> State:
    """`y` plus changes that are given as coefficients."""
    fields, structure = jax.tree.flatten(y)
    moved = [u + _synthesise(*pair) for u, *pair in zip(fields, modes, changes, strict=True)]
    return jax.tree.unflatten(structure, moved)


class ETDRK4(AbstractIntegrator, diffrax.AbstractAdaptiveSolver):
    """An exponential method of order 4 for u_t + op(u) = source, exact in the linear part of `op`.

    A step takes four evaluations of the rest and nine transforms, in any dimension. That rest is
    treated explicitly, so it must not be stiff. Steps may be fixed or adaptive; the error estimate
    is of order 2, and so is cautious. The term must hold the `problem.term` of a linear operator,
    such as a `FractionalLaplacian`, or of your own operator, which is then part of the rest.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, 1.0, solver=fp.ETDRK4())
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")
    0.500
    """

    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        _ExponentialInterpolation
    )

    def order(self, terms: Terms) -> int:
        return 4

    def error_order(self, terms: Terms) -> int:
        return 3

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> PyTree:
        _split(RightHandSide.of(terms, args), t0)

    def for_values_alone(self, unknowns: int, is_adaptive: bool) -> AbstractIntegrator:
        return _FrugalETDRK4(is_adaptive) if unknowns > _FRUGAL_FROM else self

    def _coefficients(
        self, fresh: Callable[[], list[Any]], y0: State, solver_state: PyTree, made_jump: Any
    ) -> tuple[list[Any], Callable[[list[Array]], PyTree]]:
        """Those of `y0`, and a function from their change in the step to the solver's state."""
        return fresh(), lambda _: None

    def _error(self, modes: PyTree, excess: Array, u: Array) -> Array:
        """The estimate for one field, from its coefficients."""
        return _synthesise(modes, excess)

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
        linear, rest = _split(RightHandSide.of(terms, args), (t0 + t1) / 2)
        h, fields = t1 - t0, jax.tree.leaves(y0)
        seen = _in_modes(linear, y0)
        coefficients, state_after = self._coefficients(
            lambda: [x and x.coefficients for x in _in_modes(linear, y0)],
            y0,
            solver_state,
            made_jump,
        )
        modes = [x and x.transform for x in seen]
        z = [0 * h if x is None else -h * rest.direction * x.symbol for x in seen]

        def each(f: Callable[..., Any], *lists: Sequence) -> list[Any]:
            return [f(*row) for row in zip(*lists, strict=True)]

        def forcing_at(theta: float, y: State) -> list[Array]:
            rates = jax.tree.leaves(rest(t0 + theta * h, y))
            return each(lambda basis, rate: h * _analyse(basis, rate), modes, rates)

        def excess_at(theta: float, changes: list[Array]) -> list[Array]:
            return each(jnp.subtract, forcing_at(theta, _moved(y0, modes, changes)), start)

        half, whole = [phi_functions(x / 2) for x in z], [phi_functions(x) for x in z]
        start = forcing_at(0.0, y0)
        slope = each(lambda c, z, g: g if c is None else z * c + g, coefficients, z, start)
        a = excess_at(0.5, each(lambda phi, k: phi[0] / 2 * k, half, slope))
        b = excess_at(0.5, each(lambda phi, k, a: phi[0] / 2 * k + phi[1] * a, half, slope, a))
        c = excess_at(1.0, each(lambda phi, k, b: phi[0] * k + 2 * phi[1] * b, whole, slope, b))
        forcing = each(lambda k, a, b, c: _Forcing(k, a + b, c), slope, a, b, c)
        change = each(lambda z, forcing: _increment(z, forcing, 1.0), z, forcing)
        excess = each(lambda d, phi, k, c: d - phi[0] * k - phi[1] * c, change, whole, slope, c)
        error = jax.tree.unflatten(jax.tree.structure(y0), each(self._error, modes, excess, fields))
        stored = [x and x.reference for x in seen]
        dense = {"y0": y0, "modes": stored, "z": z, "forcing": forcing}
        return _moved(y0, modes, change), error, dense, state_after(change), RESULTS.successful


class _Carried(NamedTuple):
    """The coefficients of u, the steps since they were taken anew, and its peaks then."""

    coefficients: list[Any]
    age: Array
    peaks: Array


class _FrugalETDRK4(ETDRK4):
    """The same steps with up to two transforms fewer, which pays on all but small grids.

    It carries the coefficients of u from step to step. Rounding parts the two, so they are taken
    anew after a few steps, and whenever u has fallen far or has jumped.

    The error of a fixed step only decides whether to warn. So it is taken to the nodes only if a
    bound on it is large enough for that.
    """

    is_adaptive: bool = eqx.field(static=True)

    def for_values_alone(self, unknowns: int, is_adaptive: bool) -> AbstractIntegrator:
        return self

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> _Carried:
        linear, _ = _split(RightHandSide.of(terms, args), t0)
        coefficients = [x and jnp.zeros_like(x.coefficients) for x in _in_modes(linear, y0)]
        return _Carried(coefficients, jnp.asarray(_MOST_CARRIED), _peaks(y0))

    def _coefficients(
        self, fresh: Callable[[], list[Any]], y0: State, solver_state: _Carried, made_jump: Any
    ) -> tuple[list[Any], Callable[[list[Array]], PyTree]]:
        peaks = _peaks(y0)
        is_stale = made_jump | (solver_state.age >= _MOST_CARRIED)
        is_stale |= jnp.any(peaks < _FALLEN * solver_state.peaks)
        now = lax.cond(
            is_stale, lambda: _Carried(fresh(), 0 * solver_state.age, peaks), lambda: solver_state
        )

        def after(changes: list[Array]) -> _Carried:
            pairs = zip(now.coefficients, changes, strict=True)
            return _Carried([c if c is None else c + d for c, d in pairs], now.age + 1, now.peaks)

        return now.coefficients, after

    def _error(self, modes: PyTree, excess: Array, u: Array) -> Array:
        if self.is_adaptive or modes is None or (bound := modes.bound(excess)) is None:
            return super()._error(modes, excess, u)
        is_harmless = bound < STEP_ERROR_LIMIT * jnp.abs(u).max()
        return lax.cond(is_harmless, lambda: bound, lambda: jnp.abs(modes.synthesise(excess)).max())


def _peaks(y: State) -> Array:
    return jnp.array([jnp.abs(u).max() for u in jax.tree.leaves(y)])


def _in_modes(linear: Sequence[AbstractDiagonal | None], y: State) -> list[Any]:
    return [op and op.in_modes(u) for op, u in zip(linear, jax.tree.leaves(y), strict=True)]


def _split(
    rate: RightHandSide, t: RealLike
) -> tuple[tuple[AbstractDiagonal | None, ...], RightHandSide]:
    """The linear part of each field, and the rest."""
    for k, equation in enumerate(rate.equations):
        linear, rest = equation.split(rate.direction * t)
        if any(op is not None for op in linear):
            equations = (*rate.equations[:k], rest, *rate.equations[k + 1 :])
            return linear, dataclasses.replace(rate, equations=equations)
    # It can still take all of it explicitly, unless that is known to be hopelessly stiff.
    operators = [op for equation in rate.equations for op in equation.operators if op is not None]
    if operators and not any(op.diffuses for op in operators):
        return (None,) * len(rate.equations[0].operators), rate
    raise TypeError(
        "`ETDRK4` needs the `problem.term` of a linear operator such as `FractionalLaplacian`, "
        "whose exponential it knows. For any other operator or term, on a `DomainGrid`, and under "
        "`BacksolveAdjoint`, use `Rosenbrock()` or `RKC()`."
    )
