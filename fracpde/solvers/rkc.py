"""The Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, 1998)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _unstable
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

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, 1.0, solver=fp.RKC())
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")
    0.500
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
        radius, mode = _spectral_radius(*frozen((rate, t0, y0, stale, solver_state)))

        needed = 1 + jnp.sqrt(1 + 1.54 * _SAFETY * radius * lax.stop_gradient(h))
        feasible = needed <= _MAX_STAGES
        stages = jnp.where(feasible, jnp.maximum(needed, 3), 3).astype(int)
        y1, f0, f1, bulge = _chebyshev_step(
            lambda c, v: f(t0 + c * (t1 - t0), v), y, solver_state.slope, stale, h, stages
        )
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
    rate: RightHandSide, t: Any, y0: State, stale: Array, state: _State
) -> tuple[Array, Array]:
    """The dominant eigenvalue's size and its mode, by power iteration from the last step's."""
    f, y = on_vectors(rate, y0), flatten(y0)
    # On a large background the variation sets the scale, as far as rounding allows.
    size = jnp.maximum(jnp.ptp(y), 1e-4 * jnp.max(jnp.abs(y))) if len(y) > 1 else jnp.abs(y[0])
    nudge = (jnp.where(size > 0, size, 1.0) * jnp.finfo(size.dtype).eps ** 0.55).astype(y.dtype)

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, before, radius, _, _ = carry
        return (count <= 0) | ((count < 30) & (jnp.abs(radius - before) > 0.01 * radius))

    def iterate(carry: Any) -> Any:
        count, _, radius, mode, f0 = carry
        # After a jump, a first turn finds the slope at y itself.
        slope = f(t, y + jnp.where(count < 0, 0.0, nudge) * mode)
        f0 = jnp.where(count < 0, slope, f0)
        # The nudge can leave the domain of a source such as √u.
        image = jnp.nan_to_num((slope - f0) / nudge, posinf=0.0, neginf=0.0)
        norm = jnp.linalg.norm(image)
        return count + 1, radius, norm, jnp.where(norm > 0, _unit(image), mode), f0

    start = jnp.where(stale, -1, 0), state.radius, state.radius, _unit(state.mode), state.slope
    return lax.while_loop(unsettled, iterate, start)[2:4]


def _coefficients(stages: Array) -> tuple[Array, ...]:
    """w0, w1, and b_j, a_j and c_j for every j, from T_j(cosh θ) = cosh jθ and its derivatives."""
    w0 = 1 + _DAMPING / stages.astype(float) ** 2
    theta, j = jnp.arccosh(w0), jnp.minimum(jnp.arange(_MAX_STAGES + 1), stages).astype(float)
    # b_0 and b_1 are free, and are taken equal to b_2.
    k = jnp.maximum(j, 2.0)
    first = k * jnp.sinh(k * theta) / jnp.sinh(theta)
    second = (k**2 * jnp.cosh(k * theta) - w0 * first) / (w0**2 - 1)
    w1, b = first[stages] / second[stages], second / first**2
    c = jnp.where(j <= 1, j * w1 * b, w1 * second / first)
    return w0, w1, b, 1 - b * jnp.cosh(j * theta), c


def _chebyshev_step(
    f: Callable[[Array, Array], Array], y: Array, f0: Array, stale: Array, h: Array, stages: Array
) -> tuple[Array, Array, Array, Array]:
    """The new state, the slopes at both ends, and the bulge of a parabola through a middle stage.

    Stages are bounded on stiff modes, unlike slopes, so that parabola is a safe dense output.
    """
    *coefficients, c = _coefficients(stages)
    w0, w1, b, a = (x.astype(y.dtype) for x in coefficients)
    middle = jnp.maximum(2, (7 * stages) // 10)

    # Turn j finds the slope at stage j, and then stage j + 1. So one loop, and one copy of the
    # vector field, serves both ends too. It carries increments on y, to keep rounding small.
    def turn(carry: Any) -> Any:
        j, before, last, inner, f0, _ = carry
        slope = f(c[j], y + last)
        f0, k = jnp.where(j == 0, slope, f0), jnp.clip(j + 1, 2, stages)
        forcing = 2 * w1 * b[k] / b[k - 1] * h * (slope - a[k - 1] * f0)
        new = 2 * w0 * b[k] / b[k - 1] * last - b[k] / b[k - 2] * before + forcing
        new = jnp.where(j == 0, b[1] * w1 * h * f0, jnp.where(j == stages, last, new))
        return j + 1, last, new, jnp.where(j + 1 == middle, new, inner), f0, slope

    zero = jnp.zeros_like(y)
    start = jnp.where(stale, 0, 1), zero, jnp.where(stale, 0.0, b[1] * w1 * h * f0), zero, f0, f0
    # A bounded loop, unlike `lax.while_loop`, can be differentiated in both modes.
    _, _, change, inner, f0, f1 = _unstable.while_loop(
        lambda carry: carry[0] <= stages,
        turn,
        start,
        max_steps=_MAX_STAGES + 1,
        kind="bounded",
        base=17,
    )
    theta = c[middle].astype(y.dtype)
    return y + change, f0, f1, (inner - theta * change) / (theta * (1 - theta))
