"""Dense symmetric eigenproblems."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import is_traced
from .._core.background import interruptibly
from .._core.compilation import compiled
from .._core.progress import report
from .._core.rules import differentiated_by
from .._core.types import Numbers

_QUICK_ROWS = 500  # up to here, a second thread costs more than Ctrl-C would have to wait
#: SciPy can find a few pairs alone, but keeps Ctrl-C waiting: for half a second at so many rows.
_MOST_FOR_SCIPY = 2000
_DOUBLE = 1e-9  # the relative gap within which two eigenvalues are one
_ROUNDING = 1e-13  # of any eigenvalue, as a share of the largest


def symmetric_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues and the vectors, from the lower triangle of `matrix`."""
    # SciPy's LAPACK holds the interpreter's lock, and so would keep Ctrl-C waiting.
    return on_a_thread_if_large(np.linalg.eigh, matrix)


def lowest_first(matrix: Numbers, count: int | None = None) -> tuple[Numbers, Numbers]:
    """The eigenvalues and vectors of a positive definite matrix, accurate at the low end.

    The entries may span many decades. That does no harm to the inverse, and the lowest eigenvalues
    are the largest of the inverse. If the matrix is not positive definite, all results are NaN.
    If only a `count` of them is wanted, the others may be left out.
    """
    if is_traced(matrix):
        values, vectors = _traced_spectrum_of_inverse(matrix)
    else:
        values, vectors = on_a_thread_if_large(
            functools.partial(_spectrum_of_inverse, count), np.asarray(matrix)
        )
    least = np.finfo(values.dtype).eps * values[-1]
    return 1 / values[::-1].clip(min=least), vectors[:, ::-1]


def on_a_thread_if_large(solve: Callable, matrix: np.ndarray) -> PyTree:
    """An eigensolver of NumPy's, which must not keep Ctrl-C waiting."""
    if len(matrix) <= _QUICK_ROWS:
        return solve(matrix)
    return interruptibly(
        lambda: solve(matrix),
        waiting=lambda: report(f"diagonalising a matrix of {len(matrix)} rows"),
        may_outlive=True,
    )


def _spectrum_of_inverse(count: int | None, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        with np.errstate(divide="raise", invalid="raise"):
            scales = 1 / np.sqrt(np.diag(matrix))
        balanced = scales[:, None] * (matrix + matrix.T) / 2 * scales[None, :]
        np.linalg.cholesky(balanced)
        inverse, rows = scales[:, None] * np.linalg.inv(balanced) * scales[None, :], len(matrix)
        if count is None or rows > _MOST_FOR_SCIPY:
            return np.linalg.eigh(inverse)
        return scipy.linalg.eigh(
            inverse, subset_by_index=(rows - count, rows - 1), check_finite=False
        )
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)


@compiled
def _traced_spectrum_of_inverse(matrix: Numbers) -> tuple[Array, Array]:
    factor = jax.scipy.linalg.cho_factor((matrix + matrix.T) / 2)
    return _eigh(jax.scipy.linalg.cho_solve(factor, jnp.eye(len(matrix))))


def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Eigenvalues that a symmetry makes equal stay so, and their vectors do not mix."""
    values, vectors = _eigh(primals[0])
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = values[None, :] - values[:, None]
    apart = jnp.abs(gaps) > _DOUBLE * jnp.abs(values)[None, :] + _ROUNDING * jnp.abs(values[-1])
    mixing = jnp.where(apart, 1 / jnp.where(apart, gaps, 1.0), 0.0)
    return (values, vectors), (jnp.diag(change), vectors @ (mixing * change))


@differentiated_by(_eigh_jvp)
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors
