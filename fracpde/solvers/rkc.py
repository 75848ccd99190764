"""The Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, 1998)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree

from .._core import unstable
from .._core.arrays import stop_gradient
from .._core.types import Args, RealLike
from ..spaces.base.size import EXPLICIT_SMOOTHING
from .base import RESULTS, AbstractStiffIntegrator, State, Step, Terms, hermite
from .term import Equation, RightHandSide, flatten, on_vectors, unflatten

_MAX_STAGES = 256  # rounding errors grow like its square
_MAX_PROBES = 30
_MAX_TRUST = 6  # steps for which a radius that was not growing is used again
_DAMPING = 2 / 13
_SAFETY = 1.2
_CHECKPOINTS = 24  # stages that a reverse pass keeps
_STEADY = 1.01  # the growth of the spectral radius in a step, up to which it is taken for constant
_SEEDING = 0.1  # the share of the error estimate that is mixed into the next power iteration
_SETTLED = 0.01  # the relative change at which the power iteration ends


class _Spectrum(NamedTuple):
    """The size of the dominant eigenvalue, its mode, and for how many more steps they will do."""

    radius: Array
    mode: Array
    trust: Array


class _Defect(NamedTuple):
    """What a step of this `length` is estimated to have missed."""

    missed: Array
    length: Array


class _State(NamedTuple):
    slope: Array
    defect: _Defect
    is_first_step: Array
    spectrum: _Spectrum


class RKC(AbstractStiffIntegrator):
    """An adaptive, stabilised explicit method of order 2, for grids too large to factorise.

    With m stages it is stable for h·ρ up to 0.65 m², so a step costs about √(hρ) evaluations and
    no matrix. It estimates the spectral radius ρ itself, by a power iteration. The spectrum must
    lie close to the negative real axis, as it does for diffusion. Each step makes up for the
    estimated error of the one before, so on smooth problems errors hardly add up.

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
    _loop: str = eqx.field(static=True, default="bounded", repr=False, kw_only=True)
    smoothing_per_rtol: ClassVar[float] = EXPLICIT_SMOOTHING

    def within(self, loop: str) -> Self:
        """Its own loop over the stages is then of that kind.

        A "bounded" one serves both modes of differentiation, as a bare `diffeqsolve` needs. But
        "lax" in forward mode, and "checkpointed" in reverse, compile and run many times as fast.
        """
        return dataclasses.replace(self, _loop=loop)

    def order(self, terms: Terms) -> int:
        return 2

    def error_order(self, terms: Terms) -> int:
        return 3

    def init(self, terms: Terms, t0: RealLike, t1: RealLike, y0: State, args: Args) -> _State:
        y = flatten(y0)
        mode = jnp.asarray(np.random.default_rng(0).standard_normal(len(y)), y.dtype)
        spectrum = _Spectrum(radius=jnp.zeros((), y.dtype), mode=mode, trust=jnp.zeros((), int))
        defect = _Defect(missed=jnp.zeros_like(y), length=jnp.zeros((), y.dtype))
        return _State(
            slope=jnp.zeros_like(y), defect=defect, is_first_step=jnp.array(True), spectrum=spectrum
        )

    def step(
        self,
        terms: Terms,
        t0: Any,
        t1: Any,
        y0: State,
        args: Args,
        solver_state: PyTree,
        made_jump: Bool[ArrayLike, ""],
    ) -> Step:
        rate = self._smoothed(terms, args)
        y, h = flatten(y0), jnp.asarray(t1 - t0, flatten(y0).dtype)
        stale = solver_state.is_first_step | made_jump
        f = functools.partial(_slope, rate, t0, t1, y0)
        # As a constant forcing the last step's defect is damped in stiff modes, and so is stable.
        missed, length = solver_state.defect
        share = lax.stop_gradient(jnp.where(h < length, h / length, 1.0))
        made_up = jnp.where(stale, 0.0, share * missed)
        end = _chebyshev_step(f, y, h, made_up, solver_state, stale, self._loop)
        stages, is_feasible = _stages(end.radius, h)
        y1 = jnp.where(is_feasible, y + end.last, jnp.nan)
        against_trapezoid = made_up - end.last + h * (end.first_slope + end.slope) / 2
        error = jnp.where(is_feasible, 0.8 * against_trapezoid, jnp.nan)

        # Stages are bounded on stiff modes, unlike slopes, so a parabola through a middle one is a
        # safe dense output.
        theta = _coefficients(stages, _middle(stages), y.dtype).node
        bulge = (end.inner - theta * end.last) / (theta * (1 - theta))
        dense = hermite(y0, y, y1, y1 - y + bulge, y1 - y - bulge)

        before = solver_state.spectrum
        is_steady = (end.radius <= _STEADY * before.radius) & ~stale
        spectrum = _Spectrum(
            radius=end.radius,
            # A mode that is turning unstable shows in the error first.
            mode=end.mode + _SEEDING * _unit(lax.stop_gradient(error)),
            trust=jnp.where(end.probes > 0, _MAX_TRUST * is_steady, before.trust - 1),
        )
        state = _State(
            slope=end.slope,
            defect=_Defect(_own_share(stages).astype(y.dtype) * against_trapezoid, h),
            is_first_step=jnp.array(False),
            spectrum=spectrum,
        )
        return unflatten(y1, y0), unflatten(error, y0), dense, state, RESULTS.successful


