"""A look along a source that depends on t, before the solve.

An error estimate sees the source only at a step's stages, so long steps would stride over a pulse.
Nor does it see a term of zero amplitude, on which the derivative in that amplitude depends.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.arrays import as_signal, on_host, stop_gradient
from ..._core.compilation import compiled
from ..._core.module import Module
from ..._core.types import Args, Fields, Numbers, RealLike
from .source import GOLDEN_RATIO, SourceTerm

CELLS = 1024
_BLIND_CELLS = 4  # the longest step when the source is zero throughout
_SMOOTH = 1e-5  # of the source's range: about eight steps to the period of a sine
#: Stands in for a parameter that is zero. Sources tend to vanish at round values, and not at this.
_NONZERO = 1 / np.e
_ROUNDING = 1e-13  # as a share of the largest signal
_STANDS_OUT = 30  # how many times higher than its neighbours a lone pulse is
_LOWEST_PULSE = 1e-9  # as a share of the largest signal
_SHARP = 0.2  # the fourth difference, as a share of the range, that fixed steps cannot follow
_SEEN = 0.7  # fixed steps see a source if they find its mean change to within this factor
_NUDGE = 1e-3  # by which u is moved, as a share of its peak


class SourceScan(Module):
    """The source at equally spaced times, as limits on the steps and as a gain for each field."""

    times: Array
    signals: Array  # (probe, time): sums of the source that no symmetry cancels
    reach: Array  # for each cell, the time that a step which starts in it must not pass
    beside: Array  # (breakpoint and side, 5): the first signal across a fixed step beside each
    moments: Array  # `times`, and then a time after each breakpoint
    shares: Array  # (moment, field): what the source's change adds about each

    def limit(self, start: Numbers, end: Array) -> Array:
        """The end of a step, brought forward so that it spans no hidden feature."""
        cell = jnp.clip(jnp.sum(self.times <= start) - 1, 0, CELLS - 1)
        return jnp.minimum(end, self.reach[cell])

    def gains(self, t: Numbers, output: Numbers) -> Array:
        """What the source may add to each field from `t` to the next output."""
        margin = self.times[1] - self.times[0]
        ahead = (self.moments >= t - margin) & (self.moments <= output + margin)
        return jnp.sum(jnp.where(ahead[:, None], self.shares, 0.0), axis=0)

    def strongest(self) -> float:
        """The time at which the source is furthest from its first value."""
        return float(on_host(self.moments)[on_host(self.shares).max(axis=1).argmax()])

    def saw_change(self) -> bool:
        """Whether the source differed at all from one time to another."""
        signals = on_host(self.signals)
        return bool(np.any(np.ptp(signals, axis=1) > _ROUNDING * np.abs(signals).max(axis=1)))

    def lone_pulse(self, switches: np.ndarray) -> float | None:
        """The time of a pulse that only one sample met, and that none of the `switches` explains.

        Others like it may have been missed.
        """
        signal = np.pad(on_host(self.signals)[0], 2, mode="reflect")
        far_left, left, middle, right, far_right = (signal[k : k + CELLS + 1] for k in range(5))
        height = np.abs(middle - (left + right) / 2)
        around = np.abs(left - far_left) + np.abs(right - left) + np.abs(far_right - right)
        # Rounding or an open interval can put a switch at either end on the wrong side.
        lone = ((height > _STANDS_OUT * around) & (height > _LOWEST_PULSE * np.abs(signal).max()))[
            1:-1
        ]
        times = on_host(self.times)
        passed = np.searchsorted(np.sort(switches), times)
        lone &= passed[2:] == passed[:-2]
        return float(times[1 + lone.argmax()]) if lone.any() else None

    def sharp_beside_breakpoints(self) -> bool:
        """Whether the source changes, beside a breakpoint, faster than a fixed step can follow."""
        beside, signal = on_host(self.beside), on_host(self.signals)[0]
        extent = np.ptp(np.r_[beside.ravel(), signal]) + 1e-10 * np.abs(signal).max()
        return bool(np.any(np.abs(np.diff(beside, 4)) > _SHARP * extent))

    def missed_by(self, dt: float) -> bool:
        """Whether samples every half `dt` would misjudge how much the source adds."""
        times, signal = on_host(self.times), on_host(self.signals)[0]
        count = 2 * int(np.ceil((times[-1] - times[0]) / dt - 1e-6))
        if not 0 < count < CELLS:
            return False
        change = np.abs(signal - np.median(signal))
        coarse = np.interp(np.linspace(times[0], times[-1], count + 1), times, change)
        return not _SEEN * change.mean() <= np.trapezoid(coarse) / count <= change.mean() / _SEEN


def scan_source(
    source: SourceTerm,
    args: Args,
    u: Fields,
    t0: RealLike,
    t1: RealLike,
    stops: Numbers,
    dt: RealLike | None,
) -> SourceScan:
    """Sample `source` from `t0` to `t1`. `stops` are the breakpoints, filled up with `t1`."""
    return _scan_source(*stop_gradient((source, args, u, t0, t1, stops, dt)))


@compiled
def _scan_source(
    source: SourceTerm,
    args: Args,
    u: Fields,
    t0: Array,
    t1: Array,
    stops: Array,
    dt: Array | None,
) -> SourceScan:
    times, cell = jnp.linspace(t0, t1, CELLS + 1), (t1 - t0) / CELLS
    widths = jnp.minimum(jnp.diff(stops, append=t1), cell)
    moments = jnp.concatenate([times, stops + widths / 2])
    across = jnp.zeros((0, 5))
    if dt is not None and len(stops) > 1:
        gaps = jnp.concatenate([jnp.diff(stops, append=t1), -jnp.diff(stops, prepend=t0)])
        fractions = np.array([[1e-4, 0.25, 0.5, 0.75, 1 - 1e-4]])
        across = jnp.tile(stops, 2)[:, None] + jnp.clip(gaps, -dt, dt)[:, None] * fractions
    # Sources tend to vanish at such values as 0 and 1.
    probe = jax.tree.map(lambda v: _raised(0.7 * v, 0.1 * jnp.max(jnp.abs(v))), u)

    def rates(t: Array, state: PyTree, f: Callable[..., Any] = source, args: Args = args) -> Array:
        # Steps never evaluate it at a breakpoint, so at the end it need not be defined.
        t = jnp.minimum(t, t1 * (1 - 8 * jnp.finfo(t.dtype).eps))
        found = jnp.stack([x.ravel() for x in jax.tree.leaves(f(t, state, args))])
        return jnp.nan_to_num(lax.stop_gradient(found), posinf=0, neginf=0)

    first = rates(t0, probe)
    pattern = 0.5 + (jnp.arange(first.size, dtype=float) * GOLDEN_RATIO) % 1
    # An array that the source closes over is rather a shape than an amplitude, unless it is zero.
    others = (
        source.map_parameters(lambda x: _nonzero(x, lambda x: ~x.any())),
        jax.tree.map(lambda x: _nonzero(x, lambda x: x == 0), args),
    )
    has_parameters = any(map(eqx.is_inexact_array, [*source.parameters(), *args]))

    def look(t: Array) -> tuple[Array, Array]:
        found = [rates(t, probe, *x) for x in ((source, args), others)[: 1 + has_parameters]]
        signals = [pattern @ as_signal(x).ravel() for x in found]
        return jnp.stack(signals), jnp.max(jnp.abs(found[0] - first), axis=1)

    signals, change = lax.map(look, jnp.concatenate([moments, across.ravel()]))
    beside, change = signals[len(moments) :, 0].reshape(-1, 5), change[: len(moments)]
    signals = signals[: CELLS + 1].T
    ends = jnp.min(jax.vmap(_ends_of_smooth_pieces)(signals), axis=0)
    blind = jnp.minimum(ends, np.arange(CELLS) + _BLIND_CELLS - 1)
    ends = jnp.where(jnp.any(signals[0] != 0), ends, blind)
    ends = ends[np.minimum(np.arange(1, CELLS + 1), CELLS - 1)]
    reach = jnp.where(ends < CELLS, times[jnp.minimum(ends, CELLS)], jnp.inf)

    # A source that relaxes u at a rate k can move it by no more than its own change over k.
    nudge = _NUDGE * jnp.max(jnp.array([jnp.max(jnp.abs(v)) for v in jax.tree.leaves(probe)]))
    nudge = jnp.where(nudge > 0, nudge, _NUDGE)
    nudged = rates(t0, jax.tree.map(lambda v: _raised(v, nudge), probe))
    memory = jnp.maximum(1.0, (t1 - t0) * jnp.max(jnp.abs(nudged - first), axis=1) / nudge)
    spans = jnp.concatenate([jnp.full(CELLS + 1, cell), widths])
    return SourceScan(
        times, signals, reach, beside, moments, spans[:, None] * change / memory[None]
    )


def _raised(u: Array, height: Array) -> Array:
    """u plus a constant, but for its last nodes: a source may insist that u decays."""
    return u.at[:-1].add(height.astype(u.dtype))


def _nonzero(x: PyTree, is_zero: Callable[[Array], Array]) -> Array:
    return jnp.where(is_zero(x), _NONZERO, x).astype(x.dtype) if eqx.is_inexact_array(x) else x


def _ends_of_smooth_pieces(signal: Array) -> Array:
    """For each cell, the end of the longest dyadic interval about it on which a quartic fits."""
    tolerance = _SMOOTH * jnp.ptp(signal) + _ROUNDING * jnp.max(jnp.abs(signal))
    cells, widths = np.arange(CELLS), 2 ** np.arange(3, CELLS.bit_length())[:, None]
    # For each width and cell: the five samples that fix the quartic, and its Lagrange weights.
    start, x = cells // widths * widths, 4 * (cells % widths) / widths
    weights = np.vander(x.ravel(), 5) @ np.linalg.inv(np.vander(np.arange(5.0)))
    knots = signal[start[..., None] + widths[..., None] // 4 * np.arange(5)]
    fitted = jnp.sum(knots * weights.reshape(knots.shape), axis=2)
    misfits = jnp.cumsum(jnp.abs(fitted - signal[None, :-1]) > tolerance, axis=1)
    misfits, rows = jnp.pad(misfits, [(0, 0), (1, 0)]), np.arange(len(widths))[:, None]
    smooth = misfits[rows, start + widths] == misfits[rows, start]
    return jnp.max(jnp.where(smooth, start + widths, cells[None] + 1), axis=0)
