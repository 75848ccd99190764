"""Calling users' functions, whether written with JAX, NumPy or `math`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import float_dtype, is_traced, namespace, on_device, on_host
from ._checks import numeric, shaped

#: What JAX raises when NumPy, `math` or an `if` meets a traced array.
TRACING_ERRORS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)

#: Balances truncation against rounding in a central difference.
DIFFERENCE_STEP = 1e-6


def evaluate(name: str, f: Callable[..., Any], *coords: Array) -> Array:
    """`f(*coords)` for coordinate arrays of one shape, as an array of that shape."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function of the coordinates; received {f!r}.")
    shape = coords[0].shape
    try:
        with np.errstate(over="ignore", under="ignore"):
            values = f(*coords)
    except (TypeError, ValueError, *TRACING_ERRORS):
        if is_traced(coords):
            return _evaluate_traced_on_host(name, f, coords)
        values = _evaluate_on_host(name, f, *coords)
    values = numeric(name, values, allow_complex=True)
    if values.ndim == 0:
        values = namespace(values).broadcast_to(on_host(values), shape)
    return on_device(shaped(name, values, shape))


def _evaluate_on_host(name: str, f: Callable[..., Any], *coords: Any) -> np.ndarray:
    arrays = [np.array(x) for x in coords]
    with np.errstate(over="ignore", under="ignore"):
        try:
            return np.asarray(f(*arrays))
        except (TypeError, ValueError):
            pass
        try:
            values = [
                f(*point) for point in zip(*(x.ravel().tolist() for x in arrays), strict=True)
            ]
        except OverflowError as error:
            raise ValueError(
                f"`{name}` overflowed on coordinates that reach {np.abs(arrays).max():.3g}. "
                "Write it with NumPy or jax.numpy, which overflow to inf, instead of `math`."
            ) from error
        except TypeError as error:
            raise TypeError(
                f"`{name}` must take {len(coords)} coordinate(s), one argument each, and return "
                f"a number; calling it gave: {error}"
            ) from error
    return np.reshape(values, arrays[0].shape)


def _evaluate_traced_on_host(name: str, f: Callable[..., Any], coords: tuple[Array, ...]) -> Array:
    """Call back to Python for values, and take derivatives by central differences."""
    result = jax.ShapeDtypeStruct(coords[0].shape, float_dtype())

    def host(*points: Any) -> np.ndarray:
        return np.broadcast_to(numeric(name, _evaluate_on_host(name, f, *points)), result.shape)

    @jax.custom_jvp
    def call(*points: Array) -> Array:
        return jax.pure_callback(host, result, *points, vmap_method="sequential")

    @call.defjvp
    def call_jvp(points: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        change = jnp.zeros(result.shape)
        for k, (x, tangent) in enumerate(zip(points, tangents, strict=True)):
            step = DIFFERENCE_STEP * jnp.where(x == 0, 1.0, jnp.abs(x))
            above, below = (call(*points[:k], x + h, *points[k + 1 :]) for h in (step, -step))
            change += (above - below) / (2 * step) * tangent
        return call(*points), change

    return call(*coords)
