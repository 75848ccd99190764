"""The schemes that sum over all pairs. They differ only in the recipe for their kernel."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._runtime.arrays import float_dtype, on_device, on_host
from ..._runtime.checks import require
from ..._runtime.compilation import compiled, on_host_if_known
from ..._runtime.memory import TooLargeError
from ...grids.base import AbstractGrid
from ...grids.capabilities import HasEigenbasis, eigenbasis_of
from ...operators.base.properties import Properties
from ..base import AbstractScheme, Integral, Resources
from ..exterior.groups import Groups
from ..phi import Phi
from ..rounding import strength
from . import recipes
from .kernels.base import AbstractKernel
from .kernels.quadrature import boundary_units, exterior_weights
from .kernels.rays import exterior_groups
from .layout import Layout
from .memory import fits_when_stored
from .sum import Boundary, PairSum, build_strips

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
    def recipe(self, grid: Any) -> recipes.Recipe:
        """What makes S. An eigenbasis is bound as a leaf, so as not to be compiled in."""

    def assemble(self, integral: Integral, resources: Resources) -> PairSum:
        grid, s, p, _, weight, data, regional = integral
        layout, mesh = Layout.of(grid, resources.devices), resources.mesh
        store = fits_when_stored(layout, resources.budget) and resources.reused
        # On one axis the recipe is a few special functions. On more, it is large products.
        prepare = (on_host_if_known if grid.axis_count == 1 else compiled)(_prepared)
        kernel, boundary = prepare(self.recipe(grid), grid, s, p, weight, layout)
        if data is not None and boundary is not None:
            boundary = boundary._replace(groups=_groups(grid, s, p, data))
        if regional and boundary is not None:  # one group, which is empty
            none = on_device(np.zeros((1, grid.size), float_dtype()))
            boundary = boundary._replace(groups=Groups(none, none))
        is_small = grid.axis_count == 1 and grid.size <= _NODES_ON_HOST and mesh is None
        tabulate = (on_host_if_known if is_small or not store else compiled)(_tabulated)
        strips, phi = tabulate(kernel if store else None, grid, s, p, layout, mesh, self.is_rounded)
        return PairSum(grid, kernel if strips is None else strips, phi, boundary, layout, mesh)

    def checked(self, integral: Integral) -> Integral:
        if (size := integral.grid.size) > MAX_NODES:
            raise TooLargeError(
                f"`grid` has {size} nodes, so {size**2:.2g} pairs; with the scheme "
                f'"{self.name}" the limit is {MAX_NODES} nodes. Lower N, leave `scheme` out, use a '
                "`RadialGrid` for radial data, or `FractionalLaplacian` if p = 2."
            )
        return integral

    def advised(self, integral: Integral, known: Properties) -> Properties:
        grid, s, p = integral[:3]
        known = known.but(max_refinement=(MAX_NODES / grid.size) ** (1 / grid.axis_count))
        work = (1.1e-3 if self.is_rounded else 8e-4) * grid.size**2
        known = known.but(work=work, has_sharp_ties=self.is_rounded * strength(s, p) < 1)
        if self.is_positive:
            return known.but(allows_jumps=True, keeps_sign=True)
        return known.but(may_be_unstable=s * p > STABLE_ORDER)


class CorrectedOnAxis(AbstractPairScheme):
    """Quadrature with a rounded Φ, which gives way to the spectral kernel near p = 2."""

    name, is_rounded = "corrected", True

    def suits(self, grid: AbstractGrid) -> bool:
        return isinstance(grid, HasEigenbasis) and grid.axis_count == 1

    def recipe(self, grid: Any) -> recipes.Recipe:
        return eqx.Partial(recipes.corrected_axis, eigenbasis_of(grid))

    def advised(self, integral: Integral, known: Properties) -> Properties:
        is_monotone = abs(integral.p - 2) >= recipes.AXIS_WINDOW * (1 - integral.s)
        return super().advised(integral, known).but(keeps_sign=is_monotone)


class MonotoneOnAxis(AbstractPairScheme):
    """Quadrature alone. It needs no eigenbasis."""

    name, is_positive = "monotone", True

    def suits(self, grid: AbstractGrid) -> bool:
        return grid.axis_count == 1

    def recipe(self, grid: Any) -> recipes.Recipe:
        return recipes.monotone_axis


class CorrectedWithoutBasis(MonotoneOnAxis):
    """Quadrature with a rounded Φ, where there is no spectral kernel to give way to."""

    name, is_rounded = "corrected", True

    def suits(self, grid: AbstractGrid) -> bool:
        return super().suits(grid) and not isinstance(grid, HasEigenbasis)


class AbstractTensorScheme(AbstractPairScheme):
    """Bochner's integral, split at a short time."""

    def suits(self, grid: AbstractGrid) -> bool:
        return isinstance(grid, HasEigenbasis) and grid.axis_count > 1

    def doubt(self, grid: AbstractGrid, s: float, p: float) -> str | None:
        if p >= 1 + s / 3:  # from there on, 128² nodes miss the integral by at most about 8%
            return None
        return (
            f"With s = {s:g} and p = {p:g}, so close to 1, this scheme converges slowly: values "
            "of op(u) can be off by 10% or more on 128² nodes. Use the default, "
            'scheme="levels", or a `RadialGrid` for radial data.'
        )


