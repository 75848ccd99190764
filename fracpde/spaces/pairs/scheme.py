"""The schemes that sum over all pairs. They differ only in the recipe for their kernel."""

import abc
from collections.abc import Callable
from typing import ClassVar

from jax.sharding import Mesh

from ..._core.arrays import magnitude
from ..._core.compilation import compiled, on_host_if_known
from ..._core.types import Numbers
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import AbstractScheme, Integral, Resources, Weight
from ..nonlinearity.phi import Phi
from ..nonlinearity.rounding import strength
from .kernels.base import AbstractKernel
from .kernels.near_linear import AXIS_WINDOW
from .kernels.quadrature import QuadratureKernel, singularity_corrections
from .layout import Layout
from .memory import fits_when_stored
from .sum import Boundary, PairSum, build_strips

#: From a grid, its layout, s, p and a factor, that factor times the kernel S.
Recipe = Callable[[AbstractGrid, Layout, Numbers, Numbers, Numbers], AbstractKernel]

MAX_NODES = 300_000
_NODES_ON_HOST = 512  # up to here NumPy builds a kernel within a few milliseconds
#: Beyond this sp, a kernel with weights of both signs can make u blow up (docs/accuracy.md).
STABLE_ORDER = 4


class AbstractPairScheme(AbstractScheme):
    """Σ_j S_ij Φ(u_i - u_j) / w_i, at a cost of O(M²)."""

    #: Whether Φ is rounded off at level crossings. Otherwise the sum is exactly a gradient.
    is_rounded: ClassVar[bool] = False
    #: Whether no weight is negative, for any s and p.
    is_positive: ClassVar[bool] = False

    @abc.abstractmethod
    def recipe(self, grid: AbstractGrid) -> Recipe:
        """What makes S. An eigenbasis is bound as a leaf, so as not to be compiled in."""

    def boundary(self, integral: Integral) -> Boundary | None:
        """What the exterior adds, if there is one."""
        return None

    def assemble(self, integral: Integral, resources: Resources) -> PairSum:
        grid, s, p, _, weight = integral[:5]
        layout, mesh = Layout.of(grid, resources.devices), resources.mesh
        store = fits_when_stored(layout, resources.budget) and resources.reused
        # On one axis the recipe is a few special functions. On more, it is large products.
        prepare = (on_host_if_known if grid.axis_count == 1 else compiled)(_prepared)
        kernel = prepare(self.recipe(grid), grid, s, p, weight, layout)
        boundary = self.boundary(integral)
        is_small = grid.axis_count == 1 and grid.size <= _NODES_ON_HOST and mesh is None
        tabulate = (on_host_if_known if is_small or not store else compiled)(_tabulated)
        strips, phi = tabulate(kernel if store else None, grid, s, p, layout, mesh, self.is_rounded)
        return PairSum(grid, kernel if strips is None else strips, phi, boundary, layout, mesh)

    def checked(self, integral: Integral) -> Integral:
        if (size := integral.grid.size) > MAX_NODES:
            raise MemoryError(
                f"`grid` has {size} nodes, so {size**2:.2g} pairs; with the scheme "
                f'"{self.name}" the limit is {MAX_NODES} nodes. Lower N, leave `scheme` out, use a '
                "`RadialGrid` for radial data, or `FractionalLaplacian` if p = 2."
            )
        return integral

    def advised(self, integral: Integral, known: Properties) -> Properties:
        grid, s, p = integral[:3]
        known = known.but(max_refinement=(MAX_NODES / grid.size) ** (1 / grid.axis_count))
        known = known.but(has_sharp_ties=self.is_rounded * strength(s, p) < 1)
        if self.is_positive:
            return known.but(allows_jumps=True, keeps_sign=True)
        return known.but(may_be_unstable=s * p > STABLE_ORDER)


class AbstractCorrectedOnAxis(AbstractPairScheme):
    """Quadrature with a rounded Φ, which gives way to the spectral kernel near p = 2."""

    name, is_rounded = "corrected", True

    def advised(self, integral: Integral, known: Properties) -> Properties:
        is_monotone = magnitude(integral.p - 2) >= AXIS_WINDOW * (1 - integral.s)
        return super().advised(integral, known).but(keeps_sign=is_monotone)


class MonotoneOnAxis(AbstractPairScheme):
    """Quadrature alone. It needs no eigenbasis."""

    name, is_positive = "monotone", True

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return _by_quadrature


class CorrectedWithoutBasis(MonotoneOnAxis):
    """Quadrature with a rounded Φ, where there is no spectral kernel to give way to."""

    name, is_rounded = "corrected", True


def _by_quadrature(
    grid: AbstractGrid, layout: Layout, s: Numbers, p: Numbers, factor: Numbers
) -> AbstractKernel:
    """The defining integral by the grid's own rule, corrected at the singularity."""
    return QuadratureKernel(grid, s, p, factor, factor * singularity_corrections(s, p))


def _prepared(
    recipe: Recipe,
    grid: AbstractGrid,
    s: Numbers,
    p: Numbers,
    weight: Weight,
    layout: Layout,
) -> AbstractKernel:
    return recipe(grid, layout, s, p, weight(s, p))


def _tabulated(
    kernel: AbstractKernel | None,
    grid: AbstractGrid,
    s: Numbers,
    p: Numbers,
    layout: Layout,
    mesh: Mesh | None,
    is_rounded: bool,
) -> tuple[Numbers | None, Phi]:
    strips = None if kernel is None else build_strips(kernel, layout, mesh)
    return strips, Phi(grid, s, p, is_rounded)
