"""Kernels that are functions of a discrete Laplacian: K = P diag(symbol) P⁻¹."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._core.arrays import namespace
from ...._core.types import Numbers
from ...base.eigenbasis import AxisBasis, Eigenbasis
from ...base.grid import AbstractGrid
from ..layout import Layout
from .base import AbstractKernel

_PARITY_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])  # (image, parity)


def spectral_kernel(
    grid: AbstractGrid, layout: Layout, basis: Eigenbasis, symbol: Array, nonnegative: bool = False
) -> AbstractKernel:
    """S_ij = w_i w_j Σ_k symbol_k P_ik P_jk. `nonnegative` removes the rounding below zero."""
    if len(basis.axes) == 1:
        (axis,) = basis.axes
        return _AxisKernel(
            axis, symbol.reshape(len(axis.vectors), -1), grid.tensor.rules[0].weights
        )
    weighted = [
        axis.vectors * w[None, : axis.vectors.shape[1], None]
        for axis, (_, w) in zip(basis.axes, grid.tensor.rules, strict=True)
    ]
    first, *rest = layout.axis_order
    partial = symbol.transpose(layout.axis_order)
    for k in rest:
        partial = jnp.tensordot(partial, _mode_products(basis.axes[k], weighted[k]), (1, 0))
    # From (mode, image, i, j, image, i, j, ...) to (mode, all i, all images, all j).
    groups = [1 + offset + 3 * k for offset in (1, 0, 2) for k in range(len(rest))]
    partial = partial.transpose(0, *groups).reshape(2, layout.blocks, -1)
    return _TensorKernel(weighted[first], partial, nonnegative)


def _mode_products(axis: AxisBasis, V: Array) -> Array:
    """V_ik V_jk for folded i and for j in each image, as (mode, image, i, j)."""
    products = jnp.einsum("ge,eik,ejk->ekgij", _PARITY_SIGNS, V, V)
    return products.reshape(axis.eigenvalues.size, *products.shape[2:])


def _images(by_parity: Array) -> Array:
    """Even and odd parts to the same side and the mirrored side, along the first axis."""
    if len(by_parity) == 1:
        return by_parity
    even, odd = by_parity
    return namespace(by_parity).stack([even + odd, even - odd])


class _AxisKernel(AbstractKernel):
    basis: AxisBasis
    symbol: Array  # (parity, mode)
    weights: np.ndarray

    def strip(self, layout: Layout, block: Numbers) -> Array:
        xp = namespace(self, block)
        nodes, vectors = xp.asarray(layout.nodes[0]), self.basis.vectors
        i, j = nodes[block], nodes[layout.partners(block)]
        rows, columns = vectors[:, i] * self.symbol[:, None], vectors[:, j.ravel()]
        products = (rows @ columns.transpose(0, 2, 1)).reshape(len(rows), len(i), *j.shape)
        weights = self.weights[i][:, None, None] * self.weights[j][None]
        return _images(products * weights[None]).transpose(1, 0, 2, 3)


class _TensorKernel(AbstractKernel):
    """With all other axes transformed beforehand, a strip is one matrix product."""

    vectors: Array  # of the longest axis: (parity, node, mode), times the weights
    partial: Array  # (parity, mode of the longest axis, pair of nodes in a block)
    nonnegative: bool = eqx.field(static=True)

    def strip(self, layout: Layout, block: Numbers) -> Array:
        products = self.vectors[:, block][:, None, :] * self.vectors[:, layout.partners(block)]
        size = layout.block_size
        S = _images(products @ self.partial).reshape(2, layout.reach, size, -1, size)
        S = S.transpose(2, 0, 3, 1, 4).reshape(size, layout.images, layout.reach, size)
        return jnp.maximum(S, 0.0) if self.nonnegative else S
