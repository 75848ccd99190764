"""The eigenvalues of least real part, of a `Linearised` that need not be symmetric.

The spectrum of a graded grid spans many decades. So they are found as the largest of (A + σ)⁻¹,
with
-σ to the left of the spectrum: all at once if that is small, and else by Arnoldi's method. Without
a matrix, each product with that inverse is an iteration. Then A itself serves, unless it is stiff.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._core.arrays import float_dtype, on_host
from .._core.checks import SolverError, is_float32
from .._core.compilation import compiled
from .._core.memory import require_memory
from .._core.precision import unless_rounded
from .._core.types import Numbers
from ..linalg.arnoldi import Subspace, Tolerances, TooManyError
from ..linalg.solve import GMRES, Solved
from ..linalg.symmetric import on_a_thread_if_large
from .complex_spectrum import Spectrum, Wanted, by_real_parts, cleaned, volume_of_unit
from .linearised import Linearised, product
from .spectra import with_positive_peak

#: Up to so many unknowns, all eigenvalues cost less than a few by Arnoldi's method. They also do if
#: more than this share of them is wanted.
_FEW_UNKNOWNS, _MOST_BY_ARNOLDI = 130, 1 / 6
#: The most that are found without a matrix. Each iteration solves a dense problem of a few times
#: this size, which cannot be interrupted.
MAX_ITERATED = 400
#: Up to this ratio of the spectral radius to the low values, the inverse does not pay. On a disc
#: with N = 128 it takes nine times as long for s = 1/2, and half as long again for s = 1.
_MILD = 1e5
_VECTORS_WITHOUT_INVERSE = 40
#: A value so many times as far from -σ as the nearest is lost in the rounding of the inverse.
_LOST = 1e7
#: As powers of the precision: the tolerances of a result, and of the solves within that.
_TIGHT, _INNER = 0.6, 0.7
_LOOSE = 1e-3
_CROWDED = (
    "The eigenvalues of least real part were not found: too many lie close together, or far up the "
    "imaginary axis. Ask for fewer, or lower N until a dense matrix is used."
)
_NOT_FINITE = (
    "The equation has no finite derivative about this state, as √u has none at 0. Smooth the "
    "source or the operator there."
)


class _Bounds(NamedTuple):
    shift: float  # σ
    #: Of the imaginary parts that the reaction can make.
    height: float
    scale: float


def leftmost(linear: Linearised, wanted: Wanted, edge: float = np.inf) -> Spectrum:
    """The `wanted` eigenpairs. From the `edge` of a continuous spectrum on, they may be rough."""
    bounds, root = _bounds(linear), np.sqrt(linear.weights(), dtype=float)
    method = _without_a_matrix if linear.preconditioners is not None else _with_a_matrix
    values, vectors, rounding = method(linear, root, bounds, wanted, edge)
    values, vectors = cleaned(values, vectors, rounding)
    order = by_real_parts(values)
    order = order[values.real[order] <= wanted.limit(values)]
    norms = np.linalg.norm(vectors[:, order], axis=0) * np.sqrt(volume_of_unit(linear.grid))
    functions = (vectors[:, order] / norms[None] / root[:, None]).T.reshape(-1, *linear.state.shape)
    found = Spectrum(values[order], with_positive_peak(functions), bounds.scale)
    return _unless_rounded(linear, found) if is_float32() else found


def _bounds(linear: Linearised) -> _Bounds:
    """By Perron's roots of the couplings, which hold whatever the units of the fields are."""
    couplings, nonlocal_rate, of_operators, of_reaction = on_host(_survey(linear))
    if not np.isfinite(couplings).all():
        raise ValueError(_NOT_FINITE)
    own = np.eye(couplings.shape[1]) * couplings
    between = abs(couplings - own)
    growth, height = (
        (np.linalg.eigvals(x).real if x.shape[1] > 1 else x).max() for x in (own + between, between)
    )
    margin = float(of_operators + _LOOSE * of_reaction) or 1.0
    return _Bounds(float(growth + nonlocal_rate) + margin, height, margin + float(of_reaction))


#: Values, their vectors as columns and times the roots of the weights, and how exact each value is.
_Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


