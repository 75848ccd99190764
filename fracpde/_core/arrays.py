"""Computing on the host whatever is known, so that a first call compiles little.

Each eager `jax.numpy` operation on a new shape is a compilation of its own. Set-up code therefore
takes its array module from `namespace`, and the few heavy functions are compiled as a whole.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .types import Number, Numbers
from .unstable import Tracer, is_at_top_level

_IMAGINARY_SHARE = 0.7  # any would do, but saved fingerprints hold this one


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(x, Tracer) for x in jax.tree.leaves(trees))


def arrays_in(*trees: PyTree) -> list[Any]:
    """The leaves that are arrays, in their order."""
    return [x for x in jax.tree.leaves(trees) if eqx.is_array(x)]


def is_staging() -> bool:
    """Whether this code is being traced for compilation, whatever its inputs are."""
    return not is_at_top_level() and is_traced(jax.device_put(np.False_))


def float_dtype() -> np.dtype:
    """float64, unless the user has left JAX in single precision."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def namespace(*trees: PyTree) -> ModuleType:
    """`numpy` if all values are known, and otherwise `jax.numpy`."""
    return jnp if is_traced(trees) else np


def on_host(tree: PyTree) -> Any:
    """`tree` with its known arrays as NumPy's, so that work on them is not staged or compiled."""
    return jax.tree.map(lambda x: np.asarray(x) if _is_plain_array(x) else x, tree)


def on_device(array: ArrayLike) -> Array:
    """`array` as JAX's. Host data is copied, since its owner may go on to change it."""
    return array if isinstance(array, Array) else jax.device_put(np.array(array))


def stop_gradient(tree: PyTree) -> Any:
    """`tree` with no derivatives. Under `grad` alone, that leaves its known values."""
    return jax.tree.map(lambda x: on_device(jax.lax.stop_gradient(x)) if is_traced(x) else x, tree)


def is_perturbed(tangent: object) -> bool:
    """Whether a tangent of a `custom_jvp` is more than a symbolic zero."""
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def as_numbers(value: object) -> np.ndarray:
    """A known array, or the data of a random key, on the host."""
    if isinstance(value, Array) and not _is_plain_array(value):
        value = jax.random.key_data(value)
    return np.asarray(value)


def _is_plain_array(x: object) -> bool:
    """Whether it is a known array of JAX's, and no random key, whose dtype is not NumPy's."""
    return isinstance(x, Array) and not isinstance(x, Tracer) and isinstance(x.dtype, np.dtype)


def magnitude(u: Numbers) -> Numbers:
    """|u|, on the host if `u` is there. A type checker cannot follow `abs` through `Numbers`."""
    return u.__abs__()


def max_norm(u: Numbers) -> Numbers:
    """The largest absolute value, on the host if `u` is there."""
    return magnitude(u).max()


def replaced_at(array: Numbers, index: Numbers, values: Number) -> Numbers:
    """A copy of `array` with other `values` at an `index` along its first axis."""
    if is_traced(array, index, values):
        return jnp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def combined_at(how: str, array: Numbers, index: Numbers, values: Numbers) -> Numbers:
    """The same with the "add" or the "min" of what is there and all `values` at each index."""
    if is_traced(array, index, values):
        return getattr(jnp.asarray(array, values.dtype).at[index], how)(values)
    array = np.array(array, values.dtype)
    {"add": np.add, "min": np.minimum}[how].at(array, index, values)
    return array


def in_batches(f: Callable[[Any], Any], rows: PyTree, size: int, *others: PyTree) -> PyTree:
    """`f` on `size` of the `rows` at a time, to bound its memory. `others` are what else it uses.

    Both `rows` and the result are pytrees of arrays with the same first axis.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return f(rows)
    if not (is_traced(rows, others) or is_staging()):
        parts = (jax.tree.map(lambda x, k=k: x[k : k + size], rows) for k in range(0, count, size))
        return jax.tree.map(lambda *x: np.concatenate(x), *map(f, parts))
    batches = -(-count // size)
    filling = -count % batches

    def cut(x: Array) -> Array:
        whole = jnp.concatenate([x, jnp.repeat(x[-1:], filling, axis=0)])
        return whole.reshape(batches, -1, *x.shape[1:])

    found = jax.lax.map(jax.checkpoint(f), jax.tree.map(cut, rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def as_signal(x: Numbers) -> Numbers:
    """Real numbers that change whenever complex ones do, but for a coincidence."""
    return x.real + _IMAGINARY_SHARE * x.imag


def selected(condition: Numbers, chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where`, for each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
