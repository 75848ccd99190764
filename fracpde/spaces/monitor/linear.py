"""The checks of what an operator, its resolvent and its exponential have made of a function."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._core.arrays import max_norm, on_device
from ..._core.types import Number, Numbers
from ..._core.warnings import note_error, note_share, warn
from . import limits
from .checks import (
    OR_CONVERGE,
    check_carried,
    check_fit,
    check_inspected,
    check_values,
    warn_unresolved,
)
from .damping import Carried
from .jumps import moved_jumps
from .measures import Inspection
from .subject import MonitoredGrid

_EDGE = 1e-2  # the share of its peak at which f is taken to end
_STEEP = 0.3  # the share of the largest step between nodes that counts as a jump
_FEW = 0.1  # the share of such steps below which they are jumps, and no slope
_CHANGED = 0.3  # the share of its range by which a wave must change to be looked at on the way


def check_resolvent(
    grid: MonitoredGrid,
    f: np.ndarray,
    u: np.ndarray,
    solve: Callable[[Any], Any],
    on_constants: Number,
    has_far_field: bool,
    carried: Carried | None = None,
) -> None:
    """Check u = solve(f), with shift·u + op(u) = f.

    `on_constants` is the shift plus the symbol at 0.
    """
    data, background = Inspection(grid, f), grid.outside.background(f)
    share, limit = data.roughness().share, limits.DATA / 2
    if not check_fit(grid, "f", f):
        return
    if share > limit and not data.is_spike() and _has_steps(data):
        # The resolvent smooths a jump, so only its place is in doubt.
        if not _check_jumps(data, u, solve):
            return
    elif not check_inspected(data, "`f`", limit, edges=False):
        return
    if (found := data.edge(feeds_back=True)).share > limits.RESULT / 2:
        warn_unresolved(grid, "`f`", found)
        return
    if not has_far_field:
        at_infinity = None if grid.outside.has_boundary else background / on_constants
        if check_values(grid, "the resolvent", u, at_infinity):
            check_carried(grid, "the resolvent", u, carried)
        return
    # A far field that is put in by hand is right at the nodes. Well beyond f it need not be smooth.
    found = Inspection(grid, u).roughness()
    distances = np.abs(np.broadcast_arrays(*grid.tensor.unit_coordinates())).max(axis=0)
    height = np.abs(f - background)
    width = distances[height >= _EDGE * height.max()].max()
    if distances[found.node] < 8 * width:
        note_share(grid.shape, found.share)
        if found.share > limits.RESULT / 2:
            warn_unresolved(grid, "the resolvent", found)


def _has_steps(data: Inspection) -> bool:
    """Whether f is rough only as jumps are: its steepest steps do not go to and fro."""
    picture = data.tensor.node_set.filled(data.u)
    for axis in range(picture.ndim):
        steps = np.diff(np.moveaxis(np.asarray(picture), axis, 0), axis=0)
        if (steps[1:] * steps[:-1].conj()).real.min(initial=0) < -0.01 * max_norm(steps) ** 2:
            # In the plane a line may graze a patch, but that is rare.
            return picture.ndim > 1 and bool(np.mean(abs(steps) > _STEEP * max_norm(steps)) < _FEW)
    return True


def _check_jumps(data: Inspection, u: np.ndarray, solve: Callable[[Any], Any]) -> bool:
    """Whether u stays as it is when each jump of f is moved by half a cell. If not, it warns."""
    change = moved_jumps(data.grid, np.asarray(data.u)) / 2
    if not change.any():
        return True
    moved = np.abs(np.asarray(solve(on_device(data.u + change))) - u)
    # On the nodes beside a jump, f has changed and u may follow it.
    moved = np.where(change == 0, moved, 0)
    share = float(moved.max() / (np.abs(u).max() or 1.0))
    note_error("jump", share / 2, "The jumps of `f` limit it: sample it with `average=True`.")
    if share <= limits.MISPLACED_JUMP:
        return True
    note_share(data.grid.shape, share)
    warn(
        "`f` jumps between two nodes, and half a cell's doubt about where changes the resolvent by "
        f"{min(share, 1):.0%}. Give its cell averages, `grid.sample(f, average=True)`, raise N, "
        f"{OR_CONVERGE}",
        of_grid=True,
    )
    return False


def check_propagation(
    grid: MonitoredGrid,
    u: np.ndarray,
    t: Any,
    result: np.ndarray,
    on_constants: Any,
    wave_at: Callable[[np.ndarray], Iterable[Numbers]] | None,
    carried: Carried | None,
) -> None:
    """Check exp(-t op) u, where `on_constants` is the symbol at 0.

    A wave can leave the grid and seem to return. So if it has moved far, `wave_at` is asked for it
    at some fractions of `t`.
    """
    data = Inspection(grid, u)
    roughness = data.roughness(at_walls=False)
    if not check_fit(grid, "u", u):
        return
    if wave_at is None and roughness.share > limits.DATA:
        warn_unresolved(grid, "`u`", roughness)
        return
    if wave_at is not None and np.abs(result - u).max() > _CHANGED * data.spread:
        fractions = limits.ALONG_THE_WAY.astype(t.real.dtype)
        for time, wave in zip(t * fractions, wave_at(fractions), strict=True):
            found = Inspection(grid, np.asarray(wave)).unresolved()
            if found.share > max(limits.BETWEEN_OUTPUTS, limits.GROWTH * roughness.share):
                note_share(grid.shape, found.share)
                warn_unresolved(grid, f"the solution by t = {time:.3g}", found)
                return
    level = None
    if grid.outside.reaches_infinity:
        level = np.exp(-t * on_constants) * grid.outside.background(u)
    if check_values(grid, subject := f"the solution at t = {t:.3g}", result, at_infinity=level):
        check_carried(grid, subject, result, carried, abs(t))
