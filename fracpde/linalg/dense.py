"""Dense matrices: that of a linear map, and its factors."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

LinearMap = Callable[[Array], Array]

#: Enough for a transform to become a product of matrices, and few enough to bound its memory.
_COLUMNS_AT_ONCE = 256


def matrix_of(apply: LinearMap, shape: tuple[int, ...], at_once: int = _COLUMNS_AT_ONCE) -> Array:
    """The matrix of a linear map on arrays of this shape, for their flat entries."""
    indices = jnp.arange(math.prod(shape))
    batches = math.ceil(len(indices) / at_once)
    width = math.ceil(len(indices) / batches)

    def column(j: Array) -> Array:
        return apply((indices == j).astype(float).reshape(shape)).ravel()

    # Whole batches, so that the map is compiled once.
    columns = lax.map(jax.vmap(column), jnp.arange(batches * width).reshape(batches, width))
    return columns.reshape(-1, len(indices))[: len(indices)].T


class LU(NamedTuple):
    """The factors of the transpose of a matrix, and the `order` into which its rows were swapped.

    Pivots are then chosen within each equation, so the units of the equations do not matter. Our
    matrices are also close to diagonally dominant by rows, and so need few swaps. Swaps would mix
    values that lie many decades apart.
    """

    factors: Array
    order: Array
    inverse_order: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """The factors, which have no derivatives."""
        factors, pivots, _ = lax.linalg.lu(lax.stop_gradient(matrix).T)
        unswapped = jnp.arange(len(pivots), dtype=pivots.dtype)
        # Turning swaps into a permutation is a slow loop, and mostly there are none. JAX's
        # `lu_solve` would run that loop again at every call.
        order = lax.cond(
            jnp.all(pivots == unswapped),
            lambda: unswapped,
            lambda: lax.linalg.lu_pivots_to_permutation(pivots, len(pivots)),
        )
        return cls(factors, order, jnp.zeros_like(order).at[order].set(unswapped))

    def solve(self, b: Array) -> Array:
        """matrix⁻¹ b."""
        b = solve_triangular(self.factors, b, trans=1)
        b = solve_triangular(self.factors, b, trans=1, lower=True, unit_diagonal=True)
        return b[self.inverse_order]

    def solve_transposed(self, b: Array) -> Array:
        """matrix⁻ᵀ b."""
        b = solve_triangular(self.factors, b[self.order], lower=True, unit_diagonal=True)
        return solve_triangular(self.factors, b)
