"""A run in self-similar variables."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._core.types import NodalLike
from ..operators.base.abstract import AbstractOperator
from ..operators.linear import FractionalLaplacian
from ..operators.p_laplacian import FractionalPLaplacian
from ..results.converged import Converged
from ..results.solution import Snapshot, Solution
from ..steady.self_similar import SelfSimilarity
from .curves import draw_curves
from .frames import Field, Frame, pick, time_label, unwrapped
from .views import one_axes, outwards


def collapse(
    solution: Solution | Converged,
    ax: Axes | None = None,
    *,
    profile: Any = None,
    field: Field = None,
) -> Axes:
    """The snapshots in self-similar variables, on logarithmic axes, with the predicted tail slope.

    Distances are taken from the grid's centre. `profile`, such as the result of
    `barenblatt_profile`, is drawn over the curves, and `field` picks one field of a system.
    The operator must be one fractional Laplacian or p-Laplacian on the whole space. If it has a
    coefficient c, the variables are those of the time c t.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(128, 8.0), 0.5)
    >>> sol = fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-x**2)), [1.0, 2.0, 4.0])
    >>> ax = fp.plot.collapse(sol, profile=lambda r: fp.reference.heat_kernel(r, 1.0))
    """
    run = unwrapped(solution)
    if not isinstance(run, Solution):
        raise TypeError(
            f"`collapse` needs a `Solution`, with its times and its operator; received {type(run)}."
        )
    similarity, rate = _similarity(pick(run.op, field), pick(run.us, field))
    frames = []
    for shot in run:
        if shot.t > 0:
            scaled = similarity.rescale(Snapshot(rate * shot.t, pick(shot.u, field), shot.grid))
            frames.append(Frame(scaled.u, scaled.grid.centred(), time_label(shot.t)))
    if not frames:
        raise ValueError("`solution` has no snapshot after t = 0 to rescale.")
    ax, curves = one_axes(ax), [outwards(frame) for frame in frames]
    draw_curves(ax, frames, curves)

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


def _similarity(op: Any, u: NodalLike) -> tuple[SelfSimilarity, float]:
    """The exponents of the equation, and the coefficient of its operator."""
    if reason := _refusal(op, u):
        raise ValueError(
            f"`collapse` knows no self-similar form for this run: {reason}. To see its tails, use "
            '`snapshots(solution, log="loglog")`.'
        )
    ((c, term),) = op._terms()
    similarity = SelfSimilarity(op.grid.dim, float(term.s), float(getattr(term, "p", 2.0)))
    return similarity, 1.0 if c is None else float(c)


def _refusal(op: AbstractOperator, u: NodalLike) -> str | None:
    if op is None:
        return "this field does not diffuse"
    if op.grid.outside.has_boundary:
        return "a bounded domain has a size of its own"
    if op._properties.has_drift:
        return "it has a drift"
    if len(op._terms()) > 1:
        return "the terms of a sum scale differently"
    if np.iscomplexobj(u):
        return "u is complex"
    if not isinstance(term := op._terms()[0][1], FractionalLaplacian | FractionalPLaplacian):
        return f"the scaling of a `{type(term).__name__}` depends on the function in it"
    return None