def _slope(
    rate: RightHandSide, t0: Array, t1: Array, like: State, node: Array, y: Array, is_probe: Array
) -> Array:
    """The rate at the fraction `node` of a step."""
    t, rest = t0 + node * (t1 - t0), rate.map(Equation.source_alone)
    operators = rate.map(Equation.operators_alone).without_others()
    slope = on_vectors(operators, like)(t, y)
    if rest.is_zero:
        return slope
    # A probe can leave the domain of a source such as √u, and its NaN must not reach a derivative.
    return slope + lax.cond(
        is_probe,
        lambda: on_vectors(stop_gradient(rest), like)(*lax.stop_gradient((t, y))),
        lambda: on_vectors(rest, like)(t, y),
    )


def _unit(v: Array) -> Array:
    peak = jnp.max(jnp.abs(v))
    v = v / jnp.where(peak > 0, peak, 1.0).astype(v.dtype)
    return v / jnp.maximum(jnp.linalg.norm(v), 1.0).astype(v.dtype)


def _stages(radius: Array, h: Array) -> tuple[Array, Array]:
    """The number of stages for a step, and whether it is within the limit."""
    needed = 1 + jnp.sqrt(1 + 1.54 * _SAFETY * radius * lax.stop_gradient(h))
    is_feasible = needed <= _MAX_STAGES
    return jnp.where(is_feasible, jnp.maximum(needed, 3), 3).astype(int), is_feasible


def _own_share(stages: Array) -> Array:
    """The share of a step's distance from the trapezoid rule that is its own error.

    That rule overshoots by h³y'''/12. A step falls short by h³y''' times 1/6 less the cubic
    coefficient of its stability polynomial.
    """
    short = 1 / 6 - 0.101 * (stages**2 - 4) / (stages**2 - 1)
    return short / (short + 1 / 12)


