"""The p-Laplacian on a lattice: over all pairs, or over near ones and a mesh with levels of u."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.arrays import in_batches, namespace, on_host, stop_gradient
from ...._core.compilation import compiled, on_host_if_known
from ...._core.special import zeta
from ...._core.types import Nodal, Number, Numbers
from ....linalg import policy
from ....linalg.dense import matrix_of
from ...base.constants import integral_constant
from ...base.discretised import AbstractDiscretised
from ...base.grid import AbstractGrid
from ...base.scheme import Weight
from ...base.size import Smoothing
from ...exterior.data import ExteriorData
from ...levels import spline
from ...nonlinearity.power import Power, octave
from ...nonlinearity.rounding import Rounding, reach
from ..geometry.cut_cells import CutCells, cut_cells
from ..geometry.lattice import Lattice
from ..nodes import LatticeNodes
from .kernel import Kernel, kernel_of
from .local import minus_p_laplacian
from .mesh import SplitKernel
from .outside import Frame, frame_of, reach_of

#: Stiff solvers round Φ off below this share of the range of u, times their `smoothing`.
SMOOTHED_SHARE = 0.1
#: The most slope that Φ is left with in an iterative Newton step, for a range of u of 1.
_STEEPEST = 1e4
_PAIRS_AT_ONCE = 2**17
_FLOOR = 1e-4  # the share of u's range below which the levels do not tell values apart
#: Between two levels, in cells and over N: where both are exceeded, their error nears a per cent.
_MOST_CELLS = 6.0, 0.04


class LatticeSum(AbstractDiscretised):
    """The discretised `FractionalPLaplacian` on a lattice.

    `kernel` is the table of K. The sum over `levels` takes it as `split_kernel`.
    """

    grid: AbstractGrid
    p: Numbers
    factor: Numbers  # one number, or one for each node
    nodes: LatticeNodes
    nearest: Array
    kernel: Numbers
    split_kernel: SplitKernel | None
    local: Numbers
    kink: Array
    #: The exterior or, for a regional sum, the open faces of the cells.
    boundary: Frame | Numbers
    areas: Numbers
    power: Power  # z^(p/2-1)
    rounding: Rounding | None
    smoothing: Smoothing | None
    levels: int | None = eqx.field(static=True)
    diffuses = True

    @property
    def storage(self) -> str:
        """`"stored"`: the kernel depends only on the offset between two nodes, and so is small."""
        return "stored"

    def apply(self, u: Array) -> Array:
        return _apply(self, u)

    def jacobian(self, u: Array) -> Array:
        return _jacobian(self, u)

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, smoothing=smoothing)

    def least_tolerance(self) -> Number:
        """For p < 2, a sharper Φ would couple equal values more tightly than GMRES can resolve."""
        if policy.FOR_A_SOLVE.allows(self.grid.size, False):
            return 0.0
        p = on_host(stop_gradient(self.p))
        return _STEEPEST ** (1 / namespace(p).minimum(p - 2, -0.1)) / SMOOTHED_SHARE

    def warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        if self.levels is None:
            return None
        picture = np.asarray(u)[np.asarray(self.nearest)]
        return spline.too_few(self.levels, levels_needed(picture, self.levels))


def levels_needed(picture: np.ndarray, count: int, headroom: float = 1.0) -> int:
    """`count`, or more if a known picture of u needs them."""
    most = max(_MOST_CELLS[0], _MOST_CELLS[1] * max(picture.shape))
    return spline.levels_needed(picture, count, _FLOOR, headroom * most)


@on_host_if_known
def lattice_p_laplacian(
    grid: Any,
    s: Numbers,
    p: Numbers,
    weight: Weight,
    data: ExteriorData | Numbers | None,
    levels: int | None,
    is_rounded: bool,
) -> LatticeSum:
    """The operator times `weight(s, p)`, with `data` outside."""
    lattice, kernel = grid.lattice, kernel_of(s, p, reach_of(grid.lattice))
    factor = weight(s, p) * integral_constant(2, s, p) * (2 * grid.L / lattice.N) ** (-s * p)
    frame = frame_of(lattice, kernel, s, p, 0 * s if data is None else data, levels is not None)
    areas = cut_cells(lattice).weights.astype(s.dtype)
    return sum_over(lattice, grid, kernel, s, p, factor / areas, frame, levels, areas, is_rounded)


def sum_over(
    cells: Lattice | CutCells,
    grid: AbstractGrid,
    kernel: Kernel,
    s: Numbers,
    p: Numbers,
    factor: Numbers,
    boundary: Frame | Numbers,
    levels: int | None,
    areas: Numbers,
    is_rounded: bool,
) -> LatticeSum:
    """The sum over some cells of a grid."""
    longest = max(cells.shape) + 1
    return LatticeSum(
        grid=grid,
        p=p,
        factor=factor,
        nodes=LatticeNodes(cells),
        nearest=cells.nearest,  # type: ignore[arg-type]
        kernel=kernel.table[:longest, :longest],
        split_kernel=None if levels is None else SplitKernel(kernel.table, s * p, cells.shape),
        local=kernel.local,
        kink=-zeta(-namespace(p).minimum(p, 4.0)),
        boundary=boundary,
        areas=areas,
        power=Power(p / 2 - 1),
        rounding=Rounding(s, p) if is_rounded else None,
        smoothing=None,
        levels=levels,
    )


class _Scaled(NamedTuple):
    """The operator on u over `scale`, with Φ(d) = d (d² + margin²)^(p/2-1)."""

    op: LatticeSum
    scale: Array
    margin: Array

    def power(self, squares: Numbers) -> Numbers:
        return self.op.power(squares + self.margin**2)

    def phi(self, d: Array, window: Array | None = None) -> Array:
        if self.op.rounding is None or window is None:
            return d * self.power(d * d)
        squares, factor = self.op.rounding.of_squares(d * d + self.margin**2, window)
        return d * self.op.power(squares) * factor

    def roots(self, v: Array) -> Array:
        """√δ of `rounding.py`, from the steps to those neighbours that are nodes."""
        if self.op.rounding is None:
            return jnp.zeros_like(v)
        return self.op.rounding.roots_of_changes(v[self.neighbours()] - v[None], self.margin / 10)

    def neighbours(self) -> Array:
        """The four beside each node, as (side, node). The node itself stands for a missing one."""
        (i, j), count = self.op.nodes.indices + 1, self.op.nodes.indices.shape[1]
        numbers = jnp.pad(self.op.nodes.numbers, 1, constant_values=count)
        beside = numbers[jnp.stack([i - 1, i + 1, i, i]), jnp.stack([j, j, j - 1, j + 1])]
        return jnp.where(beside < count, beside, jnp.arange(count)[None])

    def fluxes(self, rows: tuple[Array, Array, Array], v: Array, roots: Array) -> Array:
        """K Φ from some nodes to all. `rows` has their indices, their v and their √δ."""
        nodes, (indices, own_v, own_roots) = self.op.nodes, rows
        across, along = (indices.T[:, :, None] - nodes.indices[:, None]).astype(v.dtype)
        window = reach(jnp.sqrt(across**2 + along**2)) * own_roots[:, None] * roots[None]
        return nodes.pairs(self.op.kernel, indices.T) * self.phi(own_v[:, None] - v[None], window)

    def near_and_outside(self, v: Array) -> Numbers:
        """The local term and the exterior's."""
        op, picture = self.op, jnp.pad(self.op.nodes.picture(v), 1)
        if not isinstance(op.boundary, Frame):
            return op.local * op.nodes.nodal(minus_p_laplacian(picture, self.power, op.boundary))
        (weights, values), given = op.boundary
        picture = jnp.where(jnp.pad(op.nodes.numbers < len(v), 1), picture, given / self.scale)
        outside = jnp.sum(weights * self.phi(v[None] - values / self.scale), axis=0)
        local = op.nodes.nodal(minus_p_laplacian(picture, self.power))
        return op.local * local + op.areas * outside

    def over_pairs(self, v: Array) -> Array:
        roots, at_once = self.roots(v), max(1, _PAIRS_AT_ONCE // len(v))

        def sums(rows: tuple[Array, Array, Array]) -> Array:
            return self.fluxes(rows, v, roots) @ self.op.areas

        return self.op.areas * in_batches(sums, (self.op.nodes.indices.T, v, roots), at_once)

    def over_levels(self, v: Array, count: int) -> Numbers:
        op, known = self.op, lax.stop_gradient(v)
        v, known = v - known[0], known - known[0]
        floor = jnp.maximum(_FLOOR * jnp.ptp(known), jnp.maximum(self.margin, 1e-6))
        c = spline.choose_levels(known[op.nearest], count, floor, jnp.asarray(0.1)).values
        index, fraction = spline.locate(v, c := spline.following(c, v))
        table = spline.coefficients(c, self.margin, op.power, op.kink)
        # Without the barrier, XLA does not finish compiling this with `locate` fused into it.
        places = op.nodes.picture(lax.optimization_barrier(index + fraction))
        assert op.split_kernel is not None
        picture, roots, areas = map(op.nodes.picture, (v, self.roots(v), self.op.areas))
        near = op.split_kernel.over_near_pairs(picture, roots, areas, self.phi)
        total = op.nodes.nodal(near + op.split_kernel.over_the_mesh(places, areas, table))
        # On a constant that is only rounding, which a solver would take for motion.
        return total - lax.stop_gradient(jnp.where(jnp.ptp(known) == 0, total, 0.0))

    def whole(self, v: Array) -> Numbers:
        levels = self.op.levels
        within = self.over_pairs(v) if levels is None else self.over_levels(v, levels)
        return within + self.near_and_outside(v)


def _scaled(op: LatticeSum, u: Array) -> _Scaled:
    u, given = lax.stop_gradient((u, op.boundary.picture if isinstance(op.boundary, Frame) else u))
    high, low = jnp.maximum(u.max(), given.max()), jnp.minimum(u.min(), given.min())
    extent = high - low + 1e-3 * jnp.maximum(high, -low)
    share = jnp.finfo(u.dtype).eps ** 0.65
    if op.smoothing is not None:
        extent = jnp.maximum(extent, op.smoothing.size.at_rest(u))
        share = jnp.maximum(share, SMOOTHED_SHARE * op.smoothing.amount(op.p))
    scale = octave(extent)
    # Zero has no size. The slope of Φ is then 1 for p ≤ 2, as it is in the other sums.
    margin = jnp.where(extent > 0, share * extent / scale, jnp.where(op.p <= 2, 1.0, share))
    return _Scaled(op, scale, lax.stop_gradient(margin))


@compiled
def _apply(op: LatticeSum, u: Array) -> Array:
    scaled = _scaled(op, u)
    return op.factor * scaled.scale ** (op.p - 1) * scaled.whole(u / scaled.scale)


@compiled
def _jacobian(op: LatticeSum, u: Array) -> Array:
    scaled = _scaled(op, u)
    v, factor = u / scaled.scale, op.factor.reshape(-1, 1) * scaled.scale ** (op.p - 2)
    if op.levels is not None:
        return factor * matrix_of(jax.linearize(scaled.whole, v)[1], v.shape, at_once=1)
    (i, j), areas, ones = op.nodes.indices, op.areas, jnp.ones_like(v)
    # All but the fluxes of pairs couples only neighbours, so nine patterns of nodes show all of it.
    colours = i % 3 * 3 + j % 3
    patterns = (colours[None] == np.arange(9)[:, None]).astype(v.dtype)
    roots, change_of_roots = jax.linearize(scaled.roots, v)
    of_log_roots = jax.vmap(change_of_roots)(patterns) / jnp.where(roots > 0, roots, 1.0)[None]
    # The response of log √δ to u at each node: at that node, and then at its neighbours.
    own, beside = jnp.arange(len(v)), scaled.neighbours()
    at_own = of_log_roots[colours, own]
    at_beside = jnp.where(beside == own[None], 0.0, of_log_roots[colours[None], beside])

    def by_far_ends(rows: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Some rows, less what their own nodes add; and the response to u and log √δ at those."""
        indices, own_v, own_roots, own_areas = rows

        def fluxes(own_v: Array, own_roots: Array) -> Array:
            return (
                own_areas[:, None]
                * areas[None]
                * scaled.fluxes((indices, own_v, own_roots), v, roots)
            )

        by_u = jax.jvp(lambda x: fluxes(x, own_roots), (own_v,), (jnp.ones_like(own_v),))[1]
        # A window is proportional to √δ at both of its ends.
        by_roots = jax.jvp(lambda x: fluxes(own_v, x), (own_roots,), (own_roots,))[1]
        by_roots = lax.optimization_barrier(by_roots)
        of_windows = by_roots * at_own[None]
        for nodes, response in zip(beside, at_beside, strict=True):
            of_windows += by_roots.take(nodes, axis=1, mode="clip") * response[None]
        return of_windows - by_u, by_u @ ones, by_roots @ ones

    rows, at_once = (op.nodes.indices.T, v, roots, areas), max(1, _PAIRS_AT_ONCE // len(v))
    far, by_own_u, by_own_roots = in_batches(by_far_ends, rows, at_once)
    answers = jax.vmap(jax.linearize(scaled.near_and_outside, v)[1])(patterns)
    answers += patterns * by_own_u[None] + of_log_roots * by_own_roots[None]
    are_neighbours = (abs(i[:, None] - i[None]) <= 1) & (abs(j[:, None] - j[None]) <= 1)
    return factor * (far + jnp.where(are_neighbours, answers.T[:, colours], 0.0))
