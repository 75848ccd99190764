"""An operator of the user's, which is known only by its `apply`, made fit for compiled code."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, is_traced
from ..._core.checks import numeric
from ..._core.functions.traced import TRACING_ERRORS, Traced
from ..._core.types import Nodal
from ..._core.unstable import eval_context, is_at_top_level
from ..._core.warnings import unchecked
from ...spaces.base.discretised import AbstractDiscretised
from ...spaces.base.grid import AbstractGrid
from .declarations import in_every_step, try_declarations
from .description import AbstractDescription


class Action(AbstractDiscretised):
    """What an operator's `apply` now computes on real values.

    For repeated use that is read as any function of a user's is. So it sees the present values of
    globals, new numbers compile nothing, and what does not depend on u is computed here, once.
    That is also where a user's declarations are tried.
    """

    grid: AbstractGrid
    function: Callable[[Array], Array]
    is_affine: bool = eqx.field(static=True)

    @classmethod
    def of(cls, op: AbstractDescription, reused: bool) -> Self:
        """That of `op`."""
        function: Any = eqx.Partial(_checked_image, op)
        if reused:
            function = _prepared(op)
        return cls(op.grid.centred(), function, bool(op.is_linear))

    def apply(self, u: Nodal) -> Nodal:
        if jnp.iscomplexobj(u):
            real, imaginary = jax.vmap(self.function)(jnp.stack([u.real, u.imag]))
            return real + 1j * imaginary
        return self.function(u)


def _prepared(op: AbstractDescription) -> Traced:
    with eval_context():  # or `jit` would hide the known numbers from the trial
        apply = _read(op, lambda u: _checked_image(op, u))
    try_declarations(op, apply)
    return apply.partially_evaluated()


def closed_over(op: AbstractDescription) -> PyTree:
    """The arrays that `op.apply` uses beside the traced leaves of `op`."""
    if is_at_top_level():
        return ()
    traced, known = eqx.partition(op, is_traced)
    return _read(op, lambda x, u: _checked_image(eqx.combine(x, known), u), traced).constants


def _read(op: AbstractDescription, function: Callable[..., Array], *arguments: PyTree) -> Traced:
    try:
        with unchecked(), in_every_step():
            return Traced(function, *arguments, np.zeros(op.grid.shape, float_dtype()))
    except TRACING_ERRORS as error:
        raise TypeError(
            f"`{type(op).__name__}.apply` must be written with `jax.numpy`, without NumPy, `math` "
            "or an `if` on its arrays. Compute such parts in `__init__`, and keep them as fields."
        ) from error


def _checked_image(op: AbstractDescription, u: Array) -> Array:
    name = f"{type(op).__name__}.apply(u)"
    image = numeric(name, op.apply(u), allow_complex=True)
    if image.shape != u.shape:
        raise ValueError(f"`{name}` must have the grid's shape {u.shape}; it has {image.shape}.")
    if jnp.iscomplexobj(image) and not op.is_complex:
        raise TypeError(f"`{name}` is complex for a real u. Declare `is_complex` and `is_linear`.")
    return jnp.asarray(image + 0j if op.is_complex else image)
