"""An operator that changes in time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.arrays import (
    arrays_in,
    as_signal,
    float_dtype,
    is_traced,
    namespace,
    on_device,
    stop_gradient,
)
from .._core.compilation import taken_apart
from .._core.functions.fields import Table, as_field
from .._core.functions.traced import TRACING_ERRORS, Traced
from .._core.types import Nodal, Number, Numbers, RealLike, Scalar
from .._core.unstable import is_at_top_level
from .._core.warnings import unchecked
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.properties import Properties
from ..spaces.base.size import Smoothing
from ..spaces.base.space import AbstractSpace
from .base.abstract import AbstractBuiltIn, AbstractOperator
from .base.compatibility import AT_ONE_TIME, check_same_grid
from .base.declarations import in_every_step
from .base.description import is_users_own, simple_parts
from .base.walls import LOOKS
from .integral import AbstractIntegralOperator

_GOLDEN = 0.6180339887498949


class TimeDependent(AbstractBuiltIn):
    """The operator `function(t)`, in which a coefficient, s, p, a velocity or `exterior` may vary.

    `function` is written with `jax.numpy`, and returns the same kind of operator on the same grid
    at every t. What does not depend on t is assembled once. It adds to other operators and joins
    systems, and the `breakpoints` of a problem serve it as they do a source. For anything but an
    evolution, take `op.at(t)`.

    Example:

    >>> half = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> op = fp.TimeDependent(lambda t: 2 * t * half)
    >>> sol = fp.solve(fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2)), 1.0)
    >>> print(f"{sol.grid.interpolate(sol.us[0], 0.0):.3f}")  # 1/(1 + t²)
    0.500
    """

    grid: AbstractSpace
    function: Callable[[Scalar], AbstractOperator]
    #: That at t = 0. It answers questions of structure, and is never applied.
    _initial: AbstractOperator
    #: That in time of its evolution, by which its values are judged well posed.
    _order: Number = 1.0

    def __init__(self, function: Callable[[Scalar], AbstractOperator]):
        self.function = as_field("function", function, "lambda t: op")
        initial = _called(self.function, 0.0)
        self.grid, self._initial = initial.grid, stop_gradient(initial)

    @classmethod
    def _restored(cls, initial: AbstractOperator) -> Self:
        """What stands for one in a loaded run."""
        op, table = object.__new__(cls), Table("function", (), initial.grid)
        vars(op).update(grid=initial.grid, function=table, _initial=initial)
        return op

    def __repr__(self) -> str:
        return f"TimeDependent(<at t = 0: {self._initial!r}>)"

    @staticmethod
    def _of(function: Callable[[Scalar], AbstractOperator]) -> "TimeDependent":
        """Another one. A sum asks for it, since sums lie below this module."""
        return TimeDependent(function)

    def at(self, t: RealLike) -> AbstractOperator:
        return _called(self.function, t)

    def on_grid(self, grid: AbstractSpace) -> NoReturn:
        raise ValueError(
            "A `TimeDependent` cannot be moved to another grid, since its function holds the grid. "
            "Use `converge`, and build the operator within `compute`."
        )

    def check_data(self, name: str, u: Nodal) -> None:
        self._initial.check_data(name, u)

    @property
    def tail_order(self) -> Numbers | None:
        return self._initial.tail_order

    @property
    def _properties(self) -> Properties:
        advice = "is_diagonal", "has_symbol", "suits_iteration"
        known = self._initial._properties
        return known.but(varies=True, **dict.fromkeys(advice, False))

    def _exterior_values(self) -> Number | None:
        return self._initial._exterior_values()

    def _closed_over(self) -> PyTree:
        if is_at_top_level() or isinstance(self.function, Table):
            return ()
        with unchecked():
            op = self.at(0.0)
        # A number that only decides when it switches leaves no trace in its value at one time.
        return arrays_in(op), op._closed_over(), self._traced_signals().constants

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        found = [stop_gradient(self.at(x * duration))._stiffness(u, duration) for x in LOOKS]
        return namespace(found).array(found).max()

    def _for_evolution(self, order: Number = 1.0) -> Self:
        self._initial._for_evolution(order)
        return self._replace(_order=on_device(stop_gradient(order)))

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        if not reused:
            raise TypeError(AT_ONE_TIME)

        def assembled(t: Array) -> PyTree:
            op = self.at(t)
            check_same_grid(
                "The values of a `TimeDependent`", [stop_gradient(self._initial.grid), op.grid]
            )
            return taken_apart(op._for_evolution(self._order)._discretised(mesh))

        for part in filter(is_users_own, simple_parts(self._initial)):
            part._discretised()  # which tries its declarations, as no step will
        parts, signals = _read(assembled), self._traced_signals()
        known = self._properties
        facts = known.is_affine, known.diffuses, known.has_exterior
        return Varying(self.grid.centred(), parts.partially_evaluated(), signals, *facts)

    def _traced_signals(self) -> Traced:
        """`_signals`, as it computes now."""
        return _read(self._signals)

    def _is_piecewise_constant(self) -> bool:
        """Whether it changes only where a comparison or a rounding of t turns."""
        signals = self._traced_signals()
        return signals.structure.program.is_piecewise_constant(len(signals.own_leaves))

    def _signals(self, t: Numbers) -> Array:
        """Two cheap numbers: one for all its parameters, and one for its exterior."""
        op, grid = self.at(t), self.grid
        probe = on_device(
            (np.arange(grid.size) * _GOLDEN % 1).reshape(grid.shape).astype(float_dtype())
        )
        numbers = [x for x in arrays_in(op) if eqx.is_inexact_array(x)]
        numbers += [_response(part, probe) for part in simple_parts(op)]
        outside = op._exterior_values() if op._properties.has_exterior else 0.0
        mixed = sum((1 + k * _GOLDEN % 1) * _mixed(x) for k, x in enumerate(numbers))
        return jnp.stack([mixed, _mixed(0.0 if outside is None else outside)])


def _response(op: AbstractOperator, u: Nodal) -> Array:
    """An array that changes with whatever `op` computes beyond its leaves and its exterior."""
    if isinstance(op, AbstractIntegralOperator):
        return op.s
    return op._discretised(reused=False).apply(u)


def _mixed(x: Number) -> Array:
    """A mean of the entries that no symmetry cancels."""
    x = jnp.ravel(x)
    weights = (0.5 + np.arange(x.size) * _GOLDEN % 1).astype(float_dtype()) / max(x.size, 1)
    return jnp.nan_to_num(as_signal(x), posinf=0, neginf=0) @ weights


def _called(function: Callable[[Any], Any], t: RealLike) -> AbstractOperator:
    t = t if is_traced(t) else on_device(np.asarray(t, float_dtype()))
    if not isinstance(op := function(t), AbstractOperator):
        raise TypeError(
            f"The function of a `TimeDependent` must return an operator; it gave {type(op)}."
        )
    return op.at(t)


def _read(function: Callable[[Array], Any]) -> Traced:
    try:
        with unchecked(), in_every_step():
            return Traced(function, np.zeros((), float_dtype()))
    except TRACING_ERRORS as error:
        raise TypeError(
            "The function of a `TimeDependent` must use t with `jax.numpy`, and not with NumPy, "
            "`math` or an `if`: write `jnp.where(t < 1, a, b) * op`."
        ) from error


class Varying(AbstractDiscretised):
    """A discretised `TimeDependent`. `arrays_at` gives those of its value at any t."""

    grid: AbstractGrid
    arrays_at: Traced
    signals: Traced
    is_affine: bool = eqx.field(static=True)
    diffuses: bool = eqx.field(static=True)
    has_exterior: bool = eqx.field(static=True, default=False)
    is_for_steps: bool = eqx.field(static=True, default=False)
    smoothing: Smoothing | None = None
    varies = True

    def apply(self, u: Nodal) -> NoReturn:
        raise TypeError(AT_ONE_TIME)

    def at(self, t: Number) -> AbstractDiscretised:
        arrays, skeleton = self.arrays_at(jnp.asarray(t, float))
        op = skeleton.filled(arrays)
        if self.is_for_steps and not self.is_affine:
            op = op.for_steps(True)
        return op if self.smoothing is None else op.smoothed(self.smoothing)

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, is_for_steps=True)

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, smoothing=smoothing)
