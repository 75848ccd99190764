"""The linear operator as a matrix, on one axis where no one basis serves every s."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import Numbers, is_traced, namespace, on_device, on_host, stop_gradient
from .._runtime.checks import is_float32
from .._runtime.compilation import compiled, on_host_if_known
from .._runtime.memory import require_memory
from .._runtime.precision import unless_rounded
from ..grids.base import AbstractGrid
from ..grids.eigenbasis import AxisBasis, Eigenbasis
from ..linalg.rounded import OnConstants, lowest_first_of_rounded
from ..linalg.symmetric import lowest_first
from ..operators.base import AbstractOperator
from ..operators.base.diagonal import AbstractDiagonal
from ..operators.base.properties import Properties
from .base import AbstractScheme, Integral, Resources
from .exterior.data import Data
from .pairs.kernels.quadrature import QuadratureKernel, exterior_weights, singularity_corrections
from .pairs.kernels.rays import exterior_groups
from .pairs.layout import Layout
from .pairs.sum import build_strips

_COPIES = 4  # of the matrix, while it is built
#: A Jacobian only steers an iteration or a step, and may be so many times less exact than a result.
_FOR_A_JACOBIAN = 20.0


class Forcing(NamedTuple):
    """What data outside adds. It is taken from a `level`, so that a constant stays exact."""

    level: Array
    values: Array


class Matrix(AbstractOperator):
    """`factor` times a matrix that is real, and symmetric under the grid's weights.

    With data outside, it acts on u less the `level` of a `Forcing`, and that forcing is subtracted.
    """

    grid: AbstractGrid
    matrix: Array
    #: The rates at which u leaves the domain. Summing the rounded rows would lose them.
    row_sums: Array
    factor: Array
    forcing: Forcing | None = None
    #: Whether it is regional, so that constants are its null space.
    is_closed: bool = eqx.field(static=True, default=False)
    is_linear = diffuses = True

    def apply(self, u: Array) -> Array:
        return _product(self, u)

    def _jacobian(self, u: Array) -> Array:
        return on_device(on_host(self.factor) * on_host(self.matrix))

    def _for_steps(self, dense: bool) -> AbstractOperator:
        if dense and self.is_closed and is_float32():
            subject, error = (
                "a solve with this operator's matrix",
                _error_of_rows(stop_gradient(self)),
            )
            return self._replace(
                matrix=unless_rounded(subject, self.matrix, error, _FOR_A_JACOBIAN)
            )
        # On the whole space the eigenvalues span too many decades to be found.
        if dense or not self.grid.outside.is_bounded:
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
            self.grid, basis, symbol, self, rest if rest is None else on_device(rest)
        )

    def _times(self, factor: Array) -> Self:
        return dataclasses.replace(self, factor=on_device(on_host(factor) * on_host(self.factor)))

    def _plus(self, other: AbstractOperator) -> Self | None:
        if not isinstance(other, type(self)) or any(
            map(jnp.iscomplexobj, (self.factor, other.factor))
        ):
            return None
        a, A, b, B = on_host((self.factor, self.matrix, other.factor, other.matrix))
        leaving, other_leaving = on_host((self.row_sums, other.row_sums))
        forcing = None
        if self.forcing is not None and other.forcing is not None:
            (level, f), (other_level, g) = on_host((self.forcing, other.forcing))
            values = a * f + b * (g + (other_level - level) * other_leaving)
            forcing = Forcing(self.forcing.level, on_device(values))
        elif self.forcing or other.forcing:  # the other term is regional, and ignores the level
            level, values = on_host(self.forcing or other.forcing)
            forcing = Forcing(on_device(level), on_device((a if self.forcing else b) * values))
        matrix, row_sums = on_device(a * A + b * B), on_device(a * leaving + b * other_leaving)
        one, is_closed = on_device(np.ones((), A.dtype)), self.is_closed and other.is_closed
        return type(self)(self.grid, matrix, row_sums, one, forcing, is_closed)


class _Diagonalised(AbstractDiagonal):
    grid: AbstractGrid
    basis: Eigenbasis
    symbol: Array
    plain: Matrix
    at_rest: Array | None

    def apply(self, u: Array) -> Array:
        return self.plain.apply(u)

    def _jacobian(self, u: Array) -> Array:
        return self.plain._jacobian(u)

    def coefficients(self, u: Array) -> Array:
        return self.basis.analyse(u - self.rest())

    def rest(self) -> Any:
        return 0.0 if self.at_rest is None else self.at_rest

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return self.rest() + self.basis.synthesise(multiplier * self.coefficients(u))

    def modes(self) -> Eigenbasis:
        return self.basis


class Quadrature(AbstractScheme):
    """The p-Laplacian's scheme "monotone" at p = 2, with the exterior of a bounded domain."""

    name = "monotone"

    def suits(self, grid: AbstractGrid) -> bool:
        return grid.axis_count == 1

    def assemble(self, integral: Integral, resources: Resources) -> Matrix:
        grid, s, data = integral.grid, integral.s, integral.data
        require_memory(8 * _COPIES * grid.size**2, f"A matrix of {grid.size} nodes", "Lower N.")
        forcing = None if data is None else _forcing(grid, s, data)
        one, is_closed = on_device(np.ones((), s.dtype)), integral.regional
        return Matrix(grid, *_matrix(grid, s, is_closed), one, forcing, is_closed)

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(allows_jumps=True, is_diagonal=integral.grid.outside.is_bounded)


@compiled
def _matrix(grid: AbstractGrid, s: Array, is_closed: bool) -> tuple[Array, Array]:
    """The matrix, and the sums of its rows."""
    layout, p = Layout.of(grid), jnp.full_like(s, 2.0)
    kernel = QuadratureKernel(grid, s, p, jnp.ones_like(s), singularity_corrections(s, p))
    coupling = layout.unpack(build_strips(kernel, layout, None)) / grid.unit_weights()[:, None]
    leaving = exterior_weights(grid, s, p) if grid.outside.is_bounded and not is_closed else 0.0
    return jnp.diag(coupling.sum(axis=1) + leaving) - coupling, leaving + jnp.zeros(grid.shape)


@on_host_if_known
def _forcing(grid: AbstractGrid, s: Array, data: Data | Numbers) -> Forcing:
    (means,) = exterior_groups(grid, s, None, data).values
    weights = exterior_weights(grid, s, namespace(s).full_like(s, 2.0))
    return Forcing(means[-1], weights * (means - means[-1]))


@compiled
def _product(op: Matrix, u: Array) -> Array:
    level, values = op.forcing or (u[-1] if op.is_closed else op.grid.outside.far_value(u), 0.0)
    if is_float32():  # the diagonal cancels the rest of its row, which takes too many of its digits
        image = (op.matrix * (u[None] - u[:, None])).sum(axis=1) + op.row_sums * (u - level)
    else:
        image = op.matrix @ (u - level)
    return op.factor * (image - values)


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
