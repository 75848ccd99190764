"""Users' source terms, whether written with JAX, NumPy or `math`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import float_dtype, is_traced
from .._checks import shaped
from .._fields import field_keys, field_label
from .._functions import DIFFERENCE_STEP, TRACING_ERRORS, ignores
from .._labels import check_ascending
from .._tracing import Traced
from ..operators.power import is_perturbed

Source = Callable[[Any, Any, Any], Any]


def checked_source(source: Source, u0: Any, args: Any) -> Source:
    """`source` in a form that JAX can trace, provided that its result suits `u0`."""
    if not callable(source):
        raise TypeError(
            f"`source` must be a function `source(t, u, args)`; received {type(source)}. "
            "For a fixed forcing f, pass `lambda t, u, args: f`."
        )
    try:
        eqx.filter_eval_shape(_Conforming(source), _time(), u0, args)
    except _MisfitError:
        raise
    except (TypeError, *TRACING_ERRORS):
        source = _HostSource(source)
        try:
            if not is_traced(u0, args):
                source.on_host(0.0, u0, args)
        except _MisfitError:
            raise
        except TRACING_ERRORS as error:
            raise TypeError(
                "`source` is written with NumPy or `math`, so it cannot close over a value that "
                "jit, vmap or grad is tracing. Pass that in `args`, or use `jax.numpy`."
            ) from error
        except TypeError as error:
            shapes = jax.tree.map(jnp.shape, u0)
            raise TypeError(
                f"`source` must work as `source(t, u, args)`, with u of shape {shapes}; "
                f"calling it gave: {error}"
            ) from error
    return source


def trace_source(source: Source, u0: Any, args: Any, flexible: bool = False) -> "TracedSource":
    """What `source` computes now. If `flexible`, it can still be called on other arguments."""
    traced = Traced(_Conforming(source), _time(), u0, args)
    if isinstance(source, _HostSource):
        reads_time = is_traced(u0, args) or source.reads_time(u0, args)
    else:
        reads_time = traced.reads(0)
    return TracedSource(traced, _Conforming(source) if flexible else None, reads_time)


def rates_of(source: Source, t: Any, u: Any, args: Any) -> list[np.ndarray]:
    """The source on known values, for each field."""
    rates = _Conforming(source)(jnp.asarray(t, float), jax.tree.map(jnp.asarray, u), args)
    return [np.asarray(rate) for rate in jax.tree.leaves(rates)]


class TracedSource(eqx.Module):
    """A source as it was when the solve began."""

    traced: Traced
    original: Source | None
    reads_time: bool = eqx.field(static=True)

    def __call__(self, t: Any, u: Any, args: Any) -> Any:
        if self.original is not None and not self.traced.accepts(t, u, args):
            return self.original(t, u, args)
        return self.traced(t, u, args)


class _MisfitError(TypeError):
    """The source ran, but what it returned does not suit u."""


def _time() -> np.ndarray:
    return np.zeros((), float_dtype())


def _conformed(result: Any, u: Any, xp: Any) -> Any:
    """A source's result in the structure, the shapes and the types of `u`."""
    keys = field_keys(u)
    if keys != [None] and field_keys(result) != keys:
        found = type(result) if field_keys(result) == [None] else field_keys(result)
        raise _MisfitError(
            f"`source` must return a {type(u).__name__} with the same fields as u, {keys}; "
            f"received {found}. Give 0 for a field that has no source."
        )
    rates = []
    for key, field in zip(keys, jax.tree.leaves(u), strict=True):
        if (rate := result if key is None else result[key]) is None:
            raise _MisfitError("`source` returned None. Return the rate, or 0 where there is none.")
        rate = xp.asarray(check_ascending("source", rate))
        if rate.shape != ():
            shaped(field_label("source(t, u, args)", key), rate, field.shape)
        if rate.dtype.kind == "c" and field.dtype.kind != "c":
            name = field_label("u0", key)
            raise _MisfitError(
                f"`source` returns complex values but `{name}` is real. Make `{name}` complex too."
            )
        rates.append(xp.broadcast_to(rate, field.shape).astype(field.dtype))
    return jax.tree.unflatten(jax.tree.structure(u), rates)


class _Conforming(eqx.Module):
    source: Source

    def __call__(self, t: Array, u: Any, args: Any) -> Any:
        return _conformed(self.source(t, u, args), u, jnp)


class _HostSource(eqx.Module):
    """A source that JAX cannot trace. Python is called back, and derivatives are differenced."""

    function: Source = eqx.field(static=True)

    def on_host(self, t: Any, u: Any, args: Any) -> Any:
        u, args = _copied((u, args))
        return _conformed(self.function(float(t), u, args), u, np)

    def reads_time(self, u: Any, args: Any) -> bool:
        """Whether it does anything with t."""
        return not ignores(self.function, 1, *_copied((u, args)))

    def __call__(self, t: Any, u: Any, args: Any) -> Any:
        arrays, rest = eqx.partition((jnp.asarray(t, float), u, args), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        fields = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(u)]

        def value(*leaves: Any) -> list[np.ndarray]:
            inputs = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return jax.tree.leaves(self.on_host(*inputs))

        def derivatives(k: int, inputs: tuple[Array, ...]) -> list[Array]:
            def on_host(*x: Any) -> list[np.ndarray]:
                found = _difference(value, x, k)
                return [d.astype(field.dtype) for d, field in zip(found, fields, strict=True)]

            shapes = [x.update(shape=(*x.shape, inputs[k].size)) for x in fields]
            return jax.pure_callback(on_host, shapes, *inputs, vmap_method="sequential")

        @jax.custom_jvp
        def call(*inputs: Array) -> list[Array]:
            return jax.pure_callback(value, fields, *inputs, vmap_method="sequential")

        def call_jvp(inputs: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
            changes = [jnp.zeros(x.shape, x.dtype) for x in fields]
            for k, tangent in enumerate(tangents):
                if is_perturbed(tangent):
                    found = zip(changes, derivatives(k, inputs), strict=True)
                    changes = [change + d @ tangent.ravel() for change, d in found]
            return call(*inputs), changes

        call.defjvp(call_jvp, symbolic_zeros=True)
        return jax.tree.unflatten(jax.tree.structure(u), call(*leaves))


def _copied(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.array(x) if eqx.is_array(x) else x, tree)


def _difference(f: Callable[..., list], inputs: tuple[Any, ...], k: int) -> list[np.ndarray]:
    """The derivative of each result of `f` in each entry of its k-th input, along a last axis."""
    x = np.asarray(inputs[k])
    steps = DIFFERENCE_STEP * np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x)).ravel()
    # A step scaled to a tiny tail value would drown in the rounding of the result.
    steps = np.maximum(steps, 1e-3 * steps.max())

    def shifted(index: int, h: float) -> list[np.ndarray]:
        y = x.copy()
        y.flat[index] += h
        return f(*inputs[:k], y, *inputs[k + 1 :])

    columns = [
        [(a - b) / (2 * h) for a, b in zip(shifted(i, h), shifted(i, -h), strict=True)]
        for i, h in enumerate(steps.tolist())
    ]
    return [np.stack(field, axis=-1) for field in zip(*columns, strict=True)]
