"""One axis whose nodes crowd a boundary, where u goes like the distance to the power s."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, is_traced, namespace, on_host, stop_gradient
from ..._core.types import Numbers, SameKind
from ..axes.outside import Outside
from ..axes.symmetry import sphere_area
from ..axes.tensor import Rule
from ..base.interpolation import local_interpolate
from ..base.scheme import AbstractLinearScheme, AbstractScheme
from ..domain.differences import Differences
from ..domain.faces import FiniteVolumes
from ..domain.outside import Exterior
from ..domain.space import AbstractDomain
from . import stencils
from .boundary import HasBoundaryLayer
from .schemes import RestrictedCorrected, RestrictedMonotone, RestrictedQuadrature
from .surroundings import AlongRays

MIN_NODES, MAX_NODES = 10, 6000
_LAYER_NODES = 64


class AbstractGradedGrid(HasBoundaryLayer, AbstractDomain):
    """Nodes at L times tanh z, or a Möbius image of that.

    z = Z sinh(κζ)/sinh κ, with ζ at equally spaced midpoints up to 1. The domain ends at tanh Z,
    which falls short of the boundary by 2 exp(-2Z), or 2/N³.
    """

    linear_scheme: ClassVar[AbstractLinearScheme] = RestrictedQuadrature()
    _is_graded: ClassVar[bool] = True
    #: Where ζ starts: at -1 on an interval, and at 0 in a ball.
    _first_zeta: ClassVar[int]
    #: κ. The nodes are cosh κ times as close in z at the centre as at the ends.
    _stretch: ClassVar[float] = 2.5
    #: The distance of the boundary from the `origin`, at L = 1.
    _wall: ClassVar[float] = 1.0

    def _x_at(self, z: np.ndarray) -> np.ndarray:
        """The map, at L = 1."""
        return np.tanh(z)

    def _z_at(self, x: Numbers) -> tuple[Array, Array]:
        """Its inverse, or any finite value outside the domain; and which points lie there."""
        is_outside = jnp.abs(x) >= 1
        return jnp.arctanh(jnp.where(is_outside, 0.0, x)), is_outside

    def _crowding(self, z: SameKind) -> SameKind:
        """The c(z) for which x(z) - x(z') = sinh(z - z') / c(z) c(z'), and so dx/dz = 1/c²."""
        return namespace(z).cosh(z)

    def _apart(self, z: SameKind, other: SameKind) -> SameKind:
        """x(other) - x(z), which x itself could not tell for the outer nodes."""
        return namespace(z, other).sinh(other - z) / (self._crowding(z) * self._crowding(other))

    @property
    def outside(self) -> Outside:
        return Exterior(self.tensor)

    @property
    def _z_max(self) -> float:
        return 1.5 * math.log(self.size)

    def _z(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and its derivative in the fraction of the way along the grid."""
        span = 1 - self._first_zeta
        angle = self._stretch * (span * fractions + self._first_zeta)
        factor = self._z_max / math.sinh(self._stretch)
        return factor * np.sinh(angle), factor * span * self._stretch * np.cosh(angle)

    def _nodal_z(self) -> tuple[np.ndarray, np.ndarray]:
        return self._z((np.arange(self.size) + 0.5) / self.size)

    def max_refinement(self) -> float:
        return MAX_NODES / self.size

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return self._x_at(self._z(fractions)[0])

    def _rules(self) -> tuple[Rule, ...]:
        z, slope = self._nodal_z()
        x, w = self._x_at(z), slope / self.size / self._crowding(z) ** 2
        return (Rule(x, self._symmetry.midpoint_weights(x, w, self.dim)),)

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        is_even = self._first_zeta == 0
        x = jnp.abs(unit_coords[0]) if is_even else unit_coords[0]
        z, outside = self._z_at(x)
        zeta = jnp.arcsinh(z * math.sinh(self._stretch) / self._z_max) / self._stretch
        position = (zeta - self._first_zeta) / (1 - self._first_zeta) * self.size - 0.5
        return jnp.where(outside, 0, local_interpolate(u, position, even=is_even))

    def finite_volumes(self) -> FiniteVolumes:
        return stencils.finite_volumes(self.tensor, self._signs)

    def cells_by_walls(self) -> np.ndarray:
        around = self.surroundings()
        return around.outermost - len(around.ray.distances) + 1

    def schemes(self) -> tuple[AbstractScheme, ...]:
        return RestrictedCorrected(), RestrictedMonotone()

    def natural_lengths(self) -> Array:
        """Each node's own cell. In a common unit, the boundary would span too many decades."""
        return self.L * np.gradient(self._rules()[0].nodes)

    def derivatives(self) -> Differences:
        return Differences(
            *stencils.differences(self._rules()[0].nodes, self.dim, self._first_zeta == 0),
            on_host(self.L),
        )

    def separation(self, i: Array, j: Array) -> Array:
        xp = namespace(i, j)
        z = xp.asarray(self._nodal_z()[0])
        return xp.abs(self._apart(z[i], z[j]))

    def boundary_distances(self) -> tuple[np.ndarray, np.ndarray]:
        z, Z = np.abs(self._nodal_z()[0])[:, None], self._z_max
        r, room = np.tanh(z), np.sinh(Z - z) * np.sinh(Z + z) / (np.cosh(z) * np.cosh(Z)) ** 2
        cosines, weights = _directions(self.dim)
        inwards = r * cosines + np.sqrt(room + (r * cosines) ** 2)
        return np.c_[room / inwards, inwards], np.r_[weights, weights]

    def distances_to_ends(self) -> np.ndarray:
        ends = self._z_max * np.array(self._signs)[:, None]
        return abs(self._apart(self._nodal_z()[0][None], ends))

    def surroundings(self, first: bool = False) -> AlongRays:
        known = on_host(stop_gradient(self.L))
        offset = 0.0 if is_traced(known) else abs(self.origin[0]) / known
        rounding = 64 * np.finfo(float_dtype()).eps * (1 + offset)
        gap = self.distances_to_ends().min()
        return AlongRays(self.size, gap, self._signs, self._wall, rounding, first)

    @property
    def _signs(self) -> tuple[float, ...]:
        """The directions in which the domain has a wall."""
        return tuple(self._symmetry.at_distances(np.ones(1)))

    def boundary_layer(self) -> tuple[Rule, np.ndarray]:
        # The Möbius map that takes the end of the domain to 0 and the point -L to infinity.
        count = min(_LAYER_NODES, 2 * self.size // (1 - self._first_zeta))
        z, slope = self._z(1 - (np.arange(count) + 0.5) / self.size)
        distances = np.expm1(2 * (self._z_max - z))
        places = np.min([np.arange(self.size)[:: -int(sign)] for sign in self._signs], axis=0)
        return Rule(distances, 2 * (1 + distances) * slope / self.size), places


@functools.cache
def _directions(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A tanh-sinh rule on half of the unit sphere: cosines of the polar angle, and weights."""
    if dim == 1:
        return np.ones(1), np.ones(1)
    t = np.arange(-3.2, 3.2, 0.05)
    stretched = np.pi / 2 * np.sinh(t)
    latitude = np.pi / 2 / (1 + np.exp(-2 * stretched))
    weights = np.cosh(t) / np.cosh(stretched) ** 2 * np.cos(latitude) ** (dim - 2)
    return np.sin(latitude), weights / weights.sum() * sphere_area(dim) / 2
