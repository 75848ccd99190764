"""Transport by a velocity field, in conservative form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._labels import axes_of
from .._runtime.arrays import Numbers, namespace, on_device, on_host
from .._runtime.checks import finite, numeric, shaped, when_known
from ..functions.fields import as_field, components_of
from ..grids.base import AbstractGrid
from ..grids.capabilities import derivatives_of
from ..schemes.exterior.data import Given, checked_exterior, values_near
from ..schemes.transport import transport
from .base.abstract import AbstractOperator, checked_grid
from .base.properties import Properties
from .base.stiffness import wavenumbers
from .integral import checked_regional


class Drift(AbstractOperator):
    """u ↦ div(b u), so that u_t + op(u) = 0 carries u along with the velocity b.

    `velocity(x, y, ...)` gives b: a tuple, or one value on the line and on a `RadialGrid`, where it
    is the outward component. It may also be those components at the nodes. The divergence is
    `grid.divergence`, so mass is kept to rounding, and the flux b u must decay at infinity.

    In a domain mass leaves with the flow, and what flows in is `exterior`, or zero. With
    `regional=True` nothing crosses the boundary. If neither is given, it takes both from the
    other terms of its sum, which must then agree.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
    >>> well = op + fp.Drift(op.grid, lambda x: -x)  # u is its steady state
    >>> bool(abs(well.assemble()(u)).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    velocity: Callable[..., Any] | Array
    exterior: Given = None
    regional: bool = eqx.field(static=True, default=False)
    #: Whether the user gave those two. Otherwise each sum that it joins decides them anew.
    _has_own_boundary: bool = eqx.field(static=True, default=False)

    has_drift = True

    def __init__(
        self,
        grid: AbstractGrid,
        velocity: Any,
        *,
        exterior: Any = None,
        regional: bool | None = None,
    ):
        derivatives_of(checked_grid(grid))
        self.grid, self.regional = (
            grid,
            checked_regional(grid, False if regional is None else regional, exterior),
        )
        self._has_own_boundary = regional is not None or exterior is not None
        self.exterior = checked_exterior(grid, exterior)
        if isinstance(velocity, tuple | list) or np.ndim(velocity):
            self.velocity = _as_nodal(grid, velocity)
        else:
            self.velocity = as_field("velocity", velocity, "velocity(x, y, ...)")
        _checked_velocity(self)

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return self.exterior is None

    @property
    def conserves_mass(self) -> bool:  # type: ignore[override]
        return self.regional or not self.grid.outside.is_bounded

    @property
    def _properties(self) -> Properties:
        return super()._properties.but(is_affine=True, has_exterior=self.exterior is not None)

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        if not self.grid.outside.is_bounded or type(self).apply is not Drift.apply:
            return super()._precompute(mesh, reused)
        return self._transport()

    def _transport(self) -> AbstractOperator:
        return transport(self.grid, velocity_at_nodes(self), self.exterior, self.regional)

    def _exterior_values(self) -> Numbers | None:
        return None if self.exterior is None else values_near(self.grid, self.exterior)

    def _with_boundary(self, exterior: Any, regional: bool) -> AbstractOperator:
        return (
            self if self._has_own_boundary else self._replace(exterior=exterior, regional=regional)
        )

    def _boundary(self) -> tuple[Any, bool] | None:
        return (self.exterior, self.regional) if self._has_own_boundary else None

    def _velocity(self) -> Numbers:
        return on_host(velocity_at_nodes(self))

    def apply(self, u: Array) -> Array:
        if self.grid.outside.is_bounded:
            return self._transport().apply(u)
        return self.grid.divergence(velocity_at_nodes(self) * u[None])

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractOperator:
        sampled = eqx.tree_at(lambda op: op.velocity, self, _checked_velocity(self))
        return super(Drift, sampled).assemble()

    def on_grid(self, grid: AbstractGrid) -> AbstractOperator:
        return self._with_grid(grid) if callable(self.velocity) else super().on_grid(grid)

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
        if not outside.is_bounded:
            when_known(check, u, velocity_at_nodes(self))


def _as_nodal(grid: AbstractGrid, b: Any) -> Array:
    """Components that have labels, or are pictures, are read as any nodal values are."""
    is_listed = isinstance(b, tuple | list) and len(b) > 0 and np.ndim(b[0]) > 0
    parts = list(b) if is_listed or np.ndim(b) == grid.axis_count + 1 else [b]
    if (
        not any(axes_of("velocity", x) or np.ndim(x) > len(grid.shape) for x in parts)
        or len(parts) != grid.axis_count
    ):
        return on_device(numeric("velocity", b))
    parts = on_host([grid.checked_values("velocity", x, allow_complex=False) for x in parts])
    return on_device(namespace(parts).stack(parts))


def velocity_at_nodes(op: Drift) -> Array:
    """b, with its components along a first axis."""
    grid, b = op.grid, op.velocity
    b = components_of("velocity", b, grid.coordinates()) if callable(b) else b
    return shaped(
        "velocity", b[None] if b.shape == grid.shape else b, (grid.axis_count, *grid.shape)
    )


def _checked_velocity(op: Drift) -> Array:
    return on_device(finite("velocity", velocity_at_nodes(op), "The outer nodes lie very far out."))
