"""The weight that the exterior of an interval or a ball has at each node."""

import abc

import numpy as np
from jax import Array

from ..._core.arrays import namespace, stop_gradient
from ..._core.types import Numbers
from ..axes.tensor import Rule
from ..base.constants import integral_constant
from ..base.grid import AbstractGrid
from ..base.product import AbstractProductGrid
from ..pairs.kernels.quadrature import by_distance, singularity_corrections

_CORRECTED_NODES = 8


class HasBoundaryLayer(AbstractProductGrid):
    """A grid of one axis whose nodes crowd the boundary of its domain."""

    @abc.abstractmethod
    def distances_to_ends(self) -> np.ndarray:
        """The distance from each node to each end of the axis, at L = 1, as (end, node)."""

    @abc.abstractmethod
    def boundary_distances(self) -> tuple[np.ndarray, np.ndarray]:
        """The distance from each node to the boundary in many directions, at L = 1.

        The second result is the solid angle that each direction stands for.
        """

    @abc.abstractmethod
    def boundary_layer(self) -> tuple[Rule, np.ndarray]:
        """The nodes by the boundary as a rule on a half-line, and each node's place in that."""


def boundary_units(grid: AbstractGrid, s: Numbers) -> Array:
    """The distance of each node from the boundary, at L = 1 and up to 1, to the power s.

    Solutions fall like that, so it is the natural unit for their differences. For large p the
    weights beside the boundary would overflow, and Φ would underflow, in any common unit.
    """
    assert isinstance(grid, HasBoundaryLayer)
    return grid.boundary_distances()[0].min(axis=1).clip(max=1.0) ** stop_gradient(s)


def exterior_weights(
    grid: AbstractGrid, s: Numbers, p: Numbers, units: Array | float = 1.0
) -> Array:
    """C1 ∫ |x - y|^(-n-σ) dy outside a bounded grid's domain, times units^(p-1), for each node x.

    That is C1/σ times the integral, over all directions, of the distance to the boundary to the
    power -σ.
    """
    xp = namespace(grid, s, p)
    assert isinstance(grid, HasBoundaryLayer)
    distances, solid_angles = grid.boundary_distances()
    log_distances = np.log(distances) + xp.log(grid.scales()[0])
    powers = xp.exp((p - 1) * xp.log(units).reshape(-1, 1) - s * p * log_distances)
    layer, places = grid.boundary_layer()
    factors = xp.append(_boundary_factors(layer, s, p), 1.0).take(places, mode="clip")
    return integral_constant(grid.dim, s, p) / (s * p) * factors * (powers @ solid_angles)


def _boundary_factors(layer: Rule, s: Numbers, p: Numbers) -> Array:
    """For the first nodes of a half-line, the factors on their exterior weights.

    The operator of d^s, with d the distance from the end, is zero for every p. The factors make the
    sum over the nodes say so too. Close to p = 1, where u all but jumps at the boundary, most of
    the flux would otherwise be lost within the first cell.
    """
    xp = namespace(s, p)
    d, w = layer
    i, j = np.ogrid[: min(_CORRECTED_NODES, len(d) // 4), : len(d)]
    ratios, apart = np.where(i == j, 2.0, d[j] / d[i]), np.abs(i - j)
    gaps, local = np.abs(ratios - 1), singularity_corrections(s, p)
    slopes = xp.abs(xp.expm1(s * np.log(ratios))) / gaps**s
    weights = np.sign(j - i) * w[j] / d[i] * (1 + by_distance(local, apart))
    within = xp.sum(weights * slopes ** (p - 1) * gaps ** (-1 - s), axis=1)
    # Beyond the last cell, in the variable y = (end / d)^s.
    y, dy = (x[None] / 2 for x in np.polynomial.legendre.leggauss(24))
    y, near = y + 0.5, d[i] / (d[-1] * np.exp(w[-1] / d[-1] / 2))
    integrand = (1 - near**s * y) ** (p - 1) * (1 - near * y ** (1 / s)) ** (-1 - s * p)
    return xp.maximum(s * p * within + p * xp.sum(near**s * integrand * dy, axis=1), 0.0)
