"""Colour maps of u over a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import QuadMesh

from .frames import Field, Frame, Result, frame_of
from .views import centre_of, cut, one_axes, pixels, row_of_axes

_NAMES = ("x", "y", "z")


def plane(
    snapshot: Result,
    ax: Axes | None = None,
    *,
    field: Field = None,
    index: int | None = None,
    **pcolormesh_options: object,
) -> Axes:
    """u over the (x, y) plane through the grid's centre, with a colour bar.

    It takes the same results as `snapshots`. `index` picks a time or an eigenfunction; by default
    the last time, or the lowest eigenfunction, is drawn. `field` picks one field of a system.

    Example:

    >>> grid = fp.Grid(32, 3.0, dim=2)
    >>> u = grid.sample(lambda x, y: jnp.exp(-x**2 - y**2 / 2))
    >>> ax = fp.plot.plane(fp.Snapshot(0.0, u, grid), cmap="magma")
    """
    frame = frame_of(snapshot, field, index)
    x, y = plane_points([frame])
    ax = one_axes(ax)
    draw_plane(ax, x, y, frame, **pcolormesh_options)
    return ax


def slices(
    snapshot: Result,
    axes: Sequence[Axes] | None = None,
    *,
    at: float | Sequence[float] | None = None,
    normal: str = "z",
    field: Field = None,
    index: int | None = None,
    **pcolormesh_options: Any,
) -> list[Axes]:
    """Plane cuts through u in three dimensions, side by side with one colour bar.

    By default they are the three coordinate planes through the grid's centre. With `at` they are
    the parallel planes on which the coordinate `normal`, one of "x", "y" and "z", has those
    values. `field` and `index` are as for `plane`.

    Example:

    >>> grid = fp.Grid(24, 2.5, dim=3)
    >>> u = grid.sample(lambda x, y, z: jnp.exp(-x**2 - y**2 / 2 - z**2))
    >>> axes = fp.plot.slices(fp.Snapshot(0.0, u, grid), at=[0.0, 0.5, 1.0])
    """
    frame = frame_of(snapshot, field, index)
    if frame.grid.dim != 3:
        raise ValueError(
            f"`slices` needs three dimensions; received {frame.grid.dim}. Use `plane` or "
            "`snapshots`."
        )
    if normal not in _NAMES:
        raise ValueError(f'`normal` must be "x", "y" or "z"; received {normal!r}.')
    if at is None:
        cuts = [(axis, centre_of(frame.grid)[axis]) for axis in (2, 1, 0)]
    else:
        cuts = [(_NAMES.index(normal), float(position)) for position in np.ravel(at)]
    if not cuts or not np.isfinite(cuts).all():
        raise ValueError(f"`at` must be one or more finite numbers; received {at!r}.")

    points = [pixels([frame], axis) for axis in range(3)]
    spans = [[axis for axis in range(3) if axis != fixed] for fixed, _ in cuts]
    values = [
        cut(frame, {across: points[across], up: points[up][:, None], fixed: position})
        for (across, up), (fixed, position) in zip(spans, cuts, strict=True)
    ]
    # One norm serves every panel, and so does the colour bar.
    scale = ScalarMappable(pcolormesh_options.pop("norm", None))
    scale.set_clim(pcolormesh_options.pop("vmin", None), pcolormesh_options.pop("vmax", None))
    scale.norm.autoscale_None(np.ma.concatenate([u.ravel() for u in values]))
    options, panels = {**pcolormesh_options, "norm": scale.norm}, row_of_axes(axes, len(cuts))
    for ax, u, (across, up), (fixed, position) in zip(panels, values, spans, cuts, strict=True):
        mesh = _draw_mesh(ax, points[across], points[up], u, options)
        title = ", ".join(filter(None, [f"${_NAMES[fixed]} = {position:.4g}$", frame.label]))
        ax.set(xlabel=f"${_NAMES[across]}$", ylabel=f"${_NAMES[up]}$", title=title)
    ax.figure.colorbar(mesh, ax=panels, label=frame.quantity(), shrink=0.8)
    return panels


def plane_points(frames: list[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of the pixels of a view that suits all the frames."""
    if frames[0].grid.dim < 2:
        raise ValueError("`plane` needs two or more dimensions; on the line, use `snapshots`.")
    return pixels(frames, 0), pixels(frames, 1)


def on_plane(frame: Frame, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cut(frame, {0: x, 1: y[:, None]})


def draw_plane(ax: Axes, x: np.ndarray, y: np.ndarray, frame: Frame, **options: object) -> QuadMesh:
    mesh = _draw_mesh(ax, x, y, on_plane(frame, x, y), options)
    for outline in frame.grid.outside.outlines():
        ax.plot(*outline.T, color="black", linewidth=0.8, clip_on=False)
    ax.figure.colorbar(mesh, ax=ax, label=frame.quantity(), shrink=0.8)
    ax.set(xlabel="$x$", ylabel="$y$", title=frame.label)
    return mesh


def _draw_mesh(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, options: dict[str, Any]
) -> QuadMesh:
    mesh = ax.pcolormesh(x, y, values, **{"rasterized": True, **options})
    aspect = "equal" if 1 / 3 < np.ptp(x) / np.ptp(y) < 3 else "auto"
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), aspect=aspect)
    return mesh
