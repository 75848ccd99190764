"""What the rest of the package asks of an operator. It is no public interface."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._fields import operator_list
from ..._runtime.arrays import Numbers, is_traced, on_host, stop_gradient
from ..._runtime.public import Module
from ...grids.base import AbstractGrid, map_grids
from .assembled import AbstractAssembled
from .properties import NO_OPERATOR, Properties


class OperatorProtocol(Module):
    """An operator on a grid. Its leaves are its parameters, and it stores nothing derived."""

    grid: eqx.AbstractVar[AbstractGrid]

    @abc.abstractmethod
    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with the kernel precomputed, for repeated use.

        It has `energy` and `jacobian` too, and does not check the resolution. Pass it to a jitted
        function as an argument: if the function closes over it, the kernel is compiled in as a
        constant. With a `mesh`, the work is dealt to its devices.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> assembled = op.assemble()
        >>> assembled(u).shape
        (64,)
        """

    @property
    @abc.abstractmethod
    def properties(self) -> Properties:
        """What solvers and checks need to know of it."""

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """The attributes that define it in a file, given its grid."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Any:
        """The operator that `describe` wrote down, in this release or an earlier one."""

    @abc.abstractmethod
    def tail_order(self) -> Numbers:
        """The σ with which it spreads a bump into a tail r^(-n-σ)."""

    def degree(self) -> Numbers | None:
        """The d in op(cu) = c^d op(u), if it has one and is the gradient of an energy."""
        return None

    def symbol_off_axis(self, eigenvalues: Array) -> Array | None:
        """Its symbol at complex eigenvalues of -Δ, if that is a sum of their powers."""
        return None

    def symbols_by_orthant(self) -> Numbers:
        """If it `has_symbol`: that for each choice of signs of the wave numbers, or one for all."""
        linear, _ = self.assemble().split()
        assert linear is not None
        return on_host(linear.symbol)[None]

    def check_data(self, name: str, u: Numbers) -> None:
        """Refuse initial values that it cannot evolve."""

    def closed_over(self) -> Any:
        """The arrays that its functions use beside its leaves, which may be traced."""
        return ()

    def exterior_values(self) -> Numbers:
        """The data outside its domain, at some points near that, or else its constant."""
        return 0.0

    def map_exterior(self, f: Callable[[Any], Any]) -> Self:
        """The operator with `f(exterior)` in place of each `exterior`."""
        return self

    def for_one_use(self) -> AbstractAssembled:
        """`assemble`, without work that pays only when it is reused."""
        return self.assemble()

    def for_evolution(self) -> Self:
        """This operator, provided that u_t + op(u) = 0 is well posed with it."""
        return self

    def as_linear(self) -> Any:
        """A linear operator that is known to equal this one, or else this one."""
        return self

    def towards_linear(self, fraction: float) -> Self:
        """The operator with (p - 1)^fraction in place of each p - 1, so that 0 gives p = 2."""
        return self

    def resuming(self, saved: Any) -> Any:
        """This operator, with the defaults that it had when a checkpoint of it was `saved`."""
        return self

    def on_grid(self, grid: AbstractGrid) -> Self:
        """The same operator on another grid of the same kind."""
        return map_grids(lambda _: grid, self)


def field_properties(ops: Any) -> list[Properties]:
    """The properties of the operator of each field of a problem."""
    return [NO_OPERATOR if op is None else op.properties for op in operator_list(ops)]


def joint_properties(ops: Any) -> Properties:
    """Those of all its operators together."""
    return Properties.together(field_properties(ops))


def checked_grid(grid: Any) -> AbstractGrid:
    """`grid`, provided that it is one."""
    if not isinstance(grid, AbstractGrid):
        raise TypeError(
            f"`grid` must be a grid, such as a `Grid` or a `RadialGrid`; received {type(grid)}."
        )
    return grid


def same_grid(owners: str, grids: list[AbstractGrid]) -> None:
    """Refuse grids that are known to differ."""
    first, *rest = stop_gradient(grids)
    for other in rest:
        alike = len({jax.tree.structure(other), jax.tree.structure(first)}) == 1
        if not alike or not (is_traced(first, other) or np.array_equal(first.L, other.L)):
            raise ValueError(
                f"{owners} must share one grid; received {_summary(first)} and {_summary(other)}. "
                "Build all operators on the same grid."
            )


def _summary(grid: AbstractGrid) -> str:
    scale = "" if is_traced(grid) else f", L = {np.asarray(grid.L).tolist()}"
    return f"a `{type(grid).__name__}` of shape {grid.shape}{scale} about {grid.origin}"
