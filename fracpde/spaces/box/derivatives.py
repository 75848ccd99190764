"""The gradient in a box, and the divergence as its negative adjoint."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array, lax

from ..._core.arrays import stop_gradient
from ..._core.warnings import warn
from ..axes.outside import Outside
from ..base.grid import AbstractDerivatives
from ..monitor.checks import OR_CONVERGE, can_check
from .fit import spoils_derivative
from .walls import Dirichlet, Walls, by_parts


class BoxDerivatives(AbstractDerivatives):
    """Each differentiates the series of its argument, term by term."""

    walls: tuple[Walls, ...] = eqx.field(static=True)
    scales: Array

    def of_series(self, axis: int, walls: Walls, u: Array) -> Array:
        """The derivative along one axis, of values that fit these `walls`."""
        if not isinstance(walls, Dirichlet):  # so that a constant gives exactly 0
            u -= lax.slice_in_dim(u, 0, 1, axis=axis)
        factor = np.pi / 2 / self.scales[axis]
        return by_parts(lambda part: factor * walls.derivative(part, axis), u)

    def gradient(self, u: Array) -> list[Array]:
        return [self.of_series(k, walls, u) for k, walls in enumerate(self.walls)]

    def divergence(self, flux: list[Array]) -> Array:
        first, *rest = (
            self.of_series(k, x.of_derivative, flux[k]) for k, x in enumerate(self.walls)
        )
        return sum(rest, first)

    def check_gradient(self, outside: Outside, u: Array) -> None:
        _check(outside, "u", "gradient", [u] * u.ndim, self.walls)

    def check_outflow(self, outside: Outside, flux: list[Array], divergence: Array) -> None:
        _check(outside, "F", "divergence", flux, [x.of_derivative for x in self.walls])


def _check(
    outside: Outside, name: str, result: str, values: list[Array], walls: Sequence[Walls]
) -> None:
    """Warn if the `values` that are differentiated along each axis do not fit its `walls`."""
    if not can_check(values := stop_gradient(values)):
        return
    for axis, coordinate in enumerate(outside.axes.symmetry.names(len(walls))):
        if spoils_derivative(np.asarray(values[axis]), axis, walls[axis]):
            warn(
                f"`{name}` does not fit the `walls` along {coordinate}, so its {result} is wrong "
                f"near them. It must {walls[axis].demand}: mend it, or choose other `walls`. If it "
                f"does, raise N, {OR_CONVERGE}",
                of_grid=True,
            )
            return
