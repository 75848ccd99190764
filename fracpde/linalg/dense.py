"""Dense matrices: that of a linear map, and its factors."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

LinearMap = Callable[[Array], Array]

#: Enough for a transform to become a product of matrices, and few enough to bound its memory.
_COLUMNS_AT_ONCE = 256
#: Smaller blocks are cheaper to invert, but each takes its time to compile.
_LEAST_BLOCK, _MOST_BLOCKS = 200, 4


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


def _one_matrix_at_a_time(f: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """f(matrix, b), which on a CPU `vmap` runs for one matrix after another.

    For a batch of matrices, jaxlib's LAPACK waits for other threads of its own pool. If such calls
    have taken all of those, as independent ones may, they wait for ever.
    """
    batched = jax.custom_batching.custom_vmap(lambda matrix, b: f(matrix, b))  # with no defaults

    @batched.def_vmap
    def in_a_batch(_: int, varies: list[bool], matrix: Array, b: Array) -> tuple[Array, bool]:
        if not varies[0]:  # which LAPACK takes as more columns
            return _one_matrix_at_a_time(jax.vmap(f, (None, 0)))(matrix, b), True
        columns = b if varies[1] else jnp.broadcast_to(b, (len(matrix), *b.shape))
        return lax.map(lambda pair: batched(*pair), (matrix, columns)), True

    return batched


def _by_substitution(factors: Array, b: Array, **options: Any) -> Array:
    """`solve_triangular`, which has no reverse mode here."""
    solve: Callable[[Array, Array], Array] = functools.partial(solve_triangular, **options)
    return (_one_matrix_at_a_time(solve) if jax.default_backend() == "cpu" else solve)(factors, b)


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
        b = _by_substitution(self.factors, b, trans=1)
        b = _by_substitution(self.factors, b, trans=1, lower=True, unit_diagonal=True)
        return b[self.inverse_order]

    def solve_transposed(self, b: Array) -> Array:
        """matrix⁻ᵀ b."""
        b = _by_substitution(self.factors, b[self.order], lower=True, unit_diagonal=True)
        return _by_substitution(self.factors, b)


class BlockLU(NamedTuple):
    """The same factors as blocks, with those on the diagonal inverted, for many solves.

    A solve is then a few products, which take a quarter of the time of LAPACK's substitutions. For
    each block of rows, `lower` and `upper` have the part beside the diagonal, and that inverse.
    """

    lower: list[tuple[Array, Array]]
    upper: list[tuple[Array, Array]]
    inverse_order: Array

    @classmethod
    def of(cls, lu: LU) -> Self:
        """Those of a factorisation."""
        factors, lower, upper = lu.factors.T, [], []
        for a, b in _blocks(len(factors)):
            block, identity = factors[a:b, a:b], jnp.eye(b - a, dtype=factors.dtype)
            lower.append((factors[a:b, :a], _by_substitution(block, identity, lower=True)))
            upper.append((factors[a:b, b:], _by_substitution(block, identity, unit_diagonal=True)))
        # They are flat, since a loop would copy a matrix between orders of storage at each turn.
        return jax.tree.map(jnp.ravel, cls(lower, upper, lu.inverse_order))

    def solve(self, b: Array) -> Array:
        """matrix⁻¹ b."""

        def substituted(block: tuple[Array, Array], rows: Array, known: Array) -> Array:
            beside, inverse = block
            rows -= beside.reshape(len(rows), len(known)) @ known
            return inverse.reshape(2 * rows.shape) @ rows

        y = x = b[:0]
        rows = [slice(*ends) for ends in _blocks(len(b))]
        for block, own in zip(self.lower, rows, strict=True):
            y = jnp.append(y, substituted(block, b[own], y))
        for block, own in zip(self.upper[::-1], rows[::-1], strict=True):
            x = jnp.append(substituted(block, y[own], x), x)
        return x[self.inverse_order]

    def solve_transposed(self, b: Array) -> Array:
        """matrix⁻ᵀ b."""
        return jax.linear_transpose(self.solve, b)(b)[0]


def _blocks(size: int) -> Iterator[tuple[int, int]]:
    count = min(max(size // _LEAST_BLOCK, 1), _MOST_BLOCKS)
    return itertools.pairwise(size * k // count for k in range(count + 1))
