"""The resolvent of a symmetric operator that has no eigenbasis, by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime.arrays import stop_gradient
from .._runtime.compilation import compiled
from ..operators.base.assembled import AbstractAssembled
from ..operators.base.preconditioning import AbstractPreconditioner

MAX_ITERATIONS = 2000
FAILURE = (
    "`resolvent` did not converge: `shift` plus the operator is singular, or nearly so. Look for a "
    "negative coefficient, or move a complex `shift` further from the negative axis."
)


class Solved(NamedTuple):
    """A solution, the iterations that it took, and whether they met the tolerance."""

    u: Array
    iterations: Array
    converged: Array


class _Iterate(NamedTuple):
    u: Array
    residual: Array
    direction: Array
    product: Array  # of the residual and its preconditioned image
    size: Array  # of that image
    number: Array


@compiled
def iterated_resolvent(
    op: AbstractAssembled, rough: AbstractPreconditioner, shift: Array, f: Array
) -> Solved:
    """The u with shift·u + op(u) = f. Derivatives solve the same system again."""
    zero = jnp.zeros(f.shape)
    at_zero = op(zero)  # what data outside adds
    b = (f - at_zero).astype(jnp.result_type(f, at_zero, shift))
    real = rough.inverse(stop_gradient(op), None, zero, zero + stop_gradient(jnp.abs(shift)))

    def inverse(r: Array) -> Array:
        return lax.complex(real(r.real), real(r.imag)) if jnp.iscomplexobj(r) else real(r)

    def product(v: Array) -> Array:
        return shift * v + jax.jvp(op, (jnp.zeros_like(v),), (v,))[1]

    def solve(apply: Callable[[Array], Array], b: Array) -> tuple[Array, Any]:
        u, *outcome = _conjugate_gradients(apply, inverse, b)
        return u, tuple(outcome)

    def checked(apply: Callable[[Array], Array], b: Array) -> tuple[Array, Any]:
        u, outcome = solve(apply, b)
        return eqx.error_if(u, ~outcome[1], FAILURE), outcome

    u, outcome = lax.custom_linear_solve(product, b, solve, checked, symmetric=True, has_aux=True)
    return Solved(u, *outcome)


def _conjugate_gradients(
    apply: Callable[[Array], Array], inverse: Callable[[Array], Array], b: Array
) -> Solved:
    """Products are not conjugated, so that it serves a complex symmetric matrix too."""
    peak = jnp.max(jnp.abs(b))
    unit = b / jnp.where(peak > 0, peak, 1.0)
    first = inverse(unit)
    wanted = jnp.finfo(b.dtype).eps ** 0.65 * jnp.max(jnp.abs(first))

    def step(now: _Iterate) -> _Iterate:
        image = apply(now.direction)
        length = now.product / jnp.sum(now.direction * image)
        residual = now.residual - length * image
        change = inverse(residual)
        product = jnp.sum(residual * change)
        return _Iterate(
            u=now.u + length * now.direction,
            residual=residual,
            direction=change + product / now.product * now.direction,
            product=product,
            size=jnp.max(jnp.abs(change)),
            number=now.number + 1,
        )

    start = _Iterate(
        u=jnp.zeros_like(b),
        residual=unit,
        direction=first,
        product=jnp.sum(unit * first),
        size=jnp.max(jnp.abs(first)),
        number=jnp.zeros((), int),
    )
    end = lax.while_loop(lambda x: (x.size > wanted) & (x.number < MAX_ITERATIONS), step, start)
    return Solved(peak * end.u, end.number, (end.size <= wanted) & jnp.isfinite(end.u).all())
