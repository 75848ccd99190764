"""exp(-tA) v for a large, very stiff matrix, by Arnoldi's method on (I + γA)⁻¹.

That takes one factorisation for all times, and the size of the Krylov space does not grow with the
stiffness (Moret and Novati, 2004; van den Eshof and Hochbruck, 2006). It does grow with the
distance that a drift covers, so a run that misses its tolerance is taken in parts. It has no
derivatives.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .exponential import at_many_times
from .solve import Factorisation

#: The result is that of so many vectors, and its error is judged by that of fewer.
_VECTORS, _FEWER = 150, 130
_SHIFT = 0.02  # γ, as a share of the longest time
_MOST_ATTEMPTS = 200
_SHORTER, _LONGER = 0.25, 2.0  # the next part, after one that has failed or succeeded


def by_shift_and_invert(
    matrix: Array, weights: Array, v: Array, times: Array, rtol: Array
) -> tuple[Array, Array]:
    """exp(-t matrix) v for each of the `times`, and whether any has missed `rtol`.

    The vectors are orthogonal under the `weights`, in whose norm a diffusion contracts.
    """
    end = times.max()

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, span, v, found = state
        reached = jnp.minimum(t + span, end)
        ahead = jnp.clip(jnp.append(times, reached), t, reached) - t
        rows, failed = _in_one_space(matrix, weights, v, ahead, rtol)
        found = jnp.where((times > t)[:, None], rows[:-1], found)
        span = (reached - t) * jnp.where(failed, _SHORTER, _LONGER)
        return count + 1, jnp.where(failed, t, reached), span, jnp.where(failed, v, rows[-1]), found

    at_first = jnp.broadcast_to(v, (len(times), len(v)))
    start: tuple[Array, ...] = jnp.zeros((), int), 0 * end, end, v, at_first
    _, t, _, _, found = lax.while_loop(
        lambda state: (state[1] < end) & (state[0] < _MOST_ATTEMPTS), attempt, start
    )
    return found, t < end


def _in_one_space(
    matrix: Array, weights: Array, v: Array, times: Array, rtol: Array
) -> tuple[Array, Array]:
    """The same from one factorisation and one Krylov space."""
    gamma = _SHIFT * jnp.where(times.max() > 0, times.max(), 1.0)
    shifted = jnp.eye(len(v), dtype=v.dtype) + gamma * matrix
    inverse = Factorisation.balanced(shifted).for_many_solves()

    def normalised(x: Array) -> tuple[Array, Array]:
        peak = jnp.maximum(jnp.abs(x).max(), jnp.finfo(x.dtype).tiny)
        norm = jnp.sqrt(weights @ (x / peak) ** 2)
        return x / peak / jnp.where(norm > 0, norm, 1.0), peak * norm

    def extend(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        basis, latest = state
        basis, image = basis.at[k].set(latest), inverse.precondition(latest)
        column = jnp.zeros(_VECTORS, v.dtype)
        for _ in range(2):  # once more for what rounding has left
            shares = basis @ (weights * image)
            column, image = column + shares, image - shares @ basis
        following, norm = normalised(image)
        return (basis, following), column.at[k + 1].set(norm, mode="drop")

    first, size = normalised(v)
    empty = jnp.zeros((_VECTORS, len(v)), v.dtype)
    (basis, _), columns = lax.scan(extend, (empty, first), jnp.arange(_VECTORS))

    def from_the_first(count: Array) -> Array:
        is_used, identity = np.arange(_VECTORS) < count, jnp.eye(_VECTORS, dtype=v.dtype)
        projected = jnp.where(is_used[:, None] & is_used[None] & (size > 0), columns.T, identity)
        generator = (jnp.linalg.inv(projected) - identity) / gamma
        return at_many_times(generator, size * identity[0], times) @ basis

    found, rougher = lax.map(from_the_first, np.array([_VECTORS, _FEWER]))
    errors, peaks = (jnp.abs(x).max(axis=1) for x in (found - rougher, found))
    return found, ~jnp.all(errors <= rtol * peaks)
