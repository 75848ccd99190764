"""Skewed and tempered jumps on an interval or a half-line, as a matrix.

At node i each side gives ∫ (u_i - u(y)) exp(-λ|y - x_i|) |y - x_i|^(-1-α) dy, as Hadamard's finite
part, with α = 2s. In the grid's uniform variable m, which counts nodes from i towards that side,
this is ∫ F(m) exp(-μm) m^(-1-α) dm over m > 0. F is smooth and vanishes at 0, and μ is λ times the
cell. The trapezoidal rule misses Σ e_j F^(j)(0)/j! of that, where by Lipschitz's formula

    e_j = -2 Γ(y) Re[(2πi)^(-y) ζ(y, 1 + μ/2πi)],    y = j - α.

That is -ζ(1 - y) without tempering. Weights on F at m = ±1 and ±2 make up the second to the fourth
term. The first terms of the two sides add up to a drift, which is taken upwind, to fifth order.

The nodes go on past both ends, as ghosts. These hold the last value, scaled by the power of the
distance like which u nears that wall. Without them a one-sided law would lose its boundary
condition.
Towards infinity they hold the last value itself, and the last node takes in what jumps past it.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, on_device, on_host, stop_gradient
from ..._core.compilation import compiled
from ..._core.memory import require_memory
from ..._core.special import log_gamma, upper_gamma_moment, zeta
from ..._core.types import Numbers
from ..base.constants import integral_constant
from ..base.jump_law import JumpLaw
from ..exterior.data import ExteriorData
from ..pairs.matrix import Forcing, Matrix
from .boundary import HasBoundaryLayer
from .rays import means_beyond_each_end

_NEIGHBOURS = np.array([-2, -1, 1, 2])
#: From the moments for j = 2 to 4, to the weights of those.
_FROM_MOMENTS = np.linalg.inv(_NEIGHBOURS[None].astype(float) ** np.arange(1, 5)[:, None])[:, 1:]
#: For the drift: its nodes, their central difference, and the damping that turns that upwind.
_STENCIL = np.array([-3, -2, -1, 1, 2, 3])
_CENTRAL, _DAMPING = np.array([[-1, 9, -45, 45, -9, 1], [1, -6, 15, 15, -6, 1]]) / 60
#: Each e_j is 0/0 at α = 1. Within this power of the precision from there, it is a cubic through
#: its values at the `_NEIGHBOURS` times that distance.
_ABOUT_ONE, _LAGRANGE = 0.2, np.linalg.inv(np.vander(_NEIGHBOURS))
#: From this μ on, each e_j is the integral less so many terms of the sum. There Lipschitz's formula
#: is the small real part of a large number.
_WITHIN_A_CELL, _TERMS = 4.0, 10
#: Beyond so many lengths 1/λ, what is left of the kernel is below rounding.
_TEMPERED_AWAY = 30.0
_COPIES = 8  # of the matrix, while it is built


class Ladder(NamedTuple):
    """The z of a graded grid's nodes and of the `ghosts` on either side, and their weights."""

    z: np.ndarray
    weights: np.ndarray
    ghosts: int
    #: The z at which the cells of the last node and of the last ghost end.
    own_end: float
    end: float
    #: For the left end and the right, whether it is a wall. The other kind lies at infinity.
    are_walls: np.ndarray
    #: Those of `AbstractGradedGrid`.
    crowding: Callable[[np.ndarray], np.ndarray]
    apart: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @property
    def own(self) -> np.ndarray:
        """The places of the true nodes."""
        return np.arange(self.ghosts, len(self.z) - self.ghosts)

    def offsets(self, m: int) -> np.ndarray:
        """x_(i+m) - x_i, for each true node."""
        return self.apart(self.z[self.own], self.z[self.own + m])

    def gaps(self, end: float) -> np.ndarray:
        """The distance from each true node to z = -`end` and to `end`, as (end, node)."""
        return abs(self.apart(self.z[None, self.own], np.array([[-end], [end]])))


class HasLadder(HasBoundaryLayer):
    """A grid whose nodes can be continued towards the walls."""

    @abc.abstractmethod
    def ladder(self) -> Ladder:
        """Its nodes, with ghosts."""


def jump_matrix(grid: HasLadder, law: JumpLaw, data: ExteriorData | Numbers | None) -> Matrix:
    """See `HasSkewedQuadrature.jumps`."""
    require_memory(8 * _COPIES * grid.size**2, f"A matrix of {grid.size} nodes", "Lower N.")
    matrix, row_sums, to_ghosts, to_outside = _matrix(grid, law)
    zero, forcing = on_device(np.zeros((), float_dtype())), None
    if isinstance(data, ExteriorData):
        forcing = Forcing(zero, _forcing(grid, law, data, to_ghosts))
    elif data is not None:
        forcing = Forcing(zero, on_device(data * on_host(to_outside)))
    return Matrix(grid, matrix, row_sums, on_device(np.ones((), float_dtype())), forcing)


