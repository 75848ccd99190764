"""The fields of a system, side by side."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from .curves import Log, snapshots
from .frames import Result, fields_of, frame_of
from .planes import draw_plane, plane_points
from .views import row_of_axes


def fields(solution: Result, axes: Sequence[Axes] | None = None, *, log: Log = False) -> list[Axes]:
    """One panel for each field of a system, all with the same view.

    On a grid of one axis each panel is that of `snapshots`, with its `log`. Otherwise it is that
    of `plane`, at the last time: pass `sol[k]` for another. Names are shown as plain text. It
    returns the list of axes.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, 4.0), 0.5)
    >>> u0 = {"fast": lambda x: jnp.exp(-x**2), "slow": lambda x: jnp.exp(-x**2)}
    >>> sol = fp.solve(fp.EvolutionProblem({"fast": op, "slow": 0.2 * op}, u0), [0.0, 0.5])
    >>> left, right = fp.plot.fields(sol)
    """
    keys = fields_of(solution)
    frames = [frame_of(solution, key, None) for key in keys]
    on_one_axis = frames[0].grid.axis_count == 1
    if log and not on_one_axis:
        raise ValueError(
            '`log` is for curves. In the plane, use `plane(solution, field=..., norm="log")`.'
        )
    panels = row_of_axes(axes, len(keys))
    if on_one_axis:
        views = [
            snapshots(solution, ax, log=log, field=key).get_xlim()
            for ax, key in zip(panels, keys, strict=True)
        ]
        for ax in panels:
            ax.set_xlim(min(low for low, _ in views), max(high for _, high in views))
    else:
        x, y = plane_points(frames)
        for ax, frame in zip(panels, frames, strict=True):
            draw_plane(ax, x, y, frame)
            ax.set_title(", ".join(filter(None, [frame.quantity(), frame.label])))
    return panels