def _with_a_matrix(
    linear: Linearised, root: np.ndarray, bounds: _Bounds, wanted: Wanted, edge: float
) -> _Pairs:
    size = len(root)
    require_memory(8 * 10 * size**2, f"The spectrum of {size} unknowns", "Lower N.")
    matrix = on_host(_matrix(linear))
    if not np.isfinite(matrix).all():
        raise ValueError(_NOT_FINITE)
    matrix, most = matrix.astype(np.result_type(matrix, float)), int(_MOST_BY_ARNOLDI * size)

    def shifted(shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Each equation is taken in its own unit, since their sizes span many decades."""
        whole = matrix + shift * np.eye(size)
        units = abs(whole).max(axis=1)
        return whole / units[:, None], units

    def inverse(shift: float) -> Callable[[np.ndarray], np.ndarray]:
        whole, units = shifted(shift)
        factors = scipy.linalg.lu_factor(whole.T, check_finite=False)
        return lambda b: scipy.linalg.lu_solve(factors, b / units, 1, check_finite=False)

    # Values of a continuum crowd so closely that Arnoldi's method cannot tell them apart.
    if size > _FEW_UNKNOWNS and max(wanted.count, wanted.expected) < most and edge == np.inf:
        with contextlib.suppress(TooManyError, scipy.sparse.linalg.ArpackError):
            return _by_inverse(inverse, matrix.dtype, root, bounds, wanted, edge, most)
    whole, units = shifted(bounds.shift)
    balanced = root[:, None] * np.linalg.inv(whole.T).T / (units * root)[None]
    inverses, vectors = on_a_thread_if_large(np.linalg.eig, balanced)
    is_kept = abs(inverses) * _LOST > abs(inverses).max()
    inverses, vectors = inverses[is_kept], vectors[:, is_kept]
    rounding = 1e4 * np.finfo(float).eps * abs(inverses).max() / abs(inverses) ** 2
    return 1 / inverses - bounds.shift, vectors, rounding


def _without_a_matrix(
    linear: Linearised, root: np.ndarray, bounds: _Bounds, wanted: Wanted, edge: float
) -> _Pairs:
    dtype = jax.eval_shape(linear.product, linear.state.ravel()).dtype
    radius = float(_spectral_radius(linear))
    if not np.isfinite(radius):
        raise ValueError(_NOT_FINITE)

    def inverse(shift: float) -> Callable[[np.ndarray], np.ndarray]:
        sigma = np.asarray(shift, float_dtype())
        preconditioner = _approximate_inverse(linear, sigma)

        def solve(b: np.ndarray) -> np.ndarray:
            x, converged, _ = on_host(_solved(linear, preconditioner, sigma, b.astype(dtype)))
            if not converged:
                raise SolverError(_CROWDED)
            return x

        return solve

    try:
        if radius > _MILD * bounds.scale:
            return _by_inverse(inverse, dtype, root, bounds, wanted, edge, MAX_ITERATED)
        return _directly(linear, dtype, root, 2 * radius, bounds.scale, wanted, edge)
    except (TooManyError, scipy.sparse.linalg.ArpackError) as error:
        raise SolverError(_CROWDED) from error


def _by_inverse(
    inverse: Callable[[float], Callable[[np.ndarray], np.ndarray]],
    dtype: np.dtype,
    root: np.ndarray,
    bounds: _Bounds,
    wanted: Wanted,
    edge: float,
    most: int,
) -> _Pairs:
    """It finds all values within a circle about -σ, which must hold all that are wanted."""
    shift, solve = bounds.shift, inverse(bounds.shift)

    def matters(known: np.ndarray, rest: np.ndarray) -> np.ndarray:
        values = 1 / np.r_[known, rest] - shift
        limit, height = wanted.limit(values), max(bounds.height, abs(values.imag).max())
        if limit >= edge:
            return 1 / abs(rest) < (edge + shift) * (1 - 2 * _LOOSE)
        return 1 / abs(rest) <= np.hypot(limit + shift, height)

    tolerances = Tolerances(_LOOSE, np.finfo(float_dtype()).eps ** _TIGHT)
    space = Subspace(lambda v: root * solve(v / root), _no_vectors(root, dtype), tolerances)
    inverses, vectors = _gathered(space, matters, wanted, edge, most)
    values = 1 / inverses - shift
    if (least := values.real.min()) < -shift:  # the operator itself makes u grow
        moved = bounds._replace(shift=bounds.scale - least + abs(least))
        return _by_inverse(inverse, dtype, root, moved, wanted, edge, most)
    return values, vectors, 10 * tolerances.tight / abs(inverses)


def _directly(
    linear: Linearised,
    dtype: np.dtype,
    root: np.ndarray,
    top: float,
    scale: float,
    wanted: Wanted,
    edge: float,
) -> _Pairs:
    """As the rightmost values of `top` - A, which lies to the right of zero."""

    def apply(v: np.ndarray) -> np.ndarray:
        return top * v - root * on_host(product(linear, (v / root).astype(dtype)))

    def matters(known: np.ndarray, rest: np.ndarray) -> np.ndarray:
        limit = min(wanted.limit(top - np.r_[known, rest]), edge - 2 * _LOOSE * scale)
        return (top - rest).real <= limit

    precision = np.finfo(float_dtype()).eps
    residual = max(precision**_TIGHT * scale, precision * top)
    tolerances = Tolerances(max(10 * _LOOSE * scale, residual) / top, residual / top)
    space = Subspace(apply, _no_vectors(root, dtype), tolerances, False, _VECTORS_WITHOUT_INVERSE)
    values, vectors = _gathered(space, matters, wanted, edge, MAX_ITERATED)
    return top - values, vectors, np.full(len(values), 10 * residual)


def _no_vectors(root: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.zeros((len(root), 0), np.result_type(dtype, float))


def _gathered(
    space: Subspace,
    matters: Callable[[np.ndarray, np.ndarray], np.ndarray],
    wanted: Wanted,
    edge: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    count = max(wanted.count, wanted.expected)
    if edge == np.inf:
        space.extend(count)
    rest = space.gather(matters, count, most)
    parts = zip(space.pairs(), rest, strict=True)
    values, vectors = space.pairs() if edge == np.inf else (np.hstack(x) for x in parts)
    return values, vectors


def _unless_rounded(linear: Linearised, found: Spectrum) -> Spectrum:
    """A matrix in float32 loses digits that the operator's own product keeps."""
    weights, rows = linear.weights(), found.functions.reshape(len(found.values), -1)
    images = np.array([product(linear, v.astype(np.complex64)) for v in rows])
    quotients = (rows.conj() * images) @ weights / (abs(rows) ** 2 @ weights)
    error = (abs(quotients - found.values) / np.maximum(abs(found.values), found.scale)).max()
    return unless_rounded("these eigenvalues", found, error, 1.0)


_survey, _matrix = compiled(Linearised.survey), compiled(Linearised.matrix)
_spectral_radius = compiled(Linearised.spectral_radius)
_approximate_inverse = compiled(Linearised.approximate_inverse)


@compiled
def _solved(linear: Linearised, preconditioner: Any, shift: Numbers, b: Numbers) -> Solved:
    method = GMRES(preconditioner, float(jnp.finfo(b.dtype).eps) ** _INNER)
    return method.solve(lambda v: linear.product(v) + shift * v, jnp.asarray(b))