def _from_sides(grid: HasLadder, law: JumpLaw) -> tuple[Array, Array]:
    """The constant and the tempering at L = 1, of the jumps from the left and from the right."""
    constant = integral_constant(1, law.s, jnp.full_like(law.s, 2.0)) * grid.L ** (-2 * law.s)
    return constant * jnp.flip(law.weights), grid.L * jnp.flip(law.tempering)


def _beyond(gaps: np.ndarray, alpha: Numbers, rates: Array) -> Array:
    """∫ exp(-λr) r^(-1-α) dr from each gap on, as (side, node)."""
    lengths = rates[:, None] * gaps
    moments = upper_gamma_moment(jnp.asarray(alpha), lengths) + 1 / alpha
    return jnp.where(lengths < _TEMPERED_AWAY, gaps**-alpha * moments, 0.0)


@compiled
def _matrix(grid: HasLadder, law: JumpLaw) -> tuple[Array, Array, Array, Array]:
    """The matrix and its row sums; and two parts of those.

    They are the rates at which ghosts bring in the value at each wall, and at which a constant
    comes in from all of the outside.
    """
    ladder, alpha, (constants, rates) = grid.ladder(), 2 * law.s, _from_sides(grid, law)
    weights, count = _weights(ladder, law, constants, rates), ladder.ghosts
    beyond = constants[:, None] * _beyond(ladder.gaps(ladder.end), alpha, rates)

    log_distances = -np.logaddexp(0, 2 * abs(ladder.z[: count + 1]))
    powers = ladder.are_walls * law.boundary_powers()
    shares = jnp.exp(jnp.outer(powers, log_distances[:-1] - log_distances[-1]))
    on_ghosts = jnp.stack([weights[:, :count], jnp.flip(weights[:, -count:], 1)])
    on_last, on_wall = (jnp.einsum("eig,eg->ei", on_ghosts, x) for x in (shares, 1 - shares))
    on_last += ~ladder.are_walls[:, None] * beyond
    coupling = weights[:, count:-count].at[:, np.array([0, -1])].add(on_last.T)

    drained = jnp.zeros(grid.shape)
    for end in np.flatnonzero(~ladder.are_walls).tolist():
        last, volumes = -end, ladder.weights[ladder.own]
        outwards = _beyond(ladder.gaps(ladder.own_end), alpha, jnp.flip(rates))[end]
        coupling = coupling.at[last].add(constants[1 - end] * outwards * volumes / volumes[last])
        inflow = _speed_of_inflow(stop_gradient(law), end, grid.L * volumes[last])
        drained = drained.at[last].add(stop_gradient(inflow / (grid.L * volumes[last])))
    to_outside = (ladder.are_walls[:, None] * beyond + on_wall).sum(axis=0)
    row_sums = to_outside + drained
    coupling = jnp.fill_diagonal(coupling, 0.0, inplace=False)
    return jnp.diag(coupling.sum(axis=1) + row_sums) - coupling, row_sums, on_wall, to_outside


def _weights(ladder: Ladder, law: JumpLaw, constants: Array, rates: Array) -> Array:
    """Those of each true node on all others, ghosts included."""
    alpha, own, z = 2 * law.s, ladder.own, jnp.asarray(ladder.z, float)
    m = jnp.arange(len(z))[None] - own[:, None]
    # Logarithms, since the ghosts come within many decades of the walls.
    log_crowding = np.log(ladder.crowding(ladder.z))
    log_apart = jnp.log(jnp.sinh(jnp.where(m == 0, 1.0, abs(z[None] - z[own, None]))))
    log_apart -= log_crowding[None] + jnp.asarray(log_crowding)[own, None]
    plain = jnp.exp(np.log(ladder.weights)[None] - (1 + alpha) * log_apart)
    constant, rate = (jnp.where(m < 0, x[0], x[1]) for x in (constants, rates))
    weights = jnp.where(m == 0, 0.0, constant * plain * jnp.exp(-rate * jnp.exp(log_apart)))

    rows, (drift, on_neighbours) = (
        np.arange(len(own)),
        _corrections(ladder, law, constants, rates),
    )
    beside = rows[:, None], own[:, None] + _NEIGHBOURS[None]
    factors = on_neighbours * abs(_NEIGHBOURS[None]) ** (1 + alpha)
    drift *= ladder.weights[own] ** -alpha
    upwind = jnp.outer(drift, _CENTRAL) + jnp.outer(abs(drift), _DAMPING)
    weights = weights.at[beside].add(factors * plain[beside])
    return weights.at[rows[:, None], own[:, None] + _STENCIL[None]].add(upwind)


