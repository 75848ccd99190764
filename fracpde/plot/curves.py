"""Profiles against x or r, on linear or logarithmic axes."""

from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .frames import Field, Frame, Result, frames_of
from .views import Curve, axis_label, one_axes, outwards, section, window

Log = bool | Literal["loglog"]

_MAX_LABELS = 8
_WIDEST_RATIO = 30  # of the widths of curves that linear axes can show together
_WIDENING = 4  # of the view, when u is logarithmic
_DEPTH = 1e-9  # of its peak: a curve that falls further is not followed
_BOUNDED_DEPTH = 1e-2  # the same beside a boundary, where every curve falls to zero


def snapshots(
    solution: Result, ax: Axes | None = None, *, log: Log = False, field: Field = None
) -> Axes:
    """u against x, or against r, with one curve for each time or each eigenfunction.

    `solution` is a `Solution`, one or more snapshots, or the result of `steady_state`,
    `eigenpairs` or `converge`. `field` picks one field of a system, by its name or its position.
    A tensor grid is cut along its first axis, through its centre.

    `log=True` puts |u| on a logarithmic axis and widens the view to show the tails.
    `log="loglog"` does the same with the distance to the right of the centre, so that a power law
    is a straight line. Such axes are taken anyway if one curve is over 30 times as wide as another.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, 4.0), 0.5)
    >>> sol = fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-x**2)), [0.0, 0.1, 0.5])
    >>> ax = fp.plot.snapshots(sol, log=True)
    """
    if log not in (False, True, "loglog"):
        raise ValueError(f'`log` must be False, True or "loglog"; received {log!r}.')
    frames = frames_of(solution, field)
    ax, grid = one_axes(ax), frames[0].grid
    curves = [section(frame) for frame in frames]
    windows = np.array([window(*c, frame.grid) for c, frame in zip(curves, frames, strict=True)])
    view, xlabel = (windows.min(), windows.max()), axis_label(grid.axis_names()[0])
    widths = np.ptp(windows, axis=1)
    spans_decades = not log and widths.max() > _WIDEST_RATIO * widths.min()
    if spans_decades and not grid.tensor.symmetry.is_radial:
        log = "loglog"
    if log == "loglog":
        curves, centre = [outwards(frame) for frame in frames], grid.origin[0]
        view = _decades(curves, np.abs(windows - centre).max(axis=1))
        if centre:
            xlabel = f"{xlabel[:-1]} {-centre:+g}$"
        ax.set_xscale("log")
    elif log and grid.outside.reaches_infinity:
        middle = grid.tensor.symmetry.centre_for(np.mean(view))
        view = tuple((middle + _WIDENING * (np.array(view) - middle)).clip(*grid.outside.domain(0)))

    drawn = [(x, np.abs(u)) for x, u in curves] if log else curves
    draw_curves(ax, frames, drawn)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    ax.set(xlabel=xlabel, ylabel=frames[0].quantity(), xlim=view)

    if log:
        low, high = _heights(drawn, view, grid.outside.has_boundary)
        is_signed = any(np.any(u[(view[0] < x) & (x < view[1])] < -low) for x, u in curves)
        ax.set_ylim(low, high)
        ax.set(yscale="log", ylabel=frames[0].quantity(modulus=is_signed))
    elif spans_decades:
        peaks = [u.max() for _, u in curves]
        ax.set_xlim(1e-2 * widths.min(), 1e2 * widths.max())
        ax.set(xscale="log", yscale="log", ylim=(1e-4 * min(peaks), 3 * max(peaks)))
    return ax


def draw_curves(ax: Axes, frames: list[Frame], curves: list[Curve]) -> None:
    """The curves from dark to light, with labels on as many as a legend holds."""
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(frames)))
    labelled = np.linspace(0, len(frames) - 1, _MAX_LABELS).round()
    for k, (frame, curve) in enumerate(zip(frames, curves, strict=True)):
        ax.plot(*curve, color=colours[k], label=(frame.label or None) if k in labelled else None)


def _decades(curves: list[Curve], widths: np.ndarray) -> tuple[float, float]:
    """From well inside the narrowest curve to far out on the widest, as far as the nodes go."""
    first, last = min(r[0] for r, _ in curves), max(r[-1] for r, _ in curves)
    return max(first, 1e-2 * widths.min()), min(last, 1e2 * widths.max())


def _heights(curves: list[Curve], view: tuple[float, ...], dies_out: bool) -> tuple[float, float]:
    """The limits of a logarithmic axis that shows every peak, and every heavy tail."""
    peaks = np.array([u.max() for _, u in curves])
    if not peaks.max() > 0:
        raise ValueError("u is zero everywhere, so it has no logarithm: leave out `log`.")
    ends = np.array([np.interp(view, x, u).min() for x, u in curves])
    # What has died out on a bounded grid leaves only rounding errors.
    alive = peaks > (_DEPTH * peaks.max() if dies_out else 0)
    depth = _BOUNDED_DEPTH if dies_out else _DEPTH
    heavy = alive & (ends > depth * peaks)
    low = ends[heavy].min() / 3 if heavy.any() else depth * peaks[alive].min()
    return min(low, peaks[alive].min() / 10), 3 * peaks.max()
