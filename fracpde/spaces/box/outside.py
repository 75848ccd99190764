"""The ends of a box."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.types import Number, Numbers
from ..axes.outside import Face, Outside
from .fit import jump_across_period
from .walls import Dirichlet, Neumann, Periodic, Walls

_BESIDE = 3  # the nodes next to a wall that a misfit there disturbs most


@dataclasses.dataclass(frozen=True, eq=False)
class Enclosure(Outside):
    """The `walls` of each axis lie at the distance L from the centre."""

    walls: tuple[Walls, ...]
    reaches_infinity, has_boundary = False, True

    @property
    def is_closed(self) -> bool:
        """Whether nothing leaves it, so that a constant is a mode."""
        return not any(isinstance(walls, Dirichlet) for walls in self.walls)

    def far_value(self, u: Numbers) -> Numbers:
        """In a closed box any constant will do. From the least value, u varies by its range."""
        if not self.is_closed:
            return 0 * u.ravel()[-1]
        return u.real.min() + 1j * u.imag.min() if np.iscomplexobj(u) else u.min()

    def faces(self, u: Numbers) -> Iterator[Face]:
        return iter(())

    def far_points(self, axis: int, count: int) -> np.ndarray:
        return np.zeros(0)

    def domain(self, axis: int) -> tuple[float, float]:
        low, high = self.axes.points(axis, np.array([0.0, 1.0]))
        return low, high

    def holds(self, *coords: np.ndarray) -> Numbers:
        ranges = zip(coords, map(self.domain, range(len(coords))), strict=True)
        return functools.reduce(np.logical_or, ((x < a) | (x > b) for x, (a, b) in ranges))

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        return self.bump(potential, 1.0)

    def bump(self, potential: Numbers, power: Number) -> Array:
        bottom, squares = jnp.unravel_index(jnp.argmin(potential), potential.shape), jnp.zeros(())
        for x, k, walls in zip(self.axes.unit_coordinates(), bottom, self.walls, strict=True):
            phase = jnp.asarray(np.pi / 2 * x)
            if isinstance(walls, Periodic):
                squares += jnp.sin(phase - phase.ravel()[k]) ** 2
            elif isinstance(walls, Neumann):
                squares += (jnp.sin(phase) - jnp.sin(phase.ravel()[k])) ** 2
        return jnp.asarray(self.cutoff()) * jnp.broadcast_to(1 + squares, potential.shape) ** -power

    def cutoff(self) -> Number:
        pairs = zip(self.axes.unit_coordinates(), self.walls, strict=True)
        factors = (np.cos(np.pi / 2 * x) for x, walls in pairs if isinstance(walls, Dirichlet))
        return math.prod(factors, start=np.ones((1,) * len(self.walls)))

    def demand_near(self, node: tuple[int, ...]) -> str | None:
        names = self.axes.symmetry.names(self.axes.dim)
        rows = zip(node, self.axes.shape, self.walls, names, strict=True)
        near = [(x, name) for i, N, x, name in rows if min(i, N - 1 - i) < _BESIDE]
        if not near:
            return None
        demands = " and ".join(f"{x.demand} along {name} ({x.name})" for x, name in near)
        return (
            "That is beside a wall, so the likely cause is data, a source or a coefficient that "
            f"does not fit the `walls`: u must {demands}."
        )

    def misfit(self, u: np.ndarray) -> str | None:
        """A jump at a Dirichlet wall is a usual start. One across a period is seldom meant."""
        for axis, name in enumerate(self.axes.symmetry.names(self.axes.dim)):
            if isinstance(self.walls[axis], Periodic) and (jump := jump_across_period(u, axis)):
                low, high = self.domain(axis)
                return (
                    f"is not periodic in {name}: from {name} = {high:g} to {name} = {low:g} it "
                    f"jumps by {min(jump, 1):.0%} of its range, and the result is that of the "
                    "function with this jump. Make b - a its period, or choose other `walls`."
                )
        return None
