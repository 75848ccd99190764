"""A matrix with a few more rows and columns, for the side conditions of a problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .dense import LinearMap


class Border(NamedTuple):
    """The blocks around A in [[A, columnsᵀ], [rows, corner]]."""

    columns: Array
    rows: Array
    corner: Array | float = 0.0

    def around(self, matrix: Array) -> Array:
        """The whole matrix, for this A."""
        corner = self.corner + jnp.zeros((len(self.rows),) * 2)
        return jnp.block([[matrix, self.columns.T], [self.rows, corner]])

    def eliminated(self, inverse: LinearMap) -> LinearMap:
        """The inverse of the whole, by the Schur complement, as nearly as `inverse` is A's."""
        answers, count = jax.vmap(inverse)(self.columns), self.rows.shape[1]
        schur = jnp.linalg.inv(self.rows @ answers.T - self.corner)

        def whole(r: Array) -> Array:
            y = inverse(r[:count])
            multiples = schur @ (self.rows @ y - r[count:])
            return jnp.concatenate([y - multiples @ answers, multiples])

        return whole
