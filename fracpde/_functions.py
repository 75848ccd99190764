"""Calling users' functions, whether written with JAX, NumPy or `math`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import float_dtype, is_staging, is_traced, namespace, on_device, on_host
from ._checks import numeric, shaped
from ._doubts import warn
from ._labels import check_ascending

#: What JAX raises when NumPy, `math` or an `if` meets a traced array.
TRACING_ERRORS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)

#: Balances truncation against rounding in a central difference.
DIFFERENCE_STEP = 1e-6

_POINTS_TRIED = 48  # at a time
_MOST_TRIED = 1000
_SECONDS_FOR_TRIES = 0.02


def evaluate(name: str, f: Callable[..., Any], *coords: Array) -> Array:
    """`f` at each point of coordinate arrays of one shape, as an array of that shape."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function of the coordinates; received {f!r}.")
    values = evaluate_plainly(name, f, *coords)
    if values.ndim and not (is_traced(coords, values) or is_staging() or is_elementwise(f, coords)):
        values = _confirmed(name, f, on_host(values), on_host(coords))
    return on_device(values)


def is_elementwise(f: Callable[..., Any], coords: Any) -> bool:
    """Whether `f` is written with JAX and reduces over nothing. It compiles nothing to find out."""
    like = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in coords]
    try:
        program = jax.make_jaxpr(lambda *x: f(*x))(*like).jaxpr
    except Exception:  # NumPy, `math` or an `if`, and whatever they make of a tracer
        return False
    return not _reduces(program)


def _reduces(program: Any) -> bool:
    own = any(step.primitive.name.startswith(("reduce_", "dot_")) for step in program.eqns)
    return own or any(map(_reduces, jax.extend.core.subjaxprs(program)))


def evaluate_plainly(name: str, f: Callable[..., Any], *coords: Any) -> Any:
    """`evaluate`, taking on trust a result of the right shape."""
    shape = coords[0].shape
    if isinstance(f, np.vectorize) and f.otypes is None and f.signature is None:
        f = f.pyfunc  # it would take the type of all results from the first
    try:
        with np.errstate(over="ignore", under="ignore"):
            values = f(*coords)
        if np.ndim(values) == 0 and shape and not ignores(f, len(coords)):
            # It has reduced over its arguments, as a norm of [x, y] does.
            if not isinstance(values, Array):
                raise TypeError
            values = jnp.vectorize(f)(*coords)
    except (TypeError, ValueError, IndexError, *TRACING_ERRORS):
        if is_traced(coords):
            return _evaluate_traced_on_host(name, f, coords)
        values = _evaluate_on_host(name, f, *coords)
    values = numeric(name, check_ascending(name, values), allow_complex=True)
    if values.ndim == 0:
        values = namespace(values).broadcast_to(on_host(values), shape)
    return shaped(name, values, shape)


class Untouchable:
    """An argument with which nothing can be done, to see whether a function uses it."""

    def __eq__(self, other: object) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError


def ignores(f: Callable[..., Any], count: int, *rest: Any) -> bool:
    """Whether `f` does nothing with its first `count` arguments."""
    try:
        f(*[Untouchable()] * count, *rest)
    except Exception:  # whatever it tried, it tried with one of them
        return False
    return True


def _confirmed(name: str, f: Callable[..., Any], values: np.ndarray, coords: Any) -> np.ndarray:
    """`values`, provided that `f` gives the same for some points one at a time."""
    flat, size = [np.ravel(x) for x in coords], np.abs(np.nan_to_num(values)).max()
    middle = np.ravel_multi_index([n // 2 for n in values.shape], values.shape)
    order = np.r_[middle, np.random.default_rng(0).permutation(values.size)]
    # Whole numbers may be all that is left of a small bump, so they get a longer search.
    patience = 20 if np.all(values.real == np.round(values.real)) else 1
    deadline = time.monotonic() + patience * _SECONDS_FOR_TRIES

    def agree(a: Any, b: Any) -> np.ndarray:
        return np.isclose(a, b, 1e-5, 1e-9 * size) | np.isnan(a)

    try:
        with np.errstate(all="ignore"):
            for start in range(0, min(len(order), patience * _MOST_TRIED), _POINTS_TRIED):
                tried = order[start : start + _POINTS_TRIED]
                alone = _point_by_point(name, f, [x[tried] for x in flat])
                if not (same := agree(alone, values.flat[tried])).all():
                    break
                if time.monotonic() > deadline:
                    return values
            if same.all() or agree(alone, alone[np.isfinite(alone).argmax()]).all():
                return values  # one that is scaled by its own maximum or sum is constant alone
            tried, alone = np.tile(tried[~same], 2), np.tile(alone[~same], 2)
            together = np.asarray(f(*(x[tried] for x in flat)))
            if not agree(alone, _point_by_point(name, f, [x[tried] for x in flat])).all():
                return values  # it is random
    except Exception:  # it works only on whole arrays
        return values
    if agree(alone, together).all():
        # Its first result was an integer, and `np.vectorize` has cut the others down to match.
        return numeric(name, _point_by_point(name, f, coords), allow_complex=True)
    warn(
        f"`{name}` gives other values on whole arrays than on single points, so it mixes the "
        "nodes. If it takes a norm, a sum or a maximum over its coordinates, pass `axis=0`."
    )
    return values


def _evaluate_on_host(name: str, f: Callable[..., Any], *coords: Any) -> np.ndarray:
    arrays = [np.array(x) for x in coords]
    with np.errstate(over="ignore", under="ignore"):
        try:
            values = np.asarray(check_ascending(name, f(*arrays)))
            if values.ndim or ignores(f, len(arrays)):
                return values
        except (TypeError, ValueError, IndexError):
            pass
        return _point_by_point(name, f, arrays)


def _point_by_point(name: str, f: Callable[..., Any], arrays: Any) -> np.ndarray:
    try:
        values = [f(*point) for point in zip(*(x.ravel().tolist() for x in arrays), strict=True)]
    except OverflowError as error:
        raise ValueError(
            f"`{name}` overflowed on coordinates that reach {np.abs(arrays).max():.3g}. "
            "Write it with NumPy or jax.numpy, which overflow to inf, instead of `math`."
        ) from error
    except TypeError as error:
        raise TypeError(
            f"`{name}` must take {len(arrays)} coordinate(s), one argument each, and return "
            f"a number; calling it gave: {error}"
        ) from error
    return np.reshape(values, arrays[0].shape)


def _evaluate_traced_on_host(name: str, f: Callable[..., Any], coords: tuple[Any, ...]) -> Array:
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
