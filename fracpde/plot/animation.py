"""A run as a film."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from .curves import snapshots
from .frames import Field, Result, frames_of
from .planes import draw_plane, on_plane, plane_points
from .views import one_axes, real


def animate(
    solution: Result, ax: Axes | None = None, interval: float = 80.0, *, field: Field = None
) -> FuncAnimation:
    """The snapshots in turn, `interval` milliseconds apart. Write it with `.save("run.gif")`.

    It takes the same results as `snapshots`, and `field` picks one field of a system.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, 4.0), 0.5)
    >>> sol = fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-x**2)), [0.0, 0.1, 0.5])
    >>> html = fp.plot.animate(sol).to_jshtml()
    """
    frames = frames_of(solution, field)
    ax = one_axes(ax)
    if frames[0].grid.axis_count == 1:
        before = len(ax.lines)
        lines = snapshots(solution, ax, field=field).lines[before:]
        ax.legend([], []).remove()

        def show(k: int) -> None:
            for j, line in enumerate(lines):
                line.set_visible(j == k)

    else:
        x, y = plane_points(frames)
        values = real(np.array([frame.u for frame in frames]))
        mesh = draw_plane(ax, x, y, frames[0], vmin=values.min(), vmax=values.max())

        def show(k: int) -> None:
            mesh.set_array(on_plane(frames[k], x, y))

    def draw(k: int) -> list[Any]:
        show(k)
        return [ax.set_title(frames[k].label)]

    return FuncAnimation(ax.figure, draw, len(frames), interval=interval)  # type: ignore[arg-type]
