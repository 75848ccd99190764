"""A linear operator that is a function of -Δ."""

import dataclasses
from typing import Self, cast

from jax import Array
from jaxtyping import ArrayLike

from ..._core.arrays import on_device, on_host
from ..._core.checks import scalar
from ..._core.compilation import on_host_if_known
from ..._core.special import spectral_power
from ..._core.types import Numbers
from ..base.capabilities import HasEigenbasis
from ..base.discretised import AbstractDiagonal, AbstractDiscretised
from ..base.eigenbasis import AbstractEigenbasis
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import AbstractLinearScheme, Integral, Resources


class AbstractMultiplier(AbstractDiagonal):
    """P diag(symbol) P⁻¹, for an eigenbasis that all linear operators on the grid share."""

    def apply(self, u: Array) -> Array:
        return self.multiply(self.symbol, u)

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, symbol=on_device(on_host(factor) * on_host(self.symbol)))

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, type(self)):
            return None
        total = on_host(self.symbol) + on_host(other.symbol)
        return dataclasses.replace(self, symbol=on_device(total))


class Spectral(AbstractLinearScheme):
    """P diag(λ^s) P⁻¹, for any s > 0."""

    name = "spectral"
    takes_order_one = True

    def checked_order(self, s: ArrayLike) -> Array:
        return scalar("s", s, 0.0)

    def assemble(self, integral: Integral, resources: Resources) -> AbstractDiscretised:
        grid = cast(HasEigenbasis, integral.grid)
        return grid.multiplier(on_host(_symbol(grid.eigenbasis(), grid, integral.s))[None])

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(is_diagonal=True, has_symbol=True)


@on_host_if_known
def _symbol(basis: AbstractEigenbasis, grid: AbstractGrid, s: Numbers) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)
