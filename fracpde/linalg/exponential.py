"""exp(-A) v, for an A that is neither symmetric nor diagonalised.

Both methods are linear in v, and choose their steps from A alone. So a derivative is as accurate
as the value, also where v is zero or an eigenvector, at which a Krylov space would collapse.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core import unstable
from .._core.arrays import stop_gradient
from .._core.both_modes import with_derivative
from .dense import LinearMap
from .power import power_iteration

#: A Taylor polynomial of this degree gives exp(X) - 1 to rounding, up to this norm of X.
_TAYLOR_DEGREE, _TAYLOR_NORM = 6, 2.0**-6

#: The coefficients of Chebyshev's series fall like exp(-k²/2z), and so by 22 decades within
#: `_MAX_DEGREE` terms for the largest z of a step.
_MAX_DEGREE = 512
_LARGEST_Z = _MAX_DEGREE**2 / 100
_POWER_ITERATIONS = 30
#: So many iterations fall short of the spectral radius by a few per cent.
_RADIUS_MARGIN = 1.1
_CHECKPOINTS = 32  # states that a reverse pass keeps
_ROUNDINGS = 10  # a term of the series below so many rounding errors ends it

WhileLoop = Callable[[Callable, Callable, Any], Any]


def by_squaring(matrix: Array, v: Array) -> Array:
    """exp(-matrix) v, by scaling and squaring.

    On a graded grid the rows span a dozen decades, and after scaling, the slow modes would be lost
    beside the identity. So it is exp(X) - 1 that is squared, until all modes have begun to decay.
    """
    return at_many_times(matrix, v, jnp.ones(1))[0]


def at_many_times(matrix: Array, v: Array, times: Array) -> Array:
    """exp(-t matrix) v for each of the `times`, at little more than the cost of the longest.

    Squaring passes through the exponential for each binary digit of a time.
    """
    return _in_both_modes(_squared, (matrix, v, times))


def is_moved_by_rounding(matrix: Array, v: Array, result: Array, limit: float) -> Array:
    """Whether the rounding of the matrix can move the `result` of `by_squaring` by `limit`.

    It shifts an eigenvalue by up to the precision times the norm, which matters to a mode that does
    not decay. On a graded grid that bound is far too large, so then each row is shifted by its own.
    """
    shifts = jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).sum(axis=1)

    def tried() -> Array:
        again = _squared(lax.while_loop, (matrix - jnp.diag(shifts), v, jnp.ones(1)))[0]
        size = jnp.minimum(jnp.abs(result).max(), jnp.abs(again).max())
        return ~(jnp.abs(again - result).max() <= limit * jnp.maximum(jnp.abs(v).max(), size))

    return lax.cond(shifts.max() > limit, tried, lambda: jnp.array(False))


def _squared(loop: WhileLoop, inputs: tuple[Array, Array, Array]) -> Array:
    (matrix, v, times), identity = inputs, jnp.eye(len(inputs[1]))

    def norm(x: Array) -> Array:
        return jnp.abs(lax.stop_gradient(x)).sum(axis=1).max()

    longest = lax.stop_gradient(times.max())
    count = jnp.ceil(jnp.log2(longest * norm(matrix) / _TAYLOR_NORM))
    count = jnp.nan_to_num(count, posinf=0).clip(min=0)
    unit = jnp.ldexp(longest, -count.astype(np.int32))
    X, degrees = -matrix * unit, np.arange(_TAYLOR_DEGREE - 1.0, 0, -1)
    E, _ = lax.scan(lambda E, k: ((X + X @ E) / k, None), X / _TAYLOR_DEGREE, degrees)
    # Each time is a whole number of units, and a rest that carries its derivative.
    units = jnp.floor(lax.stop_gradient(times) / jnp.where(unit > 0, unit, 1.0))
    rests = times - units * unit
    rests -= lax.stop_gradient(rests - jnp.clip(rests, 0, unit))
    first = jnp.broadcast_to(v, (len(times), len(v))).astype(jnp.result_type(v, matrix))
    rows, _ = lax.scan(
        lambda rows, k: (first - rests[:, None] / k * (rows @ matrix.T), None),
        first,
        np.r_[_TAYLOR_DEGREE, degrees],
    )

    def square(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, E, one, rows = state  # the exponential is E + one·identity
        has_digit = jnp.floor(jnp.ldexp(units, -done.astype(np.int32))) % 2 == 1
        rows = jnp.where(has_digit[:, None], one * rows + rows @ E.T, rows)
        moved = one * (norm(E + one * identity) < 0.5)
        E, one = E + moved * identity, one - moved
        return done + 1, E @ E + 2 * one * E, one, rows

    start = jnp.zeros(()), E, jnp.ones(()), rows
    _, E, one, rows = loop(lambda state: state[0] < count, square, start)
    return jnp.where(
        (jnp.ldexp(units, -count.astype(np.int32)) >= 1)[:, None], one * rows + rows @ E.T, rows
    )


class Series(NamedTuple):
    """exp(-A) as a number of equal `steps`, each a Chebyshev series on [0, 2·half_width].

    With X = 1 - A/half_width and z = half_width/steps, a step is exp(-z) Σ' 2 I_k(z) T_k(X). That
    converges for any A. Eigenvalues off the interval cost digits, and so need shorter steps.
    """

    half_width: Array
    steps: Array
    degree: Array
    is_accurate: Array

    def coefficients(self) -> Array:
        """Those of T_0, T_1 and so on, each to full relative accuracy."""
        z, k = self.half_width / self.steps, np.arange(1.0, _MAX_DEGREE + 1)
        # The ratios I_k/I_(k-1) are stable downwards.
        _, ratios = lax.scan(lambda r, k: (z / (2 * k + z * r),) * 2, 0 * z, k, reverse=True)
        return jax.scipy.special.i0e(z) * jnp.append(1.0, 2 * jnp.cumprod(ratios))

    def following(self, A: LinearMap, k: Array, previous: Array, current: Array) -> Array:
        """T_(k+1)(X) v, from the two before it."""
        image = current - A(current) / self.half_width
        return jnp.where(k == 0, image, 2 * image - previous)


def plan_series(A: LinearMap, probe: Array, most_products: int) -> Series:
    """The series that is accurate on a `probe` which holds every mode, within so many products."""
    eps = jnp.finfo(probe.dtype).eps

    def peak(v: Array) -> Array:
        return jnp.max(jnp.abs(v))

    def tried(series: Series) -> Series:
        series = series._replace(steps=2 * series.steps)
        c = series.coefficients()

        def has_converged(state: tuple[Array, ...]) -> Array:
            k, _, current, total, _ = state
            return c[k] * peak(current) < _ROUNDINGS * eps * peak(total)  # which no NaN is

        def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
            k, previous, current, total, largest = state
            term, following = c[k] * current, series.following(A, k, previous, current)
            return k + 1, current, following, total + term, jnp.maximum(largest, peak(term))

        start: tuple[Array, ...] = jnp.zeros((), int), probe, probe, 0 * probe, jnp.zeros(())
        end = lax.while_loop(lambda x: (x[0] < _MAX_DEGREE) & ~has_converged(x), add, start)
        k, _, _, total, largest = end
        # Cancellation may take a quarter of the digits.
        is_accurate = has_converged(end) & (largest * eps**0.25 < peak(total))
        return series._replace(degree=k + 1, is_accurate=is_accurate)

    def is_affordable(series: Series) -> Array:
        return series.steps * series.degree <= most_products

    # The growth in a single iteration oscillates if the largest eigenvalues are complex.
    growth = power_iteration(A, probe, _POWER_ITERATIONS)[0][-_POWER_ITERATIONS // 3 :]
    half_width = jnp.maximum(_RADIUS_MARGIN * jnp.exp(jnp.mean(jnp.log(growth))) / 2, 1.0)
    untried = Series(
        half_width, jnp.ceil(half_width / _LARGEST_Z) / 2, jnp.ones((), int), jnp.array(False)
    )
    found = lax.while_loop(lambda x: ~x.is_accurate & (x.steps < most_products), tried, untried)
    return found._replace(is_accurate=found.is_accurate & is_affordable(found))


def by_series(A: LinearMap, series: Series, v: Array) -> Array:
    """exp(-A) v. `A` must be a pytree, with all that is traced among its leaves."""
    return _in_both_modes(_summed, (A, series, v))


def _summed(loop: WhileLoop, inputs: tuple[LinearMap, Series, Array]) -> Array:
    A, series, v = inputs
    series = stop_gradient(series)
    c, products = series.coefficients(), series.is_accurate * series.steps * series.degree

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, previous, current, total = state
        k = done % series.degree
        current, total = jnp.where(k == 0, total, current), jnp.where(k == 0, 0, total)
        return done + 1, current, series.following(A, k, previous, current), total + c[k] * current

    return loop(lambda state: state[0] < products, add, (jnp.zeros((), int), v, v, v))[-1]


def _in_both_modes(f: Callable[[WhileLoop, Any], Array], inputs: PyTree) -> Array:
    reversible = functools.partial(
        unstable.while_loop, kind="checkpointed", checkpoints=_CHECKPOINTS
    )
    forward, reverse = (functools.partial(f, loop) for loop in (lax.while_loop, reversible))
    return with_derivative(forward(stop_gradient(inputs)), inputs, forward, reverse)
