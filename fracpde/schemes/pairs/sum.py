"""The pair sum (op u)_i = Σ_j S_ij Φ(u_i - u_j) / w_i, which every scheme shares."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..._runtime.arrays import Numbers, is_staging, is_traced
from ..._runtime.compilation import compiled
from ...grids.base import AbstractGrid
from ...grids.size import Smoothing
from ...operators.base import AbstractOperator
from ..exterior.groups import Groups
from ..phi import Phi, SmoothedPhi, normalise, with_fastest_form
from ..sharding import devices_of, map_over_strips, sum_over_strips
from .kernels.base import AbstractKernel
from .layout import Layout


class Boundary(NamedTuple):
    """What a bounded domain adds to the sum.

    Differences are taken in `units` that shrink towards the boundary: the kernel multiplies
    Φ((u_i - u_j) / (units_i + units_j)), and the `weights` of the exterior Φ(u_i / units_i).
    With data outside, its `groups` share those weights, and each is subtracted from u_i.
    """

    weights: Array
    units: Array
    groups: Groups | None

    def term(
        self, phi: Callable[[Array, Array], Array], u: Array, margins: Array, scale: Array
    ) -> Array:
        """The exterior's part, for u and its margins over `scale`."""
        if self.groups is None:
            return self.weights * phi(u / self.units, margins / self.units)
        differences = (u[None] - self.groups.values / scale) / self.units[None]
        # An empty group must not count, even where Φ overflows.
        differences = jnp.where(self.groups.weights > 0, differences, 0.0)
        images = phi(differences, jnp.broadcast_to(margins / self.units, differences.shape))
        return self.weights * jnp.sum(self.groups.weights * images, axis=0)


