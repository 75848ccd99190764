"""`eigenpairs` of a linear operator that is not symmetric."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._core.arrays import float_dtype, on_device, on_host, stop_gradient
from .._core.compilation import compiled
from .._core.warnings import note_share
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.space import is_small
from ..spaces.monitor.checks import can_check
from .complex_spectrum import Wanted, real_if_it_can_be, refuse_if_traced
from .continuum import Drifts, are_continuous, edge_of, rates_far_away, refuse_continuum
from .leftmost import leftmost
from .linearised import Linearised
from .moving_modes import with_derivatives
from .second_grid import Eigenproblem, check_eigenvalues
from .spectra import check_functions, with_finite_walls

#: So many more values are found on another grid, where their order may differ.
_SPARE = 2


def unsymmetric_eigenpairs(
    op: AbstractOperator, V: Array, k: int, potential: Callable[..., Any] | None
) -> tuple[Array, Array]:
    """The `k` of least real part, checked. `potential` is the function that gave V, if any."""
    known_op, known_V = stop_gradient((op, V))
    linear = _linearised(op, V)
    known = stop_gradient(linear)
    refuse_if_traced("`eigenpairs` of an operator that is not symmetric", known)
    drifts = Drifts.of(known_op)
    edge = edge_of(far_away := rates_far_away(known, drifts))
    found = leftmost(known, Wanted(k), edge).first(k)
    values, functions = real_if_it_can_be(found.values), found.functions[:, 0]

    def solver(other: Eigenproblem, count: int) -> tuple[np.ndarray, np.ndarray]:
        there = leftmost(_linearised(other.op, on_device(other.V)), Wanted(count + _SPARE), edge)
        distances = abs(found.values[:count, None] - there.values[None])
        nearest = scipy.optimize.linear_sum_assignment(distances)[1]
        return real_if_it_can_be(there.values[nearest]), there.functions[nearest, 0]

    if (is_false := are_continuous(known_op.grid, found, far_away, drifts)).any():
        note_share(op.grid.shape, 1.0)
        refuse_continuum(values, int(is_false.argmax()), edge)
    elif can_check():
        problem = Eigenproblem(known_op, on_host(known_V), potential)
        if check_eigenvalues(problem, values, functions, solver):
            check_functions(known_op.grid, functions)
    moving_values, moving_functions = with_derivatives(linear, found)
    return moving_values, moving_functions[:, 0]


def _linearised(op: AbstractOperator, V: Array) -> Linearised:
    assembled, grid = op._discretised(), op.grid
    is_dense = is_small(grid, op._properties.but(needs_factorisation=False))
    preconditioners = None if is_dense else [stop_gradient(grid).preconditioner(op.tail_order)]
    reaction = eqx.Partial(jnp.multiply, _as_rates(assembled, V))
    rest = on_device(np.zeros((1, *grid.shape), float_dtype()))
    return Linearised(assembled.grid, (assembled,), rest, reaction, preconditioners)


@compiled
def _as_rates(op: AbstractDiscretised, V: Array) -> Array:
    return -with_finite_walls(op, V)[0].ravel()
