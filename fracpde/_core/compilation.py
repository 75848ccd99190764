"""Compiling the package's heavy functions, in a way that can be interrupted and that forgets.

JAX keeps a compiled program for as long as its function lives. Each program holds memory and
memory maps, and XLA aborts the process when Linux runs out of those. So every combination of
structure and shapes gets a function of its own here, and the least recently used are dropped.
"""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import cachetools
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .arrays import is_staging, is_traced, on_device, on_host
from .background import interruptibly, stop_if_abandoned
from .leaves import leaves_at, with_leaves
from .progress import report
from .settings import own_settings
from .unstable import Tracer, inner_jaxprs

Function = TypeVar("Function", bound=Callable[..., Any])

#: The programs that are kept hold about so many operations in all. The loop of a solve on the line
#: has about 700, and takes 9 MB. That of a gradient has ten times as many, and a transform only a
#: few, so no bound on the number of programs would suit them all.
MAX_OPERATIONS = 40_000
#: So many are kept whatever their size, so that no single call compiles anything twice.
MIN_PROGRAMS = 12

#: XLA's older code generator takes two thirds of the time, and the pass that is left out makes
#: several kernels of each reduction. Wide vectors, where the processor has them, speed up the sum
#: over pairs.
_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A pytree less its arrays: its structure, and its other leaves with their positions."""

    structure: PyTreeDef
    others: tuple[tuple[int, type, Any], ...]

    def filled(self, arrays: PyTree) -> PyTree:
        leaves = list(arrays)
        for position, _, leaf in self.others:
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.structure, leaves)


def taken_apart(tree: PyTree) -> tuple[list[Any], _Skeleton]:
    """The arrays of a pytree, and all else as one static object that can be `filled` again."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAY_TYPES):
            arrays.append(leaf)
        else:
            others.append((position, type(leaf), leaf))  # the type tells 1 from 1.0 and True
    return arrays, _Skeleton(structure, tuple(others))


@dataclasses.dataclass(frozen=True)
class _Program:
    run: Callable[..., tuple[list[Any], _Skeleton]]
    operations: int


_PROGRAMS: cachetools.LRUCache[Hashable, _Program] = cachetools.LRUCache(
    MAX_OPERATIONS, getsizeof=lambda x: min(x.operations, MAX_OPERATIONS // MIN_PROGRAMS)
)
_LOCK = threading.Lock()
_RUNS_AT_ONCE = contextvars.ContextVar("runs_at_once", default=False)


def compiled(function: Function) -> Function:
    """`function` under `jit`. Arrays among its arguments are traced, and all else is static."""

    @functools.wraps(function)
    @own_settings()
    def call(*arguments: PyTree) -> PyTree:
        arrays, skeleton = taken_apart(arguments)
        is_nested, is_transformed = is_staging(), any(isinstance(x, Tracer) for x in arrays)
        is_outermost = not (is_nested or is_transformed)
        runs_at_once = is_outermost or (_RUNS_AT_ONCE.get() and not is_nested)
        shapes = tuple((x.shape, x.dtype) for x in arrays)
        key = function, skeleton, is_outermost, runs_at_once, shapes, jax.enable_x64.value
        with _LOCK:
            program = _PROGRAMS.get(key)
        if program is None:
            program = _prepare(function, skeleton, arrays, is_outermost, runs_at_once)
            with _LOCK:
                _PROGRAMS[key] = program
        stop_if_abandoned()
        try:
            results, result_skeleton = program.run(*arrays)
            if is_outermost and results:
                # Unlike a conversion to NumPy, this wait notices Ctrl-C.
                results[0].block_until_ready()
        except jax.errors.JaxRuntimeError as error:
            if "\nKeyboardInterrupt" in str(error):  # it came during a callback to Python
                raise KeyboardInterrupt from None
            raise
        return result_skeleton.filled(results)

    return cast(Function, call)


def in_turn_under_vmap(function: Function) -> Function:
    """`function`, which `vmap` runs for one entry after another. It must not be differentiated."""

    def call(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        traced = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
        known = with_leaves(arguments, traced, [0] * len(traced))

        @jax.custom_batching.sequential_vmap
        def on_traced(values: list[Any]) -> tuple[list[Any], _Skeleton]:
            return taken_apart(function(*with_leaves(known, traced, values)))

        results, skeleton = on_traced(leaves_at(arguments, traced))
        return skeleton.filled(results)

    return cast(Function, call)


def on_host_if_known(function: Function) -> Function:
    """`function` on NumPy's arrays if its arguments are known, and otherwise `compiled`.

    It must take its array module from `namespace`. This is for many operations on few numbers,
    which take far longer to compile than to do.
    """
    otherwise = compiled(function)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if is_traced(arguments) or is_staging():
            return otherwise(*arguments)
        known = on_host(arguments)
        pairs = zip(jax.tree.leaves(known), jax.tree.leaves(arguments), strict=True)
        originals = {id(view): original for view, original in pairs}

        def restored(x: object) -> object:
            if id(x) in originals or not isinstance(x, np.ndarray | np.generic):
                return originals.get(id(x), x)
            return on_device(np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)))

        with np.errstate(all="ignore"):  # as in JAX, a value that is not selected may overflow
            return jax.tree.map(restored, function(*known))

    return cast(Function, call)


@contextlib.contextmanager
def in_forward_mode() -> Iterator[None]:
    """A context in which only `jax.jvp` traces, on known values, so that programs run at once."""
    token = _RUNS_AT_ONCE.set(True)
    try:
        yield
    finally:
        _RUNS_AT_ONCE.reset(token)


def _prepare(
    function: Callable[..., Any],
    skeleton: _Skeleton,
    arrays: list[Any],
    is_outermost: bool,
    runs_at_once: bool,
) -> _Program:
    def on_arrays(*arrays: PyTree) -> tuple[list[Any], _Skeleton]:
        return taken_apart(function(*skeleton.filled(arrays)))

    on_arrays.__name__ = on_arrays.__qualname__ = function.__name__
    # JAX allows options only for a program that will not become part of another.
    run = jax.jit(on_arrays, compiler_options=_compiler_options() if runs_at_once else None)
    traced = run.trace(*arrays)
    if is_outermost:  # the call then finds it in JAX's cache
        interruptibly(traced.lower().compile, waiting=lambda: report("compiling"))
    return _Program(run, _count_operations(traced.jaxpr))


def _count_operations(jaxpr: Jaxpr) -> int:
    inner = (y for step in jaxpr.eqns for x in step.params.values() for y in inner_jaxprs(x))
    return len(jaxpr.eqns) + sum(map(_count_operations, inner))


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this release of XLA knows."""
    options = dict(_OPTIONS)
    while True:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            return options
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]
