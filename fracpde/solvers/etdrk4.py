"""Exponential time differencing of order 4, in Krogstad's (2005) form."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ..grids.base import AbstractGrid
from ..operators.linear import SpectralMultiplier
from .base import RESULTS, AbstractIntegrator, Step
from .problem import map_operator, operator_of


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
    with jax.numpy_dtype_promotion("standard"):
        return theta * (phi1 * forcing[0] + theta * (phi2 * forcing[1] + theta * phi3 * forcing[2]))


class _ExponentialInterpolation(diffrax.AbstractLocalInterpolation):
    """The step's own formula, stopped part of the way."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    grid: AbstractGrid
    y0: Array
    z: Array
    forcing: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return self.y0 + self.grid._eigenbasis().synthesise(_increment(self.z, self.forcing, theta))


class ETDRK4(AbstractIntegrator, diffrax.AbstractAdaptiveSolver):
    """An exponential method of order 4 for u_t + (-Δ)^s u = source, exact in the linear part.

    A step takes four evaluations of the source and nine transforms, in any dimension. The source
    is treated explicitly, so it must not be stiff. Steps may be fixed or adaptive; the error
    estimate is of order 2, and so is cautious. The term must be the `problem.term` of a
    `FractionalLaplacian`.
    """

    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        _ExponentialInterpolation
    )

    def order(self, terms: Any) -> int:
        return 4

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        _linear_part(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        operator, source = _linear_part(terms), map_operator(lambda _: None, terms)
        basis, h = operator.basis, terms.contr(t0, t1)
        z = -h * operator.symbol

        def forcing_at(theta: float, y: Array) -> Array:
            return h * basis.analyse(source.vf(t0 + theta * (t1 - t0), y, args))

        with jax.numpy_dtype_promotion("standard"):
            (half1, half2, _), (phi1, phi2, _) = phi_functions(z / 2), phi_functions(z)
            start = forcing_at(0.0, y0)
            # Constants are in the kernel, and would swamp the transform with the outer weights.
            slope = z * basis.analyse(y0 - y0.ravel()[-1]) + start
            a = forcing_at(0.5, y0 + basis.synthesise(half1 / 2 * slope)) - start
            b = forcing_at(0.5, y0 + basis.synthesise(half1 / 2 * slope + half2 * a)) - start
            c = forcing_at(1.0, y0 + basis.synthesise(phi1 * slope + 2 * phi2 * b)) - start
            forcing = jnp.stack([slope, 2 * (a + b) - c, 4 * (c - a - b)])
            change = _increment(z, forcing, 1.0)
            error = basis.synthesise(change - phi1 * slope - phi2 * c)
        dense = {"grid": operator.grid, "y0": y0, "z": z, "forcing": forcing}
        return y0 + basis.synthesise(change), error, dense, None, RESULTS.successful


def _linear_part(terms: Any) -> SpectralMultiplier:
    operator = operator_of(terms)
    if not isinstance(operator, SpectralMultiplier):
        raise TypeError(
            "`ETDRK4` needs the `problem.term` of a `FractionalLaplacian` (p = 2), whose "
            "exponential it knows. For any other operator or term, use `Rosenbrock()` or `RKC()`."
        )
    return operator
