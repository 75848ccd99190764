"""(shift + op)⁻¹ f for any linear operator: in its eigenbasis, or by a linear solve."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._runtime.arrays import (
    Numbers,
    float_dtype,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from ..._runtime.checks import finite, is_float32, require, unless_failed
from ..._runtime.compilation import compiled
from ..._runtime.memory import require_memory
from ..._runtime.precision import MOST_MEASURED, disturbed, unless_sensitive
from ..._runtime.warnings import current_trial, is_checking, warn
from ...grids.base import AbstractGrid, map_grids
from ...linalg.dense import LinearMap
from ...linalg.solve import GMRES, AbstractMethod, ConjugateGradients, Factorisation, Solved
from ...monitor import limits
from ...monitor.checks import can_check
from ...monitor.linear import check_resolvent
from .abstract import AbstractOperator, precomputed
from .diagonal import AbstractDiagonal, diagonalised
from .far_field import far_field_share, with_far_field
from .linearity import as_linear, linear_part, on_constants, single_number
from .preconditioning import AbstractPreconditioner, is_small, preconditioner_for
from .walls import carried_by, check_walls

_LEVEL_OF_A_TAIL = 1e-3  # of the peak
#: A `Multiplier` takes its symbol just off k = 0, which leaves this trace of what should be 0.
_TRACE_OF_A_SYMBOL = 1e-10
#: The tolerances of the iterations, and the most that rounding may move a dense solution, are these
#: powers of the machine's precision: 7e-11, 3e-13 and 1e-4 in float64.
_FOR_CG, _FOR_GMRES, _FOR_ROUNDING = 0.65, 0.8, 0.25
_DENSE_COPIES = 4  # of the matrix, while it is built and factorised
#: The share of a solution by which the grid's finite volume may raise it.
_MOST_RAISED = 1e-2

_CONFINED = (
    "`shift` is so small that the solution reaches far past the last node, and the mass that "
    "belongs there would raise it everywhere. Raise L and N, or let `converge` choose the grid. A "
    "sum of `FractionalLaplacian`s is served at any shift, since its far field is known."
)
_REGULAR = "`shift` must be positive, or complex off the real axis"
_SPECTRUM = (
    "Its negative must miss the spectrum, which for (-Δ)^s fills [0, ∞). Only for sums of such "
    "powers can it be 0."
)
_FAILURE = (
    "`resolvent` did not converge: `shift` plus the operator is singular, or nearly so. Look for a "
    "negative coefficient, raise `shift`, or move a complex one further from the negative axis. On "
    "the whole space a `shift` of 0 is served only for plain sums of powers, so divide `f` by a "
    "coefficient that varies. Try an operator of your own with `check_operator`."
)


def resolvent(op: AbstractOperator, f: Any, shift: Any) -> Array:
    """See `AbstractOperator.resolvent`."""
    shift, f = single_number("shift", shift), op.grid.checked_values("f", f)
    op = as_linear("resolvent", op, "`steady_state`")
    op._check_growth("f", f)
    known = op._properties
    has_far_field = not (op.grid.outside.is_bounded or known.is_complex or np.iscomplexobj(shift))
    has_far_field = has_far_field and op._symbol_off_axis(np.ones((), complex)) is not None
    return (_in_eigenbasis if known.is_diagonal else _by_linear_solve)(op, f, shift, has_far_field)


def _in_eigenbasis(op: AbstractOperator, f: Array, shift: Numbers, has_far_field: bool) -> Array:
    grid, linear = op.grid, diagonalised(op)
    known, symbol = on_host((shift, linear.symbol))
    shifted = known + symbol
    regular = (shifted.real > 0).all() | (shifted.imag != 0).all() | (shifted.real < 0).all()
    damps_constants = abs(symbol.ravel()[0]) > _TRACE_OF_A_SYMBOL * abs(symbol).max()
    regular &= (known != 0) | damps_constants | op._properties.loses_mass
    if has_far_field:
        regular |= (known == 0) & (symbol.ravel()[-1] > 0) & (symbol >= 0).all()
    shift = require(shift, regular, _REGULAR, _SPECTRUM)
    share: Any = 0.0
    if has_far_field:
        shift, share = _checked_riesz(op, f, shift), far_field_share(op, shift, symbol)

    def of(f: Array) -> Array:
        if is_traced(share) or share > 0:
            return with_far_field(map_grids(AbstractGrid.centred, op), linear, shift, share, f)
        return _divided(linear, shift, f)

    result = unless_sensitive("the resolvent", of(f), lambda: of(disturbed(f)))
    if not has_far_field:
        result = _unless_confined(grid, f, result, shifted.ravel()[0])
    if can_check(grid, result):
        again = functools.partial(_divided, linear, shift)
        check_resolvent(grid, on_host(f), on_host(result), again, shifted.flat[0], bool(share > 0))
    return result


@compiled
def _divided(linear: AbstractDiagonal, shift: Array, f: Array) -> Array:
    return linear.multiply(1 / (shift + linear.symbol), f + (1 - shift) * linear.rest())


def _unless_confined(grid: AbstractGrid, f: Array, u: Array, on_constants: Numbers) -> Array:
    """`u`, unless the grid's finite volume has raised it by mass/(`on_constants`·volume).

    `on_constants` is the shift plus the symbol at 0. `converge` is left to enlarge the grid.
    """
    if grid.outside.is_bounded or not is_checking() or current_trial() is not None:
        return u
    known, f, values, on_constants = on_host(stop_gradient((grid, f, u, on_constants)))
    weights, outside, xp = known.unit_weights(), known.outside, namespace(known, f, u, on_constants)
    # Both are multiplied by `on_constants`, which may be 0.
    mean = (weights / weights.sum() * (f - outside.background(f))).sum()
    excess = on_constants * values - outside.background(f)
    level = xp.minimum(abs(mean), abs(outside.far_value(on_constants * values - f)))
    is_confined = (level > _MOST_RAISED * abs(excess).max()) & (on_constants != 0)
    return unless_failed(u, is_confined, _CONFINED, ValueError)


def _checked_riesz(op: AbstractOperator, f: Array, shift: Numbers) -> Numbers:
    order, n, at_zero = op.tail_order, op.grid.dim, on_host(shift) == 0
    assert order is not None
    shift = require(
        shift,
        ~at_zero | (order < n),
        f"With `shift` = 0 there is no Riesz potential unless 2s is below the dimension, {n}",
        "The kernel |x|^(2s-n) would not decay, and so no solution does. Take a positive `shift`, "
        "or an `IntervalGrid` or a `BallGrid`.",
        shown=order,
    )
    level = op.grid.outside.background(on_host(f))
    # A solution on a grid ends in a small level, made of the mass that has left it. That is
    # dropped, as it would hardly be felt from so far away.
    decays = abs(level) <= _LEVEL_OF_A_TAIL * abs(on_host(f)).max()
    hint = "A constant has an infinite potential."
    return require(
        shift, ~at_zero | decays, "With `shift` = 0, `f` must decay at infinity", hint, level
    )


def _by_linear_solve(op: AbstractOperator, f: Array, shift: Numbers, has_far_field: bool) -> Array:
    grid, known, f, value = op.grid, op._properties, finite("f", f), on_host(shift)
    demand = "`shift` must be at least 0, or complex off the real axis"
    shift = require(shift, (value.real >= 0) | (value.imag != 0), demand)
    if has_far_field:
        shift = _checked_riesz(op, f, shift)
    elif known.conserves_mass:
        shift = require(shift, value != 0, _REGULAR, _SPECTRUM)
    op.check_data("f", on_host(stop_gradient(f)))
    check_walls(op)
    is_dense = is_small(grid, known) and not known.suits_iteration
    if is_dense:
        size = 16 * _DENSE_COPIES * grid.size**2
        require_memory(size, f"A resolvent on {grid.size} nodes", "Lower N.")
    preconditioner = None if is_dense else preconditioner_for(grid, op.tail_order)
    system = precomputed(op), preconditioner, known.is_symmetric, has_far_field, shift, f
    if is_traced(system) or is_staging():
        return solved_differentiably(*system)
    u, converged, _ = solved(*system)
    u = unless_failed(u, ~on_host(converged), _FAILURE)
    if can_check(grid, u):
        on_level = value + on_constants(op, f)
        if not (has_far_field or known.has_drift or grid.outside.is_bounded):
            on_ones = on_host(system[0].apply(on_device(np.ones(grid.shape, float_dtype()))))
            u = _unless_confined(grid, f, u, value + grid.outside.far_value(on_ones))

        def again(g: Array) -> Array:
            return solved(*system[:-1], g).x

        check_resolvent(grid, on_host(f), on_host(u), again, on_level, False, carried_by(op))
        if has_far_field and value == 0:
            _check_reach(op, np.asarray(u))
    return u


def _check_reach(op: Any, u: np.ndarray) -> None:
    """A potential that is held at 0 on the last node lacks what it should have been there."""
    face, decay = next(op.grid.outside.faces(u)), op.grid.dim - op.tail_order
    if (share := abs(face.inner) / (3**decay - 1) / (abs(u).max() or 1.0)) > limits.RESULT:
        warn(f"The potential has not decayed by `r_max`, and is {share:.0%} low. Raise `r_max`.")


def _posed(
    op: AbstractOperator,
    preconditioner: AbstractPreconditioner | None,
    is_symmetric: bool,
    has_far_field: bool,
    shift: Array,
    f: Array,
) -> tuple[AbstractMethod, LinearMap, Array]:
    """The method, the product with the matrix, and the right-hand side, for flat arrays."""
    zero, eps = jnp.zeros(f.shape), float(jnp.finfo(float_dtype()).eps)
    b = (f - op.apply(zero)).ravel()  # less what data outside adds
    b = b.astype(jnp.result_type(b, shift))
    if preconditioner is None:
        identity = jnp.eye(f.size)
        matrix = (op._jacobian(zero) + shift * identity).astype(b.dtype)
        if has_far_field:  # the last node stands for infinity, where a Riesz potential is 0
            matrix = matrix.at[-1].set(jnp.where(shift == 0, identity[-1], matrix[-1]))
            b = b.at[-1].set(jnp.where(shift == 0, 0, b[-1]))
        return Factorisation.of(matrix), eqx.Partial(jnp.matmul, matrix), b
    known, size = stop_gradient((op, jnp.abs(shift)))
    inverse = preconditioner.inverse(known, zero, zero + size)

    def precondition(r: Array) -> Array:
        if jnp.iscomplexobj(r):
            return lax.complex(precondition(r.real), precondition(r.imag))
        return inverse(r.reshape(f.shape)).ravel()

    def product(v: Array) -> Array:
        return shift * v + linear_part(op, v.reshape(f.shape)).ravel()

    if not is_symmetric:
        return GMRES(precondition, eps**_FOR_GMRES), product, b
    weights = jnp.asarray(op.grid.unit_weights()).ravel()
    return ConjugateGradients(precondition, eps**_FOR_CG, weights / weights.min()), product, b


def _is_singular(method: AbstractMethod, product: Any, x: Array) -> Array:
    """Whether rounding the entries of a dense matrix would move the solution."""
    if not isinstance(method, Factorisation):  # an iteration finds that out by failing
        return jnp.array(False)
    (matrix, x), eps = stop_gradient((product.args[0], x)), jnp.finfo(x.dtype).eps
    moved = method.precondition(eps * (jnp.abs(matrix) @ jnp.abs(x)).astype(x.dtype))
    return ~(jnp.abs(moved).max() <= eps**_FOR_ROUNDING * jnp.abs(x).max())


def _is_rounded(system: tuple[Any, ...], method: AbstractMethod, x: Array) -> Array:
    """Whether, in float32, the operator's own residual would correct the first three digits."""
    if not is_float32():
        return jnp.array(False)
    (op, _, _, has_far_field, shift, f), x = stop_gradient((system, x))
    residual = (f - op.apply(x.reshape(f.shape))).ravel() - shift * x
    if has_far_field:  # the last node is held at 0
        residual = residual.at[-1].multiply(shift != 0)
    return ~(jnp.abs(method.precondition(residual)).max() <= MOST_MEASURED * jnp.abs(x).max())


@compiled
def solved(*system: Any) -> Solved:
    """The solution of a system, given as to `_posed`, and how that went."""
    method, product, b = _posed(*system)
    x, converged, iterations = method.solve(product, b)
    converged &= ~(_is_singular(method, product, x) | _is_rounded(system, method, x))
    return Solved(x.reshape(system[-1].shape), converged, iterations)


@compiled
def solved_differentiably(*system: Any) -> Array:
    """The same solution with its derivatives. A failure is an error at run time."""
    method, product, b = _posed(*system)
    x = method.solve_differentiably(lambda v: product(v), b, _FAILURE)
    failed = _is_singular(method, product, x) | _is_rounded(system, method, x)
    return unless_failed(x, failed, _FAILURE).reshape(system[-1].shape)
