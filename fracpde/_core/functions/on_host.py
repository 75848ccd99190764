"""A function that JAX cannot trace: Python is called back, and derivatives are differenced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..arrays import arrays_in, is_perturbed
from ..module import Module
from ..rules import differentiated_by
from ..settings import pure_callback
from ..types import Args, Number
from .callbacks import Callback

#: By the bytes of a real number: it balances truncation against rounding in a central difference.
_DIFFERENCE_STEPS = {8: 1e-6, 4: 5e-3}
_SHORTEST_STEP = 1e-3  # of a difference quotient, as a share of the longest


class _Untouchable:
    """An argument with which nothing can be done, to see whether a function uses it."""

    def __eq__(self, other: object) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError


def ignores(f: Callable[..., Any], count: int, *rest: object) -> bool:
    """Whether `f` does nothing with its first `count` arguments."""
    try:
        f(*[_Untouchable()] * count, *rest)
    except Exception:  # whatever it tried, it tried with one of them
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _OnArrays:
    """A function of pytrees, as one from the arrays in its arguments to a list of arrays."""

    function: Callable[..., Any] = dataclasses.field(hash=False)
    structure: PyTreeDef
    others: tuple[Any, ...] = dataclasses.field(
        hash=False
    )  # the leaves, with `None` for each array

    def __call__(self, *arrays: PyTree) -> list[np.ndarray]:
        copies = map(np.array, arrays)  # the function may write to them
        leaves = [next(copies) if x is None else x for x in self.others]
        return jax.tree.leaves(self.function(*jax.tree.unflatten(self.structure, leaves)))


class OnHost(Module):
    """`function`, which takes arguments like `args` as NumPy's and returns a pytree like `result`.

    Like a `Traced` function, it reads only the arrays of the arguments that it is then called
    with. If it `is_pointwise`, each value depends on the same entry of each argument alone, which
    makes a derivative cost two calls and not two for each entry.
    """

    callback: Callback
    result_types: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    result_structure: PyTreeDef = eqx.field(static=True)
    is_pointwise: bool = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., Any], args: tuple, result: object, is_pointwise: bool
    ):
        leaves, structure = jax.tree.flatten(args)
        others = tuple(None if eqx.is_array(x) else x for x in leaves)
        self.callback = Callback.of(_OnArrays(function, structure, others))
        results, self.result_structure = jax.tree.flatten(result)
        self.result_types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results)
        self.is_pointwise = is_pointwise

    def __call__(self, *args: Args) -> PyTree:
        receiver, types = self.callback.receiver, list(self.result_types)

        def called(key: Array, *inputs: Array) -> list[Array]:
            return pure_callback(receiver, types, key, *inputs)

        def change_along(k: int, direction: complex, step: Array, inputs: tuple) -> list[Array]:
            """What the results gain if input k moves by the real `step` times `direction`."""
            difference = _Difference(receiver, k, direction, self.is_pointwise)
            columns = () if self.is_pointwise else (step.size,)
            shapes = [jax.ShapeDtypeStruct((*x.shape, *columns), x.dtype) for x in types]
            slopes = pure_callback(difference, shapes, *inputs)
            return [x * step if self.is_pointwise else x @ step.ravel() for x in slopes]

        def call_jvp(inputs: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
            changes = [jnp.zeros(x.shape, x.dtype) for x in types]
            for k, tangent in enumerate(tangents):
                if not (is_perturbed(tangent) and eqx.is_inexact_array(inputs[k])):
                    continue
                # A function of complex values need not be holomorphic, as |u|²u is not. So the real
                # and the imaginary part each have their own derivative.
                parts: dict[complex, Array] = {1: tangent}
                if jnp.iscomplexobj(tangent):
                    parts = {1: tangent.real, 1j: tangent.imag}
                for direction, step in parts.items():
                    gains = change_along(k, direction, step, inputs)
                    changes = [a + b for a, b in zip(changes, gains, strict=True)]
            return call(*inputs), changes

        call = differentiated_by(call_jvp)(called)
        arrays = arrays_in(args)
        return jax.tree.unflatten(self.result_structure, call(self.callback.key, *arrays))


@dataclasses.dataclass(frozen=True)
class _Difference:
    """Central differences of `f` in its input k: at once, or in each entry along a last axis."""

    f: Callable[..., list[np.ndarray]]
    k: int
    direction: complex
    at_once: bool

    def __call__(self, *inputs: PyTree) -> list[np.ndarray]:
        x = np.asarray(inputs[self.k])
        sizes = np.where(x == 0, 1.0 if self.at_once else np.abs(x).max() or 1.0, np.abs(x))

        def quotients(shift: np.ndarray, step: Number) -> list[np.ndarray]:
            above, below = (
                self.f(*inputs[: self.k], moved.astype(x.dtype), *inputs[self.k + 1 :])
                for moved in (x + self.direction * shift, x - self.direction * shift)
            )
            pairs = zip(above, below, strict=True)
            return [((a - b) / (2 * step)).astype(a.dtype) for a, b in pairs]

        steps = _DIFFERENCE_STEPS[sizes.dtype.itemsize] * sizes
        if self.at_once:
            return quotients(steps, steps)
        # A step scaled to a tiny tail value would drown in the rounding of the result.
        steps = np.maximum(steps, _SHORTEST_STEP * steps.max())
        entries = np.arange(x.size).reshape(x.shape)
        columns = [quotients(step * (entries == i), step) for i, step in enumerate(steps.flat)]
        return [np.stack(result, axis=-1) for result in zip(*columns, strict=True)]
