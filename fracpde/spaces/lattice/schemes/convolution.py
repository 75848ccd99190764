"""The linear operator on a lattice: a diagonal less a convolution, by one padded FFT."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._core.arrays import namespace, on_device, on_host
from ...._core.compilation import compiled, on_host_if_known
from ...._core.types import Numbers
from ...base.constants import integral_constant
from ...base.discretised import AbstractDiscretised
from ...base.grid import AbstractGrid
from ...exterior.data import ExteriorData
from ..geometry.cut_cells import cut_cells
from ..nodes import LatticeNodes, periods_for
from .kernel import convolved, kernel_of, transform_of
from .outside import frame_of, reach_of

_NEIGHBOURS = (1, 0), (-1, 0), (0, 1), (0, -1)


class Convolution(AbstractDiscretised):
    """factor · (diagonal·v - K∗(areas·v) - local·(v's four neighbours) - forcing).

    Here v = u - level. Only `factor` may be complex.
    """

    grid: AbstractGrid
    nodes: LatticeNodes
    areas: Numbers
    table: Numbers
    symbol: Numbers
    local: Array
    diagonal: Array
    level: Array
    forcing: Array | None
    factor: Array
    is_affine = diffuses = True

    @property
    def storage(self) -> str:
        """`"stored"`, as for any p."""
        return "stored"

    @property
    def kernel(self) -> Numbers:
        return self.table

    def apply(self, u: Array) -> Array:
        return _apply(self, u)

    def jacobian(self, u: Array) -> Array:
        return _matrix(self)

    def times(self, factor: Numbers) -> Self:
        return dataclasses.replace(self, factor=on_device(on_host(factor) * on_host(self.factor)))

    def plus(self, other: AbstractDiscretised) -> Self | None:
        if not isinstance(other, type(self)) or self.forcing is not None:
            return None
        a, b = on_host((self.factor, other.factor))
        if np.iscomplexobj(a) or np.iscomplexobj(b):
            return None
        sums: dict[str, Any] = {
            name: on_device(a * on_host(getattr(self, name)) + b * on_host(getattr(other, name)))
            for name in ("table", "symbol", "local", "diagonal")
        }
        return dataclasses.replace(self, factor=on_device(np.ones((), a.dtype)), **sums)


@on_host_if_known
def lattice_laplacian(grid: Any, s: Numbers, data: ExteriorData | Numbers | None) -> Convolution:
    """(-Δ)^s on a grid with a lattice, with `data` outside."""
    lattice, xp = grid.lattice, namespace(grid, s, data)
    p = xp.full_like(s, 2.0)
    kernel = kernel_of(s, p, reach_of(lattice))
    # This zero does not depend on s, so a batch of orders shares one forward transform.
    outside = xp.zeros_like(s) if data is None else data
    frame = frame_of(lattice, kernel, s, p, outside, True, is_affine=True)
    # The local term reaches the four nearest points, each of which may lie outside.
    beside = [(1 + a + lattice.indices[0], 1 + b + lattice.indices[1]) for a, b in _NEIGHBOURS]
    is_outside, areas = ~np.pad(lattice.is_node, 1), cut_cells(lattice).weights.astype(s.dtype)
    local = kernel.local / areas
    weights = xp.stack([*frame.groups.weights, *(local * is_outside[x] for x in beside)])
    values = xp.stack([*frame.groups.values, *(frame.picture[x] for x in beside)])
    table = kernel.table[: max(lattice.shape) + 1, : max(lattice.shape) + 1]
    within = lattice.nodal(
        convolved(table, (lattice.filled(areas) * lattice.is_node)[None], 0, True)[0]
    )
    within += local * sum(~is_outside[x] for x in beside)
    level = values[0, 0]
    return Convolution(
        grid=grid,
        nodes=LatticeNodes(lattice),
        areas=areas,
        table=table,
        local=local,
        symbol=transform_of(table, periods_for(lattice.shape)),
        diagonal=within + weights.sum(axis=0),
        level=level,
        forcing=None if data is None else (weights * (values - level)).sum(axis=0),
        factor=integral_constant(2, s, p) * (2 * grid.L / lattice.N) ** (-2 * s),
    )


@compiled
def _apply(op: Convolution, u: Array) -> Array:
    v = u - op.level
    if jnp.iscomplexobj(v):
        near = jax.lax.complex(*_off_diagonal(op, jnp.stack([v.real, v.imag])))
    else:
        (near,) = _off_diagonal(op, v[None])
    return op.factor * (op.diagonal * v - near - (0.0 if op.forcing is None else op.forcing))


def _off_diagonal(op: Convolution, rows: Array) -> Numbers:
    v = jnp.pad(op.nodes.picture(rows), [(0, 0), (1, 1), (1, 1)])
    beside = op.nodes.nodal(v[:, 2:, 1:-1] + v[:, :-2, 1:-1] + v[:, 1:-1, 2:] + v[:, 1:-1, :-2])
    return op.nodes.convolved(op.symbol, op.areas[None] * rows) + op.local[None] * beside


@compiled
def _matrix(op: Convolution) -> Array:
    indices = op.nodes.indices
    are_neighbours = jnp.abs(indices[:, :, None] - indices[:, None]).sum(axis=0) == 1
    pairs = op.nodes.pairs(op.table, indices) * op.areas[None] + op.local[:, None] * are_neighbours
    return op.factor * (jnp.diag(op.diagonal) - pairs)
