"""A look along the source before the solve.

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

_CELLS = 1024
_BLIND_CELLS = 4  # the longest step when the source is zero throughout
_SMOOTH = 1e-5  # of the source's range: about eight steps to the period of a sine


class Survey(eqx.Module):
    """The source at equally spaced times, as limits on the steps and on their tolerance."""

    times: Array
    outputs: Array
    reach: Array  # for each cell, the time that a step which starts in it must not pass
    change: Array  # at each time, how far the source is from its first value
    initial_size: Array

    def __init__(self, source: Callable[..., Array], args: Any, u0: Array, t0: Array, ts: Array):
        u0, t0, ts = lax.stop_gradient((u0, t0, ts))
        self.times, self.outputs = jnp.linspace(t0, ts[-1], _CELLS + 1), ts
        self.initial_size = jnp.max(jnp.abs(u0))
        # Sources tend to vanish at such values as 0 and 1.
        probe = 0.7 * u0 + 0.1 * self.initial_size
        signal, self.change = _sample(lambda t: source(t, probe, args), self.times)
        ends = _ends_of_smooth_pieces(signal)
        ends = jnp.where(jnp.any(signal != 0), ends, np.arange(_CELLS) + _BLIND_CELLS - 1)
        if any(map(eqx.is_inexact_array, jax.tree.leaves(args))):
            others = jax.tree.map(_nonzero, args)
            signal, _ = _sample(lambda t: source(t, probe, others), self.times)
            ends = jnp.minimum(ends, _ends_of_smooth_pieces(signal))
        ends = ends[np.minimum(np.arange(1, _CELLS + 1), _CELLS - 1)]
        self.reach = jnp.where(ends < _CELLS, self.times[jnp.minimum(ends, _CELLS)], jnp.inf)

    def _cell(self, t: Array) -> Array:
        return jnp.clip(jnp.sum(self.times <= t) - 1, 0, _CELLS - 1)

    def limit(self, start: Array, end: Array) -> Array:
        """The end of a step, brought forward so that it spans no hidden feature."""
        return jnp.minimum(end, self.reach[self._cell(start)])

    def atol(self, t: Array, rtol: Array) -> Array:
        """An error that is negligible beside what the source adds before the next output.

        A run from rest has no size of its own to go by. Relative to u alone, it would follow the
        foot of a pulse through hundreds of decades, and could never pass a jump.
        """
        output = jnp.min(jnp.where(self.outputs > t, self.outputs, self.outputs[-1]))
        index = jnp.arange(_CELLS + 1)
        ahead = (index >= self._cell(t)) & (index <= self._cell(output) + 1)
        added = output * jnp.max(jnp.where(ahead, self.change, 0.0))
        at_rest = self.initial_size < 1e-6 * added
        return jnp.where(at_rest, jnp.maximum(1e-6 * rtol, 1e-13) * added, 0.0)


def _nonzero(x: Any) -> Any:
    return jnp.where(x == 0, 0.37, x) if eqx.is_inexact_array(x) else x


def _sample(f: Callable[[Array], Array], times: Array) -> tuple[Array, Array]:
    """At each time, a sum of f that no symmetry cancels, and f's distance from its first value."""

    def at(t: Array) -> Array:
        return jnp.nan_to_num(lax.stop_gradient(f(t)), posinf=0, neginf=0).ravel()

    def look(t: Array) -> tuple[Array, Array]:
        value = at(t)
        signal = jnp.sum(pattern * (value.real + 0.7 * value.imag))
        return signal, jnp.max(jnp.abs(value - first))

    first = at(times[0])
    pattern = 0.5 + (jnp.arange(first.size, dtype=float) * 0.6180339887) % 1
    program = jax.make_jaxpr(f)(times[0]).jaxpr
    read = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    if any(x is program.invars[0] for x in read):
        return lax.map(look, times)
    return jnp.full_like(times, look(times[0])[0]), jnp.zeros_like(times)


def _ends_of_smooth_pieces(signal: Array) -> Array:
    """For each cell, the end of the longest dyadic interval about it on which a quartic fits."""
    tolerance = _SMOOTH * jnp.ptp(signal) + 1e-13 * jnp.max(jnp.abs(signal))
    cells = np.arange(_CELLS)
    ends = jnp.asarray(cells + 1)
    for width in 2 ** np.arange(3, _CELLS.bit_length()):
        pieces = signal[cells[::width, None] + np.arange(width + 1)]
        powers = np.vander(np.linspace(-1, 1, width + 1), 5)
        fitted = pieces[:, :: width // 4] @ (powers @ np.linalg.inv(powers[:: width // 4])).T
        smooth = jnp.max(jnp.abs(pieces - fitted), axis=1) <= tolerance
        ends = jnp.where(jnp.repeat(smooth, width), (cells // width + 1) * width, ends)
    return ends
