"""The error of each eigenvalue, from the same problem on other grids.

The shape of a function says little about it: a high mode can look smooth where the nodes are too
few for it, and a singular potential leaves the functions smooth enough.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import float_dtype, on_device, on_host
from .._core.checks import SolverError
from .._core.compilation import compiled
from .._core.types import Numbers
from .._core.warnings import (
    current_trial,
    note_error,
    note_share,
    refuse_on_this_grid,
    unchecked,
    warn,
)
from ..operators.base.abstract import (
    AbstractOperator,
    is_built_in,
    map_simple_parts,
)
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.grid import map_grids
from ..spaces.base.space import AbstractSpace
from ..spaces.monitor import limits
from ..spaces.monitor.checks import OR_CONVERGE
from ..spaces.monitor.jumps import moved_jumps
from ..spaces.monitor.measures import Inspection
from .spectra import with_finite_walls

#: Up to so many nodes, on one axis and on more, a finer grid is cheap enough to be tried.
_SMALL = 1500, 5000
_FEWEST_ON_AXIS = 10
_SLOWEST_RATE = 0.9
_ZERO = 1e-8  # an eigenvalue below this share of the largest has no relative error
_FROM_A_FINER_GRID = 1.5  # the error, for each unit of the difference from that grid
_STEEP = 30  # a step so many times those beside it is a wall
_WALL = 1e12  # and so is a value so many times the median


class Eigenproblem(NamedTuple):
    """op + V. `potential` is the function that V was sampled from, if there is one."""

    op: AbstractOperator
    V: np.ndarray
    potential: Callable[..., Any] | None

    @property
    def has_potential(self) -> bool:
        """Only a potential can be singular enough to converge more slowly than at second order."""
        return bool(np.ptp(_with_low_walls(self.V))) or not is_built_in(self.op)

    @property
    def is_averaged(self) -> bool:
        """Whether V is the cell averages of a function that jumps. That is of first order."""
        with unchecked():
            at_nodes = self.V if self.potential is None else self.op.grid.sample(self.potential)
        return not np.array_equal(at_nodes, self.V)

    def refined(self, factor: float) -> "Eigenproblem":
        """The same with `factor` times the nodes along each axis."""
        grid, other = self.op.grid, self.op.grid.refined(factor)
        with unchecked():
            op = _moved(self.op, other)
            given = (
                None if self.potential is None else other.checked_data("potential", self.potential)
            )
        V = _carried_over(grid, self.V, other) if given is None else on_host(given)
        return Eigenproblem(op, V, self.potential)

    def can_refine(self, factor: float) -> bool:
        """Whether that many nodes are allowed."""
        grid = self.op.grid
        most = min(grid.max_refinement(), self.op._properties.max_refinement)
        return factor <= most and factor * max(grid.tensor.shape) >= _FEWEST_ON_AXIS


#: From a problem and a count, so many of its lowest values and their functions.
Solver = Callable[[Eigenproblem, int], tuple[np.ndarray, np.ndarray]]


def check_eigenvalues(
    problem: Eigenproblem, values: np.ndarray, functions: np.ndarray, solver: Solver
) -> bool:
    """Whether the grid gives these eigenpairs. If not, it warns.

    The Rayleigh quotients on half the nodes acquit most. Only the others cost more eigensolves.
    """
    grid, degree = problem.op.grid, problem.op._degree()
    p = 2.0 if degree is None else float(np.asarray(degree)) + 1
    masses = grid.host_weights()[None] * np.abs(functions) ** p
    # For large p, u looks smooth enough, but |u|^p may lie on a node or two.
    has_peak = p != 2 and masses.max() > limits.ON_ONE_NODE**grid.axis_count * masses.sum()
    # On a tensor grid another solve is costly, and only an extreme p needs one.
    low, high = limits.P_ON_TENSOR_GRIDS
    is_on_tensor_grid = grid.axis_count > 1 and grid.outside.reaches_infinity
    is_trusted = is_on_tensor_grid and p != 2 and low <= p <= high
    needs_a_solve = has_peak or (is_on_tensor_grid and not low <= p <= high)
    sizes = _sizes(problem, values, masses)
    if p == 2 and not _check_jumps(problem, values, sizes, solver):
        return False
    if is_trusted or (current_trial() is not None and not has_peak):
        return True
    try:
        if not needs_a_solve and problem.can_refine(0.5):
            if degree is None:  # it is not symmetric, so its values are not stationary
                coarse = solver(problem.refined(0.5), len(values))[0]
            else:
                coarse = _quotients(problem, functions, p)
            moved = np.abs(coarse - values) / sizes
            may_be_slow = p == 2 and problem.has_potential
            if moved.max() < (limits.ON_HALF_THE_NODES if may_be_slow else limits.WITH_CUSPS):
                return True
        if p != 2:
            return _check_first(problem, float(values[0]), functions[0], sizes[0], solver)
        return _check_linear(problem, values, masses, sizes, solver)
    except _ImmovableError:
        return True
    except SolverError:
        warn(
            "The eigenvalue was not found on another grid, so its error is unknown. Raise N.",
            of_grid=True,
        )
        return False


def _check_jumps(
    problem: Eigenproblem, values: np.ndarray, sizes: np.ndarray, solver: Solver
) -> bool:
    """Whether it matters where the potential jumps between two nodes, or has a wall."""
    grid, V = problem.op.grid, _with_low_walls(problem.V)
    if not np.ptp(V) or not (change := moved_jumps(grid, V, outwards=True)).any():
        return True
    # A wall is so high that its own rounding would be a potential.
    lowest = grid.tensor.node_set.nodal(
        scipy.ndimage.minimum_filter(grid.tensor.node_set.filled(V), 3)
    )
    wider = np.where(change == 0, V, np.where(np.isinf(problem.V), lowest, V + change))
    # That is by a whole cell. On more axes than one, most of the errors cancel.
    moved = np.abs(solver(problem._replace(V=wider), len(values))[0] - values) / sizes
    share = moved.max() / (2 if grid.axis_count == 1 else 6)
    remedy = (
        "Give it as a function, which enters by its cell averages; use a bounded grid for walls"
    )
    note_error("jump", share / 2, f"The jumps of `potential` limit it. {remedy}.")
    if share > limits.MISPLACED_JUMP:
        warn(
            "`potential` jumps between two nodes, and half a cell's doubt about where changes "
            f"eigenvalue {moved.argmax()} by {min(share, 1):.0%}. {remedy}, raise N, {OR_CONVERGE}",
            of_grid=True,
        )
    return bool(share <= limits.MISPLACED_JUMP)


def _with_low_walls(V: np.ndarray) -> np.ndarray:
    return np.minimum(V, np.finfo(V.dtype).max ** 0.25)


def _sizes(problem: Eigenproblem, values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """What each error is a share of: the value or, if that is near 0, part of the operator's."""
    highest = values.real.max()
    walled = np.minimum(problem.V, highest + 100 * abs(highest - problem.V.min()))
    of_potential = (masses * walled[None]).reshape(len(values), -1).sum(axis=1)
    sizes = np.maximum(np.abs(values), 0.1 * np.abs(values - of_potential))
    return np.where(sizes > _ZERO * max(sizes.max(), 1.0), sizes, np.inf)


