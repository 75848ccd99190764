"""What a drift on the whole space asks of its data."""

import numpy as np
from jax import Array

from ..._core.checks import when_known
from ..._core.types import Nodal
from ..base.grid import AbstractGrid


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
