"""Bochner's integral over the exact heat kernel sampled at the nodes, for large p on tensor grids.

The heat kernel of a discrete Laplacian has tails that oscillate or are too fat, and |d|^(p-1)
magnifies them into blow-up or a large error. A sampled Gaussian has neither fault.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._core.types import Numbers
from ...base.constants import semigroup_constant
from ...base.grid import AbstractGrid
from ..layout import Layout
from .base import AbstractKernel
from .split import refinement, short_time_rule, split_time

TIMES = 64


class GaussianKernel(AbstractKernel):
    """S = Σ_t coefficient_t ⊗_axes H_t, over the times of a quadrature rule, kept non-negative."""

    grid: AbstractGrid
    times: Array
    coefficients: Array

    def __init__(self, grid: AbstractGrid, s: Array, p: Array, factor: Array):
        a, delta = s * p / 2, split_time(grid, 0.5 * max(1.0, refinement(grid)) ** 0.5)
        weights, early = short_time_rule(s, p, [1.0, 2.0])
        # For s near 1 the second weight would turn the kernel negative. Trading it for the first
        # keeps the leading term of the series exact.
        trade = jnp.maximum(-2.0 - weights[1] * 2 ** (p / 2), 0.0)
        weights += trade * jnp.stack([-jnp.ones_like(p), 2 ** (-p / 2)])
        # Gauss-Legendre in log(t/δ), until the Gaussian is far wider than the grid.
        span = 4 * np.log(max(grid.shape)) + 4
        nodes, quadrature = np.polynomial.legendre.leggauss(TIMES - len(early))
        late = np.exp(span * (1 + nodes) / 2)
        self.grid, self.times = grid, delta * np.r_[early, late]
        rule = jnp.concatenate([weights, span / 2 * quadrature * late**-a])
        self.coefficients = factor * semigroup_constant(s, p) * delta**-a * rule

    def strip(self, layout: Layout, block: Numbers) -> Array:
        first, *rest = layout.axis_order
        S = (
            self._heat(first, block[None], layout.partners(block))
            * self.coefficients[:, None, None, None]
        )
        factors = [
            self._heat(axis, *[jnp.arange(n, dtype=block.dtype)] * 2)
            for axis, n in zip(rest, layout.folded_shape[1:], strict=True)
        ]
        for factor in factors[:-1]:
            S = jnp.einsum("t...,tgij->t...gij", S, factor)
        S = jnp.tensordot(S, factors[-1], (0, 0))
        # From (image, i, j) for each axis to (all i, all images, all j).
        S = S.transpose([offset + 3 * k for offset in (1, 0, 2) for k in range(self.grid.dim)])
        return jnp.maximum(S.reshape(layout.block_size, layout.images, layout.reach, -1), 0.0)

    def _heat(self, axis: int, i: Numbers, j: Array) -> Array:
        """w_i w_j G_t(x_i ∓ x_j), as (time, image, i, j), with G_t the heat kernel on the line.

        Where the Gaussian is narrower than a cell, the diagonal is capped at the cell's content.
        """
        x, w = (jnp.asarray(a) for a in self.grid.tensor.rules[axis])
        t = (self.times / self.grid.scales()[axis] ** 2)[:, None, None, None]

        def sampled(j: Array) -> Array:
            squares = (x[i][None, :, None] - x[j][:, None, :])[None] ** 2
            weights = (w[i][None, :, None] * w[j][:, None, :])[None]
            return weights * jnp.exp(-squares / (4 * t)) / jnp.sqrt(4 * jnp.pi * t)

        everywhere = sampled(jnp.arange(len(x))[None]).sum(axis=3, keepdims=True)
        excess = jnp.maximum(everywhere - w[i][None, None, :, None], 0.0)
        images = jnp.stack([j, len(x) - 1 - j])
        diagonal = (i[None, :, None] == images[:, None, :])[None]
        return jnp.maximum(sampled(images) - jnp.where(diagonal, excess, 0.0), 0.0)
