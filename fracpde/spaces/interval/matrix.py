"""The linear operator of an interval or a ball, as a matrix that can be diagonalised."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.checks import is_float32
from ..._core.compilation import compiled, on_host_if_known
from ..._core.precision import unless_rounded
from ..._core.types import Numbers
from ...linalg.rounded import OnConstants, lowest_first_of_rounded
from ...linalg.symmetric import lowest_first
from ..base.discretised import AbstractDiagonal, AbstractDiscretised, InModes
from ..base.eigenbasis import AxisBasis, Eigenbasis
from ..base.grid import AbstractGrid
from ..exterior.data import ExteriorData
from ..pairs.matrix import Forcing, Matrix
from .boundary import exterior_weights
from .rays import exterior_groups

#: A Jacobian only steers an iteration or a step, and may be so many times less exact than a result.
_FOR_A_JACOBIAN = 20.0


class RestrictedMatrix(Matrix):
    """For steps that need no Jacobian, it is taken to its eigenbasis."""

    def for_steps(self, dense: bool) -> AbstractDiscretised:
        if dense and self.is_closed and is_float32():
            subject, error = (
                "a solve with this operator's matrix",
                _error_of_rows(stop_gradient(self)),
            )
            return dataclasses.replace(
                self, matrix=unless_rounded(subject, self.matrix, error, _FOR_A_JACOBIAN)
            )
        if dense:
            return self
        basis, symbol = _diagonalise(self)
        rest = None
        if self.forcing is not None:
            matrix, (level, values) = on_host((self.matrix, self.forcing))
            if is_float32() and not is_traced(self):
                matrix = matrix + np.diag(on_host(self.row_sums) - matrix.sum(1, np.float64))
            rows = matrix.diagonal()  # they span many decades
            rest = level + namespace(self).linalg.solve(matrix / rows[:, None], values / rows)
            rest = rest.astype(values.dtype)
        return _Diagonalised(
            self.grid, symbol, basis, self, rest if rest is None else on_device(rest)
        )


class _Diagonalised(AbstractDiagonal):
    grid: AbstractGrid
    symbol: Array
    basis: Eigenbasis
    plain: Matrix
    at_rest: Array | None

    def apply(self, u: Array) -> Array:
        return self.plain.apply(u)

    def jacobian(self, u: Array) -> Array:
        return self.plain.jacobian(u)

    def in_modes(self, u: Array) -> InModes:
        return InModes(self.basis, self.basis, self.symbol, self.basis.analyse(u - self.rest()))

    def rest(self) -> Any:
        return 0.0 if self.at_rest is None else self.at_rest

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return self.rest() + self.basis.synthesise(multiplier * self.in_modes(u).coefficients)


@on_host_if_known
def forcing_of(grid: AbstractGrid, s: Array, data: ExteriorData | Numbers) -> Forcing:
    """What the data outside adds."""
    (means,) = exterior_groups(grid, s, None, data).values
    weights = exterior_weights(grid, s, namespace(s).full_like(s, 2.0))
    return Forcing(means[-1], weights * (means - means[-1]))


def _diagonalise(op: Matrix) -> tuple[Eigenbasis, Array]:
    weights, factor, matrix = on_host((op.grid.unit_weights(), op.factor, op.matrix))
    root, is_closed = weights**0.5, op.is_closed
    shift = is_closed * stop_gradient(matrix.diagonal().min()) / len(root)
    symmetric = root[:, None] * matrix / root[None, :] + shift * np.eye(len(root), dtype=root.dtype)
    if is_float32():
        known = OnConstants(root, on_host(op.row_sums) + shift)
        values, vectors = lowest_first_of_rounded(symmetric, known)
    else:
        values, vectors = lowest_first(symmetric)
    if is_closed:  # the first mode is a constant, and no other has any mass
        xp, level = namespace(values), (root / (root @ root) ** 0.5)[:, None]
        values, others = xp.concatenate([0 * values[:1], values[1:] - shift]), vectors[:, 1:]
        vectors = xp.concatenate([level, others - level * (level.T @ others)], axis=1)
    axis = AxisBasis(
        eigenvalues=on_device(values[None]),
        vectors=on_device((vectors / root[:, None])[None]),
        weights=on_device(weights),
        N=len(weights),
    )
    return Eigenbasis((axis,)), on_device(factor * values)


@compiled
def _error_of_rows(op: Matrix) -> Array:
    """The rate at which a rounded diagonal changes a constant, over that at which a slope decays.

    Newton's method would take the first for a strong absorption, and so stop far from the root.
    """
    weights, (x,) = op.grid.unit_weights(), op.grid.tensor.unit_coordinates()
    slope = x - (weights * x).sum() / weights.sum()
    energy = -(weights[:, None] * op.matrix * (slope[:, None] - slope[None]) ** 2).sum() / 2
    leak = jnp.finfo(op.matrix.dtype).eps * jnp.linalg.norm(weights * op.matrix.diagonal())
    return leak / weights.sum() / (energy / (weights * slope**2).sum())
