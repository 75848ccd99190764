"""The kernels that each scheme of the whole space blends, each as a `Recipe`."""

import numpy as np
from jax import Array

from ..._core.arrays import namespace
from ..._core.special import smooth_step, spectral_power
from ..._core.types import Numbers
from ..base.constants import spectral_constant
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractGrid
from ..pairs.kernels.base import AbstractKernel, Blend
from ..pairs.kernels.gaussian import GaussianKernel
from ..pairs.kernels.quadrature import (
    QuadratureKernel,
    singularity_corrections,
    spectral_correction,
)
from ..pairs.kernels.spectral import spectral_kernel
from ..pairs.kernels.split import corrected_symbol, monotone_symbol
from ..pairs.layout import Layout

#: The spectral kernel has a share for |p - 2| within these multiples of 1 - s. On one axis that is
#: where its weights are the more accurate; see docs/method.md.
AXIS_WINDOW, _TENSOR_WINDOW = 0.25, 0.1


def _collocation_symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array, p: Array) -> Numbers:
    return spectral_constant(s, p) * spectral_power(basis.eigenvalues(grid.scales()), s * p / 2)


def collocation(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """K = C P diag(λ^(sp/2)) P⁻¹."""
    return spectral_kernel(grid, layout, basis, factor * _collocation_symbol(basis, grid, s, p))


def _near_linear(s: Array, p: Array, width: float) -> tuple[Array, Array]:
    """The share of the spectral kernel, 1 at p = 2 and 0 for |p - 2| > width·(1-s).

    That window ends short of the pole at sp = 2. The second result is p inside the window and 2
    outside, so that the unused spectral kernel stays finite.
    """
    share = smooth_step(1 - abs(p - 2) / (width * (1 - s)))
    return share, namespace(s, p).where(share > 0, p, 2.0)


def corrected_axis(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """The monotone kernel, giving way near p = 2 to collocation less its leading error."""
    share, near_p = _near_linear(s, p, width=AXIS_WINDOW)
    local = (1 - share) * singularity_corrections(s, p) + share * spectral_correction(s, near_p)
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
    share, near_p = _near_linear(s, p, width=_TENSOR_WINDOW)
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
