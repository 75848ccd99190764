"""(shift + op)⁻¹ f for any linear operator: in its eigenbasis, or by a linear solve."""

import functools
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import (
    float_dtype,
    is_staging,
    is_traced,
    max_norm,
    on_device,
    on_host,
    stop_gradient,
)
from ..._core.checks import finite, is_float32, require, unless_failed
from ..._core.compilation import compiled
from ..._core.memory import require_memory
from ..._core.precision import MOST_MEASURED, disturbed, unless_sensitive
from ..._core.types import Nodal, Numbers
from ...linalg.dense import LinearMap
from ...linalg.solve import GMRES, AbstractMethod, ConjugateGradients, Factorisation, Solved
from ...spaces.base.capabilities import HasDiscreteModes, HasFarField
from ...spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from ...spaces.base.grid import AbstractGrid, map_grids
from ...spaces.base.preconditioner import AbstractPreconditioner
from ...spaces.base.space import is_small
from ...spaces.monitor.checks import can_check
from ...spaces.monitor.linear import check_resolvent
from .description import AbstractDescription
from .evaluation import check_growth
from .linearity import diagonalised, linear_part, on_constants, single_number
from .null_space import anchored, by_modes, unless_unsolvable
from .walls import carried_by, check_walls

#: A `Multiplier` takes its symbol just off k = 0, which leaves this trace of what should be 0.
_TRACE_OF_A_SYMBOL = 1e-10
#: The tolerances of the iterations, and the most that rounding may move a dense solution, are these
#: powers of the machine's precision: 7e-11, 3e-13 and 1e-4 in float64.
_FOR_CG, _FOR_GMRES, _FOR_ROUNDING = 0.65, 0.8, 0.25
_DENSE_COPIES = 4  # of the matrix, while it is built and factorised

_REGULAR = "`shift` must be positive, or complex off the real axis"
_SPECTRUM = (
    "Its negative must miss the spectrum. That includes 0 for an operator that keeps mass, and "
    "fills [0, ∞) for (-Δ)^s on the whole space. Only for sums of such powers can it be 0 there."
)
_FAILURE = (
    "`resolvent` did not converge: `shift` plus the operator is singular, or nearly so. Look for a "
    "negative coefficient, raise `shift`, or move a complex one further from the negative axis. On "
    "the whole space a `shift` of 0 is served only for plain sums of powers, so divide `f` by a "
    "coefficient that varies. Try an operator of your own with `check_operator`."
)


def resolvent(op: AbstractDescription, f: ArrayLike, shift: ArrayLike) -> Nodal:
    """See `AbstractOperator.resolvent`."""
    shift, f = single_number("shift", shift), op.grid.checked_values("f", f)
    check_growth(op, "f", f)
    known = op._properties
    if known.is_diagonal and isinstance(op.grid, HasDiscreteModes):
        return _by_discrete_modes(op.grid, diagonalised(op), f, shift)
    is_real = not (known.is_complex or np.iscomplexobj(shift))
    method = _in_eigenbasis if known.is_diagonal else _by_linear_solve
    return method(op, f, shift, with_far_field(op) if is_real else None)


def with_far_field(op: AbstractDescription) -> HasFarField | None:
    """The grid of `op`, if that knows the far field of its resolvents."""
    if not isinstance(op.grid, HasFarField) or op._symbol_off_axis(np.ones((), complex)) is None:
        return None
    return op.grid


def _off_axis(op: AbstractDescription, eigenvalues: Numbers) -> Array:
    return cast(Array, op._symbol_off_axis(eigenvalues))


def _by_discrete_modes(
    grid: HasDiscreteModes, linear: AbstractDiagonal, f: Array, shift: Numbers
) -> Array:
    def of(f: Array) -> Array:
        return by_modes(grid.centred(), linear, shift, f)[0]

    u, missed = by_modes(grid.centred(), linear, shift, f)
    u = unless_sensitive("the resolvent", unless_unsolvable(u, f, missed), lambda: of(disturbed(f)))
    if can_check(grid, u):
        check_resolvent(grid, on_host(f), on_host(u), of, shift, has_far_field=False)
    return u


