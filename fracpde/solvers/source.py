"""Users' source terms, whether written with JAX, NumPy or `math`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, shaped
from .._functions import DIFFERENCE_STEP, TRACING_ERRORS
from ..operators.power import is_perturbed

Source = Callable[[Any, Any, Any], Any]


def checked_source(source: Source, u0: Array, args: Any) -> Source:
    """`source` in a form that JAX can trace, provided that its result suits `u0`."""
    if not callable(source):
        raise TypeError(
            f"`source` must be a function `source(t, u, args)`; received {type(source)}. "
            "For a fixed forcing f, pass `lambda t, u, args: f`."
        )

    def result_of(f: Source) -> Any:
        return eqx.filter_eval_shape(
            lambda t, u, a: jnp.asarray(f(t, u, a)), jnp.zeros(()), u0, args
        )

    try:
        result = result_of(source)
    except (TypeError, *TRACING_ERRORS):
        source = _HostSource(source)
        try:
            result = result_of(source) if is_traced(u0, args) else source.on_host(0.0, u0, args)
        except TypeError as error:
            raise TypeError(
                f"`source` must work as `source(t, u, args)`, with u of shape {u0.shape}; "
                f"calling it gave: {error}"
            ) from error
    if result.shape != ():
        shaped("source(t, u, args)", result, u0.shape)
    if result.dtype.kind == "c" and not jnp.iscomplexobj(u0):
        raise TypeError("`source` returns complex values but `u0` is real. Make `u0` complex too.")
    return source


class _HostSource(eqx.Module):
    """A source that JAX cannot trace. Python is called back, and derivatives are differenced."""

    function: Source = eqx.field(static=True)

    def on_host(self, t: Any, u: Any, args: Any) -> np.ndarray:
        args = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, args)
        return np.asarray(self.function(float(t), np.array(u), args))

    def __call__(self, t: Any, u: Array, args: Any) -> Array:
        arrays, rest = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def value(t: Any, y: Any, *leaves: Any) -> np.ndarray:
            result = self.on_host(t, y, eqx.combine(jax.tree.unflatten(structure, leaves), rest))
            return np.broadcast_to(result, u.shape).astype(u.dtype)

        def derivative(k: int, inputs: tuple[Array, ...]) -> Array:
            shape = jax.ShapeDtypeStruct((*u.shape, inputs[k].size), u.dtype)
            return jax.pure_callback(
                lambda *x: _difference(value, x, k), shape, *inputs, vmap_method="sequential"
            )

        @jax.custom_jvp
        def call(*inputs: Array) -> Array:
            shape = jax.ShapeDtypeStruct(u.shape, u.dtype)
            return jax.pure_callback(value, shape, *inputs, vmap_method="sequential")

        def call_jvp(inputs: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
            moved = [k for k, tangent in enumerate(tangents) if is_perturbed(tangent)]
            changes = (derivative(k, inputs) @ tangents[k].ravel() for k in moved)
            return call(*inputs), sum(changes, jnp.zeros_like(u))

        call.defjvp(call_jvp, symbolic_zeros=True)
        return call(jnp.asarray(t, float), u, *leaves)


def _difference(f: Callable[..., np.ndarray], inputs: tuple[Any, ...], k: int) -> np.ndarray:
    """The derivative of `f` in each entry of its k-th input, along a new last axis."""
    x = np.asarray(inputs[k])
    steps = DIFFERENCE_STEP * np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x)).ravel()
    # A step scaled to a tiny tail value would drown in the rounding of the result.
    steps = np.maximum(steps, 1e-3 * steps.max())

    def shifted(index: int, h: float) -> np.ndarray:
        y = x.copy()
        y.flat[index] += h
        return f(*inputs[:k], y, *inputs[k + 1 :])

    columns = [(shifted(i, h) - shifted(i, -h)) / (2 * h) for i, h in enumerate(steps.tolist())]
    return np.stack(columns, axis=-1)
