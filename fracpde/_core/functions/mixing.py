"""Refusing a function of the coordinates whose value at one node depends on the other nodes.

The usual cause is a norm, a sum or a maximum of `[x, y]` that lacks `axis=0`. Such a function has
one meaning on single points and another on whole arrays, and nothing tells which was meant. A
function that is only scaled by its own maximum or sum is constant on single points, and may pass.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from .. import unstable
from ..arrays import namespace, stop_gradient
from ..checks import unless_failed
from ..types import Numbers

_PROBES = 8


def primitives_of(f: Callable[..., Any], coords: Sequence[Numbers]) -> list[Any] | None:
    """All equations of `f` on such arrays, or `None` if it is not written with JAX."""

    def equations(jaxpr: ClosedJaxpr) -> Iterator[Any]:
        for equation in jaxpr.eqns:
            yield equation
            for parameter in equation.params.values():
                for inner in unstable.inner_jaxprs(parameter):
                    yield from equations(inner)

    like = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in coords]
    try:
        return list(equations(jax.make_jaxpr(lambda *x: f(*x))(*like)))
    except Exception:  # NumPy, `math` or an `if`, and whatever they make of a tracer
        return None


def check_unmixed(
    name: str,
    f: Callable[..., Any],
    values: np.ndarray,
    coords: Sequence[np.ndarray],
    suspects: np.ndarray,
) -> None:
    """Refuse `f` if its value at any of these flat indices changes when the other nodes move."""
    is_mixed = False
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may need distinct nodes
        alone = np.array([_alone(f, coords, k) for k in suspects[:_PROBES]])
        is_mixed = bool(_differ(alone, values.flat[suspects[:_PROBES]], values))
    unless_failed(values, is_mixed, _message(name), ValueError)


def unless_mixed(
    name: str, f: Callable[..., Any], values: Array, coords: Sequence[Numbers]
) -> Array:
    """`values`, which are traced, with that check if `f` reduces the nodes to a single number."""
    size = coords[0].size
    if size < _PROBES or not any(
        equation.primitive.name.startswith(("reduce_", "dot_"))
        and equation.outvars[0].aval.size == 1
        and equation.invars[0].aval.size % size == 0
        for equation in primitives_of(f, coords) or ()
    ):
        return values
    probes = np.random.default_rng(0).choice(size, _PROBES, replace=False)
    probes[0] = np.ravel_multi_index([n // 2 for n in values.shape], values.shape)
    try:
        single = jax.vmap(f)(*(jnp.ravel(x)[probes] for x in coords)).reshape(_PROBES)
    except Exception:  # it works only on whole arrays
        return values
    alone = jax.lax.map(lambda k: _alone(f, coords, k), jnp.asarray(probes))
    single, alone, known = stop_gradient((single, alone, jnp.asarray(values)))
    is_mixed = _differ(single, single[0], known) & _differ(alone, known.ravel()[probes], known)
    return unless_failed(values, is_mixed, _message(name), ValueError)


def _alone(f: Callable[..., Any], coords: Sequence[Numbers], k: Numbers) -> Numbers:
    """The value at the node with the flat index `k`, when all other nodes are moved onto it."""
    xp = namespace(k)
    return xp.ravel(f(*(xp.full(x.shape, xp.ravel(x)[k]) for x in coords)))[k]


def _differ(a: Numbers, b: Numbers, values: Numbers) -> Numbers:
    """Whether any two differ by more than rounding, beside the size of all `values`."""
    xp = namespace(a, b, values)
    size = xp.maximum(xp.abs(xp.nan_to_num(values)).max(), xp.abs(xp.nan_to_num(a)).max())
    return (xp.abs(a - b) > xp.finfo(values.dtype).eps ** 0.5 * size).any()


def _message(name: str) -> str:
    return (
        f"`{name}` gives other values on whole arrays than on single points, so it mixes the "
        "nodes. If it takes a norm, a sum or a maximum over its coordinates, pass `axis=0`. If it "
        "is meant to reduce over the nodes, compute its nodal values yourself, and pass those."
    )
