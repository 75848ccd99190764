"""Step-size controllers that scale with the solution and stop a hopeless solve at once."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..grids.base import AbstractGrid
from .survey import Survey

_MAX_REJECTIONS = 100  # in a row; by then the step has shrunk by up to 70 decades


class FixedSteps(diffrax.ConstantStepSize):
    """Constant steps. Stops at the first NaN, and keeps the worst error estimate as its state."""

    def init(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        t1, state = super().init(*args, **kwargs)
        return t1, (state, jnp.zeros(()))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        state, worst = controller_state
        _, start, end, jump, state, result = super().adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, state
        )
        size = jnp.maximum(jnp.max(jnp.abs(y0)), jnp.max(jnp.abs(y1_candidate)))
        if y_error is not None:
            relative = jnp.max(jnp.abs(y_error)) / jnp.where(size > 0, size, 1.0)
            worst = jnp.maximum(worst, lax.stop_gradient(relative))
        finite = jnp.all(jnp.isfinite(y1_candidate))
        result = diffrax.RESULTS.where(finite, result, diffrax.RESULTS.nonfinite)
        return finite, jnp.where(finite, start, t0), end, jump, (state, worst), result


class AdaptiveSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Another adaptive controller, stopped when its steps can no longer advance the time.

    With a `grid`, the inner `atol` is replaced at each step by `rtol` times a thousandth of the
    present size of u. The accuracy then depends neither on units nor on how far u has decayed,
    down to far below the level at which `mass` would be spread evenly over the whole grid.
    With a `survey`, steps do not stride over the source's pulses.
    """

    inner: Any
    grid: AbstractGrid | None
    mass: Array | float
    survey: Survey | None

    def __init__(
        self,
        inner: Any,
        grid: AbstractGrid | None = None,
        mass: Array | float = 0.0,
        survey: Survey | None = None,
    ):
        self.inner, self.grid, self.mass, self.survey = inner, grid, mass, survey

    @property
    def least_atol(self) -> Array:
        """The error that is accepted however small u is."""
        if self.grid is None:
            return jnp.max(self.atol)
        return self.rtol * 1e-6 * self.mass / jnp.sum(self.grid.weights)

    @property  # type: ignore[misc]
    def rtol(self) -> Any:  # type: ignore[override]
        return self.inner.rtol

    @property  # type: ignore[misc]
    def atol(self) -> Any:  # type: ignore[override]
        return self.inner.atol

    @property  # type: ignore[misc]
    def norm(self) -> Any:  # type: ignore[override]
        return self.inner.norm

    def wrap(self, direction: Any) -> "AdaptiveSteps":
        return AdaptiveSteps(self.inner.wrap(direction), self.grid, self.mass, self.survey)

    def init(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        t1, state = self.inner.init(*args, **kwargs)
        return t1, (state, jnp.array(0))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        state, rejections = controller_state
        inner = self.inner
        if self.grid is not None:
            size = jnp.fmax(jnp.abs(y0), jnp.abs(y1_candidate))
            atol = self.rtol * 1e-3 * self.grid._ceiling(size) + self.least_atol
            if self.survey is not None:
                atol += self.survey.atol(t0, self.rtol)
            atol = lax.stop_gradient(atol) + jnp.finfo(size.dtype).tiny
            inner = eqx.tree_at(lambda controller: controller.atol, inner, atol)
        if y_error is not None:
            # An overflowed state would pass the test as inf/inf, or turn the next step into NaN.
            finite = jnp.all(jnp.isfinite(y1_candidate))
            y_error = jnp.where(finite, y_error, jnp.inf)
            y1_candidate = jnp.where(finite, y1_candidate, y0)
        keep, start, end, jump, state, result = inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, state
        )
        if self.survey is not None:
            end = self.survey.limit(start, end)
        rejections = jnp.where(keep, 0, rejections + 1)
        stalled = (rejections >= _MAX_REJECTIONS) | (
            ~keep & ~(end - start > 1e-15 * jnp.abs(start))
        )
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, result)
        return keep, start, end, jump, (state, rejections), result
