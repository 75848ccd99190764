"""div(b u), by the grid's own divergence."""

import equinox as eqx
from jax import Array

from ..._core.compilation import compiled
from ..._core.types import Nodal
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractDerivatives, AbstractGrid


class Advection(AbstractDiscretised):
    """If it `is_checked`, a known flux is checked against the ends of the grid."""

    grid: AbstractGrid
    derivatives: AbstractDerivatives
    velocity: Array  # as (component, node)
    is_checked: bool = eqx.field(static=True)
    is_affine = True

    def apply(self, u: Nodal) -> Nodal:
        if self.is_checked:
            return self.grid.divergence(self.velocity * u[None])
        return _apply(self.derivatives, self.velocity, u)


@compiled
def _apply(derivatives: AbstractDerivatives, velocity: Array, u: Nodal) -> Nodal:
    return derivatives.divergence(list(velocity * u[None]))
