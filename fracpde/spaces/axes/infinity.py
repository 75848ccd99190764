"""Ends that lie at infinity."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.types import Number, Numbers
from .outside import Face, Outside

_FAR = 300  # times the reach of the nodes: so far out are functions looked at


class Infinity(Outside):
    """The outermost nodes stand for all that lies beyond them."""

    reaches_infinity, has_boundary = True, False

    def far_value(self, u: Numbers) -> Numbers:
        return u.ravel()[-1]

    def faces(self, u: Numbers) -> Iterator[Face]:
        for axis, (x, _) in enumerate(self.axes.rules):
            for end in self.axes.symmetry.ends:
                inner = int(abs(x - x[end] / 3).argmin().clip(1, len(x) - 2))
                yield Face(u.take(end, axis), u.take(inner, axis))

    def far_points(self, axis: int, count: int) -> np.ndarray:
        axes, sides = self.axes, len(self.axes.symmetry.ends)
        distances = np.geomspace(4.0, _FAR * abs(axes.rules[axis].nodes).max(), count // sides)
        return axes.origin[axis] + float(axes.scales()[axis]) * axes.symmetry.at_distances(
            distances
        )

    def domain(self, axis: int) -> tuple[float, float]:
        return -np.inf, np.inf

    def ground_state_shape(self, potential: Array, order: Numbers, p: Numbers) -> Array:
        dim = self.axes.dim
        return self.bump(potential, (dim + order + 2) / jnp.minimum(2 * (p - 1), p))

    def bump(self, potential: Numbers, power: Number) -> Array:
        bottom = jnp.unravel_index(jnp.argmin(potential), potential.shape)
        squares = sum(
            (x - self.axes.symmetry.centre_for(jnp.ravel(x)[k])) ** 2
            for x, k in zip(self.axes.unit_coordinates(), bottom, strict=True)
        )
        return (1 + 9 * jnp.asarray(squares)) ** -power

    def cutoff(self) -> Number:
        return 1.0
