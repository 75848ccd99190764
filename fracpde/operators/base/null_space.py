"""Resolvents in a box, where shift + op may have a null space.

By Fredholm's alternative there is then a solution only if f has no part that the operator cannot
make. The solution that is returned has no part in the null space or, without an eigenbasis, no
mean.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import on_host, stop_gradient
from ..._core.checks import unless_failed
from ..._core.compilation import compiled
from ..._core.types import Nodal, Numbers
from ...spaces.base.capabilities import HasDiscreteModes
from ...spaces.base.compound import Combination, summands
from ...spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from ...spaces.base.grid import AbstractGrid
from .identities import bump

#: A part of f within this share of its mean size is taken for the error of a quadrature, and
#: dropped.
_QUADRATURE = 1e-3
#: An operator ignores constants if it acts on them by this power of the precision, beside a bump.
_FOR_CONSTANTS = 0.6
_NO_SOLUTION = (
    "`shift` plus this operator has a null space, and `f` has a part that it cannot make. In a box "
    "that nothing leaves, with a `shift` of 0, the mean of `f` must be 0, or for `a * op` that of "
    "f/a. Subtract it, as `f - f.mean()`, and do so twice if that leaves only rounding. Otherwise "
    "move `shift` off the negative of the spectrum."
)


def unless_unsolvable(u: Array, f: Array, missed: Array) -> Array:
    """`u`, provided that the part of `f` which it has `missed` is negligible."""
    size, missed = on_host(stop_gradient((f, missed)))
    return unless_failed(u, missed > _QUADRATURE * abs(size).mean(), _NO_SOLUTION, ValueError)


@compiled
def by_modes(
    grid: HasDiscreteModes, linear: AbstractDiagonal, shift: Numbers, f: Array
) -> tuple[Array, Array]:
    """(shift + linear)⁻¹ on the modes where that exists, and the mean size of the rest of `f`."""
    shifted, f = linear.symbol + shift, f + 0j if jnp.iscomplexobj(shift) else f
    is_null = grid.null_modes(shifted)
    u = linear.multiply(jnp.where(is_null, 0, 1 / jnp.where(is_null, 1, shifted)), f)
    missed = linear.multiply(is_null.astype(shifted.dtype), f)
    return u, jnp.abs(lax.stop_gradient(missed)).mean()


class _Mean(AbstractDiscretised):
    """u ↦ its mean, on equal cells."""

    grid: AbstractGrid
    is_affine = True

    def apply(self, u: Nodal) -> Nodal:
        return jnp.broadcast_to(u.mean(), u.shape)


@compiled
def anchored(
    op: AbstractDiscretised, shift: Numbers, conserves_mass: bool
) -> tuple[AbstractDiscretised, Array]:
    """op + rate·mean, and that rate. It is 0 unless the system is singular.

    That is so with a `shift` of 0, if `op` keeps mass or ignores constants. A solution u of the new
    system is one of the old, for f less the rate times the mean of u.
    """
    known, probe = stop_gradient(op), jnp.asarray(bump(op.grid))
    on_bump, on_ones = (jnp.abs(known.apply(u)).max() for u in (probe, jnp.ones_like(probe)))
    ignores_constants = on_ones <= jnp.finfo(probe.dtype).eps ** _FOR_CONSTANTS * on_bump
    rate = jnp.where((shift == 0) & (conserves_mass | ignores_constants), on_bump, 0.0)
    return Combination(op.grid, [*summands(op), (rate, _Mean(op.grid))]), rate