class CorrectedOnTensor(AbstractTensorScheme):
    """Over the spectral heat flow."""

    name = "corrected"

    def recipe(self, grid: Any) -> recipes.Recipe:
        return eqx.Partial(recipes.corrected_tensor, eigenbasis_of(grid))


class MonotoneOnTensor(AbstractTensorScheme):
    """Over the heat flow of the three-point Laplacian."""

    name, is_positive = "monotone", True

    def recipe(self, grid: Any) -> recipes.Recipe:
        return eqx.Partial(recipes.monotone_tensor, grid.three_point_eigenbasis())


class Collocation(AbstractPairScheme):
    """The formula of Constantin, Cuesta and de la Hoz."""

    name = "collocation"

    def suits(self, grid: AbstractGrid) -> bool:
        return isinstance(grid, HasEigenbasis)

    def recipe(self, grid: Any) -> recipes.Recipe:
        return eqx.Partial(recipes.collocation, eigenbasis_of(grid))

    def checked(self, integral: Integral) -> Integral:
        sp = on_host(integral.s) * on_host(integral.p)
        p = require(
            integral.p,
            (abs(sp - 2 * (sp / 2).round()) > 1e-9) | (sp < 1),
            '`s * p` must not be 2, 4, 6, ... with scheme="collocation", which has a pole there',
            'The operator itself has none: leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
        return super().checked(integral._replace(p=p))

    def for_evolution(self, integral: Integral) -> Integral:
        sp = on_host(integral.s) * on_host(integral.p)
        p = require(
            integral.p,
            sp < 2,
            'Evolving with scheme="collocation" needs `s * p` below 2',
            "Past its pole at sp = 2 the weights of neighbouring nodes change sign, and solutions "
            'blow up. Leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
        return integral._replace(p=p)


_groups = on_host_if_known(exterior_groups)


def _prepared(
    recipe: recipes.Recipe, grid: AbstractGrid, s: Array, p: Array, weight: Any, layout: Layout
) -> tuple[AbstractKernel, Boundary | None]:
    kernel = recipe(grid, layout, s, p, weight(s, p))
    if (units := boundary_units(grid, s)) is None:
        return kernel, None
    return kernel, Boundary(
        weights=weight(s, p) * exterior_weights(grid, s, p, units), units=units, groups=None
    )


def _tabulated(
    kernel: AbstractKernel | None,
    grid: AbstractGrid,
    s: Array,
    p: Array,
    layout: Layout,
    mesh: Mesh | None,
    is_rounded: bool,
) -> tuple[Array | None, Phi]:
    strips = None if kernel is None else build_strips(kernel, layout, mesh)
    return strips, Phi(grid, s, p, is_rounded)
