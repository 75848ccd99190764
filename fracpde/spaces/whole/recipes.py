"""The kernels that each scheme of the whole space blends, each as a `Recipe`."""

import numpy as np
from jax import Array

from ..._core.special import smooth_step, spectral_power
from ..._core.types import Numbers
from ..base.constants import spectral_constant
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractGrid
from ..pairs.kernels.base import AbstractKernel, Blend
from ..pairs.kernels.gaussian import GaussianKernel
from ..pairs.kernels.near_linear import near_linear, on_one_axis
from ..pairs.kernels.quadrature import QuadratureKernel
from ..pairs.kernels.spectral import spectral_kernel
from ..pairs.kernels.split import corrected_symbol, monotone_symbol
from ..pairs.layout import Layout

#: The `width` of `near_linear` on a tensor grid.
_TENSOR_WINDOW = 0.1


def _collocation_symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array, p: Array) -> Numbers:
    return spectral_constant(s, p) * spectral_power(basis.eigenvalues(grid.scales()), s * p / 2)


def collocation(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """K = C P diag(λ^(sp/2)) P⁻¹."""
    return spectral_kernel(grid, layout, basis, factor * _collocation_symbol(basis, grid, s, p))


def corrected_axis(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """The monotone kernel, giving way near p = 2 to collocation less its leading error."""
    share, near_p, local = on_one_axis(s, p)
    direct = QuadratureKernel(grid, s, p, factor * (1 - share), factor * local)
    spectral = collocation(basis, grid, layout, s, near_p, factor * share)
    return Blend((direct, spectral), (np.array(True), share > 0))


def monotone_tensor(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """Bochner's integral, split, over the heat flow of the three-point Laplacian."""
    symbol = monotone_symbol(grid, basis, s, p)
    return _tensor_blend(grid, layout, basis, s, p, factor, symbol, nonnegative=True)


def corrected_tensor(
    basis: Eigenbasis,
    grid: AbstractGrid,
    layout: Layout,
    s: Array,
    p: Array,
    factor: Array,
) -> AbstractKernel:
    """Bochner's integral, split, over the spectral heat flow; the exact symbol at p = 2."""
    share, near_p = near_linear(s, p, width=_TENSOR_WINDOW)
    symbol = (1 - share) * corrected_symbol(grid, basis, s, p)
    symbol += share * _collocation_symbol(basis, grid, s, near_p)
    return _tensor_blend(grid, layout, basis, s, p, factor, symbol, nonnegative=False)


def _tensor_blend(
    grid: AbstractGrid,
    layout: Layout,
    basis: Eigenbasis,
    s: Array,
    p: Array,
    factor: Array,
    symbol: Array,
    nonnegative: bool,
) -> AbstractKernel:
    """The kernel of `symbol`, giving way to sampled Gaussians when p > 3 and sp > 1."""
    share = smooth_step((p - 3) / 0.6) * smooth_step((s * p - 1) / 0.4)
    spectral = spectral_kernel(grid, layout, basis, factor * (1 - share) * symbol, nonnegative)
    return Blend((spectral, GaussianKernel(grid, s, p, factor * share)), (share < 1, share > 0))