class PairSum(AbstractOperator):
    """The assembled `FractionalPLaplacian`.

    `kernel` is the array of packed strips (see `layout`) or, when that is over the memory
    budget, the recipe that rebuilds them one at a time.
    """

    grid: AbstractGrid
    kernel: Array | AbstractKernel
    phi: Phi | SmoothedPhi
    boundary: Boundary | None
    layout: Layout = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    diffuses = True

    @property
    def storage(self) -> str:
        """How the kernel is held: `"stored"`, by its symmetries, or `"rebuilt"` in blocks."""
        return "rebuilt" if isinstance(self.kernel, AbstractKernel) else "stored"

    def apply(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _apply(self, u)

    def _jacobian(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _jacobian(self, u)

    def _smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, phi=self.phi.smoothed(smoothing))


def build_strip(kernel: AbstractKernel, layout: Layout, strip: Numbers) -> Array:
    """One packed strip."""
    return layout.pack(kernel.strip(layout, strip % layout.blocks), strip)


def build_strips(kernel: AbstractKernel, layout: Layout, mesh: Mesh | None) -> Numbers:
    """All packed strips. On a mesh, each device builds and keeps its own."""
    if mesh is None and not (is_traced(kernel) or is_staging()):
        return np.stack([build_strip(kernel, layout, k) for k in np.arange(layout.strips)])

    def build(strips: Array, kernel: AbstractKernel) -> Array:
        return lax.map(jax.checkpoint(lambda strip: build_strip(kernel, layout, strip)), strips)

    return map_over_strips(build, mesh)(jnp.arange(layout.strips, dtype=jnp.int32), kernel)


def _normalise(op: PairSum, u: Array) -> tuple[Array, Array, Array, Array]:
    """Flat u over a power of two, its margins, that power, and the weights."""
    given = None if op.boundary is None else op.boundary.groups
    least = (
        0.0 if given is None else jnp.max(jnp.sum(given.weights * jnp.abs(given.values), axis=0))
    )
    u, margins, scale = normalise(op.phi, op.grid, u, least)
    if op.boundary is not None:
        # Beside the boundary, a margin that is large in its units would swamp Φ for large p.
        margins = jnp.minimum(
            margins, jnp.where(op.phi.p > 2, margins.max() * op.boundary.units, jnp.inf)
        )
    return u.ravel(), margins.ravel(), scale, op.grid.unit_weights().ravel()


@compiled
def _apply(op: PairSum, u: Array) -> Array:
    layout, stored = op.layout, op.storage == "stored"
    flat, margins, scale, weights = _normalise(op, u)
    # Two turns of the cycle of blocks, so that the partners of a block are always one slice.
    nodes = np.tile(layout.nodes, (1, 2, 1))

    def accumulate(strips: tuple, shared: tuple) -> Array:
        recipe, phi, state = shared

        # Recomputing each strip keeps the reverse pass from storing all pairs.
        @jax.checkpoint
        def sums(strip: Array, packed: Array | None) -> Array:
            if packed is None:
                packed = build_strip(recipe, layout, strip)
            return _strip_sums(layout, phi, packed, state, strip % layout.blocks)

        def add(total: Array, strip: tuple) -> tuple[Array, None]:
            block = strip[0] % layout.blocks
            window = lax.dynamic_slice_in_dim(total, block, layout.reach, 1) + sums(*strip)
            return lax.dynamic_update_slice_in_dim(total, window, block, 1), None

        return lax.scan(add, jnp.zeros(nodes.shape), strips)[0]

    strips = jnp.arange(layout.strips, dtype=jnp.int32), op.kernel if stored else None
    state = [flat[nodes], margins[nodes]]
    if op.boundary is not None:
        state.append(op.boundary.units[nodes])
    shared = None if stored else op.kernel, op.phi, state
    first, second = jnp.split(sum_over_strips(accumulate, op.mesh)(strips, shared), 2, axis=1)
    total = layout.unfold(first + second) / weights
    if op.boundary is not None:
        total += op.boundary.term(op.phi.value, flat, margins, scale)
    return (total * scale ** (op.phi.p - 1)).reshape(u.shape)


def _strip_sums(
    layout: Layout, phi: Phi | SmoothedPhi, packed: Array, state: list[Array], block: Array
) -> Array:
    """What one strip adds to the nodes of its blocks, as (image, partner, slot).

    Each flux is added to one end of its pair and taken from the other, so mass is conserved to
    rounding. All images go through the same operations, so symmetric data stays symmetric.
    """
    images, (_, height, width) = layout.images, layout.strip_shape
    windows = [lax.dynamic_slice_in_dim(x, block, layout.reach, 1) for x in state]
    # u, its margins and, in a bounded domain, its units.
    by_row = [layout.into_tiles(x[:, 0].T) for x in windows]
    by_column = [x[layout.image_table].reshape(1, images, width) for x in windows]

    @jax.checkpoint
    def tile_sums(weights: Array, *rows: Array) -> tuple[Array, Array]:
        def flux_by(value: Callable[[Array, Array], Array]) -> Array:
            difference = rows[0][:, :, None] - by_column[0]
            margin, *units = (
                a[:, :, None] + b for a, b in zip(rows[1:], by_column[1:], strict=True)
            )
            if units:
                inverse = 1 / units[0]
                difference, margin = difference * inverse, margin * inverse
            return weights[:, None, :] * value(difference, margin)

        flux = with_fastest_form(phi, flux_by)
        # XLA would pull a `sum` into a library kernel that cannot fuse the table look-up.
        along_rows = flux.reshape(-1, width) @ np.ones(width)
        return along_rows.reshape(height, images), jnp.dot(
            np.ones(height), flux.reshape(height, -1)
        )

    def add(columns: Array, tile: tuple) -> tuple[Array, Array]:
        along_rows, along_columns = tile_sums(*tile)
        return columns + along_columns, along_rows

    columns, rows = lax.scan(add, jnp.zeros(images * width), (packed, *by_row))
    columns = columns.reshape(images, images, layout.reach, layout.block_size)
    taken = sum(columns[layout.image_table[:, k], k] for k in range(images))
    given = rows.reshape(-1, images)[: layout.block_size].T[:, None]
    return jnp.pad(given, [(0, 0), (0, layout.reach - 1), (0, 0)]) - taken


@compiled
def _jacobian(op: PairSum, u: Array) -> Array:
    """Off the diagonal -K_ij Φ'(u_i - u_j); on the whole space the rows sum to zero."""
    strips = op.kernel
    if isinstance(strips, AbstractKernel):
        strips = build_strips(strips, op.layout, op.mesh)
    flat, margins, scale, weights = _normalise(op, u)

    def slope(difference: Array, margin: Array, unit: Array | float) -> Array:
        return op.phi.slope(difference / unit, margin / unit) / unit

    units = 1.0 if op.boundary is None else op.boundary.units[:, None] + op.boundary.units[None, :]
    slopes = slope(flat[:, None] - flat[None, :], margins[:, None] + margins[None, :], units)
    factor = scale ** (op.phi.p - 2)
    coupling = op.layout.unpack(strips) * slopes * (factor / weights)[:, None]
    diagonal = coupling @ jnp.ones_like(flat)
    if op.boundary is not None:
        diagonal += (
            op.boundary.term(op.phi.slope, flat, margins, scale) / op.boundary.units * factor
        )
    return jnp.where(jnp.eye(len(flat), dtype=bool), diagonal[:, None], -coupling)
