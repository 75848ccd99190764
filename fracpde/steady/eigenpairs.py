"""The lowest eigenvalues of an operator with a potential, and their functions."""

import functools
from typing import Any, cast

import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import is_staging, is_traced, on_device, on_host, stop_gradient
from .._core.background import stoppable
from .._core.checks import SolverError, integer, require, when_known
from .._core.memory import require_memory
from .._core.progress import status_line
from .._core.threads import one_blas_thread
from .._core.types import FunctionOrNodal
from ..linalg.policy import MAX_DENSE
from ..operators.base.abstract import ONE_DEGREE, AbstractOperator, checked_operator, is_built_in
from ..operators.base.compatibility import check_constant
from ..results.stationary import Eigenpairs
from ..spaces.base.capabilities import HasDiscreteModes
from ..spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.space import is_small
from ..spaces.monitor.checks import can_check
from .continuum import check_bound
from .leftmost import MAX_ITERATED
from .linear_eigenpairs import dense_eigenpairs, iterated_eigenpairs
from .nonlinear_eigenpair import first_eigenpair
from .second_grid import Eigenproblem, check_eigenvalues
from .spectra import (
    NODES_PER_MODE,
    check_functions,
    least_symbol,
    own_potential,
    with_positive_peak,
)
from .unsymmetric import unsymmetric_eigenpairs

_DENSE_COPIES = 7  # of the matrix, which its inverse and LAPACK's workspace take
_BLOCK_COPIES = 14  # of the block of vectors, which LOBPCG holds


