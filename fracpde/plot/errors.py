"""Errors against the scale and the size of a grid."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..accuracy.tuning import TuningResult
from ..results.converged import Converged
from .views import one_axes


def convergence(found: Converged, ax: Axes | None = None, *, tol: float | None = None) -> Axes:
    """The history of `converge`: the estimated error against the number of nodes.

    An attempt that served only to place the grid has no estimate. It is drawn hollow, at the share
    of the result that its grid left unresolved, or as a cross at 1 if it failed. A star marks the
    result, and `tol` adds a line.

    Example:

    >>> def compute(grid):
    ...     return grid.sample(lambda x: 1 / jnp.cosh(x))
    >>> found = fp.converge(compute, fp.Grid(32, 4.0), tol=1e-3, progress=False)
    >>> ax = fp.plot.convergence(found, tol=1e-3)
    """
    if not isinstance(found, Converged):
        raise TypeError(f"`found` must be the result of `converge`; received {type(found)}.")
    ax = one_axes(ax)
    nodes, shares, errors = np.array(
        [(attempt.grid.size, attempt.resolution, attempt.error) for attempt in found.history]
    ).T
    estimated = np.isfinite(errors)
    placing, failed = ~estimated & np.isfinite(shares), ~estimated & ~np.isfinite(shares)
    if placing.any():
        label = "placing: share barely held"
        ax.plot(nodes[placing], shares[placing], "o", mfc="none", color="C7", label=label)
    if failed.any():
        ax.plot(nodes[failed], np.ones(failed.sum()), "x", color="C7", label="failed")
    if estimated.any():
        ax.plot(nodes[estimated], errors[estimated], "o-", color="C0", label="estimated error")
    if np.isfinite(found.error):
        ax.plot(found.grid.size, found.error, "*", color="C3", ms=12, label="result")
    if tol is not None:
        ax.axhline(tol, color="k", ls=":", lw=1, label="tolerance")
    ax.set(xscale="log", yscale="log", xlabel="nodes", ylabel="error over the peak")
    sizes = np.unique(nodes).astype(int)
    ax.set_xticks(sizes, labels=[str(size) for size in sizes])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    return ax


def error_against_scale(
    scales: TuningResult | Any, errors: Any = None, ax: Axes | None = None, **line_options: Any
) -> Axes:
    """`errors` against `scales`; or, of a `TuningResult`, the scan and the optimiser's path.

    Where each axis has its own scale, their geometric mean is shown.

    Example:

    >>> scales = np.geomspace(0.5, 8.0, 9)
    >>> grids = [fp.Grid(64, L) for L in scales]
    >>> errors = [abs(grid.integrate(1 / np.cosh(grid.axes[0])) - np.pi) for grid in grids]
    >>> ax = fp.plot.error_against_scale(scales, errors, marker="o")
    """
    ax = one_axes(ax)

    def mean(L: Any) -> np.ndarray:
        return np.exp(np.log(np.reshape(L, (len(L), -1))).mean(axis=1))

    if isinstance(scales, TuningResult):
        ax.plot(mean(scales.scan.L), scales.scan.error, "o", mfc="none", color="C7", label="scan")
        ax.plot(mean(scales.history.L), scales.history.error, ".-", color="C1", label="optimiser")
        ax.plot(mean([scales.L]), scales.error, "*", color="C3", ms=12, label="tuned")
        ax.set_xscale("log")
    elif errors is None:
        raise TypeError("Give `errors` with `scales`, or pass the result of `tune_scale`.")
    else:
        ax.plot(mean(scales), errors, **line_options)
    ax.set(yscale="log", xlabel="$L$", ylabel="error")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
