"""The Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, 1998)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import frozen
from .base import RESULTS, AbstractStiffIntegrator, State, Step, Terms, hermite
from .term import RightHandSide, flatten, on_vectors, unflatten

_MAX_STAGES = 256  # rounding errors grow like its square
_DAMPING = 2 / 13
_SAFETY = 1.2


class _State(NamedTuple):
    slope: Array
    is_first_step: Array
    radius: Array
    mode: Array


class RKC(AbstractStiffIntegrator):
    """An adaptive, stabilised explicit method of order 2, for grids too large to factorise.

    With m stages it is stable for h·ρ up to 0.65 m², so a step costs about √(hρ) evaluations and
    no matrix. It estimates the spectral radius ρ itself, by a power iteration. The spectrum must
    lie close to the negative real axis, as it does for diffusion.

    `smoothing` is ε/|u| in Φ(d) ≈ d (d² + ε²)^(p/2-1); by default, ten times `rtol`, and
    more below p = 1.25.
    """

    smoothing: Array | float | None = None
    smoothing_per_rtol: ClassVar[float] = 10.0

    def order(self, terms: Terms) -> int:
        return 2

    def error_order(self, terms: Terms) -> int:
        return 3

    def init(self, terms: Terms, t0: Any, t1: Any, y0: State, args: Any) -> _State:
        y = flatten(y0)
        mode = jnp.asarray(np.random.default_rng(0).standard_normal(len(y)), y.dtype)
        return _State(jnp.zeros_like(y), jnp.array(True), jnp.zeros((), y.dtype), mode)

    def step(
        self,
        terms: Terms,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: Any,
        made_jump: Any,
    ) -> Step:
        rate = self._smoothed(terms, args)
        f, y = on_vectors(rate, y0), flatten(y0)
        h = jnp.asarray(t1 - t0, y.dtype)
        stale = solver_state.is_first_step | made_jump
        f0 = lax.cond(stale, lambda: f(t0, y), lambda: solver_state.slope)
        radius, mode = _spectral_radius(*frozen((rate, t0, y0, f0, solver_state)))

        needed = 1 + jnp.sqrt(1 + 1.54 * _SAFETY * radius * lax.stop_gradient(h))
        feasible = needed <= _MAX_STAGES
        stages = jnp.where(feasible, jnp.maximum(needed, 3), 3).astype(int)
        y1, f1, bulge = _chebyshev_step(lambda c, v: f(t0 + c * (t1 - t0), v), y, f0, h, stages)
        y1 = jnp.where(feasible, y1, jnp.nan)
        error = 0.8 * (y - y1) + 0.4 * h * (f0 + f1)

        # A mode that is turning unstable shows in the error first.
        mode += 0.1 * _unit(lax.stop_gradient(error))
        dense = hermite(y0, y, y1, y1 - y + bulge, y1 - y - bulge)
        state = _State(f1, jnp.array(False), radius, mode)
        return unflatten(y1, y0), unflatten(error, y0), dense, state, RESULTS.successful


def _unit(v: Array) -> Array:
    peak = jnp.max(jnp.abs(v))
    v = v / jnp.where(peak > 0, peak, 1.0).astype(v.dtype)
    return v / jnp.maximum(jnp.linalg.norm(v), 1.0).astype(v.dtype)


def _spectral_radius(
    rate: RightHandSide, t: Any, y0: State, f0: Array, state: _State
) -> tuple[Array, Array]:
    """The dominant eigenvalue's size and its mode, by power iteration from the last step's."""
    f, y = on_vectors(rate, y0), flatten(y0)
    size = jnp.max(jnp.abs(y))
    nudge = (jnp.where(size > 0, size, 1.0) * jnp.finfo(size.dtype).eps ** 0.55).astype(y.dtype)

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, before, radius, _ = carry
        return (count == 0) | ((count < 30) & (jnp.abs(radius - before) > 0.01 * radius))

    def iterate(carry: Any) -> Any:
        count, _, radius, mode = carry
        image = (f(t, y + nudge * mode) - f0) / nudge
        # The nudge can leave the domain of a source such as √u.
        image = jnp.where(jnp.isfinite(image), image, 0.0)
        norm = jnp.linalg.norm(image)
        return count + 1, radius, norm, jnp.where(norm > 0, _unit(image), mode)

    start = jnp.array(0), state.radius, state.radius, _unit(state.mode)
    return lax.while_loop(unsettled, iterate, start)[2:]


def _coefficients(stages: Array) -> tuple[Array, ...]:
    """w0, w1, and b_j, a_j and c_j for every j, from T_j(cosh θ) = cosh jθ and its derivatives."""
    w0 = 1 + _DAMPING / stages.astype(float) ** 2
    theta, j = jnp.arccosh(w0), jnp.minimum(jnp.arange(_MAX_STAGES + 1), stages).astype(float)
    # b_0 and b_1 are free, and are taken equal to b_2.
    k = jnp.maximum(j, 2.0)
    first = k * jnp.sinh(k * theta) / jnp.sinh(theta)
    second = (k**2 * jnp.cosh(k * theta) - w0 * first) / (w0**2 - 1)
    w1, b = first[stages] / second[stages], second / first**2
    c = jnp.where(j == 1, w1 * b, w1 * second / first)
    return w0, w1, b, 1 - b * jnp.cosh(j * theta), c


def _chebyshev_step(
    f: Callable[[Array, Array], Array], y: Array, f0: Array, h: Array, stages: Array
) -> tuple[Array, Array, Array]:
    """The new state, its slope, and the bulge of a parabola through a stage near mid-step.

    Stages are bounded on stiff modes, unlike slopes, so that parabola is a safe dense output.
    """
    *coefficients, c = _coefficients(stages)
    w0, w1, b, a = (x.astype(y.dtype) for x in coefficients)
    middle = jnp.maximum(2, (7 * stages) // 10)

    # The loop carries the increments on y, which keeps rounding in proportion to them.
    def stage(carry: Any) -> Any:
        j, before, last, inner = carry
        slope = f(c[j - 1], y + last)
        forcing = 2 * w1 * b[j] / b[j - 1] * h * (slope - a[j - 1] * f0)
        new = 2 * w0 * b[j] / b[j - 1] * last - b[j] / b[j - 2] * before + forcing
        return j + 1, last, new, jnp.where(j == middle, new, inner)

    zero = jnp.zeros_like(y)
    # A bounded loop, unlike `lax.while_loop`, can be differentiated in both modes.
    _, _, change, inner = eqxi.while_loop(
        lambda carry: carry[0] <= stages,
        stage,
        (jnp.array(2), zero, b[1] * w1 * h * f0, zero),
        max_steps=_MAX_STAGES,
        kind="bounded",
    )
    theta = c[middle].astype(y.dtype)
    return y + change, f(c[stages], y + change), (inner - theta * change) / (theta * (1 - theta))
