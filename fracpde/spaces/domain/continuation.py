"""The matrix P that takes u from the nodes to all cells, those that a boundary cuts included."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import float_dtype
from ..._core.types import Numbers
from .faces import padded


class Continuation(NamedTuple):
    """The rows of P beyond the nodes, as (entry, row). Each has only a few entries."""

    columns: Numbers
    weights: Numbers

    @classmethod
    def of(cls, matrix: Any) -> "Continuation":
        """From a sparse matrix."""
        columns, weights = padded(matrix)
        return cls(columns, weights.astype(float_dtype()))

    def beyond(self, u: Numbers) -> Numbers:
        """The values of those rows. Each sums to 1, so a constant is kept to the last digit."""
        first = u[self.columns[0]]
        return first + (self.weights * (u[self.columns] - first[None])).sum(axis=0)

    def __call__(self, u: Numbers) -> Array:
        """P u."""
        return jnp.concatenate([u, self.beyond(u)])

    def transposed(self, v: Array) -> Array:
        """Pᵀ v."""
        own, others = jnp.split(v, [len(v) - self.columns.shape[1]])
        return own.at[self.columns].add(self.weights * others[None])
