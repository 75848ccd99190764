"""Mass that leaves through infinity.

For an operator of order σ and degree d, such as the p-Laplacian with σ = sp and d = p - 1, the tail
r^-γ with γ = (n - σ)/d carries the same flux through every sphere. If γ > n that tail has a finite
mass, so a solution can send all its mass down it, and dies out. For the p-Laplacian this happens
below p = 2n/(n+s).

The outermost nodes stand for an infinite volume. So in such an evolution they take in mass without
rising: the operator does not act on them, and where u decays they start from zero.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy

from ..._core.arrays import float_dtype, is_traced, magnitude, namespace, on_host, stop_gradient
from ..._core.systems import operator_list
from ..._core.types import Fields, Number, Numbers, Operators
from ...operators.base.abstract import AbstractOperator
from ...operators.nonlinear_diffusion import NonlinearDiffusion
from ...operators.time_dependent import TimeDependent
from ...spaces.axes.symmetry import sphere_area
from ...spaces.base.grid import AbstractGrid

#: As shares of the reach of the nodes: the edges of the two shells in which a tail is measured.
_SHELLS = 1 / 16, 1 / 6.5, 1 / 2.6
#: What the empty ends add to the power that the shells show, and the share of the tail's mass that
#: is in doubt. Both were fitted to a `LogRadialGrid`, and benchmarks/resolution.py checks them.
_STEEPENING, _DOUBT = 0.2, 0.3
_STEEPEST = 10.0  # a tail that is steeper by this power holds nothing
_NEGLIGIBLE = 1e-12  # as a share of the peak of u


class Tail(NamedTuple):
    """The tail r^-γ of a field, whose flux is driven by the differences of u^m."""

    gamma: Numbers
    m: Numbers


def tails_of(ops: Operators) -> list[Tail | None]:
    """That of each field, or `None` where no value of the parameters would let its mass escape."""
    return [_tail(op) if op and _may_escape(op) else None for op in operator_list(ops)]


def _may_escape(op: AbstractOperator) -> bool:
    """An open wall drains a tail at every scale, so that none of its flux reaches infinity."""
    known = op._properties
    return op.grid.outside.reaches_infinity and not (known.is_affine or known.loses_mass)


def _tail(op: AbstractOperator) -> Tail:
    """That of the term with the steepest tail, which carries the most flux where u is small."""
    if isinstance(op, TimeDependent):
        return _tail(op._initial)
    if isinstance(op, NonlinearDiffusion):
        inner, m = _tail(op.op), op._power_at_zero()
        return Tail(inner.gamma / m, inner.m * m)
    if op._parts():
        tails = [_tail(part) for part in op._parts()]
        table = namespace(tails).array(tails)
        return Tail(*table[table[:, 0].argmax()])
    order, degree = on_host((op.tail_order, op._degree()))
    one = np.ones((), float_dtype())
    return Tail(0 * one if order is None or degree is None else (op.grid.dim - order) / degree, one)


def escapes(grid: AbstractGrid, tail: Tail | None) -> Numbers | None:
    """Whether mass leaves down this `tail`."""
    return None if tail is None else namespace(tail).asarray(tail.gamma > grid.dim)


def _is_emptied(grid: AbstractGrid, tail: Tail, u: Numbers) -> Numbers:
    """Whether `u` escapes, and decays at every end."""
    decays = ~grid.outside.levels_off(u, _NEGLIGIBLE)
    return namespace(tail, u).logical_and(escapes(grid, tail), decays)


def with_empty_ends(grid: AbstractGrid, tails: list[Tail | None], u: Fields) -> Fields:
    """`u`, less what the outermost nodes hold of each field that decays and can escape."""
    fields, structure = jax.tree.flatten(u)
    for k, (field, tail) in enumerate(zip(on_host(fields), tails, strict=True)):
        if tail is not None:
            is_end = _is_emptied(grid, tail, field) & grid.outside.outermost()
            fields[k] = namespace(field, is_end).where(is_end, 0, field)
    return jax.tree.unflatten(structure, fields)


def mass_and_doubt(
    grid: AbstractGrid, tail: Tail | None, t: Number, u: Numbers
) -> tuple[Numbers, Numbers]:
    """The mass at the time `t` of a field with this `tail`, and how far that may be off.

    If it escapes, the empty ends cut its tail off. So beyond the outer of two shells u is taken as
    A (1 + r²/L²)^(-β/2), with the amplitude and the slope that the shells show. No tail is flatter
    than that which carries the flux, so β is at least γ.
    """
    xp, n, weights = namespace(grid, tail, t, u), grid.dim, grid.host_weights()
    on_nodes = xp.sum(weights * u)
    if tail is None or not (is_traced(escapes(grid, tail)) or escapes(grid, tail)):
        return on_nodes, np.zeros(())
    is_cut_off = _is_emptied(grid, tail, u) & (t > 0)
    scales, power = grid.scales(), xp.where(is_cut_off, tail.gamma, n + 1.0)
    L = scales.prod() ** (1 / len(scales))
    r = xp.sqrt(sum((scales[k] * x) ** 2 for k, x in enumerate(grid.tensor.unit_coordinates())))
    reach = xp.stack([scales[k] * abs(x).max() for k, (x, _) in enumerate(grid.tensor.rules)]).min()
    first, second, third = (r < share * reach for share in _SHELLS)
    missing = u * (_uncut(n, power, xp.where(is_cut_off, tail.m, 1.0), r / reach) - 1)
    u = u + missing
    inner, outer = weights * (second & ~first), weights * (third & ~second)
    # Radii are taken over that of the outer shell, so that no power of one overflows.
    edge = xp.log1p((_SHELLS[1] * reach / L) ** 2) / 2
    log_r = xp.log1p((r / L) ** 2) / 2 - edge

    def mean(shell: Numbers, values: Numbers, beta: Numbers) -> Numbers:
        """That of `values` over that of the tail's shape."""
        return _ratio(xp.sum(shell * values), xp.sum(shell * xp.exp(-beta * log_r.clip(min=-2))))

    # The cells within the shells fill a ball, in whose radius the rest has a closed form.
    directions = sphere_area(n) / (2 if grid.outside.has_boundary else 1)
    radius = (xp.sum(weights * third) * n / directions) ** (1 / n)
    log_radius = xp.log1p((radius / L) ** 2) / 2 - edge

    def mass(beta: Numbers) -> Numbers:
        beyond = xp.sum(weights * third) * n / (beta - n) * xp.exp(-beta * log_radius)
        return xp.sum(weights * third * u) + mean(outer, u, beta) * beyond

    shape = xp.exp(-power * log_r.clip(min=-2))
    apart = mean(outer, log_r * shape, power) - mean(inner, log_r * shape, power)
    fall = _ratio(mean(inner, u, power), mean(outer, u, power))
    steeper = _ratio(xp.log(xp.where(fall > 0, fall, 1.0)), apart)
    found = mass(power + xp.clip(steeper - _STEEPENING, 0.0, _STEEPEST))
    doubt = xp.maximum(
        _DOUBT * magnitude(found - on_nodes), _DOUBT * magnitude(found - mass(power))
    )
    doubt += abs(xp.sum(weights * third * missing))  # the flux is too high by about that share
    # A tail that is too flat to have a mass is not the solution's, but the scheme's floor.
    doubt += (power + steeper < n) * xp.sum(weights * ~first * abs(u))
    return xp.where(is_cut_off, found, on_nodes), is_cut_off * doubt


