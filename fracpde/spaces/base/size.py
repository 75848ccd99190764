"""What counts as small: the one notion that tolerances, smoothing and the start from rest read."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import max_norm, namespace, on_host, stop_gradient
from ..._core.module import Module
from ..._core.types import Fields, Number, Numbers
from .grid import AbstractGrid

#: A tail is followed down to this share of the most that could stand there.
TAIL = 1e-3
#: A field counts as at rest while it is below this share of what it is about to gain. A value is
#: negligible below this share of the field's present mass, spread evenly over the grid.
NEGLIGIBLE = 1e-6
#: No error is asked to be below this share of the value itself, which rounding would prevent.
ROUNDING = 1e-12
#: The smoothing of `RKC`, over `rtol`. It bounds the stiffness that is estimated for p < 2.
EXPLICIT_SMOOTHING = 10.0
#: The variation that is assumed of a constant in a domain, as a share of it. It must not be so
#: small that no step could pass a later jump.
_OF_A_CONSTANT = 1e-2
_LEVEL = 1e-9  # the share of its mean within which a field that levels out has done so
_ROUNDING = 1e-13  # of nodal values, as a share of the largest


class Size(Module):
    """The size of one field at each node, against which a change is large or small.

        size = min(|u| + TAIL·upper_bound(|u|), 2·variation) + max(0, NEGLIGIBLE·gain - max|u|)

    - The first term follows u, so accuracy depends neither on units nor on how far u has decayed.
    - `variation` is the largest distance of u from its value at infinity, or from its `base`, at
      the start or now.
      Operators ignore constants, so a small bump on a large one is what must be accurate.
    - `gain` is what a source is about to add. A field at rest has no size of its own: it would
      follow the foot of a pulse through hundreds of decades, and could never pass a jump.

    Data of the size `exterior` outside a domain adds TAIL times that. If the mass of a field
    `escapes` through infinity, its tail can be so steep that what the nodes hold of it is only the
    smoothing of Φ. Then nothing counts that has less than TAIL of the mass.

    For p < 2, errors as large as a fixed tolerance would chatter about a constant for ever. So if a
    field `levels_out`, its variation is the present one, and it has no size once it is level.
    """

    grid: AbstractGrid
    variation: Array
    gain: Numbers
    exterior: Number
    #: `None` for a field whose mass never could.
    escapes: Numbers | None = None
    #: Whether it reaches its mean in finite time, within closed walls; `None` if it never could.
    levels_out: Numbers | None = None
    #: In a domain, the constant on which an evolution starts, from which its variation is taken.
    base: Numbers | None = None

    @classmethod
    def of(
        cls, grid: AbstractGrid, u0: Fields, exterior: Number = 0.0, escapes: Numbers | None = None
    ) -> Self:
        """The size of a field that starts as `u0`, with no source in view."""
        grid, u0 = stop_gradient(grid), on_host(stop_gradient(u0))
        variation = abs(u0 - grid.outside.far_value(u0)).max()
        # A constant has no variation to go by.
        variation = namespace(u0).where(variation > _ROUNDING * max_norm(u0), variation, jnp.inf)
        zero = 0 * max_norm(u0)
        return cls(
            grid=grid.centred(),
            variation=variation,
            gain=zero,
            exterior=zero + namespace(exterior).abs(exterior).max(),
            escapes=escapes,
        )

    def about_its_mean(self, u0: Numbers) -> Self:
        """The same in a domain, where no value at infinity says on what constant `u0` lies."""
        u0, weights = on_host(stop_gradient(u0)), on_host(self.grid.unit_weights())
        base = (weights * u0).sum() / weights.sum()
        xp, spread = namespace(base), max_norm(u0 - base)
        of_a_constant = xp.where(base != 0, _OF_A_CONSTANT * abs(base), np.inf)
        variation = xp.where(spread > _ROUNDING * abs(base), spread, of_a_constant)
        return dataclasses.replace(
            self, variation=variation.astype(u0.real.dtype), base=xp.asarray(base, u0.dtype)
        )

    @classmethod
    def unknown(cls, grid: AbstractGrid) -> Self:
        """The size of a quantity of which nothing is known beforehand."""
        return cls(
            grid=grid, variation=jnp.full((), jnp.inf, float), gain=jnp.zeros(()), exterior=0.0
        )

    def on_grid(self, grid: AbstractGrid) -> Self:
        """The same field after regridding."""
        return dataclasses.replace(self, grid=stop_gradient(grid).centred())

    def with_gain(self, gain: Numbers) -> Self:
        """The same, with a source about to add `gain`."""
        return dataclasses.replace(self, gain=lax.stop_gradient(gain))

    def local(self, u: Array, tail: float = TAIL) -> Array:
        """The size at each node."""
        u = lax.stop_gradient(u)
        height = jnp.abs(u)
        distance = self.distance(u)
        from_base = distance if self.base is None else jnp.max(jnp.abs(u - self.base))
        variation = jnp.maximum(self.variation, from_base)
        if self.levels_out is not None:
            variation = jnp.where(self.levels_out, distance, variation)
        bound = self.grid.upper_bound(height)
        if self.escapes is not None:
            bound = jnp.maximum(bound, self.escapes * AbstractGrid.upper_bound(self.grid, height))
        own = jnp.minimum(height + tail * bound, 2 * variation)
        size = own + NEGLIGIBLE * self.mean(u) + self.at_rest(u) + tail * self.exterior
        return size if self.levels_out is None else jnp.where(self.is_level(u), 0, size)

    def level(self, u: Array) -> Numbers:
        """The constant to which `u` may fall: its value far away or, between walls, its mean."""
        far = self.grid.outside.far_value(u)
        return far if self.levels_out is None else jnp.where(self.levels_out, self.average(u), far)

    def distance(self, u: Array) -> Array:
        """The largest distance of `u` from its `level`."""
        return jnp.max(jnp.abs(u - self.level(u)))

    def is_level(self, u: Array) -> Numbers:
        """Whether it `levels_out`, and has done so."""
        return (self.levels_out is not None and self.levels_out) & (
            self.distance(u) < _LEVEL * self.mean(u)
        )

    def average(self, u: Array) -> Array:
        """∫u over the volume of the grid."""
        weights = self.grid.unit_weights()
        return jnp.sum(weights / weights.sum() * u)

    def at_rest(self, u: Array) -> Array:
        """The size that `u` takes from what it is about to gain."""
        return jnp.maximum(NEGLIGIBLE * self.gain - jnp.max(jnp.abs(u)), 0.0)

    def is_at_rest(self, u: Array) -> Array:
        """Whether `u` is negligible beside what it is about to gain."""
        return jnp.max(jnp.abs(u)) < NEGLIGIBLE * self.gain

    def mean(self, u: Array) -> Array:
        """∫|u| over the volume of the grid."""
        return self.average(jnp.abs(lax.stop_gradient(u)))

    def tolerance(self, before: Array, after: Array, rtol: Array, atol: Array | None) -> Array:
        """The error allowed at each node in a step. A user's `atol` replaces the floors."""
        u = lax.stop_gradient(jnp.where(jnp.abs(after) > jnp.abs(before), after, before))
        if atol is None:
            # The steps that pass a jump from rest must still be long enough to advance the time.
            passable = jnp.where(self.is_at_rest(before), _ROUNDING * self.gain, 0.0)
            allowed = rtol * self.local(u) + passable
        else:
            allowed = rtol * self.with_gain(0 * self.gain).local(u, tail=0.0) + atol
        least = jnp.minimum(rtol, ROUNDING) * jnp.abs(u) + jnp.finfo(allowed.dtype).tiny
        return lax.stop_gradient(jnp.maximum(allowed, least))


class Smoothing(Module):
    """How far a stiff solver rounds off a nonlinearity: ε = `amount(p)` times the local `size`."""

    size: Size
    rtol: Numbers
    per_rtol: float
    given: Number | None = None

    def amount(self, p: Number = 2.0) -> Array:
        """The user's value, or one that follows `rtol`.

        Below p = 1.5 a linearised step overshoots a tie by more than it corrects. Unless errors
        as large as `rtol` stay where Φ is linear, they then chatter and the steps collapse.
        """
        if self.given is not None:
            return jnp.asarray(self.given, float)
        against_chatter = 10.0 ** (5 * (1.45 - lax.stop_gradient(p)))
        return jnp.maximum(self.per_rtol, against_chatter) * self.rtol
