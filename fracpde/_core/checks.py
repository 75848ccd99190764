"""Validation and coercion of what users pass in."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree

from . import unstable
from .arrays import float_dtype, is_traced, on_device, on_host, stop_gradient
from .settings import debug_callback
from .types import Numbers

_MOST_SHOWN = 8  # values in a message

USE_FLOAT64 = (
    'Put `jax.config.update("jax_enable_x64", True)` at the top of your program, and restart it.'
)


def is_float32() -> bool:
    """Whether JAX has been left in single precision."""
    return float_dtype() == np.float32


def _with_precision(failure: str) -> str:
    """In float32, rounding may be behind any computation that fails."""
    if not is_float32() or USE_FLOAT64 in failure:
        return failure
    return f"{failure} JAX is running in float32, whose rounding may be the cause. {USE_FLOAT64}"


class SolverError(RuntimeError):
    """A computation could not be carried to its end.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> try:
    ...     fp.solve(problem, 1.0, solver=fp.RK4(), dt=0.01, max_steps=5)
    ... except fp.SolverError as error:
    ...     print(str(error)[:29])
    The solve failed at t = 0.05.
    """

    def __init__(self, message: str = ""):
        super().__init__(_with_precision(message))


def integer(name: str, value: object, low: int, high: int, hint: str = "") -> int:
    """`value` as an int in [low, high]."""
    number = np.asarray(value)
    whole = number.ndim == 0 and number.dtype.kind in "iuf" and number == np.floor(number)
    if not (whole and low <= number <= high):
        raise ValueError(
            f"`{name}` must be an integer from {low} to {high}; received {value!r}. {hint}".strip()
        )
    return int(number)


def numeric(name: str, value: object, *, allow_complex: bool = False) -> Any:
    """`value` as a floating array at working precision; host data stays on the host."""
    try:
        array = (
            value if isinstance(value, Array) else (jnp if is_traced(value) else np).asarray(value)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a regular array of numbers: {error}") from error
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them first, with `.filled(...)`.")
    if array.dtype.kind == "c":
        if not allow_complex:
            raise TypeError(f"`{name}` must be real; received {array.dtype} values.")
        return _as_type(array, jnp.result_type(complex))
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"`{name}` must be a number or an array of numbers; received {reprlib.repr(value)}."
        )
    return _as_type(array, float_dtype())


def when_known(check: Callable[..., None], *values: Any, only_if: Callable | None = None) -> None:
    """Run a check on the host: now or, if the values are traced, once they have been computed.

    That makes the device wait. So `only_if`, a function of the same values that JAX can trace, may
    say when the check could have anything to say.
    """
    if not is_traced(values := stop_gradient(values)):
        check(*on_host(values))
        return
    arrays, others = eqx.partition(values, eqx.is_array)

    def call() -> None:
        debug_callback(lambda known: check(*on_host(eqx.combine(known, others))), arrays)

    if only_if is None:
        call()
    else:
        lax.cond(unstable.unvmap_any(jnp.asarray(only_if(*values))), call, lambda: None)


def _as_type(array: Numbers, dtype: np.dtype) -> Numbers:
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return on_host(array).astype(dtype)


def guarded(value: PyTree, failed: Numbers, messages: list[str], index: object = 0) -> PyTree:
    """`value`, or at run time an error with one of the `messages`, if it has `failed`."""
    return tied_to(eqx.branched_error_if(jnp.ones((), np.int8), failed, index, messages), value)


def tied_to(one: Array, value: PyTree) -> PyTree:
    """`value`, times the `one` that a check returns.

    The compiler drops a check whose result is not used. As a factor, it is used by the derivatives
    of the value too, which may be all that is returned.
    """
    return jax.tree.map(lambda x: x * one.astype(x.dtype) if eqx.is_array(x) else x, value)


def require(
    value: PyTree, holds: Bool[ArrayLike, ""], demand: str, hint: str = "", shown: object = None
) -> Any:
    """Return `value` if `holds` everywhere; otherwise raise, at run time when traced.

    A traced check is dropped by the compiler unless the returned value is used.
    """
    if is_traced(holds):
        return guarded(value, ~jnp.all(holds), [f"{demand}. {hint}".strip()])
    if not np.all(holds):
        shown = stop_gradient(value if shown is None else shown)
        array = np.asarray("a traced value" if is_traced(shown) else shown)
        received = array.tolist()
        if array.size > _MOST_SHOWN and array.shape == np.shape(holds):
            index = np.argwhere(~np.asarray(holds))[0]
            received = f"{array[tuple(index)]} at index {', '.join(map(str, index))}"
        raise ValueError(f"{demand}; received {received}. {hint}".strip())
    return value


def unless_failed(
    value: object, failed: Bool[ArrayLike, ""], message: str, error: type[Exception] = SolverError
) -> PyTree:
    """`require`, for a condition that has no value of the user's to show."""
    if is_traced(failed := stop_gradient(failed)):
        return guarded(value, failed, [str(error(message))])
    if failed:
        raise error(message)
    return value


def within(name: str, value: object, low: float, high: float = math.inf, hint: str = "") -> Array:
    """`value` as a real array with every entry strictly between `low` and `high`."""
    array = numeric(name, value)
    allowed = f"finite and greater than {low:g}"
    if high < math.inf:
        allowed = f"in the open interval ({low:g}, {high:g})"
    known = on_host(stop_gradient(array))
    holds = (known > low) & (known < high)
    return on_device(require(array, holds, f"`{name}` must be {allowed}", hint, known))


def scalar(name: str, value: object, low: float, high: float = math.inf, hint: str = "") -> Array:
    """Like `within`, for one number."""
    if (shape := numeric(name, value).shape) != ():
        raise ValueError(
            f"`{name}` must be a single number; received shape {shape}. "
            "Use `jax.vmap` to sweep over values."
        )
    return within(name, value, low, high, hint)


def finite(name: str, array: Numbers, hint: str = "") -> Any:
    """`array`, provided that it holds no NaN and no infinity."""
    if is_traced(array):
        return require(array, jnp.isfinite(array), f"`{name}` must be finite", hint)
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise ValueError(
            f"`{name}` must be finite; received {len(bad)} NaN or infinite value(s), the first "
            f"at index {tuple(bad[0].tolist())}. {hint}".strip()
        )
    return array


def shaped(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """`array`, provided that it has `shape`; the error names the likely slip."""
    received = array.shape
    if received == shape:
        return array
    if len(shape) > 1 and sorted(received) == sorted(shape):
        hint = (
            "It looks transposed: array axis k is coordinate k, so pass its transpose or "
            'use `meshgrid(..., indexing="ij")`.'
        )
    elif tuple(n for n in received if n != 1) == shape:
        hint = "It looks like a column or row with a spare axis of length 1: pass `.squeeze()`."
    elif received == (math.prod(shape),):
        hint = f"It looks flattened: pass `.reshape{shape}`."
    elif received[1:] == shape:
        hint = "It looks like a batch: use `jax.vmap`, or pass one entry."
    else:
        hint = "Use `grid.sample` for a function, or `grid.resample` for data on other points."
    raise ValueError(f"`{name}` must have the grid's shape {shape}; received {received}. {hint}")
