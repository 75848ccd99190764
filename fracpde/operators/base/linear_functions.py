"""The exponential and the resolvent of a linear operator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.arrays import is_traced, on_host, stop_gradient
from ..._runtime.checks import SolverError, finite, numeric, require
from ..._runtime.compilation import compiled
from ...grids.base import AbstractGrid, map_grids
from ...grids.capabilities import HasLattice
from ...linalg.conjugate_gradients import FAILURE, iterated_resolvent
from ...monitor.checks import can_check
from ...monitor.linear import check_propagation, check_resolvent
from .assembled import AbstractDiagonal
from .far_field import far_field_share, with_far_field
from .preconditioning import preconditioner_for
from .protocol import OperatorProtocol

_LEVEL_OF_A_TAIL = 1e-3  # of the peak


def propagate(op: OperatorProtocol, u: Any, t: Any) -> Array:
    """See `AbstractOperator.propagate`."""
    t, u = _single("t", t), op.grid.checked_values("u", u)
    hint = "Diffusion is not reversible."
    t = require(t, on_host(t).real >= 0, "`t` must be at least 0 in its real part", hint)
    linear = _diagonal("propagate", op, "`solve`")
    result = _propagate(_centred(linear), t, u)
    if not is_traced(result):
        check_well_posed("`t` times the operator", on_host(t) * on_host(linear.symbol)[None])
    if can_check(op.grid, result):
        t, symbol = on_host((t, linear.symbol))

        def wave_at(time: Any) -> np.ndarray:
            return np.asarray(_propagate(_centred(linear), time, u))

        has_waves = np.any((t * symbol[_finest(symbol)]).imag)
        check_propagation(
            op.grid,
            np.asarray(u),
            t,
            np.asarray(result),
            on_constants=symbol.flat[0],
            wave_at=wave_at if has_waves else None,
        )
    return result


def resolvent(op: OperatorProtocol, f: Any, shift: Any) -> Array:
    """See `AbstractOperator.resolvent`."""
    grid, shift = op.grid, _single("shift", shift)
    f, op = grid.checked_values("f", f), op.as_linear()
    if (
        isinstance(grid, HasLattice)
        and op.properties.is_linear
        and not op.properties.varies_in_space
    ):
        return _by_iteration(op, f, shift)
    linear = _diagonal("resolvent", op, "`steady_state`")
    known, symbol = on_host((shift, linear.symbol))
    has_far_field = not (
        grid.outside.is_bounded or op.properties.is_complex or np.iscomplexobj(known)
    )
    has_far_field = has_far_field and op.symbol_off_axis(np.ones((), complex)) is not None
    shifted = known + symbol
    regular = (shifted.real > 0).all() | (shifted.imag != 0).all() | (shifted.real < 0).all()
    # A `Multiplier` takes its symbol just off k = 0, which leaves a trace of what should be 0.
    damps_constants = abs(symbol.ravel()[0]) > 1e-10 * abs(symbol).max()
    regular &= (known != 0) | damps_constants | grid.outside.is_bounded
    if has_far_field:
        regular |= (known == 0) & (symbol.ravel()[-1] > 0) & (symbol >= 0).all()
    shift = require(
        shift,
        regular,
        "`shift` must be positive, or complex off the real axis",
        "Its negative must miss the spectrum, which for (-Δ)^s fills [0, ∞). Only for sums of "
        "such powers can it be 0.",
    )
    share: Any = 0.0
    if has_far_field:
        shift, share = _checked_riesz(op, f, shift), far_field_share(op, shift, symbol)
    if is_traced(share) or share > 0:
        result = with_far_field(_centred(op), _centred(linear), shift, share, f)
    else:
        result = _resolve(_centred(linear), shift, f)
    if can_check(grid, result):
        check_resolvent(grid, np.asarray(f), np.asarray(result), shifted.flat[0], bool(share > 0))
    return result


def _by_iteration(op: OperatorProtocol, f: Array, shift: Any) -> Array:
    known = on_host(shift)
    demand = "`shift` must be at least 0, or complex off the real axis"
    shift = require(shift, (known.real >= 0) | (known.imag != 0), demand)
    u, _, converged = iterated_resolvent(
        _centred(op.assemble()), preconditioner_for(op.grid), shift, finite("f", f)
    )
    if is_traced(converged := stop_gradient(converged)):
        return eqx.error_if(u, ~converged, FAILURE)
    if not converged:
        raise SolverError(FAILURE)
    if can_check(op.grid, u):
        check_resolvent(op.grid, np.asarray(f), np.asarray(u), 1.0, has_far_field=False)
    return u


def check_well_posed(subject: str, symbols: np.ndarray) -> None:
    """Refuse symbols, along a first axis, under which ever finer ripples grow ever faster."""

    def grows(rates: np.ndarray) -> bool:
        return rates[_finest(rates)] < min(0.5 * rates.min(), rates.flat[0] - rounding, -rounding)

    rounding, rates = 1e-12 * np.abs(symbols).max(), symbols.real
    # Along each axis too, since another may hide it.
    lines = (
        np.moveaxis(x, k, 0).reshape(x.shape[k], -1)[:, 0] for x in rates for k in range(x.ndim)
    )
    if any(map(grows, (*rates, *lines))):
        raise ValueError(
            f"{subject[0].upper()}{subject[1:]} has a negative diffusivity, so the finest ripples "
            "would grow fastest and the evolution is ill-posed. The equation is u_t + op(u) = "
            "source: give the operator a positive coefficient."
        )


def _finest(symbol: np.ndarray) -> tuple[int, ...]:
    """The index of a mode that is nearly the finest, whatever the parities and their padding."""
    return tuple(n - 2 for n in symbol.shape)


def _checked_riesz(op: OperatorProtocol, f: Array, shift: Any) -> Any:
    order, n, at_zero = op.tail_order(), op.grid.dim, on_host(shift) == 0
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


def _diagonal(name: str, op: OperatorProtocol, instead: str) -> AbstractDiagonal:
    if not (op := op.as_linear()).properties.is_diagonal:
        raise TypeError(
            f"`{name}` is for a `FractionalLaplacian`, a `Multiplier` with an even symbol, and "
            "their sums and multiples, where the grid has their eigenbasis. Otherwise, use "
            f"{instead}."
        )
    linear, _ = op.assemble().for_steps(dense=False).split()
    assert linear is not None
    return linear


def _centred(tree: Any) -> Any:
    return map_grids(AbstractGrid.centred, tree)


def _single(name: str, value: Any) -> Any:
    number = numeric(name, value, allow_complex=True)
    if number.ndim:
        raise ValueError(f"`{name}` must be a single number; received shape {number.shape}.")
    return require(number, abs(on_host(number)) < np.inf, f"`{name}` must be finite")


@compiled
def _propagate(linear: AbstractDiagonal, t: Array, u: Array) -> Array:
    return linear.multiply(jnp.exp(-t * linear.symbol), u)


@compiled
def _resolve(linear: AbstractDiagonal, shift: Array, f: Array) -> Array:
    return linear.multiply(1 / (shift + linear.symbol), f + (1 - shift) * linear.rest())
