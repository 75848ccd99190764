"""The odd parts of a signed symbol, by the derivatives of the cotangent grid."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace, on_device, on_host
from ..._core.compilation import compiled
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractDerivatives, AbstractGrid
from ..base.symbols import by_orthant

#: A symbol that grows from k = 0 more slowly than this power of k is taken to jump there.
_LEAST_ORDER = 0.02
#: What the constant mode adds to the Hilbert transform of u, for each unit by which the first
#: nodal value exceeds the last. It is the limit for x/(1 + x²), whose transform is known, for
#: large N.
_OF_THE_TAIL = 0.394515


class OddParts(AbstractDiscretised):
    """Σ P diag(symbol) P⁻¹ ∂u, over the parts, with ∂ along each axis on which a part is odd.

    The constant mode of ∂u is zero. But if u has a tail like 1/x, and the symbol a `jump` at k = 0
    as the Hilbert transform's has, their product has a limit there. On the line that is added,
    since the result would otherwise be off by a constant of order 1/N.
    """

    grid: AbstractGrid
    basis: Eigenbasis
    derivatives: AbstractDerivatives
    parts: Array
    jump: Array  # the symbol just above k = 0, over i
    is_affine = True

    @classmethod
    def of(
        cls, grid: AbstractGrid, basis: Eigenbasis, derivatives: AbstractDerivatives, parts: Numbers
    ) -> Self:
        """The operator with these odd parts."""
        jump = np.zeros((), parts.dtype)
        if grid.axis_count == 1:
            k = np.sqrt(np.ravel(basis.axes[0].eigenvalues))
            lowest = np.argsort(np.where(k > 0, k, np.inf))[:2]
            first, second = on_host(parts)[0, lowest] * k[lowest] / on_host(grid.scales())[0]
            growth = (k[lowest[1]] / k[lowest[0]]) ** _LEAST_ORDER
            jump = first * (abs(second) < growth * abs(first))
        return cls(grid, basis, derivatives, on_device(parts), on_device(jump))

    def apply(self, u: Array) -> Array:
        return _apply(self.basis, self.derivatives, self.parts, self.jump, u)

    def symbols(self) -> Numbers:
        """What it adds to the symbol, for each choice of signs."""
        odd = on_host(self.parts)
        return by_orthant(self.grid, namespace(odd).concatenate([0 * odd[:1], odd]))

    def times(self, factor: Numbers) -> Self:
        parts, jump = (on_device(on_host(factor) * on_host(x)) for x in (self.parts, self.jump))
        return dataclasses.replace(self, parts=parts, jump=jump)

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, type(self)):
            return None
        parts, jump = (
            on_host(self.parts) + on_host(other.parts),
            on_host(self.jump) + on_host(other.jump),
        )
        return dataclasses.replace(self, parts=on_device(parts), jump=on_device(jump))


@compiled
def _apply(
    basis: Eigenbasis, derivatives: AbstractDerivatives, symbols: Array, jump: Array, u: Array
) -> Array:
    images = [u]
    for axis in reversed(range(u.ndim)):  # in the order of `odd_axes`
        images += [derivatives.gradient(v)[axis] for v in images]
    pairs = zip(symbols, images[1:], strict=True)
    image = basis.synthesise(sum((symbol * basis.analyse(v) for symbol, v in pairs), jnp.zeros(())))
    return image + _OF_THE_TAIL * jump * (u.ravel()[-1] - u.ravel()[0])