def _in_eigenbasis(
    op: AbstractDescription, f: Array, shift: Numbers, far: HasFarField | None
) -> Array:
    grid, linear = op.grid, diagonalised(op)
    known, symbol = on_host((shift, linear.symbol))
    shifted = known + symbol
    regular = (shifted.real > 0).all() | (shifted.imag != 0).all() | (shifted.real < 0).all()
    damps_constants = abs(symbol.ravel()[0]) > _TRACE_OF_A_SYMBOL * max_norm(symbol)
    regular &= (known != 0) | damps_constants | op._properties.loses_mass
    if far is not None:
        regular |= (known == 0) & (symbol.ravel()[-1] > 0) & (symbol >= 0).all()
    shift, far_resolvent = require(shift, regular, _REGULAR, _SPECTRUM), None
    if far is not None:
        shift = far.checked_shift(shift, f, _tail_order(op))
        off_axis = eqx.Partial(_off_axis, map_grids(AbstractGrid.centred, op))
        far_resolvent = far.far_resolvent(linear, off_axis, shift)
    on_grid = functools.partial(_divided, linear, shift)
    of = on_grid if far_resolvent is None else far_resolvent
    result = unless_sensitive("the resolvent", of(f), lambda: of(disturbed(f)))
    if far is None and isinstance(grid, HasFarField):
        result = grid.unless_confined(result, f, shifted.ravel()[0])
    if can_check(grid, result):
        has_far_field = far_resolvent is not None
        check_resolvent(grid, on_host(f), on_host(result), on_grid, shifted.flat[0], has_far_field)
    return result


@compiled
def _divided(linear: AbstractDiagonal, shift: Numbers, f: Array) -> Array:
    return linear.multiply(1 / (shift + linear.symbol), f + (1 - shift) * linear.rest())


def _by_linear_solve(
    op: AbstractDescription, f: Array, shift: Numbers, far: HasFarField | None
) -> Array:
    grid, known, f, value = op.grid, op._properties, finite("f", f), on_host(shift)
    demand = "`shift` must be at least 0, or complex off the real axis"
    shift = require(shift, (value.real >= 0) | (value.imag != 0), demand)
    if far is not None:
        shift = far.checked_shift(shift, f, _tail_order(op))
    elif known.conserves_mass and not isinstance(grid, HasDiscreteModes):
        shift = require(shift, value != 0, _REGULAR, _SPECTRUM)
    op.check_data("f", on_host(stop_gradient(f)))
    check_walls(op)
    is_dense = is_small(grid, known) and not known.suits_iteration
    if is_dense:
        size = 16 * _DENSE_COPIES * grid.size**2
        require_memory(size, f"A resolvent on {grid.size} nodes", "Lower N.")
    preconditioner = None if is_dense else grid.preconditioner(op.tail_order)
    action, rate = op._discretised(), None
    if isinstance(grid, HasDiscreteModes):
        action, rate = anchored(action, shift, known.conserves_mass)

    def response(changes: Numbers) -> Array:
        known = stop_gradient(system[:-1])
        return solved(*known, changes[0] + known[0].apply(0 * stop_gradient(f).real)).x[None]

    def judged(u: Array) -> Array:
        grid.check_far_end("The resolvent", u[None], response)
        return u if rate is None else unless_unsolvable(u, f, abs(rate * u.mean()))

    system = action, preconditioner, known.is_symmetric, far is not None, shift, f
    if is_traced(system) or is_staging():
        return judged(solved_differentiably(*system))
    u, converged, _ = solved(*system)
    u = judged(unless_failed(u, ~on_host(converged), _FAILURE))
    if can_check(grid, u):
        on_level = value + on_constants(op, f)
        if far is None and isinstance(grid, HasFarField) and not known.has_drift:
            on_ones = on_host(system[0].apply(on_device(np.ones(grid.shape, float_dtype()))))
            u = grid.unless_confined(u, f, value + grid.outside.far_value(on_ones))

        def again(g: Array) -> Array:
            return solved(*system[:-1], g).x

        check_resolvent(grid, on_host(f), on_host(u), again, on_level, False, carried_by(op))
        if far is not None and value == 0:
            far.check_reach(np.asarray(u), _tail_order(op))
    return u


def _posed(
    op: AbstractDiscretised,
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
        matrix = (op.jacobian(zero) + shift * identity).astype(b.dtype)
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
def solved(*system: PyTree) -> Solved:
    """The solution of a system, given as to `_posed`, and how that went."""
    method, product, b = _posed(*system)
    x, converged, iterations = method.solve(product, b)
    converged &= ~(_is_singular(method, product, x) | _is_rounded(system, method, x))
    return Solved(x.reshape(system[-1].shape), converged, iterations)


@compiled
def solved_differentiably(*system: PyTree) -> Array:
    """The same solution with its derivatives. A failure is an error at run time."""
    method, product, b = _posed(*system)
    x = method.solve_differentiably(lambda v: product(v), b, _FAILURE)
    failed = _is_singular(method, product, x) | _is_rounded(system, method, x)
    return unless_failed(x, failed, _FAILURE).reshape(system[-1].shape)


def _tail_order(op: AbstractDescription) -> Numbers:
    """An operator is given a far field only if it has declared this."""
    assert op.tail_order is not None
    return op.tail_order
