"""The pair sum (op u)_i = Σ_j S_ij Φ(u_i - u_j) / w_i, which every scheme shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..._core.arrays import in_batches, is_staging, is_traced
from ..._core.compilation import compiled
from ..._core.sharding import devices_of, map_over_strips, sum_over_strips
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractGrid
from ..base.size import Smoothing
from ..exterior.groups import Groups
from ..nonlinearity.phi import (
    PairFunction,
    Phi,
    SmoothedPhi,
    normalise,
    smallest_margin,
    with_fastest_form,
)
from ..nonlinearity.rounding import Rounding, reach
from .kernels.base import AbstractKernel
from .layout import Layout

_PAIRS_AT_ONCE = 2**17  # of a Jacobian, so that its many intermediate arrays stay in the cache


class Boundary(NamedTuple):
    """What a bounded domain adds to the sum.

    Differences are taken in `units` that shrink towards the boundary: the kernel multiplies
    Φ((u_i - u_j) / (units_i + units_j)), and the `weights` of the exterior Φ(u_i / units_i).
    With data outside, its `groups` share those weights, and each is subtracted from u_i.
    """

    weights: Numbers
    units: Array
    groups: Groups | None

    def term(
        self, phi: Callable[[Array, Array], Array], u: Array, margins: Array, scale: Array
    ) -> Numbers:
        """The exterior's part, for u and its margins over `scale`."""
        if self.groups is None:
            return self.weights * phi(u / self.units, margins / self.units)
        differences = (u[None] - self.groups.values / scale) / self.units[None]
        # An empty group must not count, even where Φ overflows.
        differences = jnp.where(self.groups.weights > 0, differences, 0.0)
        images = phi(differences, jnp.broadcast_to(margins / self.units, differences.shape))
        return self.weights * jnp.sum(self.groups.weights * images, axis=0)


class _Ends(NamedTuple):
    """What the flux of a pair needs to know of each of its nodes."""

    u: Array
    margins: Array
    units: Array | None  # in a bounded domain
    #: If Φ is rounded: the place of each node along the axis, and √δ there.
    rounding: tuple[Array, Array] | None


def _phi_of_pairs(layout: Layout, phi: PairFunction, first: _Ends, second: _Ends) -> Array:
    """Φ(u_i - u_j), for ends that broadcast against each other."""
    difference, margin, window = first.u - second.u, first.margins + second.margins, None
    if first.rounding is not None and second.rounding is not None:
        (i, root_i), (j, root_j) = first.rounding, second.rounding
        window = reach(layout.cells_apart(i, j)) * (root_i * root_j)
    if first.units is None or second.units is None:
        return phi(difference, margin, window)
    inverse = 1 / (first.units + second.units)
    return phi(*jax.tree.map(lambda x: x * inverse, (difference, margin, window)))