def _uncut(n: int, gamma: Numbers, m: Numbers, r: Numbers) -> Numbers:
    """The factor by which the empty ends at r = 1 have lowered u, beyond what they do for m = 1.

    In the unit ball, the potential r^-q of the fractional Laplacian of order n - q is lower by the
    constant κ near the centre. For m < 1 that reaches far into the tail of u.
    """
    xp, q = namespace(gamma, m, r), gamma * m
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln
    s = xp.clip((n - q) / 2, 0.01, n / 2)
    kappa = xp.exp(math.lgamma(n / 2) - log_gamma(s) - log_gamma(n / 2 - s + 1)).clip(max=1.0)
    r = r.clip(1e-30, _SHELLS[-1])
    return (1 - kappa * r**gamma) / (1 - kappa * r**q) ** (1 / m)


def _ratio(a: Numbers, b: Numbers) -> Numbers:
    xp = namespace(a, b)
    return xp.where(b != 0, a / xp.where(b != 0, b, 1.0), 0.0)


def unless_kept(grid: AbstractGrid, tails: list[Tail | None]) -> list[Tail | None]:
    """The `tails`, with `None` for each that is known to keep its mass, which spares compiling."""
    verdicts = (escapes(grid, tail) for tail in on_host(stop_gradient(tails)))
    return [tail if is_traced(x) or x else None for tail, x in zip(tails, verdicts, strict=True)]
