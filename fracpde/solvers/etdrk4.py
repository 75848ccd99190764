"""Exponential time differencing of order 4, in Krogstad's (2005) form."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._core.types import Args, RealLike
from ..spaces.base.discretised import AbstractDiagonal
from .base import RESULTS, AbstractIntegrator, State, Step, Terms
from .term import RightHandSide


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


def _increment(z: Array, forcing: Array, theta: Array | float) -> Array:
    """v(θ) for v' = z v + a + bθ + cθ²/2 and v(0) = 0, where `forcing` stacks a, b and c."""
    phi1, phi2, phi3 = phi_functions(theta * z)
    return theta * (phi1 * forcing[0] + theta * (phi2 * forcing[1] + theta * phi3 * forcing[2]))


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
    forcing: list[Array]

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

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> None:
        _split(RightHandSide.of(terms, args), t0)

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
        modes = [None if op is None else op.basis for op in linear]
        z = [0 * h if op is None else -h * rest.direction * op.symbol for op in linear]

        def each(f: Callable[..., Array], *lists: Sequence) -> list[Array]:
            return [f(*row) for row in zip(*lists, strict=True)]

        def forcing_at(theta: float, y: State) -> list[Array]:
            rates = jax.tree.leaves(rest(t0 + theta * h, y))
            return each(lambda basis, rate: h * _analyse(basis, rate), modes, rates)

        def excess_at(theta: float, changes: list[Array]) -> list[Array]:
            return each(jnp.subtract, forcing_at(theta, _moved(y0, modes, changes)), start)

        half, whole = [phi_functions(x / 2) for x in z], [phi_functions(x) for x in z]
        start = forcing_at(0.0, y0)
        slope = each(
            lambda op, z, u, g: g if op is None else z * op.coefficients(u) + g,
            *(linear, z, fields, start),
        )
        a = excess_at(0.5, each(lambda phi, k: phi[0] / 2 * k, half, slope))
        b = excess_at(0.5, each(lambda phi, k, a: phi[0] / 2 * k + phi[1] * a, half, slope, a))
        c = excess_at(1.0, each(lambda phi, k, b: phi[0] * k + 2 * phi[1] * b, whole, slope, b))
        forcing = each(
            lambda k, a, b, c: jnp.stack([k, 2 * (a + b) - c, 4 * (c - a - b)]), slope, a, b, c
        )
        change = each(lambda z, forcing: _increment(z, forcing, 1.0), z, forcing)
        excess = each(lambda d, phi, k, c: d - phi[0] * k - phi[1] * c, change, whole, slope, c)
        error = jax.tree.unflatten(jax.tree.structure(y0), each(_synthesise, modes, excess))
        stored = [None if op is None else op.modes() for op in linear]
        dense = {"y0": y0, "modes": stored, "z": z, "forcing": forcing}
        return _moved(y0, modes, change), error, dense, None, RESULTS.successful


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
