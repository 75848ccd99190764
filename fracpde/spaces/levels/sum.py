"""The sum over levels: far_i = Σ_a ψ_a(i) · K[Σ_b Φ̃_ab ψ_b](i), plus the local term."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..._core.arrays import on_host, stop_gradient
from ..._core.compilation import compiled
from ..._core.sharding import devices_of, sum_over_strips
from ..._core.special import smooth_step
from ..._core.types import Nodal, Number, Numbers
from ..base.capabilities import HasParities
from ..base.discretised import AbstractDiscretised
from ..base.eigenbasis import Eigenbasis
from ..base.grid import AbstractGrid
from ..base.scheme import Weight
from ..base.size import Smoothing
from ..monitor import limits
from ..nonlinearity.power import Power, octave
from . import cost, spline
from .local import least_floor, p_laplacian
from .split import Split, floor_of_levels
from .transform import Transform, butterfly, fold, unfold

#: Stiff solvers round Φ off below this share of the range of u, times their `smoothing` and over
#: `cost.tolerance_factor`.
SMOOTHED_SHARE = 0.07
#: If more than this share of the mass lies below that, it is lowered by up to this factor.
_SMOOTHED_MASS, _IN_A_HEAVY_TAIL = 0.01, 0.01
_THIN_CELLS = 300.0  # how much more they round it off in the thinnest cells
_MOST_CELLS = 4.0  # between two levels, before they are too few


class LevelSum(AbstractDiscretised):
    """The discretised `FractionalPLaplacian` of the scheme "levels"."""

    grid: HasParities
    p: Numbers
    rule: Split
    basis: Eigenbasis
    transform: Transform
    powers: tuple[Power, Power]  # z^(p/2-1) and its square root
    smoothing: Smoothing | None
    levels: int = eqx.field(static=True)
    plan: cost.Plan = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    diffuses = True

    @property
    def storage(self) -> str:
        """Whether the transform along the last axis is `"stored"` as one step, or `"rebuilt"`."""
        return "stored" if self.plan.stored else "rebuilt"

    @property
    def kernel(self) -> Array:
        """The largest array that it holds. Every device has all of it."""
        return self.transform.kernel

    def apply(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _apply(self, u)

    def jacobian(self, u: Array) -> Array:
        with devices_of(self.mesh):
            return _jacobian(self, u)

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, smoothing=smoothing)

    def least_tolerance(self) -> Number:
        """Near p = 1, where its error is a per cent, it feels each jolt of its lowest levels."""
        return 2e-3 * 1e-8 ** smooth_step((on_host(stop_gradient(self.p)) - 1.25) / 0.3)

    def warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        if not np.ptp(values := np.asarray(u)) > 0:
            return None
        if message := spline.too_few(
            self.levels, levels_needed(values, on_host(self.p), self.levels)
        ):
            return message
        # The scheme's error is one in the pace of time, which tells where u is falling fast.
        share = decay * cost.default_rtol(self.grid, self.p)
        if not (on_host(self.p) < 2 and share > limits.RESULT):
            return None
        return (
            f"u is dying out so fast that the errors of this grid may be {min(share, 1):.0%} of "
            "what is left, or more. Raise N, or for radial data use a `LogRadialGrid`."
        )


def levels_needed(u: np.ndarray, p: Numbers, count: int, headroom: float = 1.0) -> int:
    """`count`, or more if a known `u` needs them."""
    return spline.levels_needed(u, count, float(floor_of_levels(p)), headroom * _MOST_CELLS)


def assemble_levels(
    grid: HasParities,
    s: Numbers,
    p: Numbers,
    weight: Weight,
    levels: int,
    plan: cost.Plan,
    mesh: Mesh | None,
) -> LevelSum:
    """The operator times `weight(s, p)`."""
    basis = grid.eigenbasis_by_parity()
    split, transform, powers = _precompute(grid, basis, s, p, weight, plan.stored)
    return LevelSum(grid, p, split, basis, transform, powers, None, levels, plan, mesh)


@compiled
def _precompute(
    grid: HasParities,
    basis: Eigenbasis,
    s: Numbers,
    p: Numbers,
    weight: Weight,
    stored: bool,
) -> tuple[Split, Transform, tuple[Power, Power]]:
    split = Split(grid, basis.eigenvalues(grid.scales()), s, p, weight(s, p))
    return split, Transform(basis, split.symbol, stored), (Power(p / 2 - 1), Power(p / 4 - 0.5))


class _Frame(NamedTuple):
    """What has no derivatives of its own: u = at_infinity + scale·v, and the levels of v."""

    at_infinity: Numbers
    scale: Array
    is_flat: Array
    extent: Array  # the range of v
    margin: Array  # below this, Φ is linear
    levels: spline.Levels


def _frame(op: LevelSum, u: Array) -> _Frame:
    u, split = lax.stop_gradient((u, op.rule))
    extent, margin = jnp.ptp(u), jnp.zeros(())
    if op.smoothing is not None:
        size = jnp.maximum(extent, op.smoothing.size.at_rest(u))
        share = SMOOTHED_SHARE / cost.tolerance_factor(op.p)
        margin = lax.stop_gradient(op.smoothing.amount(op.p) * share * size)
        margin *= jnp.where(op.p < 2, _for_the_tail(op.grid, u, margin), 1.0)
        # For p < 2, ripples as small as rounding would be too stiff for any step.
        height = jnp.max(jnp.abs(u))
        is_level = (op.p < 2) & (extent < jnp.finfo(u.dtype).eps ** 0.75 * height)
        margin = jnp.where(is_level, jnp.maximum(margin, 1e3 * height), margin)
    scale = octave(jnp.maximum(extent, margin))
    # A constant has no size. The slope of Φ is then 1 for p ≤ 2, as it is in the pair sum.
    is_constant = extent == 0
    flat = is_constant & (margin == 0)
    extent = jnp.where(flat, 1.0, jnp.maximum(extent, margin) / scale)
    margin = jnp.where(flat & (op.p <= 2), 1.0, margin / scale + 1e-3 * split.floor**2)
    floor = jnp.maximum(split.floor * extent, jnp.where(op.p < 2, margin, 0.0))
    far = op.grid.outside.far_value(u)
    levels = spline.choose_levels((u - far) / scale, op.levels, floor, split.least_cells)
    return _Frame(far, scale, is_constant, extent, margin, levels)


def _for_the_tail(grid: AbstractGrid, u: Array, margin: Array) -> Array:
    """A factor on the `margin`. Below that, u spreads too slowly, so it must hold little mass."""
    height = jnp.abs(u - grid.outside.far_value(u))
    masses = grid.unit_weights() * height
    below = jnp.sum(masses * margin / jnp.where(height > 0, height + margin, 1.0))
    allowed = _SMOOTHED_MASS * jnp.sum(masses)
    return jnp.where(below > allowed, jnp.maximum((allowed / below) ** 2, _IN_A_HEAVY_TAIL), 1.0)


def _near(op: LevelSum, frame: _Frame, v: Array) -> Array:
    """The local term, and near p = 2 what makes the whole exact there."""
    split, unit = op.rule, frame.extent ** (op.p - 2)
    less = unit * split.linear_local / split.local
    floor = jnp.maximum(frame.margin, least_floor(v))
    floors = floor, floor * jnp.where((op.p < 2) & (op.smoothing is not None), _THIN_CELLS, 1.0)
    local = -split.local * p_laplacian(
        op.grid, v, split.cells, split.boosts, floors, op.powers[1], less
    )
    return lax.cond(
        split.linear_local > 0,
        lambda: local + unit * op.basis.multiply(split.linear_symbol, v),
        lambda: local,
    )


def _coefficients(op: LevelSum, frame: _Frame, c: Array) -> Array:
    return spline.coefficients(c, frame.margin, op.powers[0], op.rule.kink)


@compiled
def _apply(op: LevelSum, u: Array) -> Array:
    frame, (_, batches, width) = _frame(op, u), op.plan
    v = (u - frame.at_infinity) / frame.scale
    c = spline.following(frame.levels.values, v.ravel())
    index, fraction = spline.locate(fold(v), c)
    # Row b, and one column for each level a, filled up to whole batches.
    columns = jnp.pad(_coefficients(op, frame, c).T, [(0, 0), (0, batches * width - op.levels)])
    work = np.arange(batches) * width, columns.reshape(-1, batches, width).transpose(1, 0, 2)

    def accumulate(work: tuple, shared: tuple[Transform, Array, Array]) -> Array:
        if len(work[0]) == 1:
            return _far(*shared, work[0][0], work[1][0])
        # Recomputing each batch keeps the reverse pass from storing all levels.
        add = jax.checkpoint(lambda total, batch: (total + _far(*shared, *batch), None))
        return lax.scan(add, jnp.zeros_like(shared[2]), work)[0]

    far = sum_over_strips(accumulate, op.mesh)(work, (op.transform, index, fraction))
    total = unfold(far, u.shape) + _near(op, frame, v)
    # On a constant that is only rounding, which a solver would take for motion.
    total -= lax.stop_gradient(jnp.where(frame.is_flat, total, 0.0))
    return op.rule.factor * frame.scale ** (op.p - 1) * total


def _far(transform: Transform, index: Array, fraction: Array, first: Array, rows: Array) -> Array:
    """What one batch of levels, from `first` on, adds at the folded nodes."""
    weights, width = spline.basis(fraction), rows.shape[1]

    def combined(index: Array, weights: list[Array]) -> Array:
        picked = (_take(rows, index + k) * w[..., None] for k, w in enumerate(weights))
        return sum(picked, jnp.zeros(()))

    # Outer nodes carry huge weights, so a field's value at infinity would swamp the transform.
    corner = (slice(1),) * index.ndim
    fields = combined(index, weights) - combined(index[corner], [w[corner] for w in weights])
    images = butterfly(transform(butterfly(fields))).ravel()
    start = width * jnp.arange(index.size).reshape(index.shape)
    total = jnp.zeros_like(fraction)
    for k, weight in enumerate(weights):
        level = index + k - first
        value = _take(images, start + jnp.clip(level, 0, width - 1))
        total += jnp.where((level >= 0) & (level < width), weight * value, 0.0)
    return total


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@compiled
def _jacobian(op: LevelSum, u: Array) -> Array:
    """With G = ψ Φ̃ ψ'ᵀ, the far term gives K∘G less the row sums of K∘Gᵀ on the diagonal.

    As the levels follow u they move the nodes back among them, and they change Φ̃.
    """
    frame, M = _frame(op, u), u.size
    v = (u - frame.at_infinity) / frame.scale
    c = spline.following(frame.levels.values, v.ravel())

    def weights(v: Array) -> Array:
        index, fraction = spline.locate(v, c)
        rows = jnp.arange(M)[:, None], index[:, None] + np.arange(4)[None]
        return jnp.zeros((M, op.levels)).at[rows].set(jnp.stack(spline.basis(fraction), 1))

    def columns(j: Array) -> tuple[Array, Array]:
        unit = (jnp.arange(M) == j).astype(u.dtype).reshape(u.shape)
        return op.basis.multiply(op.rule.symbol, unit).ravel(), near(unit).ravel()

    psi, slope = jax.jvp(weights, (v.ravel(),), (jnp.ones(M),))
    near = jax.linearize(lambda v: _near(op, frame, v), v)[1]
    K, J = (
        x.T for x in lax.map(columns, jnp.arange(M), batch_size=min(M, 256) if M <= 1024 else 64)
    )
    G = psi @ _coefficients(op, frame, c) @ slope.T
    far = K * G - jnp.diag((K * G.T) @ jnp.ones(M))
    changes = jax.jacfwd(lambda c: _coefficients(op, frame, c))(c)
    by_level = jnp.einsum("ia,abk,ib->ik", psi, changes, K @ psi) - far @ psi
    J += far + by_level @ spline.response(c, psi.T @ psi) @ psi.T
    return op.rule.factor * frame.scale ** (op.p - 2) * J
