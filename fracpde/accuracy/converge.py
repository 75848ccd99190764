"""A tolerance in place of N and L."""

from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import PyTree

from .._core.arrays import is_staging, is_traced
from .._core.background import stoppable
from .._core.checks import numeric, scalar
from .._core.progress import status_line
from .._core.warnings import warn
from ..results.converged import Converged
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.monitor.checks import OR_CONVERGE
from .map_search import MapSearch
from .refinement import Refinement
from .trials import Trials


@stoppable
def converge(
    compute: Callable[[AbstractSpace], PyTree],
    grid: AbstractGrid,
    tol: float = 1e-4,
    *,
    progress: bool = True,
    seconds: float = 600.0,
    keep: str | Collection[str] = (),
) -> Converged:
    """Run `compute(grid)` on better grids of the same kind, until its results agree to `tol`.

    `compute` must build all that it needs on the grid that it is given. It returns nodal values,
    a `Solution`, a steady state, eigenpairs or plain numbers. First the centre and L are moved to
    where the functions vary, and then N grows. The default `rtol` of `solve` falls as N grows, so
    that the estimate covers the time steps too. `keep` may name "L" and "center", which then stay
    as they were given.

    The error is the largest difference between the last two grids, over the peak of each
    snapshot, and more if those differences fall slowly. If `tol` is out of reach, or the next grid
    would end after `seconds`, it warns and returns the best that it has. A result that is refused
    on a poor grid does not stop it, but one that is refused on the best grid is refused here too.

    Example:

    >>> def compute(grid):
    ...     return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> found = fp.converge(compute, fp.Grid(64, L=4.0), tol=1e-6, progress=False)
    >>> print(f"{found.grid.interpolate(found.value, 0.0):.6f}")
    1.000000
    """
    if not callable(compute):
        raise TypeError(f"`compute` must be a function of a grid; received {type(compute)}.")
    if is_traced(checked_grid(grid), tol) or is_staging():
        raise ValueError(
            "`converge` chooses the shapes of arrays, so it cannot run under jit, vmap or grad. "
            "Call it first, and then transform the computation on the grid that it found."
        )
    tol = float(scalar("tol", tol, 0.0, 1.0))
    if np.shape(seconds) != () or not numeric("seconds", seconds) > 0:
        raise ValueError(f"`seconds` must be a positive number, or inf; received {seconds!r}.")
    kept = {keep} if isinstance(keep, str) else set(keep)
    if not kept <= {"L", "center"}:
        raise ValueError(f'`keep` may hold "L" and "center"; received {keep!r}.')
    trials = Trials(compute, tol, float(seconds))
    adjustable = tuple(name for name in grid.adjustable if name not in kept)
    with status_line("converge", progress, delay=0.0):
        best, error, limit = Refinement(trials, MapSearch(trials, adjustable)).run(grid)
    if best.failure is not None:
        raise best.failure
    if best.trial.refusal is not None:
        raise best.trial.refusal
    for message, of_grid in dict.fromkeys(best.trial.warnings):
        if not of_grid:
            warn(message)
    if limit is not None:
        limit = limit.replace(f", {OR_CONVERGE}", ", or leave out `keep`." if kept else ".")
        reached = f"reached an error of about {error:.1e}, not"
        if error == np.inf:
            reached = "could not estimate its error, against"
        warn(f"`converge` {reached} `tol` = {tol:g}, on {best.grid!r}. {limit}")
    return Converged(best.value, best.grid, error, tuple(trials.history), limit)
