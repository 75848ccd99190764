"""The package's operators whose facts depend on their arguments, and those made from others."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from ..._runtime.arrays import Numbers, namespace
from ...grids.base import AbstractGrid
from ...grids.size import Smoothing
from .abstract import AbstractOperator, Nodal, precomputed
from .properties import DECLARED, Properties

Change = Callable[[AbstractOperator], AbstractOperator]


class AbstractBuiltIn(AbstractOperator):
    """An operator that works out its `_properties`, and takes its public facts from those."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "apply" in vars(cls) and not cls.__module__.startswith("fracpde."):
            raise TypeError(
                f"`{cls.__name__}` cannot override the `apply` of one of fracpde's operators, "
                "whose fast paths would pass it by. Derive it from `AbstractOperator`, and keep "
                "the other operator as a field."
            )

    @property
    @abc.abstractmethod
    def _properties(self) -> Properties: ...

    def apply(self, u: Nodal) -> Nodal:
        return self._precompute(None, reused=False).apply(u)

    def on_grid(self, grid: AbstractGrid) -> AbstractOperator:
        return self._with_grid(grid)


def _stated(name: str) -> property:
    def fact(op: AbstractOperator) -> bool:
        known = op._properties
        return getattr(known, name) and (known.is_linear or name != "is_symmetric")

    return property(fact)


for _name in ("is_linear", *DECLARED):
    setattr(AbstractBuiltIn, _name, _stated(_name))


class AbstractComposite(AbstractBuiltIn):
    """An operator that is made from others, and by default passes each request on to them.

    So one class serves both before and after its parts are precomputed.
    """

    @abc.abstractmethod
    def _parts(self) -> list[AbstractOperator]: ...

    @abc.abstractmethod
    def _map(self, f: Change) -> Any:
        """The same, made from `f(part)` in place of each part."""

    @property
    def tail_order(self) -> Numbers | None:
        return self._parts()[0].tail_order

    def on_grid(self, grid: AbstractGrid) -> AbstractOperator:
        return self._map(lambda op: op.on_grid(grid))

    def at(self, t: Any) -> AbstractOperator:
        return self._map(lambda op: op.at(t)) if self._properties.varies else self

    def check_data(self, name: str, u: Nodal) -> None:
        for op in self._parts():
            op.check_data(name, u)

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        return self._map(
            lambda op: precomputed(op, mesh) if reused else op._precompute(None, False)
        )

    def _closed_over(self) -> Any:
        return [op._closed_over() for op in self._parts()]

    def _exterior_values(self) -> Numbers | None:
        return next((x for op in self._parts() if (x := op._exterior_values()) is not None), None)

    def _suited_to(self, u: np.ndarray) -> AbstractOperator:
        is_suited = all(op._suited_to(u) is op for op in self._parts())
        return self if is_suited else self._map(lambda op: op._suited_to(u))

    def _for_evolution(self, order: Numbers = 1.0) -> AbstractOperator:
        return self._map(lambda op: op._for_evolution(order))

    def _as_linear(
        self, demand: str | None = None, error: type[Exception] = TypeError
    ) -> AbstractOperator:
        return self._map(lambda op: op._as_linear(demand, error))

    def _with_grid(self, grid: AbstractGrid) -> Self:
        return self._map(lambda op: op._with_grid(grid))

    def _for_steps(self, dense: bool) -> AbstractOperator:
        return self._map(lambda op: op._for_steps(dense))

    def _smoothed(self, smoothing: Smoothing) -> AbstractOperator:
        return self._map(lambda op: op._smoothed(smoothing))

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        return sum(op._stiffness(u, duration) for op in self._parts())

    def _least_tolerance(self) -> Numbers:
        tolerances = [op._least_tolerance() for op in self._parts()]
        return namespace(tolerances).array(tolerances).max()

    def _warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        return next(filter(None, (op._warning(u, decay) for op in self._parts())), None)


class AbstractWrapper(AbstractComposite):
    """One that is made from a single operator, `op`."""

    op: eqx.AbstractVar[AbstractOperator]

    @property  # type: ignore[misc]
    def grid(self) -> AbstractGrid:  # type: ignore[override]
        """The grid of `op`."""
        return self.op.grid

    def _parts(self) -> list[AbstractOperator]:
        return [self.op]

    def _velocity(self) -> Numbers | None:
        return self.op._velocity()

    def _map(self, f: Change) -> Self:
        return self._replace(op=f(self.op))


def simple_parts(op: AbstractOperator) -> list[AbstractOperator]:
    """The operators in `op`, at any depth, that are not made from others."""
    if not isinstance(op, AbstractComposite):
        return [op]
    return [x for part in op._parts() for x in simple_parts(part)]


def is_built_in(op: AbstractOperator) -> bool:
    """Whether no part of `op` is the user's own."""
    return all(isinstance(part, AbstractBuiltIn) for part in simple_parts(op))


def map_simple_parts(f: Change, op: AbstractOperator) -> AbstractOperator:
    """`op` with `f(part)` in place of each of its `simple_parts`."""
    return op._map(lambda x: map_simple_parts(f, x)) if isinstance(op, AbstractComposite) else f(op)
