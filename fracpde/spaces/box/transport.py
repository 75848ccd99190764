"""div(b u) in a box.

For a velocity along the walls, that is the grid's own divergence of the flux. The part ℓ of it that
crosses Dirichlet walls is taken as linear between them. Its flux fits neither sines nor cosines,
and the divergence alone would then make or lose energy in the finest modes. So it is taken as

    (ℓu)' = [(ℓu)' + ℓu' + ℓ'u] / 2,

whose first two terms are adjoint but for their sign. That is several times as accurate.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import max_norm, namespace, on_host, stop_gradient
from ..._core.checks import unless_failed
from ..._core.compilation import compiled
from ..._core.types import Nodal, Numbers
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractGrid
from .derivatives import BoxDerivatives
from .walls import Dirichlet, Neumann, Walls, along

#: A velocity crosses a wall if it has this share of its largest size there.
_CROSSING = 1e-2
_CROSSES = (
    "A `Drift` must run along Neumann walls, and this `velocity` crosses those of {}. What it "
    "brings there could leave, or gather in a layer, and neither fits their cosines. Make that "
    "axis periodic or, for closed walls, use an `IntervalGrid` or a `DomainGrid` with "
    "`regional=True`."
)


class BoxTransport(AbstractDiscretised):
    """The discretised `Drift`."""

    grid: AbstractGrid
    derivatives: BoxDerivatives
    velocity: Array  # as (component, node)
    is_affine = True

    def apply(self, u: Nodal) -> Nodal:
        return _apply(self, u)


@compiled
def _apply(op: BoxTransport, u: Nodal) -> Nodal:
    derivatives, total = op.derivatives, jnp.zeros_like(u)
    for axis, (walls, b) in enumerate(zip(derivatives.walls, op.velocity, strict=True)):
        if isinstance(walls, Dirichlet):
            values, crosses = _at_walls(op.velocity, axis)
            first, last = (jnp.expand_dims(x, axis) for x in jnp.where(crosses, values, 0.0))
            x = along(axis, u.ndim, op.grid.tensor.rules[axis].nodes)
            across, slope = (first * (1 - x) + last * (1 + x)) / 2, (last - first) / 2
            total += across * derivatives.of_series(axis, walls, u) / 2
            total += slope / derivatives.scales[axis] * u / 2
            b -= across / 2
        total += derivatives.of_series(axis, walls.of_derivative, b * u)
    return total


def checked_velocity(grid: AbstractGrid, walls: Sequence[Walls], b: Array) -> Array:
    """`b`, provided that it crosses no Neumann wall."""
    for axis, name in enumerate(grid.axis_names()):
        if isinstance(walls[axis], Neumann):
            _, crosses = _at_walls(on_host(stop_gradient(b)), axis)
            b = unless_failed(b, crosses, _CROSSES.format(name), ValueError)
    return b


def _at_walls(b: Numbers, axis: int) -> tuple[Numbers, Numbers]:
    """Its part along `axis` at both walls, by parabolas; and whether that is surely not zero."""
    xp = namespace(b)
    lines = xp.moveaxis(b[axis], axis, 0)
    first, second, third = (xp.stack([lines[k], lines[-1 - k]]) for k in range(3))
    bend = 3 / 8 * (first - 2 * second + third)
    values = (3 * first - second) / 2 + bend
    return values, max_norm(values) > _CROSSING * max_norm(b) + 2 * max_norm(bend)
