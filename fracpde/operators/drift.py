"""Transport by a velocity field, in conservative form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, namespace, on_device, on_host
from .._runtime.checks import finite, numeric, shaped, when_known
from ..functions.fields import as_field, components_of
from ..grids.base import AbstractGrid
from ..grids.capabilities import derivatives_of
from .base.abstract import AbstractOperator, checked_grid
from .base.stiffness import wavenumbers


class Drift(AbstractOperator):
    """u ↦ div(b u), so that u_t + op(u) = 0 carries u along with the velocity b.

    `velocity(x, y, ...)` gives b: a tuple, or one value on the line and on a `RadialGrid`, where it
    is the outward component. It may also be those components at the nodes. The divergence is
    `grid.divergence`, so mass is kept to rounding, and the flux b u must decay at infinity.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
    >>> well = op + fp.Drift(op.grid, lambda x: -x)  # u is its steady state
    >>> bool(abs(well.assemble()(u)).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    velocity: Callable[..., Any] | Array
    is_linear = conserves_mass = has_drift = True

    def __init__(self, grid: AbstractGrid, velocity: Any):
        derivatives_of(checked_grid(grid))
        self.grid = grid
        if np.ndim(velocity):
            self.velocity = on_device(numeric("velocity", velocity))
        else:
            self.velocity = as_field("velocity", velocity, "velocity(x, y, ...)")
        _checked_velocity(self)

    def apply(self, u: Array) -> Array:
        return self.grid.divergence(velocity_at_nodes(self) * u[None])

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractOperator:
        sampled = eqx.tree_at(lambda op: op.velocity, self, _checked_velocity(self))
        return super(Drift, sampled).assemble()

    def on_grid(self, grid: AbstractGrid) -> AbstractOperator:
        return type(self)(grid, self.velocity) if callable(self.velocity) else super().on_grid(grid)

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        speeds = abs(self.grid.tensor.node_set.filled(on_host(velocity_at_nodes(self))))
        xp, total = namespace(speeds), 0.0
        for axis, k in enumerate(wavenumbers(self.grid)):
            total += (
                xp.moveaxis(speeds[axis], axis, 0)[1:].reshape(len(k), -1).max(axis=1) * k
            ).max()
        return duration * total

    def check_data(self, name: str, u: Array) -> None:
        def check(u: np.ndarray, b: np.ndarray) -> None:
            if not outside.decays(u) and not all(outside.decays(x * u) for x in b):
                raise ValueError(
                    f"A `Drift` conserves mass, so the flux of `{name}` must decay at infinity. "
                    "Subtract its constant background or, for a front, put -b·`grid.gradient(u)` "
                    "in the source."
                )

        outside = self.grid.replace(L=None).outside
        when_known(check, u, velocity_at_nodes(self))


def velocity_at_nodes(op: Drift) -> Array:
    """b, with its components along a first axis."""
    grid, b = op.grid, op.velocity
    b = components_of("velocity", b, grid.coordinates()) if callable(b) else b
    return shaped(
        "velocity", b[None] if b.shape == grid.shape else b, (grid.axis_count, *grid.shape)
    )


def _checked_velocity(op: Drift) -> Array:
    return on_device(finite("velocity", velocity_at_nodes(op), "The outer nodes lie very far out."))
