"""Computing on the host whatever is known, so that a first call compiles little.

Each eager `jax.numpy` operation on a new shape is a compilation of its own. Set-up code therefore
takes its array module from `namespace`, and the few heavy functions are compiled by `compiled`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: An array that is on the host when it is known, and JAX's when it is traced.
Numbers = Any

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's older code generator compiles in two thirds of the time, and its code is as fast.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether this code is being traced for compilation, whatever its inputs are."""
    return is_traced(jax.device_put(np.False_))


def float_dtype() -> np.dtype:
    """float64, unless the user has left JAX in single precision."""
    return jnp.result_type(float)


def namespace(*trees: Any) -> Any:
    """`numpy` if all values are known, and otherwise `jax.numpy`."""
    return jnp if is_traced(trees) else np


def on_host(tree: Any) -> Any:
    """`tree` with its known arrays as NumPy's, so that work on them is not staged or compiled."""
    return jax.tree.map(lambda x: np.asarray(x) if _is_plain_array(x) else x, tree)


def on_device(array: Any) -> Array:
    """`array` as JAX's. Host data is copied, since its owner may go on to change it."""
    return array if isinstance(array, Array) else jax.device_put(np.array(array))


def frozen(tree: Any) -> Any:
    """`tree` with no derivatives. Under `grad` alone, that leaves its known values."""
    return jax.tree.map(lambda x: on_device(jax.lax.stop_gradient(x)) if is_traced(x) else x, tree)


def compiled(function: Function) -> Function:
    """`equinox.filter_jit`, with the options for a short compilation where JAX allows them."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Any:
        jit: Any = eqx.filter_jit  # it passes options on to JAX, though its signature omits them
        return jit(function, compiler_options=_compiler_options())

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (nested if is_traced(args) or is_staging() else outermost())(*args)

    return cast(Function, call)


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: None, compiler_options=_QUICK_COMPILATION).lower().compile()
    except jax.errors.JaxRuntimeError:  # this release of XLA has no such option
        return None
    return _QUICK_COMPILATION


def _is_plain_array(x: Any) -> bool:
    if not isinstance(x, Array) or isinstance(x, jax.core.Tracer):
        return False
    return not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
