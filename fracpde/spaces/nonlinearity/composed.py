"""op(φ(u)), with the safeguards that an evolution needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import on_host, stop_gradient
from ..._core.compilation import compiled
from ..._core.warnings import refuse_on_this_grid
from ..base.compound import AbstractWrapped
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractGrid
from ..base.size import Size, Smoothing

DIP = 1e-3  # of the peak: a negative value within this is the grid's ripple, not the user's data
#: At a point of infinite slope, a secant over this share of the peak stands in for it.
_SECANT = 1e-8


class Composed(AbstractWrapped):
    """The discretised `NonlinearDiffusion`."""

    grid: AbstractGrid
    op: AbstractDiscretised
    phi: Callable[[Array], Array]
    #: In an evolution, φ is continued below 0 where it has to be.
    is_odd: bool = eqx.field(static=True, default=False)
    #: For a stiff solver, φ is replaced by its secant from 0 to √(u² + ε²). That bounds its slope
    #: at 0, and changes it by O(ε²/u²).
    smoothing: Smoothing | None = None

    def apply(self, u: Array) -> Array:
        return self.op.apply(self._of(u))

    def _of(self, u: Array) -> Array:
        return _pointwise(self.phi, self.is_odd, self.smoothing, u)

    def jacobian(self, u: Array) -> Array:
        value, slope = jax.jvp(self._of, (u,), (jnp.ones_like(u),))
        step = _SECANT * jnp.max(jnp.abs(u))
        secant = (self._of(u + step) - value) / jnp.where(step > 0, step, 1.0)
        slope = jnp.where(jnp.isfinite(slope), slope, secant)
        return self.op.jacobian(value) * slope.reshape(1, -1)

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, op=self.op.for_steps(dense), is_odd=True)

    def smoothed(self, smoothing: Smoothing) -> Self:
        of_phi = dataclasses.replace(smoothing, size=Size.unknown(smoothing.size.grid))
        return dataclasses.replace(self, op=self.op.smoothed(of_phi), smoothing=smoothing)

    def warning(self, u: Array, decay: float = 0.0) -> str | None:
        known = on_host(u)
        if self.is_odd and known.min() < -10 * DIP * np.abs(known).max():
            plain, continued = (_pointwise(self.phi, odd, None, u) for odd in (False, True))
            if not np.allclose(plain, continued, 1e-9, 0):
                message = (
                    f"u has fallen to {known.min():.3g}, where `phi` is undefined or decreasing. "
                    "Define it there, as `jnp.sign(u) * jnp.abs(u) ** m` does for a power. If u "
                    "should have stayed positive, raise N."
                )
                refuse_on_this_grid(ValueError(message))
        return self.op.warning(self._of(u))


@compiled
def _pointwise(phi: Callable, odd: bool, smoothing: Smoothing | None, u: Array) -> Array:
    """φ(u), with the safeguards of an evolution."""
    # Just off 0, a root has a finite slope, and sign(u)|u|^m the right one.
    beside_zero = jnp.finfo(u.dtype).tiny ** 0.3
    x = jnp.append(u.ravel(), 0.0)
    x += jnp.where(x == 0, beside_zero, 0.0)
    secant: Any = 1.0
    if smoothing is not None:
        size = smoothing.size.local(u).ravel()
        margin = jnp.append(jnp.where(jnp.any(size > 0), smoothing.amount() * size, 1.0), 0.0)
        moved = jnp.sign(x) * jnp.hypot(x, margin)
        x, secant = moved, x / moved
    sign: Any = 1.0
    if odd:
        known = lax.stop_gradient(stop_gradient(phi)(lax.stop_gradient(x)))
        sign = jnp.where((x < 0) & ~(known <= known[-1]), -1.0, 1.0)
    values = phi(sign * x)
    if odd or smoothing is not None:
        at_zero = jnp.where(jnp.isfinite(values[-1]), values[-1], 0.0)
        values = at_zero + sign * secant * (values - at_zero)
    return values[:-1].reshape(u.shape)
