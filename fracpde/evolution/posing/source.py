"""Users' source terms, whether written with JAX, NumPy or `math`."""

import dataclasses
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import arrays_in, float_dtype, is_traced, on_device, stop_gradient
from ..._core.checks import shaped
from ..._core.functions.on_host import OnHost, ignores
from ..._core.functions.traced import TRACING_ERRORS, Traced
from ..._core.labels import check_ascending
from ..._core.module import Module
from ..._core.printing import shown
from ..._core.systems import field_keys, field_label
from ..._core.types import Args, Fields, Number, Numbers

Source = Callable[[Any, Fields, Args], Fields]

#: Probes of a source are built from this. Sources tend to vanish at round values, and no symmetry
#: of a grid repeats in the fractional parts of its multiples.
GOLDEN_RATIO = 0.6180339887498949


def checked_source(source: Source, u0: Fields, args: Args) -> Source:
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
        on_numpy = _OnNumpy(source)
        try:
            _try_out(on_numpy, u0, args)
        except _MisfitError:
            raise
        except TRACING_ERRORS as error:
            raise TypeError(
                "`source` is written with NumPy or `math`, so it cannot close over a value that "
                "jit, vmap, grad or `branch` is tracing. Pass that in `args`, or use `jax.numpy`."
            ) from error
        except TypeError as error:
            shapes = jax.tree.map(jnp.shape, u0)
            raise TypeError(
                f"`source` must work as `source(t, u, args)`, with u of shape {shapes}; "
                f"calling it gave: {error}"
            ) from error
        return _HostSource(on_numpy)
    return source


def _try_out(source: Source, u0: Fields, args: Args) -> None:
    """On stand-ins for traced values, only a traced value in its closure is the source's fault."""
    try:
        source(0.0, *_on_host_or_ones((u0, args)))
    except Exception as error:
        if isinstance(error, TRACING_ERRORS) or not is_traced(u0, args):
            raise


def read_source(source: Source, u0: Fields, args: Args) -> "SourceTerm":
    """What `source` computes now, on a state like `u0` and arguments like `args`."""
    if isinstance(source, _HostSource):
        uses_time = not ignores(source.on_numpy.function, 1, *_on_host_or_ones((u0, args)))
        # On the true values it may take another branch than on stand-ins.
        was_guessed = is_traced(stop_gradient((u0, args)))
        return SourceTerm(
            source.called_back(u0, args),
            reads_time=uses_time,
            may_read_time=uses_time or was_guessed,
            reads_state=True,
            may_be_nodal=True,
        )
    traced = Traced(_Conforming(source), _time(), u0, args)
    fields = jax.tree.leaves(u0)
    used = [x for k, x in enumerate(arrays_in(args), 1 + len(fields)) if traced.reads(k)]
    sizes = [x.size for x in used + traced.used_arrays()]
    return SourceTerm(
        traced,
        reads_time=traced.reads(0),
        may_read_time=traced.reads(0),
        reads_state=any(traced.reads(1 + k) for k in range(len(fields))),
        may_be_nodal=traced.calls_back or max(sizes, default=0) >= min(fields[0].shape),
    )


def rates_of(source: Source, t: float, u: Fields, args: Args) -> list[np.ndarray]:
    """The source on known values, for each field."""
    if isinstance(source, _HostSource):
        return jax.tree.leaves(source.on_numpy(t, *_on_host_or_ones((u, args))))
    rates = _Conforming(source)(on_device(_time() + t), jax.tree.map(on_device, u), args)
    return [np.asarray(rate) for rate in jax.tree.leaves(rates)]


class SourceTerm(Module):
    """A source as it was when the solve began. Of its `args` it needs only the arrays."""

    function: Traced | OnHost
    #: Whether it was seen to use t, and whether it may, and so must be scanned along t.
    reads_time: bool = eqx.field(static=True)
    may_read_time: bool = eqx.field(static=True)
    reads_state: bool = eqx.field(static=True)
    #: Whether it may hold values at the nodes. If not, it is as smooth as u is.
    may_be_nodal: bool = eqx.field(static=True)

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        return self.function(t, u, args)

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python as it runs."""
        return not isinstance(self.function, Traced) or self.function.calls_back

    def parameters(self) -> list[Any]:
        """The arrays that it closes over."""
        return self.function.used_arrays() if isinstance(self.function, Traced) else []

    def map_parameters(self, f: Callable[[Any], Any]) -> "SourceTerm":
        """The same with `f(x)` in place of each array that it closes over."""
        if not isinstance(self.function, Traced):
            return self
        return dataclasses.replace(self, function=self.function.map_parameters(f))


class OpenSourceTerm(Module):
    """A `SourceTerm` for a bare `diffeqsolve`, which may be given other states and `args`."""

    term: SourceTerm
    original: Source
    signature: Hashable = eqx.field(static=True)

    def __init__(self, source: Source, u0: Fields, args: Args):
        self.term, self.original = read_source(source, u0, args), _Conforming(source)
        self.signature = _signature(_time(), u0, args)

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        is_like = _signature(t, u, args) == self.signature
        return (self.term if is_like else self.original)(t, u, args)


def _signature(*trees: PyTree) -> Hashable:
    """The structure of `trees`, with a shape and a type in place of each array."""
    leaves, structure = jax.tree.flatten(trees)
    return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


class _MisfitError(TypeError):
    """The source ran, but what it returned does not suit u."""


def _time() -> np.ndarray:
    return np.zeros((), float_dtype())


def _conformed(result: Any, u: Fields, xp: ModuleType) -> PyTree:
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


class _Conforming(Module):
    source: Source

    def __call__(self, t: Numbers, u: Fields, args: Args) -> PyTree:
        return _conformed(self.source(t, u, args), u, jnp)


@dataclasses.dataclass(frozen=True)
class _OnNumpy:
    function: Source = dataclasses.field(hash=False)

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        return _conformed(self.function(float(t), u, args), u, np)


class _HostSource(Module):
    """A source that JAX cannot trace, in a form that it can."""

    on_numpy: _OnNumpy = eqx.field(static=True)

    def __repr__(self) -> str:
        return shown(self.on_numpy.function)

    def called_back(self, u: Fields, args: Args) -> OnHost:
        return OnHost(self.on_numpy, (_time(), u, args), u, is_pointwise=False)

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        return self.called_back(u, args)(jnp.asarray(t, float), u, args)


def _on_host_or_ones(tree: PyTree) -> PyTree:
    """A copy of each array for a function of NumPy's. Ones stand in for any that is not known."""

    def copied(x: Numbers) -> object:
        return np.ones(x.shape, x.dtype) if is_traced(x) else np.array(x) if eqx.is_array(x) else x

    return jax.tree.map(copied, stop_gradient(tree))
