"""The ends of a bounded domain."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.types import Number, Numbers
from ..axes.outside import Face, Outside


class Exterior(Outside):
    """u is zero further than L from the centre."""

    reaches_infinity, has_boundary = False, True

    def far_value(self, u: Numbers) -> Numbers:
        return 0 * u.ravel()[-1]

    def faces(self, u: Numbers) -> Iterator[Face]:
        return iter(())

    def far_points(self, axis: int, count: int) -> np.ndarray:
        return np.zeros(0)

    def domain(self, axis: int) -> tuple[float, float]:
        offsets = self.axes.symmetry.at_distances(np.array([0.0, self.axes.scales()[axis]]))
        return self.axes.origin[axis] + offsets[0], self.axes.origin[axis] + offsets[-1]

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        return self.bump(potential, order / p)  # the distance to the boundary, to the power s

    def bump(self, potential: Numbers, power: Number) -> Array:
        return jnp.asarray(self.cutoff()) ** (2 * power)

    def cutoff(self) -> Number:
        x, end = self.axes.rules[0].nodes, self.axes.unit_points(0, np.ones(()))
        return np.sqrt(np.maximum((end - x) * (end + x), np.finfo(float).eps))
