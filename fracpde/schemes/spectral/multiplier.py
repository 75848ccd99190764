"""A linear operator that is a function of -Δ, assembled."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.arrays import on_device, on_host
from ..._runtime.compilation import compiled
from ..._runtime.public import Module
from ...grids.base import AbstractGrid
from ...grids.capabilities import eigenbasis_of
from ...grids.eigenbasis import Eigenbasis
from ...operators.base.assembled import (
    AbstractAssembled,
    AbstractDiagonal,
    check_dense_size,
    pairing,
)


class _GridModes(Module):
    """A grid's eigenbasis, by reference."""

    grid: AbstractGrid

    def synthesise(self, coefficients: Array) -> Array:
        return eigenbasis_of(self.grid).synthesise(coefficients)


class SpectralMultiplier(AbstractDiagonal):
    """P diag(symbol) P⁻¹. It keeps its `matrix` too if many steps will ask for that."""

    grid: AbstractGrid
    basis: Eigenbasis
    symbol: Array
    matrix: Array | None = None

    def __call__(self, u: Any) -> Array:
        return self.multiply(self.symbol, self.grid.checked_values("u", u))

    def energy(self, u: Any) -> Array:
        if jnp.iscomplexobj(self.symbol):
            return super().energy(u)
        u = self.grid.checked_values("u", u)
        # The symbol's value on constants acts on all of u, and the rest only on its variation.
        level = self.symbol.ravel()[0]
        rest = pairing(self.grid, u, self.multiply(self.symbol - level, u))
        return (rest + level * self.grid.integrate(jnp.real(u * jnp.conj(u)))) / 2

    def jacobian(self, u: Any) -> Array:
        self.grid.checked_values("u", u)
        check_dense_size(self.grid)
        return _matrix(self.basis, self.symbol) if self.matrix is None else self.matrix

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, matrix=_matrix(self.basis, self.symbol)) if dense else self

    def times(self, factor: Array) -> Self:
        return dataclasses.replace(self, symbol=on_device(on_host(factor) * on_host(self.symbol)))

    def plus(self, other: AbstractAssembled) -> Self | None:
        if not isinstance(other, type(self)):
            return None
        total = on_host(self.symbol) + on_host(other.symbol)
        return dataclasses.replace(self, symbol=on_device(total))

    def coefficients(self, u: Array) -> Array:
        # A constant would swamp the transform with the outer weights, and is the first mode.
        level = self.grid.outside.far_value(u)
        height = math.prod(axis.vectors[0, 0, 0] for axis in self.basis.axes)
        return self.basis.analyse(u - level).at[(0,) * u.ndim].add(level / height)

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return _multiply(self.basis, multiplier, u)

    def modes(self) -> _GridModes:
        return _GridModes(self.grid)


_multiply = compiled(Eigenbasis.multiply)


@compiled
def _matrix(basis: Eigenbasis, symbol: Array) -> Array:
    shape = [axis.N for axis in basis.axes]
    units = jnp.eye(math.prod(shape)).reshape(-1, *shape)
    return jax.vmap(basis.multiply, (None, 0))(symbol, units).reshape(len(units), -1).T
