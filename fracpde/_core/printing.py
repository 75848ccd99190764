"""Objects as a researcher would write them."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import is_traced
from .types import Numbers


def shown(value: PyTree) -> str:
    """A number or a pair with its digits, an array by its shape, and a function by its name."""
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        value = value.func
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {shown(x)}" for key, x in value.items()) + "}"
    if type(value) in (tuple, list):
        return "(" + ", ".join(map(shown, value)) + ")"
    if is_traced(value) and eqx.is_array(value):
        return "<traced>"
    if eqx.is_array(value):
        if value.shape not in ((), (2,)) or not jax.dtypes.issubdtype(value.dtype, np.number):
            return f"<array of shape {value.shape}>"
        return shown(tuple(np.asarray(value))) if value.ndim else str(np.asarray(value)[()])
    if hasattr(value, "in_a_formula"):
        return value.in_a_formula()
    return getattr(value, "__name__", None) or repr(value)


def call(name: str, *arguments: PyTree, **named: object) -> str:
    """A constructor with its arguments. Those that are `None` are left out."""
    given = (f"{key}={shown(x)}" for key, x in named.items() if x is not None)
    return f"{name}({', '.join([*map(shown, arguments), *given])})"


def numbers(values: Numbers, most: int = 6) -> str:
    """A few numbers of a flat array, to six digits."""
    if not eqx.is_array(values) or is_traced(values) or values.ndim > 1:
        return shown(values)
    parts = [f"{x:.6g}" for x in np.ravel(values)]
    return ", ".join(parts if len(parts) <= most else [*parts[: most - 1], "...", parts[-1]])