def _quotients(problem: Eigenproblem, functions: np.ndarray, p: float) -> np.ndarray:
    coarse = problem.refined(0.5)
    rows = problem.op.grid.transferred(functions, coarse.op.grid).astype(functions.dtype)
    assembled = coarse.op._as_linear()._discretised()
    return np.asarray(_rayleigh_quotients(assembled, coarse.V, rows, np.asarray(p, rows.dtype)))


@compiled
def _rayleigh_quotients(op: AbstractDiscretised, V: Numbers, rows: Numbers, p: Numbers) -> Array:
    weights, V = op.grid.weights, with_finite_walls(op, V)[0]

    def quotient(u: Array) -> Array:
        masses = weights * abs(u) ** p
        return (weights * u * op.apply(u) + V * masses).sum() / masses.sum()

    return jax.lax.map(quotient, rows)


def _check_linear(
    problem: Eigenproblem, values: np.ndarray, masses: np.ndarray, sizes: np.ndarray, solver: Solver
) -> bool:
    """From three grids, whose two differences give the rate of convergence."""
    grid, count = problem.op.grid, len(values)
    factor = 2.0 if grid.axis_count == 1 else 1.4
    is_small = grid.size <= _SMALL[grid.axis_count > 1] and grid.highest_order == np.inf
    has_finer = (is_small or not problem.can_refine(factor**-3)) and problem.can_refine(factor)

    def on(factor: float) -> np.ndarray:
        other = problem.refined(factor)
        found = solver(other, min(count, other.V.size // 2))[0]
        return np.pad(found, (0, count - len(found)), constant_values=np.inf)

    if has_finer:
        other = on(factor)
        earlier = (
            on(1 / factor) - values if problem.can_refine(1 / factor) else 2 * (other - values)
        )
    else:
        other = on(1 / factor)
        earlier = on(factor**-2) - other
    change = np.abs(other - values)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.nan_to_num(change / np.abs(earlier), nan=0.0)
    slowest = _SLOWEST_RATE if problem.has_potential else factor**-2
    slowest = 1 / factor if problem.is_averaged else slowest
    kept = rates.clip(factor ** -min(grid.highest_order + 1, 8), slowest)
    errors = change * (1.0 if has_finer else kept) / (1 - kept)
    if has_finer and problem.potential is None and problem.can_refine(0.5):
        errors += _lost_of_potential(problem, masses)
    if not (is_off := errors / sizes > limits.EIGENVALUE).any():
        return True
    j, where = int(is_off.argmax()), "finer" if has_finer else "coarser"
    found = f"Eigenvalue {j} is {values[j]:.5g} here and {other[j]:.5g} on a {where} grid"
    falls_ever_faster = j == 0 and has_finer and rates[0] > 1 and other[0].real < values[0].real
    if falls_ever_faster and problem.has_potential and change[0] > limits.EIGENVALUE * sizes[0]:
        refuse_on_this_grid(
            ValueError(
                f"{found}, and it falls ever faster as N grows. A potential that is too singular "
                f"has no lowest eigenvalue. If this one has, raise N or lower L, {OR_CONVERGE}"
            )
        )
        return False
    others = f", and {is_off.sum() - 1} more are in doubt" if is_off.sum() > 1 else ""
    remedy = (
        "Raise N or, for a singular potential, lower L" if "L" in grid.adjustable else "Raise N"
    )
    share = min(errors[j] / sizes[j], 1)
    warn(
        f"{found}, so it is off by about {share:.0%}{others}. {remedy}, {OR_CONVERGE}", of_grid=True
    )
    return False


def _lost_of_potential(problem: Eigenproblem, masses: np.ndarray) -> np.ndarray:
    """Nodal values tell a finer grid nothing new, so this is what a coarser one loses of them."""
    grid, coarse = problem.op.grid, problem.op.grid.refined(0.5)
    if _is_resolved(grid, problem.V):
        return np.zeros(len(masses))
    V = _with_low_walls(problem.V)
    lost = V - _carried_over(coarse, _carried_over(grid, V, coarse), grid)
    lost = np.where(np.abs(lost) < 10 * np.abs(V), lost, 0.0)  # but for beside a wall
    lost = np.where(np.median(V) < V, 0.0, lost)  # and beyond the coarser grid's reach
    return np.abs((masses * lost[None]).reshape(len(masses), -1).sum(axis=1))


def _check_first(
    problem: Eigenproblem, value: float, u: np.ndarray, size: float, solver: Solver
) -> bool:
    """For p ≠ 2: on twice the nodes or, in the plane and past the limit on size, on half."""
    grid = problem.op.grid
    is_finer = grid.axis_count == 1 and problem.can_refine(2)
    second = problem.refined(2.0 if is_finer else 0.5)
    other, ((other_value,), (v,)) = second.op.grid, solver(second, 1)
    # The finer grid has an error too, which is taken to be a third of this one's.
    error = abs(value - other_value) / min(size, abs(other_value) or size)
    error *= _FROM_A_FINER_GRID if is_finer else 0.5
    pair = (other, v, grid, u) if is_finer else (grid, u, other, v)
    in_shape = np.abs(pair[0].compared(*pair[1:]).differences).max() / v.max()
    in_shape *= 1.0 if is_finer else 0.5
    note_share(grid.shape, max(error, in_shape))
    remedy = f"The grid does not resolve the peak of |u|^p. Raise N, {OR_CONVERGE}"
    if error > limits.RESULT:
        found = f"The eigenvalue {value:.4g} is off by about {error:.0%}"
        warn(f"{found}: on {other.size} nodes it is {other_value:.4g}. {remedy}", of_grid=True)
    elif in_shape > limits.WITH_CUSPS:
        warn(f"The eigenfunction is off by about {in_shape:.0%}. {remedy}", of_grid=True)
    return error <= limits.RESULT and in_shape <= limits.WITH_CUSPS


class _ImmovableError(Exception):
    """An operator holds something that belongs to the nodes of its grid."""


def _moved(op: AbstractOperator, other: AbstractSpace) -> AbstractOperator:
    """`op` on another grid. Nodal values in it, as of a medium or a velocity, are taken along."""
    grid = op.grid

    def carried(leaf: PyTree) -> PyTree:
        if eqx.is_inexact_array(leaf) and leaf.shape == (grid.axis_count, *grid.shape):
            return on_device(np.stack(list(map(carried, np.asarray(leaf)))))
        is_nodal = eqx.is_inexact_array(leaf) and leaf.shape == grid.shape
        return on_device(_carried_over(grid, np.asarray(leaf), other)) if is_nodal else leaf

    def moved(part: AbstractOperator) -> AbstractOperator:
        with contextlib.suppress(ValueError, TypeError):
            return part.on_grid(other)
        return part

    try:
        op = map_grids(lambda _: other, jax.tree.map(carried, map_simple_parts(moved, op)))
        if not is_built_in(op):  # it may close over something that belongs to the old nodes
            op._discretised(reused=False).apply(on_device(np.ones(other.shape, float_dtype())))
    except (ValueError, TypeError, IndexError) as error:
        raise _ImmovableError from error
    return op


def _is_resolved(grid: AbstractSpace, V: np.ndarray) -> bool:
    """Whether a potential levels off, and the grid's own interpolation suits it."""
    if not np.isfinite(V).all() or np.abs(np.diff(V)).max() > np.ptp(V) / 2:  # as at a pole
        return False
    return Inspection(grid, V).unresolved().share < limits.RESULT


def _carried_over(grid: AbstractSpace, V: np.ndarray, other: AbstractSpace) -> np.ndarray:
    """A potential on another grid, by cubics: monotone ones if it is steep or has walls."""
    here, there = grid.tensor, other.tensor
    values = here.node_set.filled(_with_low_walls(V))
    if not np.ptp(values):
        return np.full(other.shape, V.flat[0])
    if _is_resolved(grid, V):
        return grid.transferred(V[None], other)[0].astype(V.dtype)
    for axis, (x, y) in enumerate(zip(here.nodes(), there.nodes(), strict=True)):
        distinct = np.unique(x, return_index=True)[1]  # which those by a boundary need not be
        known = values.take(distinct, axis)
        steps = np.abs(np.diff(np.moveaxis(known, axis, 0), axis=0))
        is_steep = len(steps) < 3 or (steps[1:-1] > _STEEP * (steps[2:] + steps[:-2])).any()
        is_steep = is_steep or np.abs(known).max() > _WALL * np.median(np.abs(known))
        kind = scipy.interpolate.PchipInterpolator if is_steep else scipy.interpolate.CubicSpline
        with np.errstate(over="ignore"):
            cubic = kind(x[distinct], known, axis)
        values = cubic(y.clip(here.symmetry.centre_for(x[0]), x[-1]))
    return there.node_set.nodal(values).astype(V.dtype)
