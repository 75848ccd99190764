"""The odd parts of a signed symbol, by the derivatives of the cotangent grid."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import namespace, on_device, on_host
from ..._core.compilation import compiled
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractDerivatives, AbstractGrid
from ..base.symbols import by_orthant


class OddParts(AbstractDiscretised):
    """Σ P diag(symbol) P⁻¹ ∂u, over the parts, with ∂ along each axis on which a part is odd."""

    grid: AbstractGrid
    basis: Eigenbasis
    derivatives: AbstractDerivatives
    parts: Array
    is_affine = True

    def apply(self, u: Array) -> Array:
        return _apply(self.basis, self.derivatives, self.parts, u)

    def symbols(self) -> Numbers:
        """What it adds to the symbol, for each choice of signs."""
        odd = on_host(self.parts)
        return by_orthant(self.grid, namespace(odd).concatenate([0 * odd[:1], odd]))

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, parts=on_device(on_host(factor) * on_host(self.parts)))

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, type(self)):
            return None
        return dataclasses.replace(
            self, parts=on_device(on_host(self.parts) + on_host(other.parts))
        )


@compiled
def _apply(basis: Eigenbasis, derivatives: AbstractDerivatives, symbols: Array, u: Array) -> Array:
    images = [u]
    for axis in reversed(range(u.ndim)):  # in the order of `odd_axes`
        images += [derivatives.gradient(v)[axis] for v in images]
    pairs = zip(symbols, images[1:], strict=True)
    return basis.synthesise(sum((symbol * basis.analyse(v) for symbol, v in pairs), jnp.zeros(())))