class PairSum(AbstractDiscretised):
    """The discretised `FractionalPLaplacian`.

    `kernel` is the array of packed strips (see `layout`) or, when that is over the memory
    budget, the recipe that rebuilds them one at a time.
    """

    grid: AbstractGrid
    kernel: Numbers | AbstractKernel
    phi: Phi | SmoothedPhi
    boundary: Boundary | None
    layout: Layout = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    square: Array | None = None  # the kernel as a matrix, if many Jacobians will want it
    diffuses = True

    @property
    def storage(self) -> str:
        """How the kernel is held: `"stored"`, by its symmetries, or `"rebuilt"` in blocks."""
        return "rebuilt" if isinstance(self.kernel, AbstractKernel) else "stored"

    def apply(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _apply(self, u)

    def jacobian(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _jacobian(self, u)

    def for_steps(self, dense: bool) -> Self:
        # A run in one call unpacks it for itself, so that both forms have the same derivative.
        if not dense or is_traced(self) or is_staging():
            return self
        with devices_of(self.mesh):
            return dataclasses.replace(self, square=_square(self))

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, phi=self.phi.smoothed(smoothing))


def build_strip(kernel: AbstractKernel, layout: Layout, strip: Numbers) -> Array:
    """One packed strip."""
    return layout.pack(kernel.strip(layout, strip % layout.blocks), strip)


def build_strips(kernel: AbstractKernel, layout: Layout, mesh: Mesh | None) -> Numbers:
    """All packed strips. On a mesh, each device builds and keeps its own."""
    if mesh is None and not (is_traced(kernel) or is_staging()):
        return np.stack(
            [build_strip(kernel, layout, np.asarray(k)) for k in np.arange(layout.strips)]
        )

    def build(strips: Array, kernel: AbstractKernel) -> Array:
        return lax.map(jax.checkpoint(lambda strip: build_strip(kernel, layout, strip)), strips)

    return map_over_strips(build, mesh)(jnp.arange(layout.strips, dtype=jnp.int32), kernel)


def _roots_of_changes(layout: Layout, rounding: Rounding, u: Array) -> Array:
    """√δ of `rounding.py`, on one axis. Unless that is a ring, u continues evenly past its ends."""
    across_ends = u[:1] - u[-1:] if layout.is_ring else jnp.zeros(1, u.dtype)
    steps = jnp.concatenate([across_ends, jnp.diff(u), across_ends])
    return rounding.roots_of_changes(jnp.stack([steps[:-1], steps[1:]]), smallest_margin(u))


def _normalise(op: PairSum, u: Array) -> tuple[_Ends, Array, Numbers]:
    """The flat nodes with u over a power of two, that power, and the weights."""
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
    units = None if op.boundary is None else op.boundary.units
    ends = _Ends(u.ravel(), margins.ravel(), units, None)
    if op.phi.rounding is not None:
        roots = _roots_of_changes(op.layout, op.phi.rounding, u)
        ends = ends._replace(rounding=(jnp.arange(u.size, dtype=u.dtype), roots))
    return ends, scale, op.grid.unit_weights().ravel()


@compiled
def _apply(op: PairSum, u: Array) -> Array:
    layout, stored = op.layout, op.storage == "stored"
    ends, scale, weights = _normalise(op, u)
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
    shared = None if stored else op.kernel, op.phi, jax.tree.map(lambda x: x[nodes], ends)
    first, second = jnp.split(sum_over_strips(accumulate, op.mesh)(strips, shared), 2, axis=1)
    total = layout.unfold(first + second) / weights
    if op.boundary is not None:
        total += op.boundary.term(op.phi.value, ends.u, ends.margins, scale)
    return (total * scale ** (op.phi.p - 1)).reshape(u.shape)


def _strip_sums(
    layout: Layout, phi: Phi | SmoothedPhi, packed: Array, state: _Ends, block: Array
) -> Array:
    """What one strip adds to the nodes of its blocks, as (image, partner, slot).

    Each flux is added to one end of its pair and taken from the other, so mass is conserved to
    rounding. All images go through the same operations, so symmetric data stays symmetric.
    """
    images, (_, height, width) = layout.images, layout.strip_shape
    blocks = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, block, layout.reach, 1), state)
    by_row = jax.tree.map(lambda x: layout.into_tiles(x[:, 0].T)[..., None], blocks)
    by_column = jax.tree.map(lambda x: x[layout.image_table].reshape(1, images, width), blocks)

    @jax.checkpoint
    def tile_sums(weights: Array, rows: _Ends) -> tuple[Array, Array]:
        def flux_by(value: PairFunction) -> Array:
            return weights[:, None, :] * _phi_of_pairs(layout, value, rows, by_column)

        flux = with_fastest_form(phi, flux_by)
        # XLA would pull a `sum` into a library kernel that cannot fuse the table look-up.
        along_rows = flux.reshape(-1, width) @ np.ones(width)
        return along_rows.reshape(height, images), jnp.dot(
            np.ones(height), flux.reshape(height, -1)
        )

    def add(columns: Array, tile: tuple) -> tuple[Array, Array]:
        along_rows, along_columns = tile_sums(*tile)
        return columns + along_columns, along_rows

    columns, rows = lax.scan(add, jnp.zeros(images * width), (packed, by_row))
    columns = columns.reshape(images, images, layout.reach, layout.block_size)
    taken = sum(columns[layout.image_table[:, k], k] for k in range(images))
    given = rows.reshape(-1, images)[: layout.block_size].T[:, None]
    return jnp.pad(given, [(0, 0), (0, layout.reach - 1), (0, 0)]) - taken


@compiled
def _square(op: PairSum) -> Array:
    strips = op.kernel
    if isinstance(strips, AbstractKernel):
        strips = build_strips(strips, op.layout, op.mesh)
    return op.layout.unpack(strips)


@compiled
def _jacobian(op: PairSum, u: Array) -> Array:
    """Off the diagonal -K_ij Φ'(u_i - u_j), and what the windows add as they move with u.

    On the whole space the rows sum to zero.
    """
    square = _square(op) if op.square is None else op.square
    ends, scale, weights = _normalise(op, u)
    factor, columns = scale ** (op.phi.p - 2), jax.tree.map(lambda x: x[None], ends)

    def some_rows(batch: tuple[Array, Array, Array, _Ends]) -> Array:
        index, kernel, factors, rows = jax.tree.map(lambda x: x.reshape(len(x), -1), batch)

        def slopes(moved: Callable[[Array], _Ends], at_far_end: float) -> Array:
            """The response to a change of the `moved` rows, at either end of each pair."""
            zero = jnp.zeros((), u.dtype)
            change = jax.jvp(
                lambda x: _phi_of_pairs(op.layout, op.phi.value, moved(x), columns),
                (zero,),
                (zero + 1,),
            )[1]
            found = kernel * factors * change
            sums = found @ jnp.ones(u.size, u.dtype)
            return jnp.where(index == jnp.arange(u.size)[None], sums[:, None], at_far_end * found)

        by_u = slopes(lambda x: rows._replace(u=rows.u + x), -1.0)
        if (rounding := op.phi.rounding) is None:
            return by_u
        # A window is proportional to √δ at both of its ends.
        (places, own_roots) = rows.rounding
        by_log_roots = slopes(lambda x: rows._replace(rounding=(places, own_roots * (1 + x))), 1.0)
        roots, to_u = jax.vjp(functools.partial(_roots_of_changes, op.layout, rounding), ends.u)
        return by_u + jax.vmap(to_u)(by_log_roots / jnp.where(roots > 0, roots, 1.0)[None])[0]

    all_rows = jnp.arange(u.size), square, factor / weights, ends
    jacobian = in_batches(some_rows, all_rows, max(1, _PAIRS_AT_ONCE // u.size))
    if (boundary := op.boundary) is not None:
        outside = functools.partial(boundary.term, op.phi.value, margins=ends.margins, scale=scale)
        jacobian += jnp.diag(factor * jax.jvp(outside, (ends.u,), (jnp.ones_like(ends.u),))[1])
    return jacobian
