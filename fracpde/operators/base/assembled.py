"""What `assemble` returns."""

from typing import Any, Self

import equinox as eqx
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from ..._runtime.arrays import Numbers
from ...grids.base import AbstractGrid
from .abstract import AbstractOperator, Nodal, accurate_image
from .composite import AbstractWrapper, Change
from .properties import Properties


class Assembled(AbstractWrapper):
    """An operator `op`, with the `_action` that has been precomputed from it.

    `op` answers all that is asked about it. Whatever changes `op` leaves the action behind, so that
    it never goes stale.
    """

    op: AbstractOperator
    _action: Any
    _takes_complex: bool = eqx.field(static=True)

    def __init__(self, op: AbstractOperator, action: AbstractOperator):
        self.op, self._action, self._takes_complex = op, action, op._properties.is_affine

    def __repr__(self) -> str:
        return f"({self.op!r}).assemble()"

    @property
    def storage(self) -> str:
        """For a `FractionalPLaplacian`, whether its kernel is `"stored"` or `"rebuilt"`."""
        return self._action.storage

    @property
    def kernel(self) -> Any:
        """For a `FractionalPLaplacian`, the largest array that it holds."""
        return self._action.kernel

    def __call__(self, u: ArrayLike) -> Nodal:
        u = self.grid.checked_values("u", u, allow_complex=self._takes_complex)
        return accurate_image(self._action, u)

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractOperator:
        return self if mesh is None else self.op.assemble(mesh=mesh)

    def energy(self, u: ArrayLike) -> Array:
        return super().energy(u) if len(self.op._terms()) == 1 else self.op.energy(u)

    @property
    def _properties(self) -> Properties:
        return self.op._properties

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        return self._action

    def _map(self, f: Change) -> Any:
        return self if (changed := f(self.op)) is self.op else changed

    def _with_grid(self, grid: AbstractGrid) -> Self:
        return self

    def _degree(self) -> Numbers | None:
        return self.op._degree()

    def _boundary_rates(self) -> Numbers | None:
        return self.op._boundary_rates()

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        return self.op._symbol_off_axis(eigenvalues)
