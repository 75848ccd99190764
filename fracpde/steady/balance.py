"""op(u) = source(0, u, args) as equations for Newton's method, with its neutral modes pinned.

A steady state that can be moved, raised or given more mass is not isolated, and the derivative is
singular. Each such neutral mode gets a condition that keeps it as it was in u0, and an unknown
multiple of a vector is added to the equations to balance the count. At a true solution that is
zero.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.arrays import stop_gradient
from .._core.types import Fields, Numbers
from ..linalg.bordered import Border
from ..linalg.dense import LinearMap
from ..linalg.solve import Factorisation
from ..solvers.term import Equation, flatten, unflatten
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.preconditioner import AbstractPreconditioner
from .linearised import Linearised
from .newton import AbstractEquations
from .shifts import Shifts

_NEUTRAL = 1e-9  # what is left, after cancellation, along a neutral direction
_LEAST_SIZE = 1e-2  # of an unforced field, as a share of the guess
_LEAST_FIELD = 1e-4  # as a share of the largest field


def lopsided_bump(grid: AbstractGrid) -> Array:
    """A change of u that no symmetry of a problem cancels: a bump a little off the centre."""
    return jnp.exp(-sum(jnp.square(2 * x - 0.3) for x in grid.tensor.unit_coordinates()))


def _with_unit_peak(x: Array) -> Array:
    peak = jnp.max(jnp.abs(x))
    return x / jnp.where(peak > 0, peak, 1.0)


class Balance(AbstractEquations):
    """The unknowns are the flat fields and then the multiples of the `border_columns`.

    The conditions are `conditions @ (u - u0) = 0`. Where a mode is not there after all, its
    row of both is zero, and the multiple is held at zero instead.
    """

    equation: Equation
    u0: Fields
    #: One for each field, if the derivative is not dense.
    preconditioners: list[AbstractPreconditioner] | None
    border_columns: Array
    conditions: Array
    #: Whether the source at u = 0, or data outside, is other than zero, so that 0 is no solution.
    is_forced: Array
    #: Whether a mass or a value at infinity is among the conditions.
    keeps_height: Array

    @classmethod
    def pinned(
        cls,
        equation: Equation,
        u0: Fields,
        preconditioners: PyTree,
        leaks: tuple[bool, ...],
        shifts: Shifts | None,
    ) -> Self:
        """The equations with their neutral modes found."""
        count = len(flatten(u0))
        none, no = jnp.zeros((0, count)), jnp.array(False)
        free = cls(
            equation=equation,
            u0=u0,
            preconditioners=preconditioners,
            border_columns=none,
            conditions=none,
            is_forced=no,
            keeps_height=no,
        )
        has_data = jnp.array([size.exterior > 0 for size in equation.sizes]).any()
        pairs = stop_gradient(free)._neutral_modes(np.array(leaks), stop_gradient(shifts))
        border_columns, conditions = (
            jnp.stack([_with_unit_peak(x) for x in column]) for column in zip(*pairs, strict=True)
        )
        return dataclasses.replace(
            free,
            border_columns=border_columns,
            conditions=conditions,
            is_forced=jnp.any(stop_gradient(free)._source(jnp.zeros(count)) != 0) | has_data,
            keeps_height=jnp.any(conditions[: free.mass_count] != 0),
        )

    @property
    def grid(self) -> AbstractGrid:
        return self.equation.sizes[0].grid

    @property
    def mass_count(self) -> int:
        """So many conditions are on a mass or a level. Those on shifts follow."""
        return len(jax.tree.leaves(self.u0)) + 1

    def operators(self) -> list[Any]:
        return [op for op in self.equation.operators if op is not None]

    def _neutral_modes(self, leaks: np.ndarray, shifts: Shifts | None) -> list[tuple[Array, Array]]:
        """A column and a condition for the mass of each field, that of all, and each axis."""
        fields, grid = jax.tree.leaves(self.u0), self.grid
        weights, count = jnp.tile(grid.unit_weights().ravel(), len(fields)), grid.size
        bump = jnp.tile(lopsided_bump(grid).ravel(), len(fields))
        index = jnp.arange(len(weights))
        # A state with no special values, and a change with no symmetry between the fields.
        peak = jnp.max(jnp.abs(flatten(self.u0)))
        probe = flatten(self.u0) + 0.1 * bump * jnp.where(peak > 0, peak, 1.0)
        derivative = jax.linearize(lambda v: self._imbalance(v, jnp.array(1e-2)), probe)[1]
        owners = [index // count == k for k in range(len(fields))]
        change, *raised = jax.vmap(derivative)(
            jnp.stack([bump * jnp.sqrt(1.0 + index // count), *(1.0 * x for x in owners)])
        )

        # For large p, what leaves through a boundary can be too little for floating point.
        leaks = np.repeat(leaks, count)

        def keeps_mass(owned: Array) -> Array:
            flows = jnp.where(owned, weights * change, 0.0)
            is_kept = jnp.abs(flows.sum()) <= _NEUTRAL * jnp.abs(flows).sum()
            return is_kept & ~jnp.any(owned & leaks)

        pairs = []
        for owned, response in zip(owners, raised, strict=True):
            # If a constant changes nothing, then it is the value at infinity that stays.
            floats = jnp.max(jnp.abs(response)) <= _NEUTRAL * jnp.max(jnp.abs(change))
            # A domain has no infinity, and there the mass is kept if it can be.
            floats &= (not grid.outside.has_boundary) | ~keeps_mass(owned)
            last = index == jnp.max(jnp.where(owned, index, 0))
            column, condition = jnp.where(floats, 1.0, bump), jnp.where(floats, last, weights)
            is_free = keeps_mass(owned) | (floats & ~jnp.any(owned & leaks))
            pairs.append(tuple(jnp.where(owned & is_free, x, 0.0) for x in (column, condition)))
        together = keeps_mass(index >= 0) & ~jnp.any(jnp.array([keeps_mass(x) for x in owners]))
        pairs.append((together * bump, together * weights))
        if shifts is not None:
            imbalance = functools.partial(self._imbalance, smoothing=jnp.array(1e-2))
            pairs += [(x, x) for x in shifts.neutral_slopes(fields, imbalance, probe)]
        return pairs  # type: ignore[return-value]

    def start(self) -> Array:
        """u0, with no multiples."""
        return jnp.concatenate([flatten(self.u0), jnp.zeros(len(self.border_columns))])

    def start_from_rest(self) -> Array:
        """For u0 = 0, the multiple of the source that the operator about balances.

        At rest a degenerate operator has no slope, or an infinite one, so Newton has no scale.
        """
        grid, zero = self.grid, flatten(self.u0)
        count, shape = len(zero) // grid.size, self._source(zero)
        shape *= jnp.tile(jnp.broadcast_to(grid.outside.cutoff(), grid.shape).ravel(), count)
        shape = _with_unit_peak(shape)
        weights = jnp.tile(jnp.minimum(grid.unit_weights(), 1.0).ravel(), count)

        def is_short(log_height: Array) -> Array:
            left = self._imbalance(jnp.exp(log_height) * shape, jnp.array(1e-6))
            return jnp.sum(weights * shape * left) < 0

        # From far below, so as to stop at the first balance: a nonlinear source may have others.
        reach = 0.4 * np.log(jnp.finfo(shape.dtype).max)
        found = lax.while_loop(
            lambda x: (x < reach) & is_short(x), lambda x: x + 1, jnp.array(-reach)
        )
        height = jnp.where(found < reach, jnp.exp(found), 0.0)
        return jnp.concatenate([height * shape, jnp.zeros(len(self.border_columns))])

    def fields(self, x: Array) -> Fields:
        """The state in `x`."""
        return unflatten(x, self.u0)

    def pinning_forces(self, x: Array) -> Array:
        """What is added to the equations to hold the conditions. At a true solution it is zero."""
        return x[self.border_columns.shape[1] :] @ self.border_columns

    def _smoothed(self, smoothing: Numbers) -> Equation:
        return self.equation.smoothed(1.0, smoothing)

    def _imbalance(self, v: Array, smoothing: Numbers) -> Array:
        return -flatten(self._smoothed(smoothing)(0.0, self.fields(v), None))

    def _idle(self) -> Array:
        return 1.0 * ~jnp.any(self.conditions != 0, axis=1)

    def residual(self, x: Array, smoothing: Numbers) -> Array:
        v, multiples = jnp.split(x, [self.border_columns.shape[1]])
        held = self.conditions @ (v - flatten(self.u0)) + self._idle() * multiples
        return jnp.concatenate([self._imbalance(v, smoothing) + self.pinning_forces(x), held])

    def border(self, x: Array, smoothing: Numbers) -> Border:
        return Border(self.border_columns, self.conditions, jnp.diag(self._idle()))

    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        equation, v = self._smoothed(smoothing), x[: self.border_columns.shape[1]]
        J = equation.operator_jacobian(self.fields(v))
        if equation.source is not None:
            J -= jnp.nan_to_num(jax.jacfwd(self._source)(v), posinf=0.0, neginf=0.0)
        return J

    def factorised(self, matrix: Array, units: Array) -> Factorisation:
        return Factorisation.balanced(matrix, units)

    def _source(self, v: Array) -> Array:
        return flatten(self.equation.source_alone()(0.0, self.fields(v), None))

    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        """The rate at which u would now change, over its size."""
        v, weights = (
            x[: self.border_columns.shape[1]],
            jnp.minimum(self.grid.unit_weights(), 1.0).ravel(),
        )
        rate, size = (
            jnp.sum(weights[None] * jnp.abs(y).reshape(-1, len(weights)))
            for y in (self._imbalance(v, smoothing), v)
        )
        return jnp.where(jnp.arange(len(x)) < len(v), jnp.where(size > 0, rate / size, 1.0), 0.0)

    def size(self, change: Array, x: Array) -> Array:
        """The largest change of a field over its size.

        On the way to u = 0 that would never fall. So if zero is a solution, a little of the size
        of the guess counts too.
        """

        def peaks(y: Array) -> Array:
            return jnp.max(
                jnp.abs(y[: self.border_columns.shape[1]]).reshape(-1, self.grid.size), axis=1
            )

        sizes = jnp.maximum(
            peaks(x), jnp.where(self.is_forced, 0.0, _LEAST_SIZE) * peaks(self.start())
        )
        sizes = jnp.maximum(sizes, _LEAST_FIELD * jnp.max(sizes))
        # From zero, any change is as large as the result.
        return jnp.max(peaks(change) / jnp.where(sizes > 0, sizes, 1.0))

    def approximate_inverse(self, x: Array, smoothing: Numbers) -> LinearMap | None:
        return self.linearised(x, smoothing).approximate_inverse()

    def linearised(self, x: Array, smoothing: Numbers) -> Linearised:
        """The equation's derivative about the state in `x`."""
        return Linearised.of(self._smoothed(smoothing), self.fields(x), self.preconditioners)
