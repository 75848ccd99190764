"""The eigenproblem of a positive definite matrix whose entries have been rounded to float32.

The diagonal of a diffusion nearly cancels the rest of its row, so its rounding acts as a large
potential. It is therefore worked out again, from what the operator makes of a constant. Rounding
off the diagonal then acts only on differences, and does no harm. That needs float64, so it is done
on the host, also under `jit`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_traced, magnitude, namespace
from .._core.precision import THREE_DIGITS, unless_rounded
from .._core.types import Numbers
from .symmetric import lowest_first

#: So many further modes are counted in the error of the lowest. Those beyond are too far to matter.
_NEIGHBOURS = 6
#: Two eigenvalues that agree to this share are taken for a multiple one.
_SAME_VALUE = 1e-4
#: The change of so many modes is taken by differences, each at the memory of the whole matrix.
_SLOWEST = 16


class OnConstants(NamedTuple):
    """The matrix takes `root`, the square roots of the weights, to `rates * root`."""

    root: Numbers
    rates: Numbers


def lowest_first_of_rounded(matrix: Numbers, known: OnConstants | None) -> tuple[Numbers, Numbers]:
    """`lowest_first`, computed in float64 and returned in float32."""
    if is_traced(matrix, known):
        return _differentiably(matrix, known)
    return _in_float64(matrix, known)


def _in_float64(rounded: Numbers, known: OnConstants | None) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.asarray(rounded, np.float64)
    matrix = (matrix + matrix.T) / 2
    if known is not None:
        root, rates = (np.asarray(x, np.float64) for x in known)
        np.fill_diagonal(matrix, 0.0)
        np.fill_diagonal(matrix, rates - matrix @ root / root)
    values, vectors = lowest_first(matrix)
    return np.asarray(values, np.float32), np.asarray(vectors, np.float32)


@jax.custom_jvp
def _differentiably(matrix: Array, known: OnConstants | None) -> tuple[Array, Array]:
    shapes = tuple(jax.ShapeDtypeStruct(x, matrix.dtype) for x in (matrix.shape[:1], matrix.shape))
    return jax.pure_callback(_in_float64, shapes, matrix, known, vmap_method="sequential")


@_differentiably.defjvp
def _perturbed(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """First-order perturbation theory. It must be linear in the change, so it stays in float32."""
    (matrix, known), symmetric = primals, (tangents[0] + tangents[0].T) / 2
    values, vectors = _differentiably(matrix, known)
    change, slowest = vectors.T @ symmetric @ vectors, 0
    if known is not None:
        slowest = min(_SLOWEST, len(values) - 1)
        columns = vectors.T @ _by_differences(
            symmetric, known._replace(rates=tangents[1].rates), vectors[:, :slowest]
        )
        change = jnp.block(
            [
                [columns[:slowest], columns[slowest:].T],
                [columns[slowest:], change[slowest:, slowest:]],
            ]
        )
    # The other modes feel the rounded diagonal of the change. A derivative in the order multiplies
    # a rate by about its logarithm.
    diagonal = matrix.diagonal()
    diagonal *= jnp.finfo(values.dtype).eps * (1 + jnp.abs(jnp.log(diagonal / values[0])))
    error = jnp.linalg.norm(vectors[:, slowest] ** 2 * diagonal)
    vectors = unless_rounded("a derivative of the eigenvalues", vectors, error, values[slowest])
    gaps = values[None, :] - values[:, None]
    apart = jnp.abs(gaps) > _SAME_VALUE * values[None, :]
    mixing = jnp.where(apart, 1 / jnp.where(apart, gaps, 1.0), 0.0)
    return (values, vectors), (jnp.diag(change), vectors @ (mixing * change))


def _by_differences(matrix: Array, known: OnConstants, vectors: Array) -> Array:
    """matrix @ vectors, without the use of its diagonal."""
    root, rates = known
    u = vectors / root[:, None]
    coupled = jnp.sum((matrix * root[None])[..., None] * (u[None] - u[:, None]), axis=1)
    return coupled + rates[:, None] * vectors


def error_of_lowest(values: Numbers, vectors: Numbers, images: Numbers) -> Numbers:
    """To first order, the largest relative error of the first few pairs of `lowest_first`.

    `images` are the columns that the operator itself makes of those vectors, without the matrix.
    The residual's share in another mode turns a vector by that share over the gap between them. In
    its own mode, or in one whose value has the same three digits, it moves the value.
    """
    xp, k = namespace(values, vectors, images), images.shape[1]
    lowest, near = values[None, :k], slice(k + _NEIGHBOURS)
    shares = vectors[:, near].T @ (images - lowest * vectors[:, :k])
    gaps = magnitude(values[near, None] - lowest)
    turns = shares / xp.where(gaps > THREE_DIGITS * lowest, gaps, lowest)
    return xp.linalg.norm(turns, axis=0).max()
