"""What a drift does at a closed wall."""

import numpy as np

from ..._core.arrays import namespace
from ..._core.checks import when_known
from ..._core.types import Numbers
from ..base.capabilities import Flow
from .faces import FiniteVolumes, speed_into_walls

#: A flow goes along a wall unless this share of its speed is into it. A circle of 64 sides has 5%.
_INTO_A_WALL = 0.1
_GATHERS = (
    "This `Drift` flows into a closed wall, and there it outweighs regional jumps of an order sp "
    "of at most 1. So mass gathers on the wall, and no density is the answer. Let the velocity "
    "vanish at the wall, add a regional term of a higher order, such as s = 1, or let mass leave, "
    "with `Drift(..., regional=False)`."
)


def check_walls(volumes: FiniteVolumes, flow: Flow) -> None:
    """Refuse a closed flow that would gather mass on a wall."""

    def gathers(speed: Numbers, into_walls: Numbers, order: Numbers) -> Numbers:
        return (order <= 1) & (into_walls > _INTO_A_WALL * speed)

    def check(*values: np.ndarray) -> None:
        if gathers(*values):
            raise ValueError(_GATHERS)

    b = flow.velocity.real
    speed = ((b**2).sum(axis=0) ** 0.5).max()
    when_known(check, speed, speed_into_walls(volumes, b), flow.regional_order, only_if=gathers)


def singularity(volumes: FiniteVolumes, flows: list[Flow], top_speed: Numbers) -> Numbers:
    """`Carried.singularity`, for closed flows beside regional integrals."""
    velocities, order = (
        [sign * x.velocity.real for x in flows for sign in (1, -1)],
        flows[-1].regional_order,
    )
    assert order is not None
    across = namespace(velocities).array([speed_into_walls(volumes, b) for b in velocities]).max()
    return namespace(order).maximum(2 - order, 0) * across / (top_speed + 1e-30)