@stoppable
def eigenpairs(
    op: AbstractOperator,
    k: int = 1,
    potential: FunctionOrNodal | None = None,
    *,
    progress: bool = True,
) -> Eigenpairs:
    """The lowest `k` solutions of op(u) + V u = λ u, or for p ≠ 2 the first of
    op(u) + V Φ(u) = λ Φ(u), where Φ(u) = |u|^(p-2) u.

    `potential` gives V, as a function of the coordinates or as nodal values. On a radial grid
    only the radial eigenfunctions are found. On the whole space, only values below V at infinity
    are eigenvalues: it refuses any other, which belongs to the continuous spectrum. The results
    can be differentiated, but not at a multiple eigenvalue that the parameter splits.

    A linear `op` need not be symmetric. Then the values are those of least real part, and are
    complex only if they must be; and the call cannot run under `jit` or `vmap`.

    `k` is at most a fifth of the nodes, and at most 400 on more than 20,000 nodes. If the call
    takes more than ten seconds it says how far it has come, unless `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
    >>> print(found.values.round(4))  # zeros of Airy's function and its derivative
    [1.0188 2.3381]
    """
    check_constant(given := checked_operator(op))
    grid, k = (
        op.grid,
        integer("k", k, 1, max(1, op.grid.size // NODES_PER_MODE), "Raise N for more."),
    )
    if op._properties.has_exterior:
        raise TypeError("Eigenfunctions are zero outside the domain. Leave `exterior` out.")
    is_unsymmetric = op._degree() is None
    if is_unsymmetric and not (op := op._as_linear()).is_linear:
        raise TypeError(f"{ONE_DEGREE}. One of your own must declare `is_linear`.")
    if k > 1:
        op = op._as_linear(
            f"For p ≠ 2 only the first eigenpair can be found; received `k` = {k}", ValueError
        )
    is_linear = is_unsymmetric or (not is_traced(degree := op._degree()) and degree == 1)
    has_no_well = op.is_uniform or (grid.outside.has_boundary and is_built_in(op))
    if potential is None and has_no_well and grid.outside.reaches_infinity:
        raise ValueError(
            "On the whole space or a half-line this operator has a continuous spectrum and no "
            "eigenvalues. Give a `potential` with a well, or use a `DomainGrid`, a `BallGrid` or a "
            "finite `IntervalGrid`."
        )
    if is_linear:
        _check_size(grid, k, _is_dense(op, k))
    V, op = _checked_potential(grid, potential), op._for_evolution()
    function = potential if callable(potential) and not is_traced(V) else None
    with one_blas_thread(grid.size), status_line("eigenpairs", progress):
        if is_unsymmetric:
            pairs = unsymmetric_eigenpairs(op, V, k, function)
            return Eigenpairs(*pairs, grid, given, None if potential is None else V)
        assembled = op._as_linear()._discretised()
        values, functions = _lowest(op, assembled, V, k, bool(is_linear))
        bottom, all_of_V = least_symbol(assembled), on_host(V) + own_potential(assembled)
        seen = stop_gradient((grid, bottom, all_of_V, values, functions))
        known_op, known_V = stop_gradient((op, V))
        if is_staging() or not can_check(known_op, seen):
            when_known(_review, grid, bottom, all_of_V, values, functions)
            return Eigenpairs(values, functions, grid, given, None if potential is None else V)

        def solver(other: Eigenproblem, count: int) -> Any:
            moved = other.op._as_linear()
            return on_host(
                _lowest(other.op, moved._discretised(), on_device(other.V), count, bool(is_linear))
            )

        problem = Eigenproblem(known_op, on_host(known_V), function)
        check = functools.partial(check_eigenvalues, problem, solver=solver)
        _review(*on_host(seen), on_other_grids=check)
    return Eigenpairs(values, functions, grid, given, None if potential is None else V)


def _is_read_off(op: AbstractOperator, V: Array) -> bool:
    """Whether the eigenfunctions are the grid's own modes."""
    has_modes = isinstance(op.grid, HasDiscreteModes) and op._as_linear()._properties.is_diagonal
    return has_modes and not is_traced(V) and not np.ptp(on_host(V))


def _is_dense(op: AbstractOperator, k: int) -> bool:
    return is_small(op.grid, op._as_linear()._properties) or k > MAX_ITERATED


def _lowest(
    op: AbstractOperator, assembled: AbstractDiscretised, V: Array, k: int, is_linear: bool
) -> tuple[Array, Array]:
    is_closed = op._properties.conserves_mass and not op.grid.outside.reaches_infinity
    if not is_linear and is_closed and not is_traced(V) and not np.ptp(on_host(V)):
        level = op.grid.host_weights().sum() ** (-1 / (op._degree() + 1))  # type: ignore[operator]
        return V.ravel()[:1], on_device(level + 0 * on_host(V)[None])
    if not is_linear:
        return first_eigenpair(op, assembled, V)
    if _is_read_off(op, V):
        values, functions = cast(HasDiscreteModes, op.grid).lowest_modes(
            cast(AbstractDiagonal, assembled), k
        )
        return values + V.ravel()[0], on_device(with_positive_peak(on_host(functions)))
    if _is_dense(op, k):
        return dense_eigenpairs(assembled, V, k, has_lower_bound=is_built_in(op))
    return iterated_eigenpairs(assembled, op.tail_order, V, k)


def _check_size(grid: AbstractGrid, k: int, is_dense: bool) -> None:
    if k > MAX_ITERATED and grid.size > MAX_DENSE:
        raise MemoryError(
            f"On more than {MAX_DENSE} nodes `eigenpairs` finds at most {MAX_ITERATED} "
            f"pairs; received `k` = {k} on {grid.size} nodes. Lower `k` or N."
        )
    numbers = _DENSE_COPIES * grid.size**2 if is_dense else _BLOCK_COPIES * grid.size * (k + 2)
    require_memory(8 * numbers, f"Finding {k} eigenpairs on {grid.size} nodes", "Lower `k` or N.")


def _checked_potential(grid: AbstractGrid, potential: Any) -> Array:
    if potential is None or (not callable(potential) and np.ndim(potential) == 0):
        potential = (0.0 if potential is None else potential) + np.zeros(grid.shape)
    given = grid.checked_data("potential", potential) if callable(potential) else potential
    V = on_host(grid.checked_values("potential", given, allow_complex=False))
    hint = "It may be +inf, but not NaN or -inf: look for 0/0, and for a node at a singularity."
    return on_device(require(V, -np.inf < V, "`potential` must be bounded below", hint))


def _review(
    grid: AbstractGrid,
    bottom: PyTree,
    V: PyTree,
    values: PyTree,
    functions: Any,
    *,
    on_other_grids: PyTree = None,
) -> None:
    """Refuse values that belong only to the grid, and warn of pairs that it does not resolve."""
    if not np.isfinite(values).all():
        raise SolverError(
            "`eigenpairs` needs an operator that is positive: check its coefficients."
        )
    if not check_bound(grid, bottom, V, values, functions):
        return
    if on_other_grids is not None and not on_other_grids(values, functions):
        return
    if can_check():
        check_functions(grid, functions)
