"""What a kernel is."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from ..._public import Module
from ..layout import Layout


class AbstractKernel(Module):
    """A recipe for the symmetric weights S_ij = w_i K_ij, with w the grid's weights at L = 1."""

    @abc.abstractmethod
    def strip(self, layout: Layout, block: Array) -> Array:
        """S on the pairs `layout.pair_indices(block)`. Entries with i = j need only be finite."""


class Blend(AbstractKernel):
    """A sum of kernels. One whose flag in `active` is off is zero, and is not computed."""

    terms: tuple[AbstractKernel, ...]
    active: tuple[Array, ...]

    def strip(self, layout: Layout, block: Array) -> Array:
        total = jnp.zeros((layout.block_size, layout.images, layout.reach, layout.block_size))
        for term, active in zip(self.terms, self.active, strict=True):
            total = lax.cond(
                active, lambda S, k=term: S + k.strip(layout, block), lambda S: S, total
            )
        return total
