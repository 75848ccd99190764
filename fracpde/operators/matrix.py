"""A linear operator on a bounded grid, where no one basis serves every s."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import on_device, on_host
from .._compilation import compiled
from .._linear_algebra import lowest_first
from ..grids.base import AbstractGrid
from ..grids.eigenbasis import AxisBasis, Eigenbasis
from .assembled import AbstractAssembled, AbstractDiagonal, pairing
from .kernels.quadrature import QuadratureKernel, exterior_weights, singularity_corrections
from .layout import Layout
from .pair_sum import build_strips


class Matrix(AbstractAssembled):
    """`factor` times a matrix that is real, and symmetric under the grid's weights."""

    grid: AbstractGrid
    matrix: Array
    factor: Array

    def __call__(self, u: Any) -> Array:
        return _product(self.factor, self.matrix, self.grid.checked_values("u", u))

    def energy(self, u: Any) -> Array:
        if jnp.iscomplexobj(self.factor):
            return super().energy(u)
        u = self.grid.checked_values("u", u)
        return pairing(self.grid, u, self(u)) / 2

    def jacobian(self, u: Any) -> Array:
        self.grid.checked_values("u", u)
        return on_device(on_host(self.factor) * on_host(self.matrix))

    def for_steps(self, dense: bool) -> AbstractAssembled:
        if dense:
            return self
        basis, symbol = _diagonalise(self.grid.centred(), self.factor, self.matrix)
        return _Diagonalised(self.grid, basis, symbol, self)

    def times(self, factor: Array) -> Self:
        return dataclasses.replace(self, factor=on_device(on_host(factor) * on_host(self.factor)))

    def plus(self, other: AbstractAssembled) -> Self | None:
        if not isinstance(other, type(self)) or any(
            map(jnp.iscomplexobj, (self.factor, other.factor))
        ):
            return None
        a, A, b, B = on_host((self.factor, self.matrix, other.factor, other.matrix))
        return type(self)(self.grid, on_device(a * A + b * B), on_device(np.ones((), A.dtype)))


class _Diagonalised(AbstractDiagonal):
    grid: AbstractGrid
    basis: Eigenbasis
    symbol: Array
    plain: Matrix

    def __call__(self, u: Any) -> Array:
        return self.plain(u)

    def jacobian(self, u: Any) -> Array:
        return self.plain.jacobian(u)

    def coefficients(self, u: Array) -> Array:
        return self.basis.analyse(u)

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return self.basis.synthesise(multiplier * self.basis.analyse(u))

    def modes(self) -> Eigenbasis:
        return self.basis


def restricted_laplacian(grid: AbstractGrid, s: Array) -> Matrix:
    """(-Δ)^s on functions that are zero outside the grid's domain, by the quadrature for p = 2."""
    return Matrix(grid, _restricted(grid.centred(), s), on_device(np.ones((), s.dtype)))


@compiled
def _restricted(grid: AbstractGrid, s: Array) -> Array:
    layout, p = Layout.of(grid), jnp.full_like(s, 2.0)
    kernel = QuadratureKernel(grid, s, p, jnp.ones_like(s), singularity_corrections(s, p))
    coupling = layout.unpack(build_strips(kernel, layout, None)) / grid.unit_weights()[:, None]
    return jnp.diag(coupling.sum(axis=1) + exterior_weights(grid, s, p)) - coupling


@compiled
def _product(factor: Array, matrix: Array, u: Array) -> Array:
    return factor * (matrix @ u)


def _diagonalise(grid: AbstractGrid, factor: Array, matrix: Array) -> tuple[Eigenbasis, Array]:
    weights, factor, matrix = on_host((grid.unit_weights(), factor, matrix))
    root = weights**0.5
    values, vectors = lowest_first(root[:, None] * matrix / root[None, :])
    axis = AxisBasis(
        eigenvalues=on_device(values[None]),
        vectors=on_device((vectors / root[:, None])[None]),
        weights=on_device(weights),
        N=len(weights),
    )
    return Eigenbasis((axis,)), on_device(factor * values)
