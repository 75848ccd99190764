"""The check of resolution, for what goes into a computation and for what comes out of one."""

import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import is_traced, on_host
from ..._core.functions.pointwise import Sampled
from ..._core.types import NodalLike, Number
from ..._core.warnings import current_trial, is_checking, note_share, warn
from . import limits
from .damping import Carried
from .measures import Inspection, Unresolved, heaped_mass
from .oversampling import Oversampled
from .subject import MonitoredGrid

OR_CONVERGE = "or let `converge` choose the grid."

_OFF_THE_NODES = ", where it is quite different between the nodes or beyond them"
_POLE = 10  # a value so many times the range at the nodes is taken for a pole


def can_check(*trees: PyTree) -> bool:
    """Whether the check is on, and these values are known. Under `jit` it costs nothing."""
    return is_checking() and not is_traced(trees)


def warn_unresolved(grid: MonitoredGrid, subject: str, found: Unresolved, how: str = "") -> None:
    """Warn that the grid does not resolve `subject`."""
    warn(
        f"The grid does not resolve {subject}: {found.in_words(grid)}{how}. {found.remedy(grid)}, "
        f"{OR_CONVERGE}",
        of_grid=True,
        outrun=found.is_far_out(grid),
    )


def check_values(
    grid: MonitoredGrid, subject: str, u: NodalLike, at_infinity: Number | None = None
) -> bool:
    """Whether the grid resolves the nodal values `u`. If not, it warns."""
    return check_inspected(Inspection(grid, np.asarray(u)), subject, limits.RESULT, at_infinity)


def check_inspected(
    view: Inspection,
    subject: str,
    limit: float,
    at_infinity: Number | None = None,
    edges: bool = True,
) -> bool:
    """`check_values`, for values that have been inspected already."""
    found = view.unresolved(at_infinity) if edges else view.roughness()
    note_share(view.grid.shape, found.share)
    if found.share > limit:
        warn_unresolved(view.grid, subject, found)
    return found.share <= limit


def check_fit(grid: MonitoredGrid, name: str, u: np.ndarray) -> bool:
    """Whether known data suits the ends of the grid. If not, it warns."""
    if (misfit := grid.outside.misfit(u)) is not None:
        warn(f"`{name}` {misfit}")
    return misfit is None


def check_carried(
    grid: MonitoredGrid,
    subject: str,
    u: NodalLike,
    carried: Carried | None,
    duration: float = np.inf,
) -> bool:
    """Whether the damping of a drift, if there is one, has left `u` right. If not, it warns."""
    if carried is None:
        return True
    found = carried.error(Inspection(grid, np.asarray(u)), duration)
    note_share(grid.shape, found.share)
    if found.share > limits.RESULT:
        warn_unresolved(grid, subject, found)
    return found.share <= limits.RESULT


def check_tail(grid: MonitoredGrid, subject: str, u: np.ndarray) -> bool:
    """Whether the grid holds enough of the tail of `u` for a drift. If not, it warns."""
    if (heap := float(heaped_mass(grid, u))) > limits.HEAPED_MASS:
        note_share(grid.shape, heap)
        warn(heavy_tail(subject, heap), of_grid=True)
    return heap <= limits.HEAPED_MASS


def heavy_tail(subject: str, heap: float) -> str:
    """The warning of mass that is heaped on the outermost nodes."""
    return (
        f"The tail of {subject} is too heavy for this grid: {heap:.1%} of its mass is heaped on "
        "the outermost nodes, and what a drift brings back from there is wrong by more than that. "
        f"Raise L and N, {OR_CONVERGE}"
    )


def check_sample(grid: MonitoredGrid, name: str, f: Sampled) -> None:
    """Warn of a bump that the nodes miss. More cannot be said, not knowing what `f` is for."""
    if can_check(grid, u := f.values):
        show_to_trial(grid, f)
        fine = Oversampled.of(grid, f, on_host(u), thorough=False)
        if fine is None or not fine.levels_off or not (found := fine.hidden_feature()).share:
            return
        if not _has_a_pole(grid, f, fine.extent):
            note_share(grid.shape, found.share)
            warn_unresolved(grid, f"`{name}`", found, _OFF_THE_NODES)


def _has_a_pole(grid: MonitoredGrid, f: Sampled, extent: float) -> bool:
    """Whether `f` is unbounded at the centre, as Coulomb's potential is. No grid resolves that."""
    offsets = np.finfo(float).tiny ** 0.2 * grid.tensor.scales()
    beside = f.on_product(list((np.array(grid.tensor.origin) + offsets)[:, None]))
    return beside is not None and bool(np.abs(beside).max() > _POLE * extent)


def check_data(
    grid: MonitoredGrid,
    name: str,
    f: Sampled | None,
    u: NodalLike,
    allows_jumps: bool,
    is_averaged: bool,
) -> float:
    """The share of initial data that is lost for good, if that is worth a warning, and else 0.

    `f` is the function that `u` was sampled from, if any. Mere roughness is no loss, since
    diffusion removes it, and if `u` `is_averaged` over the cells, it has the right mass in each.
    """
    if not can_check(grid, u, None if f is None else f.values):
        return 0.0
    u, fine = on_host(u), None
    check_fit(grid, name, u)
    if f is not None:
        show_to_trial(grid, f)
        fine = Oversampled.of(grid, f, on_host(f.values) if is_averaged else u, thorough=True)
        if is_averaged and fine is not None and not fine.hidden_feature().share:
            fine = None
    if fine is None:
        found = Inspection(grid, u).roughness(at_walls=False)
        limit = np.inf if allows_jumps else limits.DATA
    elif not (found := fine.hidden_feature()).share:
        found, limit = (
            fine.aliasing_error(),
            limits.ALIASING_WITH_JUMPS if allows_jumps else limits.ALIASING,
        )
    else:
        limit = 0.0
    if fine is not None or found.share > limit:
        note_share(grid.shape, found.share)
    if found.share <= limit:
        return 0.0
    how = "" if fine is None else _OFF_THE_NODES
    warn_unresolved(grid, f"`{name}` at t = 0", found, how)
    return found.share


def show_to_trial(grid: MonitoredGrid, data: object) -> None:
    """Let `converge` see a function that is sampled, or the box in which measured data varies."""
    note_share(grid.shape, 0.0)
    if (trial := current_trial()) is not None and trial.on_sample is not None:
        trial.on_sample(grid, data)
