"""The schemes: which kernels each one blends, on which grid."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jax import Array

from ..._runtime.arrays import Numbers, namespace
from ..._runtime.warnings import warn
from ..._special import smooth_step, spectral_power
from ...grids.base import AbstractGrid
from ...grids.capabilities import HasEigenbasis, HasLattice, eigenbasis_of
from ...grids.cotangent import Grid
from ...grids.eigenbasis import Eigenbasis
from ..constants import spectral_constant
from ..lattice import limits as on_lattice
from ..levels import cost
from .kernels.base import AbstractKernel, Blend
from .kernels.gaussian import GaussianKernel
from .kernels.quadrature import (
    QuadratureKernel,
    boundary_units,
    singularity_corrections,
    spectral_correction,
)
from .kernels.spectral import spectral_kernel
from .kernels.split import corrected_symbol, monotone_symbol
from .layout import Layout

Recipe = Callable[[AbstractGrid, Layout, Array, Array, Array], AbstractKernel]

SCHEMES: tuple[str, ...] = ("corrected", "monotone", "collocation")
_AXIS_WINDOW = 0.25


class DefaultScheme(str):
    """A scheme that the user left to the grid. A checkpoint may overrule it with its own."""


def checked_scheme(grid: AbstractGrid, scheme: str | None, sigma: Numbers) -> str:
    """The name of the scheme, or for `None` the default for this grid and the order sp."""
    allowed = SCHEMES if isinstance(grid, HasEigenbasis) else ("monotone",)
    if isinstance(grid, HasLattice):
        allowed = on_lattice.schemes(grid.size, sigma)
    elif grid.axis_count > 1:
        allowed = ("levels", *allowed)
    if scheme is not None and scheme not in allowed:
        raise ValueError(
            f"`scheme` must be one of {allowed} on a `{type(grid).__name__}` of shape "
            f"{grid.shape}; received {scheme!r}."
        )
    return DefaultScheme(allowed[0]) if scheme is None else scheme


def default_levels(grid: AbstractGrid) -> int:
    """The number of levels of the scheme "levels", unless the user gives it."""
    if isinstance(grid, HasLattice):
        return on_lattice.default_levels(grid.lattice)
    return cost.default_levels(grid)


def warn_of_slow_convergence(grid: AbstractGrid, scheme: str, s: float, p: float) -> None:
    """Warn where a tensor grid of 128² still misses the integral by more than about 8%."""
    if len(grid.shape) > 1 and scheme in ("corrected", "monotone") and p < 1 + s / 3:
        warn(
            f"With s = {s:g} and p = {p:g}, so close to 1, this scheme converges slowly: values "
            "of op(u) can be off by 10% or more on 128² nodes. Use the default, "
            'scheme="levels", or a `RadialGrid` for radial data.'
        )


def has_no_negative_weight(grid: AbstractGrid, scheme: str, s: Numbers, p: Numbers) -> Numbers:
    """Whether that is known. On one axis, "corrected" is "monotone" but for p close to 2."""
    if scheme == "corrected" and len(grid.shape) == 1:
        return abs(p - 2) >= _AXIS_WINDOW * (1 - s)
    return scheme == "monotone" and not isinstance(grid, HasLattice)  # κ has both signs


def kernel_recipe(grid: AbstractGrid, scheme: str) -> Recipe:
    """The function `(grid, layout, s, p, factor)` that makes `factor` times a scheme's kernel.

    The eigenbases are bound as leaves, so that they are not compiled in as constants.
    """
    if scheme == "collocation":
        return eqx.Partial(_collocation, eigenbasis_of(grid))
    if isinstance(grid, Grid) and grid.dim > 1:
        if scheme == "monotone":
            return eqx.Partial(_monotone_tensor, grid.three_point_eigenbasis())
        return eqx.Partial(_corrected_tensor, eigenbasis_of(grid))
    if scheme == "monotone":
        return _monotone_axis
    return eqx.Partial(_corrected_axis, eigenbasis_of(grid))


def _collocation_symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array, p: Array) -> Array:
    return spectral_constant(s, p) * spectral_power(basis.eigenvalues(grid.scales()), s * p / 2)


def _collocation(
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


def _monotone_axis(
    grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """The defining integral by the grid's own rule, corrected at the singularity."""
    local = factor * singularity_corrections(s, p)
    return QuadratureKernel(grid, s, p, factor, local, boundary_units(grid, s))


def _corrected_axis(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """The monotone kernel, giving way near p = 2 to collocation less its leading error."""
    share, near_p = _near_linear(s, p, width=_AXIS_WINDOW)
    local = (1 - share) * singularity_corrections(s, p) + share * spectral_correction(s, near_p)
    direct = QuadratureKernel(grid, s, p, factor * (1 - share), factor * local)
    spectral = _collocation(basis, grid, layout, s, near_p, factor * share)
    return Blend((direct, spectral), (np.array(True), share > 0))


def _monotone_tensor(
    basis: Eigenbasis, grid: AbstractGrid, layout: Layout, s: Array, p: Array, factor: Array
) -> AbstractKernel:
    """Bochner's integral, split, over the heat flow of the three-point Laplacian."""
    symbol = monotone_symbol(grid, basis, s, p)
    return _tensor_blend(grid, layout, basis, s, p, factor, symbol, nonnegative=True)


def _corrected_tensor(
    basis: Eigenbasis,
    grid: AbstractGrid,
    layout: Layout,
    s: Array,
    p: Array,
    factor: Array,
) -> AbstractKernel:
    """Bochner's integral, split, over the spectral heat flow; the exact symbol at p = 2."""
    share, near_p = _near_linear(s, p, width=0.1)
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
