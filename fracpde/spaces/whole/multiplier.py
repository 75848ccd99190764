"""A function of -Δ on the whole space, by the matrices of its eigenbasis."""

import math
from typing import cast

from jax import Array

from ..._core.compilation import compiled
from ..base.capabilities import eigenbasis_of
from ..base.discretised import InModes
from ..base.eigenbasis import AbstractTransform, Eigenbasis
from ..base.grid import AbstractGrid
from ..spectral.multiplier import AbstractMultiplier


class _GridModes(AbstractTransform):
    """A grid's eigenbasis, by reference."""

    grid: AbstractGrid

    def analyse(self, u: Array) -> Array:
        return matrices_of(self.grid).analyse(u)

    def synthesise(self, c: Array) -> Array:
        return matrices_of(self.grid).synthesise(c)


class SpectralMultiplier(AbstractMultiplier):
    """The even part of a symbol."""

    grid: AbstractGrid
    symbol: Array
    basis: Eigenbasis

    def in_modes(self, u: Array) -> InModes:
        # A constant would swamp the transform with the outer weights, and is the first mode.
        level = self.grid.outside.far_value(u)
        height = math.prod(axis.vectors[0, 0, 0] for axis in self.basis.axes)
        coefficients = self.basis.analyse(u - level).at[(0,) * u.ndim].add(level / height)
        return InModes(self.basis, _GridModes(self.grid), self.symbol, coefficients)

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return _multiply(self.basis, multiplier, u)


_multiply = compiled(Eigenbasis.multiply)


def matrices_of(grid: AbstractGrid) -> Eigenbasis:
    """The eigenbasis of a grid on the whole space."""
    return cast(Eigenbasis, eigenbasis_of(grid))
