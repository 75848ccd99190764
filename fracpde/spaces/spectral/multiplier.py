"""A linear operator that is a function of -Δ."""

import dataclasses
import math
from typing import Self

from jax import Array
from jaxtyping import ArrayLike

from ..._core.arrays import on_device, on_host
from ..._core.checks import scalar
from ..._core.compilation import compiled, on_host_if_known
from ..._core.module import Module
from ..._core.special import spectral_power
from ..._core.types import Numbers
from ..base.capabilities import eigenbasis_of
from ..base.discretised import AbstractDiagonal, AbstractDiscretised
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import AbstractLinearScheme, Integral, Resources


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

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, symbol=on_device(on_host(factor) * on_host(self.symbol)))

    def plus(self, other: AbstractDiscretised) -> Self | None:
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


class Spectral(AbstractLinearScheme):
    """P diag(λ^s) P⁻¹, for any s > 0."""

    name = "spectral"
    takes_order_one = True

    def checked_order(self, s: ArrayLike) -> Array:
        return scalar("s", s, 0.0)

    def assemble(self, integral: Integral, resources: Resources) -> SpectralMultiplier:
        basis = eigenbasis_of(grid := integral.grid)
        return SpectralMultiplier(grid, basis, _symbol(basis, grid, integral.s))

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(is_diagonal=True, has_symbol=True)


@on_host_if_known
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Numbers) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)
