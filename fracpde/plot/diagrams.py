"""The diagram of a branch of steady states."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np
from matplotlib.axes import Axes

from ..results.branches import Branch
from .frames import Field, Frame, fields_of, pick, unwrapped
from .views import one_axes

_MARKERS = {"fold": "o", "hopf": "D", "branch point": "s"}


def branch(
    curve: Branch,
    ax: Axes | None = None,
    *,
    field: Field = None,
    measure: Callable[[np.ndarray], SupportsFloat] | None = None,
    **line_options: Any,
) -> Axes:
    """A `measure` of u against the parameter: solid where u is stable, and dashed where it is not.

    The default is max |u|. Folds are circles, Hopf's points diamonds, and branch points squares. Of
    a system it draws one `field`, by default the first. Pass the same `ax` to add other branches.

    Example:

    >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
    >>> def logistic(a):
    ...     return fp.EvolutionProblem(op, np.zeros(64), lambda t, u, _: u * (a - u))
    >>> ax = fp.plot.branch(fp.branch(logistic, 0.0, 2.0))
    """
    if not isinstance(curve := unwrapped(curve), Branch):
        raise TypeError(f"`curve` must be the result of `branch`; received {type(curve)}.")
    ax, field = one_axes(ax), fields_of(curve)[0] if field is None else field

    def height(u: np.ndarray) -> float:
        return float(abs(u).max() if measure is None else measure(u))

    rows = np.asarray(pick(curve.us, field))
    points = np.c_[curve.parameters, list(map(height, rows))]
    marks = [(x.parameter, height(np.asarray(pick(x.u, field)))) for x in curve.bifurcations]
    places = [x.index for x in curve.bifurcations]
    points = np.insert(points, places, np.reshape(marks, (-1, 2)), axis=0)
    # A piece has the stability of the point at its end or, if that is a bifurcation, at its start.
    stable = np.insert(np.asarray(curve.is_stable, float), places, np.nan)
    pieces = np.where(np.isnan(stable[1:]), stable[:-1], stable[1:]) == 1
    for is_stable, style in (True, "-"), (False, "--"):
        x, y = np.stack([points[:-1], points[1:], np.nan * points[1:]], axis=1).T
        keeps = np.stack([pieces == is_stable] * 3)
        keeps[1:, :-1] &= (pieces[1:] != is_stable)[None]  # a run of pieces is one line
        (line,) = ax.plot(x.T[keeps.T], y.T[keeps.T], linestyle=style, **line_options)
        line_options = line_options | {"color": line.get_color(), "label": None}
    for x, mark in zip(curve.bifurcations, marks, strict=True):
        ax.plot(*mark, _MARKERS[x.kind], color=line.get_color(), mfc="white", ms=5, zorder=3)
    quantity = Frame(rows[0], curve.grid, "", field).quantity(modulus=True)
    ax.set(xlabel="parameter", ylabel=f"max {quantity}" if measure is None else "")
    return ax
