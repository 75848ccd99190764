"""Rules for derivatives that JAX cannot lose.

When `lax.scan` is differentiated it takes its body apart, and puts the bare function in the place
of each `custom_jvp`. A second derivative would then pass the rule by. So the bare function ends in
a primitive of our own, which computes nothing and is differentiated by the same rule.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import unstable
from .arrays import is_traced
from .settings import own_settings

#: From the arguments and their tangents, which may be symbolic zeros, to a result and its tangent.
JVP = Callable[[tuple, tuple], tuple[Any, Any]]


def differentiated_by(jvp: JVP) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator in the place of `jax.custom_jvp`, for a function of pytrees of arrays."""
    jvp = own_settings()(jvp)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def bare(*arguments: PyTree) -> PyTree:
            if not is_traced(arguments):
                return function(*arguments)
            inputs, structure = jax.tree.flatten(arguments)
            results, layout = jax.tree.flatten(function(*lax.stop_gradient(arguments)))
            rule = _Rule(functools.partial(_on_leaves, jvp, structure))
            found = _with_rule.bind(*inputs, *results, count=len(inputs), rule=rule)
            return jax.tree.unflatten(layout, found)

        call = jax.custom_jvp(bare)
        call.defjvp(jvp, symbolic_zeros=True)
        return call

    return decorate


@dataclasses.dataclass(frozen=True)
class _Rule:
    """A `JVP` on lists, with `None` for a zero. All are equal, since they change no value."""

    apply: Callable[[list, list], tuple[list, list]] = dataclasses.field(compare=False, repr=False)


def _on_leaves(jvp: JVP, structure: PyTreeDef, inputs: list, tangents: list) -> tuple[list, list]:
    changes = [
        SymbolicZero(jax.typeof(x).to_tangent_aval()) if dx is None else dx
        for x, dx in zip(inputs, tangents, strict=True)
    ]
    results, slopes = jvp(*(jax.tree.unflatten(structure, x) for x in (inputs, changes)))
    return jax.tree.leaves(results), jax.tree.leaves(slopes)


def _differentiate(inputs: list, tangents: list, *, count: int, rule: _Rule) -> tuple[list, list]:
    return rule.apply(list(inputs[:count]), tangents[:count])


def _batch(inputs: list, axes: list, *, count: int, rule: _Rule) -> tuple[list, list]:
    before, after = list(axes[:count]), list(axes[count:])
    batched = _Rule(jax.vmap(rule.apply, (before, before), (after, after)))
    return _with_rule.bind(*inputs, count=count, rule=batched), after


_with_rule = unstable.identity_primitive("fracpde_with_rule", _differentiate, _batch)
