"""What a kernel is."""

import abc

from jax import Array, lax

from ...._core.arrays import is_traced, namespace
from ...._core.module import Module
from ...._core.types import Numbers
from ..layout import Layout


class AbstractKernel(Module):
    """A recipe for the symmetric weights S_ij = w_i K_ij, with w the grid's weights at L = 1."""

    @abc.abstractmethod
    def strip(self, layout: Layout, block: Numbers) -> Array:
        """S on the pairs `layout.pair_indices(block)`. Entries with i = j need only be finite."""


class Blend(AbstractKernel):
    """A sum of kernels. One whose flag in `active` is off is zero, and is not computed."""

    terms: tuple[AbstractKernel, ...]
    active: tuple[Numbers, ...]

    def strip(self, layout: Layout, block: Numbers) -> Array:
        shape = layout.block_size, layout.images, layout.reach, layout.block_size
        total = namespace(self, block).zeros(shape)
        for term, active in zip(self.terms, self.active, strict=True):

            def added(S: Array, term: AbstractKernel = term) -> Array:
                return S + term.strip(layout, block)

            if is_traced(self, block):
                total = lax.cond(active, added, lambda S: S, total)
            elif active:
                total = added(total)
        return total
