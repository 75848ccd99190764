"""Grids on an interval and in a ball, for functions that are zero outside."""

import functools
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, is_traced, namespace, on_host, stop_gradient
from ..._core.checks import integer, scalar
from ..._core.types import Numbers, RealLike, RealsLike, Scalar, Scales
from ..axes.outside import Outside
from ..axes.symmetry import Cartesian, Symmetry, sphere_area
from ..axes.tensor import Rule
from ..base.arguments import checked_ends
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
MAX_DIM = 16
#: The nodes are cosh of this times as close in z at the centre as at the boundary.
STRETCH = 2.5
_LAYER_NODES = 64


class AbstractBoundedGrid(HasBoundaryLayer, AbstractDomain):
    """Nodes x = L tanh z, which crowd the boundary, where u goes like the distance to the power s.

    z = Z sinh(κζ)/sinh κ, with ζ at equally spaced midpoints up to 1 and κ = `STRETCH`. The domain
    ends at tanh Z, which falls short of the boundary by 2 exp(-2Z), or 2/N³.
    """

    linear_scheme: ClassVar[AbstractLinearScheme] = RestrictedQuadrature()
    _is_graded: ClassVar[bool] = True
    #: Where ζ starts: at -1 on an interval, and at 0 in a ball.
    _first_zeta: ClassVar[int]

    @property
    def outside(self) -> Outside:
        return Exterior(self.tensor)

    @property
    def _z_max(self) -> float:
        return 1.5 * math.log(self.size)

    def _z(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and its derivative in the fraction of the way along the grid."""
        span = 1 - self._first_zeta
        angle = STRETCH * (span * fractions + self._first_zeta)
        factor = self._z_max / math.sinh(STRETCH)
        return factor * np.sinh(angle), factor * span * STRETCH * np.cosh(angle)

    def _nodal_z(self) -> tuple[np.ndarray, np.ndarray]:
        return self._z((np.arange(self.size) + 0.5) / self.size)

    def max_refinement(self) -> float:
        return MAX_NODES / self.size

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return np.tanh(self._z(fractions)[0])

    def _rules(self) -> tuple[Rule, ...]:
        z, slope = self._nodal_z()
        x, w = np.tanh(z), slope / self.size / np.cosh(z) ** 2
        return (Rule(x, self._symmetry.midpoint_weights(x, w, self.dim)),)

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        is_even = self._first_zeta == 0
        x = jnp.abs(unit_coords[0]) if is_even else unit_coords[0]
        outside = jnp.abs(x) >= 1
        z = jnp.arctanh(jnp.where(outside, 0.0, x))
        zeta = jnp.arcsinh(z * math.sinh(STRETCH) / self._z_max) / STRETCH
        position = (zeta - self._first_zeta) / (1 - self._first_zeta) * self.size - 0.5
        return jnp.where(outside, 0, local_interpolate(u, position, even=is_even))

    def finite_volumes(self) -> FiniteVolumes:
        return stencils.finite_volumes(self.tensor)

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
        # From z, since x cannot tell the outer nodes apart.
        z = xp.asarray(self._nodal_z()[0])
        return xp.abs(xp.sinh(z[i] - z[j])) / (xp.cosh(z[i]) * xp.cosh(z[j]))

    def boundary_distances(self) -> tuple[np.ndarray, np.ndarray]:
        z, Z = np.abs(self._nodal_z()[0])[:, None], self._z_max
        r, room = np.tanh(z), np.sinh(Z - z) * np.sinh(Z + z) / (np.cosh(z) * np.cosh(Z)) ** 2
        cosines, weights = _directions(self.dim)
        inwards = r * cosines + np.sqrt(room + (r * cosines) ** 2)
        return np.c_[room / inwards, inwards], np.r_[weights, weights]

    def distances_to_ends(self) -> np.ndarray:
        z, Z = self._nodal_z()[0], self._z_max
        signs = np.array(self._signs)[:, None]
        return np.sinh(Z - signs * z[None]) / (np.cosh(z[None]) * np.cosh(Z))

    def surroundings(self, first: bool = False) -> AlongRays:
        known = on_host(stop_gradient(self.L))
        offset = 0.0 if is_traced(known) else abs(self.origin[0]) / known
        rounding = 64 * np.finfo(float_dtype()).eps * (1 + offset)
        return AlongRays(self.size, self.distances_to_ends().min(), self._signs, rounding, first)

    @property
    def _signs(self) -> tuple[float, ...]:
        return tuple(self._symmetry.at_distances(np.ones(1)))

    def boundary_layer(self) -> tuple[Rule, np.ndarray]:
        # The Möbius map that takes the end of the domain to 0 and the point -L to infinity.
        count = min(_LAYER_NODES, 2 * self.size // (1 - self._first_zeta))
        z, slope = self._z(1 - (np.arange(count) + 0.5) / self.size)
        distances = np.expm1(2 * (self._z_max - z))
        places = np.arange(self.size)[::-1]
        if self._symmetry.has_mirror_images:
            places = np.minimum(places, places[::-1])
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


class IntervalGrid(AbstractBoundedGrid):
    """Functions on the line that are zero outside (a, b).

    The operators on it are those of the whole line, often called restricted: their integral runs
    over the exterior too, through which mass leaves. They are not the spectral ones, the powers of
    the Dirichlet Laplacian. `L` is (b - a)/2.

    Values have the shape `(N,)`, with N from 10 to 6000.

    Example:

    >>> grid = fp.IntervalGrid(200, a=-1.0, b=1.0)
    >>> torsion = fp.FractionalLaplacian(grid, 0.5).resolvent(np.ones(200), 0)
    >>> print(f"{grid.interpolate(torsion, 0.6):.4f}")  # √(1 - x²)
    0.8000
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    origin: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    _first_zeta: ClassVar[int] = -1
    _symmetry: ClassVar[Symmetry] = Cartesian()

    def __init__(self, N: int, a: RealsLike = -1.0, b: RealsLike = 1.0):
        self.shape, self.dim = (integer("N", N, MIN_NODES, MAX_NODES),), 1
        a, b = checked_ends(a, b)
        if a.ndim or b.ndim or not a < b:
            raise ValueError(
                f"`a` and `b` must be single numbers with a < b; received {a} and {b}."
            )
        self.L, self.origin = self._checked_scale((b - a) / 2), (float(a + b) / 2,)

    def _nodal_z(self) -> tuple[np.ndarray, np.ndarray]:
        z, slope = super()._nodal_z()
        return (z - z[::-1]) / 2, (slope + slope[::-1]) / 2  # symmetric to the last digit

    @property
    def a(self) -> Scalar:
        """The left end."""
        return self.origin[0] - self.L

    @property
    def b(self) -> Scalar:
        """The right end."""
        return self.origin[0] + self.L

    def _arguments(self) -> dict[str, Any]:
        return {"a": self.origin[0] - self.scales(), "b": self.origin[0] + self.scales()}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"center": np.array(self.origin)}

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        N, L, centre = (np.ravel(attributes[name])[0] for name in ("shape", "initial_L", "center"))
        return cls(N).with_scale(L).replace(origin=(float(centre),))


class BallGrid(AbstractBoundedGrid):
    """Radial functions on R^dim that are zero outside a ball, whose radius is `L`.

    As on an `IntervalGrid`, the operators are the restricted ones, and not the spectral ones.

    Values have the shape `(N,)`, with N from 10 to 6000 and at most 16 dimensions.

    Example:

    >>> grid = fp.BallGrid(200, radius=1.0, dim=2)
    >>> print(f"{grid.integrate(np.ones(200)):.4f}")
    3.1416
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    _first_zeta: ClassVar[int] = 0

    def __init__(self, N: int, radius: RealLike = 1.0, dim: int = 2):
        self.shape = (integer("N", N, MIN_NODES, MAX_NODES),)
        self.dim, self.L = integer("dim", dim, 1, MAX_DIM), scalar("radius", radius, 0.0)

    @property
    def radius(self) -> Scalar:
        """`L`."""
        return self.L

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.scales(), "dim": self.dim}

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        N, L = (np.ravel(attributes[name])[0] for name in ("shape", "initial_L"))
        return cls(N, L, attributes["dim"])
