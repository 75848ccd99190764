"""The axes of a grid that is a tensor product."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Numbers, float_dtype, namespace, on_host
from .symmetry import Symmetry


class Rule(NamedTuple):
    """The nodes and the quadrature weights of one axis, at L = 1 and about the origin."""

    nodes: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class TensorAxes:
    """The nodes origin + L x, for the x of one `Rule` on each axis.

    Each axis has a uniform variable, such as the angle of the cotangent map, in which its nodes
    are about equally spaced and a resolved function is smooth. Whatever depends on L is on the
    host if L is known.
    """

    rules: tuple[Rule, ...]
    L: Numbers
    origin: tuple[float, ...]
    dim: int
    symmetry: Symmetry
    #: The distance from the centre, over L, beyond which a larger L brings the nodes closer.
    thins_out_at: float
    #: From fractions of the range of the uniform variable to coordinates at L = 1.
    unit_points: Callable[[np.ndarray], np.ndarray]
    #: From nodal values to those at as many equally spaced midpoints, which mostly are the nodes.
    on_uniform_points: Callable[[np.ndarray], np.ndarray]

    def scales(self) -> Numbers:
        """L for each axis."""
        return namespace(self.L).broadcast_to(on_host(self.L), (len(self.rules),))

    def nodes(self) -> list[Numbers]:
        """The ascending nodes of each axis."""
        scales = self.scales()
        return [
            (scales[k] * rule.nodes + self.origin[k]).astype(float_dtype())
            for k, rule in enumerate(self.rules)
        ]

    def points(self, axis: int, fractions: np.ndarray) -> np.ndarray:
        """The coordinates along one axis at fractions of the range of its uniform variable."""
        return self.origin[axis] + self.scales()[axis] * self.unit_points(fractions)

    def unit_coordinates(self) -> list[np.ndarray]:
        """The nodes at L = 1, in shapes that broadcast to that of the grid."""
        return list(np.ix_(*(rule.nodes for rule in self.rules)))

    def unit_weights(self) -> Numbers:
        """The weights at L = 1. In a trace they are a product, rather than one huge constant."""
        xp = namespace(self.L)
        factors = (xp.asarray(rule.weights, float_dtype()) for rule in self.rules)
        return functools.reduce(lambda a, b: xp.tensordot(a, b, 0), factors)
