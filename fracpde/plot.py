"""Figures of solutions and of tuning. Needs the `plot` extra.

Each function draws on `ax`, or on new axes, and returns the axes; `animate` returns its animation.
The outer nodes lie very far out, so the view is set to where the solution is.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .evolution.solution import Snapshot, Solution
from .grids.cotangent import Grid
from .grids.log_radial import LogRadialGrid
from .resolution.tuning import TuningResult
from .steady.self_similar import SelfSimilarity

try:
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "`fracpde.plot` needs matplotlib: install fracpde with its `plot` extra, or run "
        "`pip install matplotlib`."
    ) from error

__all__ = ["animate", "collapse", "error_against_scale", "plane", "snapshots"]

_VISIBLE = 0.03  # the view covers where u differs from its far values by this much of its range
_MAX_LABELS = 8


def snapshots(solution: Solution | Snapshot | Sequence[Snapshot], ax: Axes | None = None) -> Axes:
    """u against x, or against r, with one curve for each time.

    A tensor grid is cut along its first axis, through the origin. A `LogRadialGrid` gets
    logarithmic axes when its solutions differ greatly in width.
    """
    ax, shots = _axes(ax), _as_list(solution)
    curves = [_section(shot) for shot in shots]
    _draw_curves(ax, shots, curves)
    windows = np.array([_window(x, u, shot) for shot, (x, u) in zip(shots, curves, strict=True)])
    radial = not isinstance(shots[0].grid, Grid)
    ax.set(xlabel="$r$" if radial else "$x$", ylabel=_quantity(shots[0]))
    if isinstance(shots[0].grid, LogRadialGrid) and windows[:, 1].max() > 30 * windows[:, 1].min():
        peaks = [u.max() for _, u in curves]
        ax.set(xscale="log", yscale="log", ylim=(1e-4 * min(peaks), 3 * max(peaks)))
        ax.set_xlim(1e-2 * windows[:, 1].min(), 1e2 * windows[:, 1].max())
    else:
        ax.set_xlim(windows[:, 0].min(), windows[:, 1].max())
    return ax


def plane(snapshot: Snapshot | Solution, ax: Axes | None = None, **pcolormesh_options: Any) -> Axes:
    """u over the (x, y) plane, with a colour bar. Of a solution, the last snapshot is drawn."""
    ax, shot = _axes(ax), _as_list(snapshot)[-1]
    x, y = _plane_points([shot])
    _draw_plane(ax, x, y, shot, **pcolormesh_options)
    return ax


def animate(solution: Solution, ax: Axes | None = None, interval: float = 80.0) -> FuncAnimation:
    """The snapshots in turn, `interval` milliseconds apart. Write it with `.save("run.gif")`."""
    ax, shots = _axes(ax), _as_list(solution)
    if len(shots[0].grid.shape) == 1:
        before = len(ax.lines)
        lines = snapshots(shots, ax).lines[before:]
        ax.legend([], []).remove()

        def show(k: int) -> None:
            for j, line in enumerate(lines):
                line.set_visible(j == k)

    else:
        x, y = _plane_points(shots)
        values = _real(np.array([shot.u for shot in shots]))
        mesh = _draw_plane(ax, x, y, shots[0], vmin=values.min(), vmax=values.max())

        def show(k: int) -> None:
            mesh.set_array(_on_plane(shots[k], x, y))

    def frame(k: int) -> list[Any]:
        show(k)
        return [ax.set_title(_time_label(shots[k]))]

    return FuncAnimation(ax.figure, frame, len(shots), interval=interval)  # type: ignore[arg-type]


def collapse(solution: Solution, ax: Axes | None = None, *, profile: Any = None) -> Axes:
    """The snapshots in self-similar variables, on logarithmic axes, with the predicted tail slope.

    `profile`, such as the result of `barenblatt_profile`, is drawn over them.
    """
    ax, op = _axes(ax), solution.op
    similarity = SelfSimilarity(op.grid.dim, float(op.s), float(getattr(op, "p", 2.0)))
    shots = [similarity.rescale(shot) for shot in solution if shot.t > 0]
    if not shots:
        raise ValueError("`solution` has no snapshot after t = 0 to rescale.")
    # The last nodes stand for all that lies beyond them, so they are off the tail.
    curves = [(x[x > 0][:-3], u[x > 0][:-3]) for x, u in map(_section, shots)]
    _draw_curves(ax, shots, curves, legend=False)

    r, v = curves[-1]
    width = r[np.argmax(v < v.max() / 2)] if v.min() < v.max() / 2 else r[-1]
    reach = min(r[v > 0][-1], width * 10 ** (2 + 1 / similarity.s))
    if profile is not None:
        points = np.geomspace(width / 100, reach, 200)
        ax.plot(points, profile(points), "k:", label="$F$")
    guide, k = np.array([np.sqrt(width * reach), reach]), similarity.tail_exponent
    lowest = np.interp(reach, r, v)
    ax.plot(guide, 10 * lowest * (guide / reach) ** -k, "--", color="C3", label=f"slope $-{k:.3g}$")
    ax.set(
        xscale="log",
        yscale="log",
        xlim=(max(width / 100, r[0]), reach),
        ylim=(lowest, 30 * v.max()),
    )
    ax.set(xlabel=r"$M^{(2-p)\beta}\, t^{-\beta}\, |x|$", ylabel=r"$M^{-sp\beta}\, t^{\alpha}\, u$")
    ax.legend(fontsize="small")
    return ax


def error_against_scale(
    scales: TuningResult | Any, errors: Any = None, ax: Axes | None = None, **line_options: Any
) -> Axes:
    """`errors` against `scales`; or, of a `TuningResult`, the scan and the optimiser's path.

    Where each axis has its own scale, their geometric mean is shown.
    """
    ax = _axes(ax)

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


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _as_list(solution: Any) -> list[Snapshot]:
    shots = [solution] if isinstance(solution, Snapshot) else list(solution)
    if not shots or not all(isinstance(shot, Snapshot) for shot in shots):
        raise TypeError(
            "Pass a `Solution`, or snapshots such as `sol[-1]` or `Snapshot(t, u, grid)`."
        )
    return shots


def _real(u: Any) -> np.ndarray:
    return np.abs(u) if np.iscomplexobj(u) else np.asarray(u)


def _quantity(shot: Snapshot) -> str:
    return "$|u|$" if np.iscomplexobj(shot.u) else "$u$"


def _time_label(shot: Snapshot) -> str:
    return f"$t = {float(shot.t):.4g}$"


def _section(shot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    x, others = np.asarray(shot.grid.axes[0]), len(shot.grid.shape) - 1
    return x, _real(shot.grid.interpolate(shot.u, x, *[0.0] * others) if others else shot.u)


def _window(x: np.ndarray, u: np.ndarray, shot: Snapshot) -> tuple[float, float]:
    """The interval outside which u is close to its value at the nearer end of the grid."""
    level = _VISIBLE * np.ptp(u)
    high = x[np.flatnonzero(np.abs(u - u[-1]) >= level)[-1]] if level else abs(x[len(x) * 3 // 4])
    if not isinstance(shot.grid, Grid):
        return 0.0, 1.3 * high
    low = x[np.flatnonzero(np.abs(u - u[0]) >= level)[0]] if level else -high
    margin = 0.15 * (high - low) + np.diff(x).min()
    return low - margin, high + margin


def _draw_curves(ax: Axes, shots: list[Snapshot], curves: list[Any], legend: bool = True) -> None:
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(shots)))
    labelled = np.linspace(0, len(shots) - 1, _MAX_LABELS).round()
    for k, (shot, curve) in enumerate(zip(shots, curves, strict=True)):
        ax.plot(*curve, color=colours[k], label=_time_label(shot) if k in labelled else None)
    if legend:
        ax.legend(fontsize="small")


def _plane_points(shots: list[Snapshot]) -> list[np.ndarray]:
    if shots[0].grid.dim < 2:
        raise ValueError("`plane` needs two or more dimensions; on the line, use `snapshots`.")
    points = []
    for axis in (0, 1):
        windows = []
        for shot in shots:
            k = min(axis, len(shot.grid.shape) - 1)
            x, u = np.asarray(shot.grid.axes[k]), np.moveaxis(_real(shot.u), k, 0)
            u = u.reshape(len(x), -1)
            low, high = _window(x, np.abs(u - u[-1]).max(axis=1), shot)
            windows.append((low if isinstance(shot.grid, Grid) else -high, high))
        points.append(np.linspace(np.min(windows), np.max(windows), 161))
    return points


def _on_plane(shot: Snapshot, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not isinstance(shot.grid, Grid):
        return _real(shot.grid.interpolate(shot.u, np.hypot(x, y[:, None])))
    return _real(shot.grid.interpolate(shot.u, x, y[:, None], *[0.0] * (shot.grid.dim - 2)))


def _draw_plane(ax: Axes, x: np.ndarray, y: np.ndarray, shot: Snapshot, **options: Any) -> Any:
    mesh = ax.pcolormesh(x, y, _on_plane(shot, x, y), **{"rasterized": True, **options})
    ax.figure.colorbar(mesh, ax=ax, label=_quantity(shot), shrink=0.8)
    aspect = "equal" if 1 / 3 < np.ptp(x) / np.ptp(y) < 3 else "auto"
    ax.set(xlabel="$x$", ylabel="$y$", title=_time_label(shot), aspect=aspect)
    return mesh