def _middle(stages: Array) -> Array:
    return jnp.maximum(2, (7 * stages) // 10)


class _Coefficients(NamedTuple):
    """Stage j is at `node`, and with increments Y on y and slopes F the next is

    Y_(j+1) = mu Y_j + nu Y_(j-1) + h (forcing F_j + offset F_0),    Y_1 = first h F_0.
    """

    node: Array
    mu: Array
    nu: Array
    forcing: Array
    offset: Array
    first: Array


def _coefficients(stages: Array, j: Array, dtype: np.dtype) -> _Coefficients:
    """From T_k(w0) = cosh kθ and its derivatives in w0, with b_k = T''/T'²."""
    excess = _DAMPING / stages.astype(float) ** 2
    w0, sinh = 1 + excess, jnp.sqrt(excess * (2 + excess))
    # b_0 and b_1 are free, and are taken equal to b_2.
    k = jnp.maximum(jnp.stack([j - 1, j, j + 1, stages]), 2).astype(float)
    growth = jnp.expm1(k * jnp.log1p(excess + sinh))
    T = 1 + growth**2 / (2 + 2 * growth)
    slopes = k * growth * (2 + growth) / (2 + 2 * growth) / sinh
    bends = (k**2 * T - w0 * slopes) / sinh**2
    w1, b = slopes[3] / bends[3], bends / slopes**2
    forcing = 2 * w1 * b[2] / b[1]
    found = _Coefficients(
        node=jnp.where(j <= 1, j * w1 * b[1], w1 * bends[1] / slopes[1]),
        mu=2 * w0 * b[2] / b[1],
        nu=-b[2] / b[0],
        forcing=forcing,
        offset=-forcing * (1 - b[1] * jnp.where(j <= 1, w0, T[1])),
        first=w1 / (4 * w0**2),
    )
    return _Coefficients(*lax.optimization_barrier(jnp.stack(found)).astype(dtype))


class _Evaluation(NamedTuple):
    """Where a step stands. Stages are held as increments on y, to keep rounding small."""

    j: Array  # the stage whose slope is wanted next
    is_probing: Array
    probes: Array
    radius: Array
    mode: Array
    before: Array  # stage j - 1
    last: Array  # stage j
    inner: Array  # the middle stage
    first_slope: Array
    slope: Array


def _chebyshev_step(
    f: Callable[[Array, Array, Array], Array],
    y: Array,
    h: Array,
    forcing: Array,
    state: _State,
    stale: Array,
    loop: Any,
) -> _Evaluation:
    """A step, as one loop over evaluations, so that the operator is compiled only once.

    A first evaluation finds the slope at y, if that is `stale`. Then probes refine the spectral
    radius by power iteration, until it settles. Each of the other evaluations makes a stage of
    y' = f + `forcing`/h.
    """
    known, slope, spectrum = lax.stop_gradient(y), state.slope, state.spectrum
    # On a large background the variation sets the scale, as far as rounding allows.
    size = jnp.maximum(jnp.ptp(known), (1e-4 if len(y) > 1 else 1) * jnp.max(jnp.abs(known)))
    nudge = (jnp.where(size > 0, size, 1.0) * jnp.finfo(size.dtype).eps ** 0.55).astype(y.dtype)

    def evaluation(now: _Evaluation) -> _Evaluation:
        j, stages = now.j, _stages(now.radius, h)[0]
        c = _coefficients(stages, j, y.dtype)
        is_probe, is_stage = (j > 0) & now.is_probing, (j > 0) & ~now.is_probing
        last = jnp.where(is_stage & (j == 1), c.first * (h * now.first_slope + forcing), now.last)
        slope = f(is_stage * c.node, y + jnp.where(is_probe, nudge * now.mode, last), is_probe)

        def probed() -> tuple[Array, Array]:
            image = lax.stop_gradient(slope - now.first_slope) / nudge
            image = jnp.nan_to_num(image, posinf=0.0, neginf=0.0)
            radius = jnp.linalg.norm(image)
            return radius, jnp.where(radius > 0, _unit(image), now.mode)

        radius, mode = lax.cond(is_probe, probed, lambda: (now.radius, now.mode))
        has_settled = (jnp.abs(radius - now.radius) <= _SETTLED * radius) | (
            now.probes >= _MAX_PROBES
        )
        slope = jnp.where(is_probe, now.slope, slope)
        new = c.mu * last + c.nu * now.before + h * (c.forcing * slope + c.offset * now.first_slope)
        new += (c.forcing + c.offset) * forcing
        new = jnp.where(is_stage & (j < stages), new, last)
        return _Evaluation(
            j=j + ~is_probe,
            is_probing=now.is_probing & ~(is_probe & has_settled),
            probes=now.probes + is_probe,
            radius=radius,
            mode=mode,
            before=last,
            last=new,
            inner=jnp.where(is_stage & (j + 1 == _middle(stages)), new, now.inner),
            first_slope=jnp.where(j == 0, slope, now.first_slope),
            slope=slope,
        )

    zero = jnp.zeros_like(y)
    start = _Evaluation(
        j=jnp.where(stale, 0, 1).astype(int),
        is_probing=stale | (spectrum.trust <= 0),
        probes=jnp.zeros((), int),
        radius=spectrum.radius,
        mode=_unit(spectrum.mode),
        before=zero,
        last=zero,
        inner=zero,
        first_slope=slope,
        slope=slope,
    )
    bound = _MAX_STAGES + _MAX_PROBES + 2
    options: dict[str, Any] = {
        "bounded": {"max_steps": bound, "base": 17},
        "checkpointed": {"checkpoints": _CHECKPOINTS},
        "lax": {},
    }
    return unstable.while_loop(
        lambda now: now.j <= _stages(now.radius, h)[0],
        evaluation,
        start,
        kind=loop,
        **options[loop],
    )
