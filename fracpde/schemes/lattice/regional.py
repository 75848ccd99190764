"""The regional operators on a lattice: sums over the cells of `geometry/closed.py`."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.arrays import Numbers, float_dtype, namespace, on_device, on_host
from ..._runtime.compilation import compiled, on_host_if_known
from ...geometry.closed import ClosedCells, closed_cells
from ...grids.base import AbstractGrid
from ...grids.lattice_nodes import LatticeNodes
from ...grids.size import Smoothing
from ...operators.base import AbstractOperator
from ..constants import integral_constant
from .kernel import kernel_of, transform_of
from .local import minus_p_laplacian
from .nonlinear import LatticeSum, sum_over


class _Sparse(NamedTuple):
    """A matrix with a few entries in each row, as (entry, row)."""

    columns: Numbers
    weights: Numbers

    @classmethod
    def of(cls, matrix: Any) -> "_Sparse":
        matrix = matrix.tocsr()
        starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
        entries = np.arange(lengths.max())[:, None]
        places = (starts[None] + entries).clip(max=matrix.nnz - 1)
        weights = matrix.data[places] * (entries < lengths[None])
        return cls(matrix.indices[places], weights.astype(float_dtype()))

    def __call__(self, u: Array) -> Array:
        """The product with a vector, or with each row of a matrix."""
        terms = zip(self.columns, self.weights, strict=True)
        return sum(
            (u[..., i] * w.reshape((1,) * (u.ndim - 1) + (-1,)) for i, w in terms), jnp.zeros(())
        )


class _LinearSum(NamedTuple):
    """The gradient of the energy of the cells, for p = 2."""

    nodes: LatticeNodes
    areas: Numbers
    symbol: Array
    within: Array  # the kernel's sum over all cells
    local: Array

    def apply(self, v: Array) -> Array:
        if jnp.iscomplexobj(v):
            return self.apply(v.real) + 1j * self.apply(v.imag)
        nodes = self.nodes
        far = self.within * v - nodes.convolved(self.symbol, (self.areas * v)[None])[0]
        picture, areas = (jnp.pad(nodes.picture(x), 1) for x in (v, self.areas))
        return self.areas * far + self.local * nodes.nodal(
            minus_p_laplacian(picture, jnp.ones_like, areas)
        )


class Regional(AbstractOperator):
    """factor · Pᵀ ∇E(P u)."""

    grid: AbstractGrid
    cells: _LinearSum | LatticeSum
    to_cells: _Sparse
    to_nodes: _Sparse
    factor: Array

    diffuses = conserves_mass = True
    storage = "stored"

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return isinstance(self.cells, _LinearSum)

    @property
    def kernel(self) -> Array:
        return self.to_cells.weights

    def apply(self, u: Array) -> Array:
        return _apply(self, u)

    def _jacobian(self, u: Array) -> Array:
        return super()._jacobian(u) if self.is_linear else _jacobian(self, u)

    def _times(self, factor: Array) -> Self:
        return dataclasses.replace(self, factor=on_device(on_host(factor) * on_host(self.factor)))

    def _smoothed(self, smoothing: Smoothing) -> Self:
        if isinstance(self.cells, _LinearSum):
            return self
        return dataclasses.replace(self, cells=self.cells._smoothed(smoothing))

    def _warning(self, u: Any, decay: float = 0.0) -> str | None:
        if isinstance(self.cells, _LinearSum):
            return None
        columns, weights = on_host(self.to_cells)
        return self.cells._warning((np.asarray(u)[columns] * weights).sum(axis=0))


def _on_cells(op: Regional, u: Array) -> Array:
    """P u. A constant stays exactly one."""
    return u[0] + op.to_cells(u - u[0])


@compiled
def _apply(op: Regional, u: Array) -> Array:
    v = op.to_cells(u - u[0]) if op.is_linear else _on_cells(op, u)
    return op.factor * op.to_nodes(op.cells.apply(v))


@compiled
def _jacobian(op: Regional, u: Array) -> Array:
    assert isinstance(op.cells, LatticeSum)
    return op.factor * op.to_nodes(op.to_nodes(op.cells._jacobian(_on_cells(op, u))).T).T


@on_host_if_known
def regional_sum(
    grid: Any, s: Numbers, p: Numbers | None, weight: Any, levels: int | None, is_rounded: bool
) -> Regional:
    """The operator times `weight(s, p)`. `p` is `None` for the linear one."""
    cells: ClosedCells = closed_cells(grid.lattice)
    power, areas = namespace(s).full_like(s, 2.0) if p is None else p, cells.areas.astype(s.dtype)
    kernel, nodes = kernel_of(s, power, max(cells.shape)), LatticeNodes(cells)
    factor = integral_constant(2, s, power) * (2 * grid.L / grid.lattice.N) ** (-s * power)
    inner: Any
    if p is None:
        xp, symbol = namespace(s), transform_of(kernel.table, nodes.periods)
        picture = np.append(areas, 0)[cells.numbers]
        within = xp.fft.irfft2(np.fft.rfft2(picture, nodes.periods) * symbol, nodes.periods)
        inner = _LinearSum(nodes, areas, symbol, within[tuple(cells.indices)], kernel.local)
    else:
        inner = sum_over(cells, grid, kernel, s, p, 1 + 0 * s, None, levels, areas, is_rounded)
    factor *= (1.0 if weight is None else weight(s, power)) / cells.mean_share
    return Regional(
        grid, inner, _Sparse.of(cells.from_nodes), _Sparse.of(cells.from_nodes.T), factor
    )
