"""The shifts of a steady state that leave it one, and so need a condition on its phase."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._core.module import Module
from ..spaces.axes.extension import Extension
from ..spaces.base.grid import AbstractDerivatives, AbstractGrid

_FLAT = 1e-8  # a slope below this share of the steepest is rounding
_COMMUTES = 1e-9  # the share of the imbalance by which a shift may change it


class Shifts(Module):
    """The `axes` along which a state may be free to move.

    If the equation `is_tied` to a place, as far as is known, they are periodic ones. The nodes can
    be shifted along those, which shows whether it is tied along each.
    """

    derivatives: AbstractDerivatives
    axes: tuple[int, ...] = eqx.field(static=True)
    is_tied: bool = eqx.field(static=True)

    @classmethod
    def of(cls, grid: AbstractGrid, is_tied: bool) -> Self | None:
        """Those of a grid, if there are any."""
        axes = tuple(
            k
            for k in grid.sliding_axes
            if not is_tied or grid.tensor.extension(k) is Extension.PERIODIC
        )
        return cls(grid.derivatives(), axes, is_tied) if axes else None

    def neutral_slopes(
        self, fields: list[Array], imbalance: Callable[[Array], Array], probe: Array
    ) -> list[Array]:
        """For each axis, the flat change of the `fields` under a free shift, or else zero.

        The `imbalance` of the equation is tried on a flat `probe`. The slopes are made orthogonal,
        since those of stripes are all alike.
        """
        gradients = list(map(self.derivatives.gradient, fields))
        slopes = [jnp.concatenate([x[k].ravel() for x in gradients]) for k in self.axes]
        # The probe has a bump, beside which the slope of a uniform state is seen to be rounding.
        of_probe = map(self.derivatives.gradient, probe.reshape(-1, *fields[0].shape))
        steepest = jnp.maximum(abs(jnp.array(slopes)).max(), abs(jnp.array(list(of_probe))).max())
        flat, kept = max(_FLAT, 1e3 * float(jnp.finfo(probe.dtype).eps)), list[Array]()
        for axis, slope in zip(self.axes, slopes, strict=True):
            if self.is_tied:
                slope *= _commutes(imbalance, probe.reshape(-1, *fields[0].shape), 1 + axis)
            for earlier in kept:
                norm = earlier @ earlier
                slope -= earlier * (earlier @ slope) / jnp.where(norm > 0, norm, 1.0)
            kept.append(jnp.where(jnp.max(jnp.abs(slope)) > flat * steepest, slope, 0.0))
        return kept


def _commutes(imbalance: Callable[[Array], Array], probe: Array, axis: int) -> Array:
    """Whether the imbalance moves along with u, over a distance that is no part of a period."""
    N = probe.shape[axis]
    cells = next(k for k in range(max(1, N // 3), N) if math.gcd(k, N) == 1)
    both = jnp.stack([probe, jnp.roll(probe, cells, axis)])
    here, there = lax.map(lambda v: imbalance(v.ravel()).reshape(v.shape), both)
    limit = max(_COMMUTES, 1e3 * float(jnp.finfo(probe.dtype).eps))
    return jnp.abs(jnp.roll(here, cells, axis) - there).max() <= limit * jnp.abs(here).max()
