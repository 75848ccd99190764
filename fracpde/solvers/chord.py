"""The equation z = base + γ f(t, y + z) of an implicit step, by Newton's method with a kept matrix.

Forming and factorising I - γJ costs as much as twenty evaluations of f, or more. So the iteration
starts with no matrix at all, which serves while γJ is small, and later keeps each one for as long
as that is cheaper than a new one. Derivatives are those of the converged equation.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.arrays import selected
from .._core.compilation import compiled, taken_apart
from .._core.leaves import jvp_in, no_change, with_rule
from ..linalg.solve import Factorisation
from ..spaces.base.size import TAIL
from .base import State
from .linearisation import check_size, linearised
from .term import BARE_RTOL, RightHandSide, flatten, unflatten

#: The error that the iteration may leave, as a share of the step's tolerance.
_REMAINDER = 0.1
#: An iteration without a matrix gets one if it contracts by no more than this.
_SLOWEST = 0.7
#: One with a matrix gets another after so many turns, or if a change grows by this factor. For
#: p < 2 it is uneven near a peak, whatever its matrix.
_MOST_ITERATIONS, _DIVERGENT = 10, 2.0
#: After so many matrices in one step, it gives up.
_MOST_MATRICES = 2
#: What is left after an iteration that does not contract is taken as this many times its change.
_UNKNOWN = 10.0
#: The range of the weight that Anderson's mixing gives to the earlier of two iterates.
_MIXING = -3.0, 1.0
#: An iteration that is left with so many tolerances has failed.
_FAILED = 1e3
#: A matrix serves for a γ within this factor of its own.
_RANGE = 2.5
#: Steps mostly grow, so a matrix is made for a γ that is larger by this factor.
_AHEAD = 1.7
#: So many iterations that a newer matrix might have saved may be spent to put that off.
_PRICE_OF_A_MATRIX = 40
_ROUNDINGS = 4  # a residual of so many rounding errors needs no second iteration


class Stage(NamedTuple):
    """The equation of one step from `y0` at `t0` to `t1`, and a `guess` of its root.

    The first step of a multistep method has no guess to measure its error against. It
    `wants_slope` at its start instead.
    """

    rate: RightHandSide
    t0: Array
    t1: Array
    y0: State
    gamma: Array
    base: Array
    guess: Array
    wants_slope: Array

    def state(self, z: Array) -> State:
        """y0 + z."""
        return unflatten(flatten(self.y0) + z, self.y0)

    def increment(self, t: Array, z: Array) -> Array:
        """γ f(t, y0 + z)."""
        return self.gamma * flatten(self.rate(t, self.state(z)))

    def tolerance(self, z: Array) -> Array:
        """The error that `solve` allows in each entry or, for other terms, a guess of it."""
        if not self.rate.equations:
            size = jnp.maximum(jnp.abs(y := flatten(self.y0)), jnp.abs(y + z))
            return BARE_RTOL * (size + TAIL * size.max()) + jnp.finfo(z.dtype).tiny
        equation = self.rate.equations[0]
        fields = zip(equation.sizes, *map(jax.tree.leaves, (self.y0, self.state(z))), strict=True)
        found = []
        for size, before, after in fields:
            allowed = size.tolerance(before, after, equation.rtol, None)
            found += [allowed, allowed] if jnp.iscomplexobj(before) else [allowed]
        return flatten(found).astype(z.dtype)


class KeptMatrix(NamedTuple):
    """The factors of I - `gamma` J. While `gamma` is 0, they are not used."""

    factors: Factorisation
    gamma: Array
    waste: Array  # the iterations that a newer one might have saved

    @classmethod
    def none(cls, y: Array) -> Self:
        """Room for one, for states like this flat one."""
        check_size("BDF", len(y))
        shapes = jax.eval_shape(_factorised, jax.ShapeDtypeStruct(2 * y.shape, y.dtype))
        factors = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cls(factors, jnp.zeros((), y.dtype), jnp.zeros((), int))

    def solve(self, gamma: Array, b: Array) -> Array:
        """Nearly (I - γJ)⁻¹ b, for a γ other than its own.

        With P its own inverse and r the ratio of the two, P (I - γJ) = r + (1 - r) P. The
        eigenvalues of that run from 1 for slow modes to r for stiff ones. The answer
        (P + (r - 1) P²) b / r is exact at both ends, so it keeps what the equation conserves.
        """
        has_factors = self.gamma > 0
        r = gamma / jnp.where(has_factors, self.gamma, 1)

        def horner(k: Array, x: Array) -> Array:
            return self.factors.precondition(jnp.where(k == 0, x, (b + (r - 1) * x) / r))

        return lax.fori_loop(0, 2 * has_factors, horner, b)


class Root(NamedTuple):
    """The root `z`, the error that the iteration has left in it, and the `tolerance` of that."""

    z: Array
    remainder: Array
    tolerance: Array
    #: If the slope was wanted: z - γ f(t0, y0), less the stiff modes that the step has damped.
    bend: Array


def root_of(
    stage: Stage, matrix: KeptMatrix, ends_with_matrix: bool = False
) -> tuple[Root, KeptMatrix]:
    """The root, which is NaN if the iteration has failed, and the matrix for the next step.

    If it `ends_with_matrix`, that is the exact one at the root.
    """
    return with_rule(
        lambda x: _iterate(x[0], x[1], ends_with_matrix), _differentiate, (stage, matrix)
    )


class _Iterate(NamedTuple):
    z: Array
    euler: Array  # γ f(t0, y0), if that was wanted
    change: Array
    step: Array  # that change, as it was mixed with the one before
    tolerance: Array
    sizes: Array  # of the last change and of the last residual, in tolerances
    remainder: Array  # as a multiple of the last change
    iterations: Array  # with the present matrix; -1 for that which finds the slope
    matrices: Array
    waste: Array
    wants_matrix: Array
    is_done: Array


def _iterate(stage: Stage, matrix: KeptMatrix, ends_with_matrix: bool) -> tuple[Root, KeptMatrix]:
    """The operator and its Jacobian each stand once in this loop, to keep compilation short."""

    def iteration(state: tuple[_Iterate, KeptMatrix]) -> tuple[_Iterate, KeptMatrix]:
        now, matrix = state
        gamma = stage.gamma * (1 if ends_with_matrix else _AHEAD)
        matrix = _renewed_if(now.wants_matrix, matrix, stage, now.z, gamma)
        now = now._replace(
            iterations=jnp.where(now.wants_matrix, jnp.minimum(now.iterations, 0), now.iterations),
            matrices=now.matrices + now.wants_matrix,
            waste=jnp.where(now.wants_matrix, 0, now.waste),
            wants_matrix=jnp.array(False),
        )
        new = _corrected(stage, now, matrix)
        if ends_with_matrix:
            new = new._replace(wants_matrix=new.wants_matrix | new.is_done)
            new = selected(now.is_done, now, new)
        return new, matrix

    # After a jump the steps start small again, and the operator may be another.
    has_factors = (matrix.gamma > 0) & ~stage.wants_slope
    is_far = (stage.gamma > _RANGE * matrix.gamma) | (_RANGE * stage.gamma < matrix.gamma)
    zero, count = jnp.zeros_like(stage.guess), jnp.zeros((), int)
    start = _Iterate(
        z=stage.guess,
        euler=zero,
        change=zero,
        step=zero,
        tolerance=zero,
        sizes=jnp.zeros(2, zero.dtype),
        remainder=jnp.zeros((), zero.dtype),
        iterations=count - stage.wants_slope,
        matrices=count,
        waste=matrix.waste,
        wants_matrix=(has_factors & is_far) | (matrix.waste > _PRICE_OF_A_MATRIX),
        is_done=jnp.array(False),
    )
    end, matrix = lax.while_loop(
        lambda state: ~state[0].is_done | state[0].wants_matrix,
        iteration,
        (start, matrix._replace(gamma=jnp.where(has_factors, matrix.gamma, 0))),
    )
    has_failed = ~(end.remainder * end.sizes[0] < _FAILED)
    damping = matrix._replace(gamma=matrix.gamma * stage.wants_slope)
    root = Root(
        z=jnp.where(has_failed, jnp.nan, end.z),
        remainder=end.remainder * jnp.abs(end.change),
        tolerance=end.tolerance,
        bend=damping.solve(stage.gamma, end.z - end.euler),
    )
    # A matrix from a wild iterate could freeze some unknowns, and so fake convergence.
    return root, matrix._replace(waste=jnp.where(has_failed, _PRICE_OF_A_MATRIX + 1, end.waste))


def _corrected(stage: Stage, now: _Iterate, matrix: KeptMatrix) -> _Iterate:
    """One iteration, and what is to follow it. It takes two to measure the contraction."""
    is_slope, is_measured, has_matrix = now.iterations < 0, now.iterations > 0, matrix.gamma > 0
    increment = stage.increment(jnp.where(is_slope, stage.t0, stage.t1), now.z)
    residual = jnp.where(is_slope, 0, stage.base + increment - now.z)
    change = matrix.solve(stage.gamma, residual)
    tolerance = stage.tolerance(now.z + change)

    # Anderson's mixing with the last iterate mends a matrix that is wrong in one direction.
    turn = (change - now.change) / tolerance
    share = jnp.nan_to_num((change / tolerance) @ turn / (turn @ turn), posinf=0, neginf=0)
    mixed = change - jnp.clip(share, *_MIXING) * (now.step + change - now.change)
    step = jnp.where(is_measured, mixed, change)

    # A matrix that is far too large makes the changes small. Only the residual shows that.
    sizes = rms(jnp.stack([change, residual]) / tolerance[None])
    ratios = jnp.where(is_measured, sizes / now.sizes, 0)
    contraction, diverges = ratios.max(), ~(ratios[0] < _DIVERGENT) | ~(sizes[0] < jnp.inf)
    remainder = jnp.fmin(contraction / jnp.maximum(1 - contraction, 0), _UNKNOWN)
    is_slow = ~(contraction < _SLOWEST)
    rounding = _ROUNDINGS * jnp.finfo(change.dtype).eps * jnp.abs(flatten(stage.y0))
    has_converged = ~is_slope & jnp.all(jnp.abs(residual) <= rounding)
    # With a matrix, a slow iteration that is well within the tolerance has reached the noise of f.
    has_converged |= is_measured & (has_matrix | ~is_slow) & (remainder * sizes[0] <= _REMAINDER)

    is_stuck = diverges | (is_slow & ~has_matrix) | (now.iterations + 1 >= _MOST_ITERATIONS)
    is_stuck &= ~has_converged
    gives_up = is_stuck & (now.matrices >= _MOST_MATRICES)
    retreat = jnp.where(now.matrices > 0, now.z, stage.guess)
    return now._replace(
        z=jnp.where(is_stuck & diverges, retreat, now.z + step),
        euler=jnp.where(is_slope, increment, now.euler),
        change=change,
        step=step,
        tolerance=tolerance,
        sizes=sizes,
        remainder=jnp.where(has_converged, jnp.minimum(remainder, 1), jnp.maximum(remainder, 1)),
        iterations=now.iterations + 1,
        waste=now.waste + ((now.iterations >= 2) | is_slow),
        wants_matrix=is_stuck & ~gives_up,
        is_done=has_converged | gives_up,
    )


def _renewed_if(
    is_wanted: Array, matrix: KeptMatrix, stage: Stage, z: Array, gamma: Array
) -> KeptMatrix:
    """A loop of one turn or none. Unlike a branch it copies nothing, and `vmap` too may skip it."""

    rate_arrays, rate_skeleton = taken_apart(stage.rate)

    def renew(state: tuple[Array, KeptMatrix]) -> tuple[Array, KeptMatrix]:
        # The barrier keeps the compiler from taking out of the loop what is the same in each turn.
        inputs = state[0], z, rate_arrays, jnp.arange(len(z))
        is_wanted, at, arrays, index = lax.optimization_barrier(inputs)
        jacobian = linearised(
            rate_skeleton.filled(arrays), stage.t1, stage.t1, stage.state(at), np.arange(len(z))
        )
        factors = _factorised(jnp.where(index[:, None] == index[None], 1, 0) - gamma * jacobian)
        return ~is_wanted, matrix._replace(factors=factors, gamma=gamma)

    return lax.while_loop(lambda state: state[0], renew, (is_wanted, matrix))[1]


@compiled
def _factorised(matrix: Array) -> Factorisation:
    return Factorisation.balanced(matrix).for_many_solves()


def _differentiate(x: PyTree, moved: list[int], change: list[Array]) -> tuple[PyTree, PyTree]:
    """The derivative of the root solves the linearised equation, by the exact matrix."""
    stage, earlier = x
    root, matrix = found = root_of(stage, earlier, ends_with_matrix=True)
    # A step that has failed is rejected, but its NaN would get into a reverse pass.
    z = jnp.where(jnp.isfinite(root.z), root.z, 0)

    def residuals(x: PyTree) -> tuple[Array, Array, Array]:
        other = x[0]
        near = z + (other.guess - stage.guess)
        points = jnp.stack([other.t0, other.t1]), jnp.stack([0 * z, near])
        euler, increment = lax.map(lambda point: other.increment(*point), points)
        return other.guess, other.base + increment - near, euler

    def product(v: Array) -> Array:
        return v - jax.jvp(functools.partial(stage.increment, stage.t1), (z,), (v,))[1]

    guess, residual, euler = jvp_in(residuals, x, moved, change)[1]
    solve = functools.partial(matrix.factors.solve_differentiably, product)
    dz = guess + solve(residual)
    still = no_change(found)
    return found, (still[0]._replace(z=dz, bend=solve(dz - euler)), still[1])


def rms(x: Array) -> Array:
    """The root mean square of each row."""
    return jnp.sqrt(jnp.mean(x * x, axis=-1))