def _speed_of_inflow(law: JumpLaw, end: int, scale: Array) -> Array:
    """That at which jumps act, on this large `scale`, like a drift that comes in from an `end`.

    What comes from infinity must bring nothing, as for a `Drift`. Backwards that is a process which
    drifts off for good, and so need never leave the half-line. Below s = 1/2 an untempered side
    outruns any drift, and if it leads outwards, nothing comes in.
    """
    is_slow = law.s < 0.5
    speed = law._replace(tempering=jnp.maximum(law.tempering, is_slow / scale)).mean_speed()
    is_outrun = is_slow & (law.tempering[end] == 0) & (law.weights[end] > 0)
    return jnp.where(is_outrun, 0.0, jnp.maximum((1 - 2 * end) * speed, 0.0))


def _corrections(
    ladder: Ladder, law: JumpLaw, constants: Array, rates: Array
) -> tuple[Array, Array]:
    """For both sides together: the weight on F'(0), and those on F, as (node, neighbour).

    Where cells grow, the tempering is exp(-μm) times 1 + r₂m² + r₃m³ + r₂²m⁴/2. That factor is
    taken into the moments, since at m = -2 it could overflow.
    """
    alpha, signs, x = 2 * law.s, np.array([-1.0, 1.0])[:, None], ladder.offsets
    r2 = -rates[:, None] * signs * (x(1) + x(-1))[None] / 2
    r3 = -rates[:, None] * (x(2) - 2 * x(1) + 2 * x(-1) - x(-2))[None] / 12
    e = _moments(alpha, rates[:, None] * ladder.weights[ladder.own][None])
    moments = e[:4] + r2[None] * e[2:6] + r3[None] * e[3:7] + r2[None] ** 2 / 2 * e[4:]
    moments *= constants[None, :, None]
    left, right = jnp.einsum("mj,jei->eim", _FROM_MOMENTS, moments[1:])
    pole = constants.sum() * law.skew / jnp.where(alpha == 1, jnp.finfo(alpha.dtype).eps, alpha - 1)
    return moments[0, 1] - moments[0, 0] + pole, jnp.flip(left, 1) + right


def _moments(alpha: Numbers, mu: Array) -> Array:
    """e_1 to e_8 along a first axis. The first lacks its pole, 1/(1 - α)."""
    j = np.arange(1.0, 9.0).reshape(-1, 1, 1)
    small, large = (f(mu, _WITHIN_A_CELL)[None] for f in (jnp.minimum, jnp.maximum))

    def at(alpha: Array) -> Array:
        y, shift = jnp.broadcast_arrays(j - alpha, 1 + small / (2j * np.pi))
        series = jnp.exp(-y * np.log(2j * np.pi)) * zeta(y, shift)
        # As one reduction along an axis, the CPU compiler of JAX 0.10.2 gets this sum wrong.
        terms = (jnp.exp((y - 1) * math.log(m) - m * large) for m in range(1, _TERMS + 1))
        gamma = jnp.exp(log_gamma(y + 1)) / y
        directly = gamma * large**-y - sum(terms)
        return jnp.where(large > _WITHIN_A_CELL, directly, -2 * gamma * series.real) - (j == 1) / y

    width = float(jnp.finfo(alpha.dtype).eps) ** _ABOUT_ONE
    is_near = abs(alpha - 1) < width
    values = jax.vmap(at)(jnp.where(is_near, 1 + width * _NEIGHBOURS.astype(float), alpha))
    t = jnp.where(is_near, (alpha - 1) / width, 1.0)
    return jnp.tensordot(jnp.polyval(_LAGRANGE, t), values, 1)


@compiled
def _forcing(grid: HasLadder, law: JumpLaw, data: ExteriorData, on_wall: Array) -> Array:
    """What a function outside adds, from the cells there and through the ghosts."""
    ladder, alpha = grid.ladder(), 2 * law.s
    gaps = ladder.gaps(ladder.end)[ladder.are_walls]
    constants, rates, on_wall = (x[ladder.are_walls] for x in (*_from_sides(grid, law), on_wall))
    means, at_walls = means_beyond_each_end(grid, alpha, gaps, data)
    beyond = gaps**-alpha / alpha * jnp.exp(-rates[:, None] * gaps)
    return constants @ (beyond * means) + at_walls @ on_wall
