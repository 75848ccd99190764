"""A linear operator that is a function of -Δ."""

import dataclasses
import math
from typing import Self

from jax import Array

from ..._runtime.arrays import on_device, on_host
from ..._runtime.compilation import compiled, on_host_if_known
from ..._runtime.public import Module
from ..._special import spectral_power
from ...grids.base import AbstractGrid
from ...grids.capabilities import HasEigenbasis, eigenbasis_of
from ...grids.eigenbasis import Eigenbasis
from ...operators.base import AbstractOperator
from ...operators.base.diagonal import AbstractDiagonal
from ...operators.base.properties import Properties
from ..base import AbstractScheme, Integral, Resources


class _GridModes(Module):
    """A grid's eigenbasis, by reference."""

    grid: AbstractGrid

    def synthesise(self, coefficients: Array) -> Array:
        return eigenbasis_of(self.grid).synthesise(coefficients)


class SpectralMultiplier(AbstractDiagonal):
    """P diag(symbol) P⁻¹."""

    grid: AbstractGrid
    basis: Eigenbasis
    symbol: Array

    def apply(self, u: Array) -> Array:
        return self.multiply(self.symbol, u)

    def _times(self, factor: Array) -> Self:
        return dataclasses.replace(self, symbol=on_device(on_host(factor) * on_host(self.symbol)))

    def _plus(self, other: AbstractOperator) -> Self | None:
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


class Spectral(AbstractScheme):
    """P diag(λ^s) P⁻¹, for any s > 0."""

    name = "spectral"
    highest_order = math.inf

    def suits(self, grid: AbstractGrid) -> bool:
        return isinstance(grid, HasEigenbasis)

    def assemble(self, integral: Integral, resources: Resources) -> SpectralMultiplier:
        basis = eigenbasis_of(grid := integral.grid)
        return SpectralMultiplier(grid, basis, _symbol(basis, grid, integral.s))

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(is_diagonal=True, has_symbol=True)


@on_host_if_known
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)
