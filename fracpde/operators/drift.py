"""Transport by a velocity field, in conservative form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, PyTree

from .._core.arrays import namespace, on_device, on_host
from .._core.checks import finite, numeric, shaped
from .._core.functions.fields import as_field, components_of
from .._core.labels import axes_of
from .._core.module import Module
from .._core.printing import shown
from .._core.types import CoordinateFunction, Nodal, NodalLike, Number, Numbers, RealLike
from ..spaces.base.capabilities import domain_of
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import Given
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.stiffness import wavenumbers
from .base.abstract import AbstractOperator
from .integral import checked_boundary


class _Uniform(Module):
    """A constant velocity."""

    components: Array

    def __call__(self, *coords: Array) -> tuple[Array, ...]:
        return tuple(b + 0 * x for b, x in zip(self.components, coords, strict=True))

    def __repr__(self) -> str:
        return shown(self.components[0] if len(self.components) == 1 else list(self.components))


class Drift(AbstractOperator):
    """u ↦ div(b u), so that u_t + op(u) = 0 carries u along with the velocity b.

    `velocity(x, y, ...)` gives b: a tuple, or one value on the line and on a `RadialGrid`, where it
    is the outward component. It may also be those components as constants, or at the nodes. The
    divergence is `grid.divergence`, so mass is kept to rounding, and the flux b u must decay at
    infinity.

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

    grid: AbstractSpace
    velocity: Callable[..., PyTree[ArrayLike]] | Float[Array, "..."]
    exterior: Given = None
    regional: bool = eqx.field(static=True, default=False)
    #: Whether the user gave those two. Otherwise each sum that it joins decides them anew.
    _has_own_boundary: bool = eqx.field(static=True, default=False)

    has_drift = True

    def __init__(
        self,
        grid: AbstractSpace,
        velocity: Callable[..., PyTree[ArrayLike]] | PyTree[NodalLike],
        *,
        exterior: RealLike | CoordinateFunction | None = None,
        regional: bool | None = None,
    ):
        checked_grid(grid).derivatives()
        self.grid, is_closed = grid, False if regional is None else regional
        self.exterior, self.regional = checked_boundary(grid, exterior, is_closed)
        self._has_own_boundary = regional is not None or exterior is not None
        parts: Any = velocity if isinstance(velocity, tuple | list) else [velocity]
        are_numbers = all(eqx.is_array_like(x) and np.ndim(x) == 0 for x in parts)
        if are_numbers and len(parts) == grid.axis_count:
            self.velocity = _Uniform(on_device(numeric("velocity", parts)))
        elif not callable(velocity) and (isinstance(velocity, tuple | list) or np.ndim(velocity)):
            self.velocity = _as_nodal(grid, velocity)
        else:
            self.velocity = as_field("velocity", velocity, "velocity(x, y, ...)")
        _checked_velocity(self)

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return self.exterior is None

    @property
    def conserves_mass(self) -> bool:  # type: ignore[override]
        return self.grid.facts_of_integral(self.regional).conserves_mass

    @property
    def _properties(self) -> Properties:
        return super()._properties.but(is_affine=True, has_exterior=self.exterior is not None)

    def apply(self, u: Nodal) -> Nodal:
        return self._transport(velocity_at_nodes(self), reused=False).apply(u)

    def check_data(self, name: str, u: Nodal) -> None:
        self.grid.check_flux(name, u, lambda: velocity_at_nodes(self))

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        if type(self).apply is not Drift.apply:  # a user's subclass has its own
            return super()._discretised(mesh, reused)
        return self._transport((_checked_velocity if reused else velocity_at_nodes)(self), reused)

    def _transport(self, b: Array, reused: bool) -> AbstractDiscretised:
        return self.grid.transport(b, self.exterior, self.regional, reused)

    def _exterior_values(self) -> Number | None:
        return None if self.exterior is None else domain_of(self.grid).values_outside(self.exterior)

    def _with_boundary(self, exterior: Given, regional: bool) -> AbstractOperator:
        return (
            self if self._has_own_boundary else self._replace(exterior=exterior, regional=regional)
        )

    def _boundary(self) -> tuple[Given, bool] | None:
        return (self.exterior, self.regional) if self._has_own_boundary else None

    def _velocity(self) -> Number:
        return on_host(velocity_at_nodes(self))

    def on_grid(self, grid: AbstractSpace) -> AbstractOperator:
        return self._with_grid(grid) if callable(self.velocity) else super().on_grid(grid)

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        speeds = abs(self.grid.tensor.node_set.filled(on_host(velocity_at_nodes(self))))
        xp, total = namespace(speeds), 0.0
        for axis, k in enumerate(wavenumbers(self.grid)):
            total += (
                xp.moveaxis(speeds[axis], axis, 0)[1:].reshape(len(k), -1).max(axis=1) * k
            ).max()
        return duration * total


def _as_nodal(grid: AbstractSpace, b: PyTree[NodalLike]) -> Array:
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
