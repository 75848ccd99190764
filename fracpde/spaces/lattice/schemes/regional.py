"""The regional operators on a lattice.

There u does not vanish at the boundary. So the energy E is summed over every cell that the region
touches, with its true area and faces, and the operator is the gradient of E(P u) under the grid's
weights: see `geometry/cut_cells.py`.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._core.arrays import namespace, on_device, on_host
from ...._core.compilation import compiled, on_host_if_known
from ...._core.types import Nodal, Numbers
from ...base.constants import integral_constant
from ...base.discretised import AbstractDiscretised
from ...base.grid import AbstractGrid
from ...base.scheme import Weight
from ...base.size import Smoothing
from ...domain.continuation import Continuation
from ..geometry.cut_cells import cut_cells
from ..nodes import LatticeNodes
from .kernel import kernel_of, transform_of
from .local import minus_p_laplacian
from .nonlinear import LatticeSum, sum_over


class _LinearSum(NamedTuple):
    """The gradient of the energy of the cells, for p = 2."""

    nodes: LatticeNodes
    areas: Numbers
    faces: Numbers
    symbol: Numbers
    within: Array  # the kernel's sum over all cells
    local: Numbers

    def apply(self, v: Array) -> Array:
        if jnp.iscomplexobj(v):
            return self.apply(v.real) + 1j * self.apply(v.imag)
        nodes = self.nodes
        far = self.within * v - nodes.convolved(self.symbol, (self.areas * v)[None])[0]
        near = minus_p_laplacian(jnp.pad(nodes.picture(v), 1), jnp.ones_like, self.faces)
        return self.areas * far + self.local * nodes.nodal(near)


class Regional(AbstractDiscretised):
    """factors · Pᵀ ∇E(P u)."""

    grid: AbstractGrid
    cells: _LinearSum | LatticeSum
    to_cells: Continuation
    factors: Array

    diffuses = conserves_mass = True
    storage = "stored"

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return isinstance(self.cells, _LinearSum)

    @property
    def kernel(self) -> Numbers:
        return self.cells.symbol if isinstance(self.cells, _LinearSum) else self.cells.kernel

    def apply(self, u: Array) -> Array:
        return _apply(self, u)

    def jacobian(self, u: Array) -> Array:
        return super().jacobian(u) if self.is_affine else _jacobian(self, u)

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, factors=on_device(on_host(factor) * on_host(self.factors)))

    def smoothed(self, smoothing: Smoothing) -> Self:
        if isinstance(self.cells, _LinearSum):
            return self
        return dataclasses.replace(self, cells=self.cells.smoothed(smoothing))

    def warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        if isinstance(self.cells, _LinearSum):
            return None
        return self.cells.warning(np.r_[u, on_host(self.to_cells).beyond(np.asarray(u))])


@compiled
def _apply(op: Regional, u: Array) -> Array:
    v = op.to_cells(u - u[0] if op.is_affine else u)
    return op.factors * op.to_cells.transposed(op.cells.apply(v))


@compiled
def _jacobian(op: Regional, u: Array) -> Array:
    assert isinstance(op.cells, LatticeSum)
    by_rows = jax.vmap(op.to_cells.transposed)
    return op.factors[:, None] * by_rows(by_rows(op.cells.jacobian(op.to_cells(u))).T).T


@on_host_if_known
def regional_sum(
    grid: Any,
    s: Numbers,
    p: Numbers | None,
    weight: Weight | None,
    levels: int | None,
    is_rounded: bool,
) -> Regional:
    """The operator times `weight(s, p)`. `p` is `None` for the linear one."""
    cells = cut_cells(grid.lattice)
    power, areas = namespace(s).full_like(s, 2.0) if p is None else p, cells.areas.astype(s.dtype)
    kernel, nodes = kernel_of(s, power, max(cells.shape)), LatticeNodes(cells)
    factor = integral_constant(2, s, power) * (2 * grid.L / grid.lattice.N) ** (-s * power)
    faces = np.pad(cells.faces, [(0, 0), (1, 1), (1, 1)]).astype(s.dtype)
    inner: Any
    if p is None:
        xp, symbol = namespace(s), transform_of(kernel.table, nodes.periods)
        picture = np.append(areas, 0)[cells.numbers]
        within = xp.fft.irfft2(np.fft.rfft2(picture, nodes.periods) * symbol, nodes.periods)
        inner = _LinearSum(nodes, areas, faces, symbol, within[tuple(cells.indices)], kernel.local)
    else:
        inner = sum_over(cells, grid, kernel, s, p, 1 + 0 * s, faces, levels, areas, is_rounded)
    factor *= 1.0 if weight is None else weight(s, power)
    factors = factor / cells.weights.astype(s.dtype)
    return Regional(grid, inner, Continuation.of(cells.continuation), factors)
