"""The two step-size controllers that `solve` uses unless it is given another."""

from collections.abc import Callable
from typing import Any, Self

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._core.types import Args, Number, Numbers, RealLike
from ..spaces.base.size import NEGLIGIBLE, Size
from .base import RESULTS, SAFETY, State


class EvenSteps(diffrax.AbstractStepSizeController):
    """Equal steps of at most `dt` from each of the `stops` to the next. The last is the end."""

    dt: Array
    stops: Array

    def wrap(self, direction: RealLike) -> Self:
        return self

    def _end_of_step(self, t: Numbers) -> Array:
        stop = jnp.min(jnp.where(self.stops > t, self.stops, self.stops[-1]))
        # The slack keeps rounding from adding a step where `dt` divides the interval.
        slack = 1e-6 + 4 * jnp.finfo(stop.dtype).eps * stop / self.dt
        count = lax.stop_gradient(jnp.ceil((stop - t) / self.dt - jnp.minimum(slack, 0.1)))
        return jnp.where(count > 1, t + (stop - t) / jnp.maximum(count, 1), stop)

    def init(self, terms: diffrax.AbstractTerm, t0: Any, *_: object) -> tuple[Array, None]:
        return self._end_of_step(t0), None

    def adapt_step_size(self, t0: Number, t1: Any, *_: object) -> tuple:
        return True, t1, self._end_of_step(t1), False, None, RESULTS.successful


class RelativeSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Adaptive steps that hold the error of each field to `rtol` times its own `Size`.

    `given_atols` are the user's, one for each field, or `None`. `atol` and `norm` serve only
    Diffrax's events.
    """

    rtol: Array
    atol: Array
    norm: Callable[[Any], Array]
    given_atols: tuple[Array | None, ...]
    sizes: tuple[Size, ...]
    safety: float = SAFETY

    @property
    def _integral_control(self) -> diffrax.PIDController:
        """It is handed errors that are already measured in tolerances."""
        return diffrax.PIDController(rtol=0.0, atol=1.0, norm=jnp.abs, safety=self.safety)

    def wrap(self, direction: RealLike) -> Self:
        return self

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Number,
        t1: Number,
        y0: State,
        dt0: Number | None,
        *rest: PyTree,
    ) -> PyTree:
        return self._integral_control.init(terms, t0, t1, t0, dt0, *rest)

    def adapt_step_size(
        self,
        t0: Number,
        t1: Number,
        y0: State,
        y1: State,
        args: Args,
        y_error: State,
        *rest: PyTree,
    ) -> tuple:
        fields = list(zip(*map(jax.tree.leaves, (y0, y1, y_error)), strict=True))
        largest = jnp.max(jnp.array([jnp.max(jnp.abs(before)) for before, _, _ in fields]))
        errors = []
        for size, atol, (before, after, error) in zip(
            self.sizes, self.given_atols, fields, strict=True
        ):
            tolerance = size.tolerance(before, after, self.rtol, atol)
            if len(fields) > 1:
                # A field that the others are just setting off from zero borrows their size.
                tolerance += jnp.where(jnp.any(before != 0), 0.0, NEGLIGIBLE * self.rtol * largest)
            errors.append(jnp.sqrt(jnp.mean((jnp.abs(lax.stop_gradient(error)) / tolerance) ** 2)))
        worst, zero = lax.stop_gradient(jnp.max(jnp.array(errors))), jnp.zeros(())
        worst = jnp.where(jnp.isnan(worst), jnp.inf, worst)
        return self._integral_control.adapt_step_size(t0, t1, zero, zero, args, worst, *rest)
