"""The linear operator as a matrix, on one axis where no one basis serves every s."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import on_device, on_host
from ..._core.checks import is_float32
from ..._core.compilation import compiled
from ..._core.memory import require_memory
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import AbstractLinearScheme, Integral, Resources
from .kernels.quadrature import QuadratureKernel, singularity_corrections
from .layout import Layout
from .sum import build_strips

_COPIES = 4  # of the matrix, while it is built


class Forcing(NamedTuple):
    """What data outside adds. It is taken from a `level`, so that a constant stays exact."""

    level: Array
    values: Array


class Matrix(AbstractDiscretised):
    """`factor` times a matrix that is real, and symmetric under the grid's weights.

    With data outside, it acts on u less the `level` of a `Forcing`, and that forcing is subtracted.
    """

    grid: AbstractGrid
    matrix: Array
    #: The rates at which u leaves the domain. Summing the rounded rows would lose them.
    row_sums: Array
    factor: Array
    forcing: Forcing | None = None
    #: Whether it is regional, so that constants are its null space.
    is_closed: bool = eqx.field(static=True, default=False)
    is_affine = diffuses = True

    def apply(self, u: Array) -> Array:
        return _product(self, u)

    def for_steps(self, dense: bool) -> AbstractDiscretised:
        """On the whole space its eigenvalues span too many decades to be found."""
        return self

    def jacobian(self, u: Array) -> Array:
        return on_device(on_host(self.factor) * on_host(self.matrix))

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, factor=on_device(on_host(factor) * on_host(self.factor)))

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, type(self)) or any(
            map(jnp.iscomplexobj, (self.factor, other.factor))
        ):
            return None
        a, A, b, B = on_host((self.factor, self.matrix, other.factor, other.matrix))
        leaving, other_leaving = on_host((self.row_sums, other.row_sums))
        forcing = None
        if self.forcing is not None and other.forcing is not None:
            (level, f), (other_level, g) = on_host((self.forcing, other.forcing))
            values = a * f + b * (g + (other_level - level) * other_leaving)
            forcing = Forcing(self.forcing.level, on_device(values))
        elif self.forcing or other.forcing:  # the other term is regional, and ignores the level
            level, values = on_host(self.forcing or other.forcing)
            forcing = Forcing(on_device(level), on_device((a if self.forcing else b) * values))
        matrix, row_sums = on_device(a * A + b * B), on_device(a * leaving + b * other_leaving)
        one, is_closed = on_device(np.ones((), A.dtype)), self.is_closed and other.is_closed
        return type(self)(self.grid, matrix, row_sums, one, forcing, is_closed)


class Quadrature(AbstractLinearScheme):
    """The p-Laplacian's scheme "monotone" at p = 2."""

    name = "monotone"

    def assemble(self, integral: Integral, resources: Resources) -> Matrix:
        grid, s = integral.grid, integral.s
        return Matrix(grid, *matrix_and_row_sums(grid, s), on_device(np.ones((), s.dtype)))

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(allows_jumps=True)


#: From a grid, s and p, the rate at which u leaves the domain at each node.
Leaving = Callable[[AbstractGrid, Numbers, Numbers], Numbers]


def matrix_and_row_sums(
    grid: AbstractGrid, s: Numbers, leaving: Leaving | None = None
) -> tuple[Array, Array]:
    """Those of (-Δ)^s, provided that they fit into the memory."""
    require_memory(8 * _COPIES * grid.size**2, f"A matrix of {grid.size} nodes", "Lower N.")
    return _matrix(grid, s, leaving)


@compiled
def _matrix(grid: AbstractGrid, s: Numbers, leaving: Leaving | None) -> tuple[Array, Array]:
    layout, p = Layout.of(grid), jnp.full_like(s, 2.0)
    kernel = QuadratureKernel(grid, s, p, jnp.ones_like(s), singularity_corrections(s, p))
    coupling = layout.unpack(build_strips(kernel, layout, None)) / grid.unit_weights()[:, None]
    row_sums = jnp.zeros(grid.shape) if leaving is None else jnp.asarray(leaving(grid, s, p))
    return jnp.diag(coupling.sum(axis=1) + row_sums) - coupling, row_sums


@compiled
def _product(op: Matrix, u: Array) -> Array:
    level, values = op.forcing or (u[-1] if op.is_closed else op.grid.outside.far_value(u), 0.0)
    if is_float32():  # the diagonal cancels the rest of its row, which takes too many of its digits
        image = (op.matrix * (u[None] - u[:, None])).sum(axis=1) + op.row_sums * (u - level)
    else:
        image = op.matrix @ (u - level)
    return op.factor * (image - values)
