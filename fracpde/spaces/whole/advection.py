"""div(b u) on the whole space, by the grid's own divergence."""

import equinox as eqx
import numpy as np
from jax import Array

from ..._core.checks import when_known
from ..._core.compilation import compiled
from ..._core.types import Nodal
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractDerivatives, AbstractGrid


class Advection(AbstractDiscretised):
    """If it `is_checked`, a known flux that does not decay is refused."""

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


def check_flux(grid: AbstractGrid, name: str, u: Nodal, velocity: Array) -> None:
    """Refuse data whose flux does not decay, since none of it can leave."""

    def check(u: np.ndarray, b: np.ndarray) -> None:
        if not outside.decays(u) and not all(outside.decays(x * u) for x in b):
            raise ValueError(
                f"A `Drift` conserves mass, so the flux of `{name}` must decay at infinity. "
                "Subtract its constant background or, for a front, put -b·`grid.gradient(u)` "
                "in the source."
            )

    outside = grid.replace(L=None).outside
    when_known(check, u, velocity, only_if=lambda u, _: outside.levels_off(u))
