"""A linear operator that is diagonal in the modes of a box, whether its symbol is even or not."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace, on_device, on_host
from ..._core.compilation import compiled
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised, InModes
from ..base.grid import AbstractGrid
from ..base.symbols import by_orthant, odd_axes
from ..spectral.multiplier import AbstractMultiplier
from .eigenbasis import FastEigenbasis
from .walls import Periodic, along


class BoxMultiplier(AbstractMultiplier):
    """If it `is_real` it keeps real data real, though an odd symbol is complex."""

    grid: AbstractGrid
    symbol: Array
    basis: FastEigenbasis
    is_real: bool = eqx.field(static=True)

    @classmethod
    def of(cls, grid: AbstractGrid, basis: FastEigenbasis, parts: Numbers) -> Self:
        """That with the even part of a symbol and any odd ones."""
        is_real = not np.iscomplexobj(parts)
        if len(parts) == 1:
            return cls(grid, on_device(parts[0]), basis, is_real)
        # A last mode with k = N is its own mirror image, so no odd part acts on it.
        is_kept = np.ones(parts.shape, bool)
        for axis, (walls, N) in enumerate(zip(basis.walls, basis.shape, strict=True)):
            is_odd = odd_axes(grid.dim)[:, axis].reshape(-1, *[1] * grid.dim)
            has_two_signs = isinstance(walls, Periodic) & (walls.numbers(N) < N)
            is_kept &= ~is_odd | (along(1 + axis, parts.ndim, has_two_signs) > 0)
        symbol = by_orthant(grid, namespace(parts).where(is_kept, parts, 0))
        return cls(grid, on_device(symbol), basis, is_real)

    def symbols(self) -> Numbers:
        return on_host(self.symbol).reshape(-1, *self.symbol.shape[-self.grid.dim :])

    def times(self, factor: Numbers) -> Self:
        is_real = self.is_real and not np.iscomplexobj(factor)
        return dataclasses.replace(super().times(factor), is_real=is_real)

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, BoxMultiplier):
            return None
        total, is_real = self.symbols() + other.symbols(), self.is_real and other.is_real
        symbol = on_device(total[0] if len(total) == 1 else total)
        return dataclasses.replace(self, symbol=symbol, is_real=is_real)

    def _basis_for(self, u: Array, multiplier: Array) -> FastEigenbasis:
        is_explained = self.is_real and jnp.iscomplexobj(self.symbol)
        return self.basis.suited_to(u) if is_explained else self.basis.suited_to(u, multiplier)

    def in_modes(self, u: Array) -> InModes:
        basis = self._basis_for(u, self.symbol)
        return InModes(basis, basis, basis.laid_out(self.symbol), basis.analyse(u))

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return _product(self._basis_for(u, multiplier), multiplier, u)


_product = compiled(FastEigenbasis.product)
