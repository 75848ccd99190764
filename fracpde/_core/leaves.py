"""A function of a pytree as one of some of its leaves, which is what a `custom_jvp` wants."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .arrays import is_perturbed, is_traced
from .rules import differentiated_by

#: From a pytree, the positions of its leaves that vary, and their tangents, to a result and its
#: tangent.
Rule = Callable[[Any, list[int], list[Any]], tuple[Any, Any]]


def with_leaves(x: PyTree, positions: Sequence[int], values: Sequence[Any]) -> PyTree:
    """`x` with other `values` at these `positions` among its leaves."""
    leaves, structure = jax.tree.flatten(x)
    replaced = dict(zip(positions, values, strict=True))
    return jax.tree.unflatten(structure, [replaced.get(k, y) for k, y in enumerate(leaves)])


def leaves_at(x: PyTree, positions: Sequence[int]) -> list[Any]:
    """The leaves of `x` at these positions."""
    leaves = jax.tree.leaves(x)
    return [leaves[k] for k in positions]


def jvp_in(
    f: Callable[[Any], Any], x: PyTree, moved: list[int], change: list[Any]
) -> tuple[Any, Any]:
    """`f(x)`, and its derivative when the leaves at the positions `moved` have this `change`."""
    return jax.jvp(lambda *y: f(with_leaves(x, moved, y)), leaves_at(x, moved), list(change))


def with_rule(f: Callable[[Any], Any], rule: Rule, x: PyTree) -> PyTree:
    """`f(x)`, differentiated by `rule`. Neither may use a traced value that is not in `x`."""
    leaves, structure = jax.tree.flatten(x)
    traced = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    known = [None if k in traced else leaf for k, leaf in enumerate(leaves)]
    if not traced:
        return f(x)

    def filled(values: Sequence[Any]) -> PyTree:
        replaced = dict(zip(traced, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(k, y) for k, y in enumerate(known)])

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        pairs = [(k, dx) for k, dx in zip(traced, tangents, strict=True) if is_perturbed(dx)]
        if not pairs:
            return (found := call(*primals)), no_change(found)
        return rule(filled(primals), [k for k, _ in pairs], [dx for _, dx in pairs])

    call = differentiated_by(differentiate)(lambda *values: f(filled(values)))
    return call(*(leaves[k] for k in traced))


def no_change(tree: PyTree) -> PyTree:
    """A tangent of zero. That of an integer has a type of its own."""

    def zero(y: PyTree) -> PyTree:
        is_inexact = jnp.issubdtype(jnp.result_type(y), jnp.inexact)
        return np.zeros(jnp.shape(y), jnp.result_type(y) if is_inexact else jax.dtypes.float0)

    return jax.tree.map(zero, tree)
