"""The eigenpairs of a linear operator: by a dense matrix, or by iteration on large grids."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import PyTree

from .._core import unstable
from .._core.arrays import float_dtype, is_staging, is_traced, on_device, on_host, stop_gradient
from .._core.background import interruptibly
from .._core.checks import SolverError, is_float32, unless_failed
from .._core.compilation import compiled
from .._core.precision import MOST_MEASURED, unless_rounded
from .._core.progress import report
from .._core.types import Number
from ..linalg.dense import LinearMap
from ..linalg.rounded import OnConstants, error_of_lowest, lowest_first_of_rounded
from ..linalg.symmetric import lowest_first
from ..spaces.base.capabilities import HasDiscreteModes
from ..spaces.base.discretised import AbstractDiscretised
from .spectra import MOST_LEFT, least_symbol, with_finite_walls, with_positive_peak

_FILTERS = threading.Lock()  # those of `warnings` are shared, and two threads would mix them up
_MAX_ITERATIONS = 400
#: The share of the eigenvalues, up to the next one, that the rounding of a matrix may be.
_MOST_ROUNDED = 1e-4
_ROUNDED = (
    "`eigenpairs` cannot find these values: the spectrum spans so many decades that rounding would "
    "change them. Lower N, or leave out an axis along which the box is very thin."
)
_RESIDUAL = 1e-7  # at which the iteration ends, relative to the scale of the eigenvalues


def dense_eigenpairs(
    op: AbstractDiscretised, V: Array, k: int, has_lower_bound: bool
) -> tuple[Array, Array]:
    """The lowest `k` values and their functions, from the whole matrix.

    If it `has_lower_bound`, then none of them lies below the least symbol plus the least of V.
    """
    matrix, shift, excess = on_host(_positive_matrix(op, V, has_lower_bound))
    root = op.grid.host_weights().ravel() ** 0.5
    if is_float32():
        on_ones = _with_potential(op, excess, on_device(np.ones(V.shape, np.float32))).ravel()
        # On the whole space the weights span too many decades for a sum along a row.
        known = None if op.grid.outside.reaches_infinity else OnConstants(root, on_ones)
        values, vectors = lowest_first_of_rounded(matrix, known)
    else:
        values, vectors = lowest_first(matrix, k + 1)
    functions = (vectors[:, :k].T / root[None]).reshape(k, *V.shape)
    found = values[:k] + shift, with_positive_peak(functions)
    if is_float32():
        images = on_host(_images(*stop_gradient((op, excess, functions)))).reshape(k, -1)
        error = error_of_lowest(*on_host(stop_gradient((values, vectors, (root[None] * images).T))))
        found = unless_rounded("these eigenpairs", found, error, 1.0)
    elif isinstance(op.grid, HasDiscreteModes):
        # On graded grids this bound is far too large. Here every row holds the largest eigenvalue.
        rounding = np.finfo(float_dtype()).eps * stop_gradient(matrix).diagonal().max()
        size = abs(values[0] + shift) + values[k] - values[0]
        found = unless_failed(found, rounding > _MOST_ROUNDED * size, _ROUNDED)
    return on_device(found[0]), on_device(found[1])


@compiled
def _positive_matrix(
    op: AbstractDiscretised, V: Array, has_lower_bound: bool
) -> tuple[Array, Array, Array]:
    """op + V - shift as a symmetric matrix, a shift that lies below the spectrum, and V - shift."""
    (V, scale), root = with_finite_walls(op, V), jnp.sqrt(op.grid.weights).ravel()
    shift = stop_gradient(jnp.min(V) + least_symbol(op) - scale)
    matrix = root[:, None] * op.jacobian(op.grid.outside.bump(V, 1.0)) / root[None, :]

    def is_too_high(gap: Array) -> Array:
        lowered = stop_gradient(matrix + jnp.diag(V.ravel() - shift + gap))
        return jnp.isnan(jnp.linalg.cholesky(lowered)).any() & (gap < jnp.inf)

    if not has_lower_bound:  # twice the gap that is needed leaves the matrix far from singular
        shift -= 2 * lax.while_loop(is_too_high, lambda gap: 4 * gap, scale)
    return matrix + jnp.diag(V.ravel() - shift), shift, V - shift


def iterated_eigenpairs(
    op: AbstractDiscretised, order: Number | None, V: Array, k: int
) -> tuple[Array, Array]:
    """By SciPy's LOBPCG, on the host. Rayleigh quotients then carry the derivatives."""
    V, scale = with_finite_walls(op, V)
    known, order, walled = stop_gradient((op, order, V))
    if is_traced(known, order, walled) or is_staging():
        raise ValueError(
            f"On {V.size} nodes `eigenpairs` iterates on the host, so it cannot run under jit or "
            "vmap. Call it outside them, where `jax.grad` of its values works, or lower N."
        )
    root, preconditioner = np.sqrt(known.grid.host_weights()), known.grid.preconditioner(order)

    def on_columns(f: Callable, *fixed: PyTree) -> PyTree:
        def apply(X: np.ndarray) -> np.ndarray:
            rows = X.reshape(V.size, -1).T.reshape(-1, *V.shape) / root
            return (root * np.array([f(*fixed, x) for x in rows])).reshape(len(rows), -1).T

        return apply

    A = on_columns(_with_potential, known, walled)
    M = on_columns(_applied, _approximate_inverse(known, preconditioner, walled, scale))
    envelope = (root * np.asarray(known.grid.outside.bump(walled, 2.0 + V.ndim))).reshape(-1, 1)
    iterations, tol = 0, _RESIDUAL * float(scale)

    def counted(X: np.ndarray) -> np.ndarray:
        nonlocal iterations
        iterations += 1
        return M(X)

    def iterate() -> np.ndarray:
        noise = np.random.default_rng(0).standard_normal((V.size, k + 2))
        start = np.linalg.qr(M(M(envelope * noise)))[0]
        return scipy.sparse.linalg.lobpcg(
            A, start, M=counted, largest=False, tol=tol, maxiter=_MAX_ITERATIONS
        )[1]

    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its result is judged here
        vectors = interruptibly(
            iterate, waiting=lambda: report(f"iteration {iterations} of at most {_MAX_ITERATIONS}")
        )
    functions = on_device(with_positive_peak(vectors[:, :k].T.reshape(k, *V.shape) / root))
    values = jax.vmap(lambda u: _quotient(op, V, u))(functions)
    found = vectors[:, :k]
    left = np.linalg.norm(M(A(found) - found * np.asarray(stop_gradient(values))), axis=0)
    if not left.max() <= (MOST_MEASURED if is_float32() else MOST_LEFT):
        raise SolverError(
            f"`eigenpairs` did not converge in {iterations} iterations: its functions are off by "
            f"about {left.max():.0e}. The values may crowd together, as they do in the continuous "
            "spectrum. Lower `k`, deepen the well, or lower N until a dense matrix is used."
        )
    return values, _without_derivative(functions, values)


