"""The checks of a run in one call. Under `jit` they call back to Python only with news."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core import unstable
from ..._core.arrays import float_dtype, is_traced, on_host, stop_gradient
from ..._core.checks import tied_to
from ..._core.compilation import compiled
from ..._core.settings import pure_callback
from ..._core.types import Fields, Numbers
from ..._core.warnings import current_trial, is_checking
from ...spaces.monitor import limits
from ...spaces.monitor.checks import warn_unresolved
from ...spaces.monitor.history import glance
from ...spaces.monitor.measures import Inspection
from ..posing.escape import escapes
from ..posing.source_scan import SourceScan
from ..stepping.stepper import Position
from .diagnostics import Expectations, RunMonitor


class Finished(NamedTuple):
    """A run, with infinite `ts` where it had stopped."""

    expected: Expectations
    scan: SourceScan | None
    ts: Array
    us: Fields
    end: Position


def reviewed(run: Finished, results: PyTree) -> tuple[Numbers, PyTree]:
    """The resolution of the snapshots, and the `results`, whose use brings on the warnings."""
    run = stop_gradient(run)
    if not is_traced(run):
        return _review(on_host(run)), results
    arrays, static = eqx.partition(run, eqx.is_array)

    def on_the_host() -> tuple[Array, Array]:
        def review(arrays: PyTree) -> tuple[np.ndarray, np.ndarray]:
            return _review(on_host(eqx.combine(arrays, static))), np.ones((), np.int8)

        return pure_callback(review, jax.eval_shape(lambda: quiet), arrays)

    shares, has_news = _glance(run)
    quiet = shares, jnp.ones((), np.int8)
    if current_trial() is None:  # which wants every share
        shares, one = lax.cond(unstable.unvmap_any(has_news), on_the_host, lambda: quiet)
    else:
        shares, one = on_the_host()
    return shares, tied_to(one, results)


def _with_u0_checked(expected: Expectations) -> Expectations:
    """A function that was traced could not be looked at between the nodes. They do show a spike."""
    if expected.is_u0_unseen and expected.traits and is_checking():
        for u0 in jax.tree.leaves(expected.u0):
            view = Inspection(expected.grid, u0)
            if view.is_spike() and (found := view.roughness()).share > limits.RESULT:
                warn_unresolved(expected.grid, "`u0` at t = 0", found)
                return dataclasses.replace(expected, unresolved_u0=found.share)
    return expected


def _review(run: Finished) -> np.ndarray:
    """Warn of what is wrong, and return the resolution."""
    monitor = RunMonitor(_with_u0_checked(run.expected))
    shares = np.full(len(run.ts), np.inf, float_dtype())
    monitor.begin(run.scan)
    for k in np.flatnonzero(np.isfinite(run.ts)):
        u = jax.tree.map(lambda us, k=k: us[k], run.us)
        shares[k] = monitor.look(float(run.ts[k]), u, run.expected.grid)
    monitor.end(run.end)
    monitor.report()
    return shares


@compiled
def _glance(run: Finished) -> tuple[Array, Array]:
    """The resolution, unless `_review` may have something to say; and whether it may.

    It alone can judge the scan of a source that depends on t.
    """
    expected, grid = run.expected, run.expected.grid
    has_news = jnp.asarray(run.scan is not None) | expected.may_doubt(run.end)
    shares = jnp.full(len(run.ts), expected.unresolved_u0 if expected.traits else np.nan, float)
    fields = *map(jax.tree.leaves, (expected.u0, run.us)), expected.traits, expected.tails
    for u0, us, traits, tail in zip(*fields, strict=False):
        found, may_find = jax.vmap(functools.partial(glance, grid, u0, traits))(run.ts, us)
        shares = jnp.maximum(shares, found)
        has_news |= expected.is_u0_unseen and Inspection(grid, u0).is_spike()
        has_news |= jnp.any(may_find & (run.ts < np.inf))
        has_news |= False if tail is None else jnp.asarray(escapes(grid, tail))
    return jnp.where(run.ts < np.inf, shares, np.inf), has_news
