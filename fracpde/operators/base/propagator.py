"""exp(-t op) u for any linear operator: in its eigenbasis, by a dense matrix, or by a series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..._core.arrays import on_device, on_host, stop_gradient
from ..._core.checks import finite, is_float32, require, unless_failed
from ..._core.compilation import compiled
from ..._core.memory import require_memory
from ..._core.precision import THREE_DIGITS, disturbed, unless_sensitive
from ..._core.types import Nodal, Numbers
from ...linalg import policy
from ...linalg.exponential import (
    at_many_times,
    by_series,
    by_squaring,
    is_moved_by_rounding,
    plan_series,
)
from ...linalg.shift_invert import by_shift_and_invert
from ...spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from ...spaces.base.space import is_small
from ...spaces.monitor.checks import can_check
from ...spaces.monitor.linear import check_propagation
from .description import AbstractDescription
from .evaluation import check_growth
from .linearity import diagonalised, linear_part, on_constants, single_number
from .walls import carried_by, check_walls
from .well_posed import finest_mode, ill_posed, is_ill_posed

#: The series may apply the operator so often, and to so many nodes in all: some minutes' work.
_MOST_PRODUCTS, _MOST_NODES = 10**6, 10**10
_DENSE_COPIES = 6  # of the matrix, while it is squared
_FAILURE = (
    "`propagate` failed: the result overflows, or the operator is so stiff on this large grid that "
    "its series would take too long. Lower `t` or N, or use `solve`. Try an operator of your own "
    "with `check_operator`."
)
#: Rounding may move a dense exponential by this power of the machine's precision: 5e-7 in float64.
_FOR_ROUNDING = 0.4
_BLURRED = (
    "`t` is so long that rounding changes the result of `propagate`. Lower it: an equilibrium is "
    "reached much sooner, and `steady_state` finds one too."
)


#: From a factor, or `None`, that multiple of an operator, provided that it is well posed.
WellPosed = Callable[[Numbers | None], AbstractDescription]


def propagate(op: AbstractDescription, u: ArrayLike, t: ArrayLike, well_posed: WellPosed) -> Nodal:
    """See `AbstractOperator.propagate`."""
    t, u = single_number("t", t), op.grid.checked_values("u", u)
    hint = "Diffusion is not reversible."
    t = require(t, on_host(t).real >= 0, "`t` must be at least 0 in its real part", hint)
    check_growth(op, "u", u)
    if op._properties.is_diagonal:
        result, on_the_way, rate_of_constants, has_waves = _in_eigenbasis(op, u, t)
    else:
        result, on_the_way, rate_of_constants, has_waves = _by_general_method(op, u, t, well_posed)
    if can_check(op.grid, result):
        wave_at = on_the_way if has_waves() else None
        u, t, known = on_host((u, t, result))
        check_propagation(op.grid, u, t, known, rate_of_constants(), wave_at, carried_by(op))
    return result


#: The result, and what only its check needs: the same at fractions of t, the symbol at 0, and
#: whether there are waves.
_Outcome = tuple[Array, Callable[[Any], Any], Callable[[], Any], Callable[[], Any]]


def _in_eigenbasis(op: AbstractDescription, u: Array, t: Numbers) -> _Outcome:
    linear = diagonalised(op)
    rates, message = on_host(t) * linear.symbols(), ill_posed("`t` times the operator")
    t = unless_failed(t, is_ill_posed(rates), message, ValueError)

    def again() -> Array:
        return _multiplied(stop_gradient(linear), disturbed(t), disturbed(u))

    return (
        unless_sensitive("the result of `propagate`", _multiplied(linear, t, u), again),
        lambda fractions: (_multiplied(linear, x * on_host(t), u) for x in fractions),
        lambda: on_host(linear.symbol).flat[0],
        lambda: rates[0][finest_mode(rates[0])].imag != 0,
    )


@compiled
def _multiplied(linear: AbstractDiagonal, t: Numbers, u: Array) -> Array:
    return linear.multiply(jnp.exp(-t * linear.symbol), u + 0j if jnp.iscomplexobj(t) else u)


def _by_general_method(
    op: AbstractDescription, u: Array, t: Numbers, well_posed: WellPosed
) -> _Outcome:
    grid, u, known = op.grid, finite("u", u), op._properties
    op.check_data("u", on_host(stop_gradient(u)))
    check_walls(op)
    if is_dense := is_small(grid, known, limit=policy.FOR_AN_EXPONENTIAL):
        size = 16 * _DENSE_COPIES * grid.size**2
        require_memory(size, f"An exponential on {grid.size} nodes", "Lower N, or use `solve`.")

    if not np.iscomplexobj(t):
        well_posed(None)  # which names the user's own coefficient, if it refuses one
    elif known.has_drift:
        raise ValueError(
            "With a drift `t` must be real: along a complex time, transport is ill-posed."
        )

    generator = well_posed(t)._discretised()
    result, failed, is_blurred = _exponential(generator, u, is_dense, known.has_exterior)
    result = unless_failed(unless_failed(result, failed, _FAILURE), is_blurred, _BLURRED)

    def on_the_way(fractions: np.ndarray) -> np.ndarray:
        found, _ = compiled(at_times)(
            generator, u, on_device(fractions), is_dense, known.has_exterior
        )
        return np.asarray(found)

    has_waves = known.is_complex or known.is_skewed or known.has_drift or np.iscomplexobj(t)
    return result, on_the_way, lambda: on_constants(op, u), lambda: has_waves


@compiled
def _exponential(op: AbstractDiscretised, u: Array, is_dense: bool, is_forced: bool) -> tuple:
    """exp(-op) u, whether that failed, and whether rounding has blurred it."""
    if not is_dense:  # it is refused as too long well before it is blurred
        (result,), failed = at_times(op, u, jnp.ones(1), is_dense, is_forced)
        return result, failed, jnp.array(False)
    matrix, v = _as_matrix(op, u, is_forced)
    result = by_squaring(matrix, v)
    is_blurred = _is_blurred(*stop_gradient((matrix, v, result)))
    return result[: u.size].reshape(u.shape), ~jnp.isfinite(result).all(), is_blurred


def _is_blurred(matrix: Array, v: Array, result: Array) -> Array:
    limit = THREE_DIGITS if is_float32() else float(jnp.finfo(v.dtype).eps) ** _FOR_ROUNDING
    return is_moved_by_rounding(matrix, v, result, limit)


def at_times(
    op: AbstractDiscretised, u: Array, times: Array, is_dense: bool, is_forced: bool
) -> tuple[Array, Array]:
    """exp(-t op) u at ascending times, for a discretised operator, and whether that failed.

    What data outside adds, if it `is_forced`, is made linear by one more unknown that is constant.
    """
    zero = jnp.zeros(u.shape)
    if is_dense:
        matrix, v = _as_matrix(op, u, is_forced)
        found, failed = at_many_times(matrix, v, times), jnp.array(False)
        if is_float32():
            last = jnp.argmax(times)
            failed = _is_blurred(*stop_gradient((times[last] * matrix, v, found[last])))
    else:
        forcing = op.apply(zero).ravel() if is_forced else zero.ravel()
        most, dtype = (
            min(_MOST_PRODUCTS, _MOST_NODES // u.size),
            jax.eval_shape(lambda: op.apply(zero)).dtype,
        )
        start = jnp.append(u, 1).astype(jnp.result_type(u, dtype))
        probe = np.append(1 + np.random.default_rng(0).standard_normal(u.size), 0.0)

        def advance(v: Array, span: Array) -> tuple[Array, tuple[Array, Array]]:
            A = eqx.Partial(_extended, op, forcing, span)
            series = plan_series(stop_gradient(A), jnp.asarray(probe, v.dtype), most)
            return (v := by_series(A, series, v)), (v, series.is_accurate)

        found, is_accurate = jax.lax.scan(advance, start, jnp.diff(times, prepend=0))[1]
        failed = ~is_accurate.all()
    return found[:, : u.size].reshape(-1, *u.shape), failed | ~jnp.isfinite(found).all()


def by_one_factorisation(
    op: AbstractDiscretised, u: Array, times: Array, is_forced: bool, rtol: Array
) -> tuple[Array, Array]:
    """`at_times` for a real operator that is too large to be squared and too stiff for a series."""
    matrix, v = _as_matrix(op, u, is_forced)
    weights = jnp.ravel(op.grid.unit_weights())
    weights = jnp.append(weights, weights.sum())[: len(v)]
    found, failed = by_shift_and_invert(matrix, weights, v, times, rtol)
    return found[:, : u.size].reshape(-1, *u.shape), failed


def _as_matrix(op: AbstractDiscretised, u: Array, is_forced: bool) -> tuple[Array, Array]:
    zero = jnp.zeros(u.shape)
    matrix = op.jacobian(zero)
    if not is_forced:
        return matrix, u.ravel()
    forcing = op.apply(zero).ravel()
    rate = jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(zero.dtype).tiny ** 0.5)
    size = stop_gradient(jnp.where(forcing.any(), jnp.abs(forcing).max() / rate, 1.0))
    return jnp.pad(jnp.c_[matrix, forcing / size], [(0, 1), (0, 0)]), jnp.append(u, size)


def _extended(op: AbstractDiscretised, forcing: Array, span: Array, v: Array) -> Array:
    image = linear_part(op, v[:-1].reshape(op.grid.shape)).ravel() + v[-1] * forcing
    return jnp.append(span * image, 0)