@jax.custom_jvp
def _without_derivative(functions: Array, values: Array) -> Array:
    return functions


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """NaN in forward mode and an error in reverse, rather than a zero that would be wrong."""
    reason = "On so large a grid, only the `values` of `eigenpairs` can be differentiated."
    change = unstable.nondifferentiable_backward(jnp.sum(tangents[1]), msg=reason)
    return primals[0], change * jnp.full_like(primals[0], jnp.nan)


@compiled
def _with_potential(op: AbstractDiscretised, V: Array, u: Array) -> Array:
    return op.apply(u) + V * u


@compiled
def _images(op: AbstractDiscretised, V: Array, functions: Array) -> Array:
    return lax.map(lambda u: _with_potential(op, V, u), functions)


@compiled
def _approximate_inverse(
    op: AbstractDiscretised, preconditioner: PyTree, V: Array, scale: Array
) -> LinearMap:
    return preconditioner.inverse(op, op.grid.outside.bump(V, 1.0), V - jnp.min(V) + scale)


@compiled
def _applied(inverse: LinearMap, r: Array) -> Array:
    return inverse(r)


def _quotient(op: AbstractDiscretised, V: Array, u: Array) -> Array:
    return op.grid.integrate(u * _with_potential(op, V, u)) / op.grid.integrate(u * u)
