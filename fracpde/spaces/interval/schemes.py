"""The schemes of an interval or a ball: quadrature, and a weight for the exterior."""

from typing import ClassVar

import numpy as np

from ..._core.arrays import float_dtype, on_device
from ..._core.compilation import on_host_if_known
from ..._core.types import Numbers
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import Integral, Resources, Weight
from ..domain.scheme import AbstractRestricted, below_one
from ..exterior.groups import Groups
from ..pairs.kernels.base import AbstractKernel
from ..pairs.kernels.quadrature import QuadratureKernel, singularity_corrections
from ..pairs.layout import Layout
from ..pairs.matrix import Matrix, matrix_and_row_sums
from ..pairs.scheme import MonotoneOnAxis, Recipe
from ..pairs.sum import Boundary
from .boundary import boundary_units, exterior_weights
from .matrix import RestrictedMatrix, forcing_of
from .rays import exterior_groups


class RestrictedQuadrature(AbstractRestricted):
    """The p-Laplacian's scheme "monotone" at p = 2."""

    name = "monotone"
    _matrix_type: ClassVar[type[Matrix]] = RestrictedMatrix

    def assemble(self, integral: Integral, resources: Resources) -> Matrix:
        grid, s, data, is_closed = (
            integral.grid,
            below_one(integral.s),
            integral.data,
            integral.regional,
        )
        matrix, row_sums = matrix_and_row_sums(grid, s, None if is_closed else exterior_weights)
        forcing = None if data is None else forcing_of(grid, s, data)
        one = on_device(np.ones((), s.dtype))
        return self._matrix_type(grid, matrix, row_sums, one, forcing, is_closed)

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(allows_jumps=True, is_diagonal=True)


class HalfLineQuadrature(RestrictedQuadrature):
    """On a half-line the eigenvalues span too many decades to be found."""

    _matrix_type = Matrix

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(allows_jumps=True)


class RestrictedMonotone(MonotoneOnAxis):
    """For any p, with the exact Φ."""

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return _in_boundary_units

    def boundary(self, integral: Integral) -> Boundary:
        grid, s, p, _, weight, data, regional = integral
        groups = None if data is None else _groups(grid, s, p, data)
        if regional:  # one group, which is empty
            none = on_device(np.zeros((1, grid.size), float_dtype()))
            groups = Groups(none, none)
        return _boundary(grid, s, p, weight)._replace(groups=groups)


class RestrictedCorrected(RestrictedMonotone):
    """The same with a rounded Φ."""

    name, is_rounded = "corrected", True


def _in_boundary_units(
    grid: AbstractGrid, layout: Layout, s: Numbers, p: Numbers, factor: Numbers
) -> AbstractKernel:
    local = factor * singularity_corrections(s, p)
    return QuadratureKernel(grid, s, p, factor, local, boundary_units(grid, s))


@on_host_if_known
def _boundary(grid: AbstractGrid, s: Numbers, p: Numbers, weight: Weight) -> Boundary:
    units = boundary_units(grid, s)
    return Boundary(
        weights=weight(s, p) * exterior_weights(grid, s, p, units), units=units, groups=None
    )


_groups = on_host_if_known(exterior_groups)
