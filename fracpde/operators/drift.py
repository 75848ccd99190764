"""Transport by a velocity field, in conservative form."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, namespace, on_device, on_host
from .._runtime.checks import finite, numeric, when_known
from .._runtime.compilation import compiled
from ..functions.fields import Table, as_field
from ..functions.pointwise import evaluate
from ..grids.base import AbstractGrid
from ..grids.capabilities import derivatives_of
from ..grids.derivatives import Derivatives
from .base.abstract import AbstractOperator
from .base.assembled import AbstractAssembled, check_dense_size
from .base.properties import Properties
from .base.protocol import checked_grid


class Drift(AbstractOperator):
    """u ↦ div(b u), so that u_t + op(u) = 0 carries u along with the velocity b.

    `velocity(x, y, ...)` gives b: a tuple, or one value on the line and on a `RadialGrid`, where it
    is the outward component. The divergence is `grid.divergence`, so mass is kept to rounding, and
    the flux b u must decay at infinity.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
    >>> well = op + fp.Drift(op.grid, lambda x: -x)  # u is its steady state
    >>> bool(abs(well.assemble()(u)).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    velocity: Callable[..., Any]
    _public: ClassVar[tuple[str, ...]] = ("velocity",)

    def __init__(self, grid: AbstractGrid, velocity: Callable[..., Any]):
        self.grid = checked_grid(grid)
        self.velocity = as_field("velocity", velocity, "velocity(x, y, ...)")
        self.assemble()

    def _values(self) -> Array:
        """b, with its components along a first axis."""
        if isinstance(self.velocity, Table):
            return self.velocity.on(self.grid)
        count, mesh = len(self.grid.shape), self.grid.coordinates()

        def component(k: int, *coords: Any) -> Any:
            b = self.velocity(*coords)
            if not isinstance(b, tuple | list) and np.ndim(b) <= np.ndim(coords[0]):
                b = [b]
            if len(b) != count:
                raise _ComponentsError(
                    f"`velocity` must return {count} component(s), one for each axis; "
                    f"received {len(b)}."
                )
            return b[k]

        try:
            parts = [
                evaluate("velocity", lambda *x, k=k: component(k, *x), *mesh) for k in range(count)
            ]
        except _ComponentsError as error:
            raise ValueError(str(error)) from None
        b = numeric("velocity", namespace(parts).stack(on_host(parts)))
        return on_device(finite("velocity", b, "The outer nodes lie very far out."))

    def assemble(self, *, mesh: Mesh | None = None) -> "Transport":
        """A callable module with the velocity sampled."""
        grid = self.grid.with_scale(self.grid.L)
        return Transport(grid, derivatives_of(grid), self._values())

    def check_data(self, name: str, u: Numbers) -> None:
        def check(u: np.ndarray, b: np.ndarray) -> None:
            if not outside.decays(u) and not all(outside.decays(x * u) for x in b):
                raise ValueError(
                    f"A `Drift` conserves mass, so the flux of `{name}` must decay at infinity. "
                    "Subtract its constant background or, for a front, put -b·`grid.gradient(u)` "
                    "in the source."
                )

        outside = self.grid.replace(L=None).outside
        when_known(check, u, self._values())

    def describe(self) -> dict[str, Any]:
        return {"velocity": np.asarray(self._values())}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(grid, Table("velocity", attributes["velocity"], grid))

    def tail_order(self) -> Numbers:
        return 2.0

    def closed_over(self) -> Any:
        return self._values()

    @property
    def properties(self) -> Properties:
        return Properties(is_linear=True, diffuses=False, has_drift=True, needs_factorisation=True)


class _ComponentsError(Exception):
    """It must pass the retries with which a function of the coordinates is called."""


class Transport(AbstractAssembled):
    """The assembled `Drift`."""

    grid: AbstractGrid
    derivatives: Derivatives
    velocity: Array

    def __call__(self, u: Any) -> Array:
        return _apply(self.derivatives, self.velocity, self.grid.checked_values("u", u))

    def jacobian(self, u: Any) -> Array:
        self.grid.checked_values("u", u)
        check_dense_size(self.grid)
        blocks = (
            D * b.reshape(1, -1)
            for D, b in zip(self.derivatives.dense_divergence(), self.velocity, strict=True)
        )
        return sum(blocks, jnp.zeros(()))


@compiled
def _apply(derivatives: Derivatives, velocity: Array, u: Array) -> Array:
    return derivatives.divergence(list(velocity * u[None]))
