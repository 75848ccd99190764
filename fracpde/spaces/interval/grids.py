"""Grids on an interval, on a half-line and in a ball, for functions that are given outside."""

from typing import Any, ClassVar, Self, cast

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, is_traced, on_device
from ..._core.checks import integer, scalar
from ..._core.types import RealLike, RealsLike, Scalar, Scales
from ..axes.symmetry import Cartesian, Symmetry
from ..base.arguments import checked_ends
from ..base.capabilities import HasSkewedQuadrature
from ..base.discretised import AbstractDiscretised
from ..base.jump_law import JumpLaw
from . import jumps
from .graded import MAX_NODES, MIN_NODES, AbstractGradedGrid
from .half_line import AbstractHalfLine
from .jumps import HasLadder, Ladder

MAX_DIM = 16
#: So many ghosts reach to within about 1/N^5.6 of a wall, or closer.
_FEWEST_GHOSTS, _NODES_PER_GHOST = 3, 8


class IntervalGrid(AbstractGradedGrid, HasLadder, HasSkewedQuadrature):
    """Functions on the line that are zero outside (a, b).

    The operators on it are those of the whole line, often called restricted: their integral runs
    over the exterior too, through which mass leaves. They are not the spectral ones, the powers of
    the Dirichlet Laplacian. `L` is (b - a)/2.

    With `a = -inf` or `b = inf` it is a half-line. Then `L` is an argument, 1 by default: half of
    the nodes lie within that distance of the wall. `converge` and `tune_scale` can choose it.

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

    def __new__(cls, N: int = 0, a: RealsLike = -1.0, b: RealsLike = 1.0, L: object = None) -> Self:
        is_half_line = cls is IntervalGrid and (_is(a, -np.inf) or _is(b, np.inf))
        return super().__new__(cast(type[Self], HalfLineGrid) if is_half_line else cls)

    def __init__(self, N: int, a: RealsLike = -1.0, b: RealsLike = 1.0, L: RealLike | None = None):
        self.shape, self.dim = (integer("N", N, MIN_NODES, MAX_NODES),), 1
        if L is not None:
            raise TypeError(
                "`L` is an argument only for a half-line, with `a = -inf` or `b = inf`. A finite "
                "interval has L = (b - a)/2, so leave it out."
            )
        if _is(a, np.inf) or _is(b, -np.inf):
            raise ValueError(f"`a` must be less than `b`; received {a} and {b}.")
        a, b = checked_ends(a, b)
        if a.ndim or b.ndim or not a < b:
            raise ValueError(
                f"`a` and `b` must be single numbers with a < b; received {a} and {b}."
            )
        self.L, self.origin = self._checked_scale((b - a) / 2), (float(a + b) / 2,)

    def _nodal_z(self) -> tuple[np.ndarray, np.ndarray]:
        z, slope = super()._nodal_z()
        return (z - z[::-1]) / 2, (slope + slope[::-1]) / 2  # symmetric to the last digit

    def ladder(self) -> Ladder:
        N = self.size
        ghosts = max(_FEWEST_GHOSTS, N // _NODES_PER_GHOST)
        z, slope = self._z((np.arange(-ghosts, N + ghosts) + 0.5) / N)
        end = float(self._z(np.array(1 + ghosts / N))[0])
        weights, are_walls = slope / N / self._crowding(z) ** 2, np.isin([-1, 1], self._signs)
        return Ladder(z, weights, ghosts, self._z_max, end, are_walls, self._crowding, self._apart)

    def jumps(self, law: JumpLaw, data: PyTree) -> AbstractDiscretised:
        return jumps.jump_matrix(self.centred(), law, data)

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


class HalfLineGrid(AbstractHalfLine, IntervalGrid):  # type: ignore[override]
    """What `IntervalGrid` makes if one end is infinite. Its `origin` is the wall."""

    origin: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    side: int = eqx.field(static=True)

    def __init__(self, N: int, a: RealsLike = -1.0, b: RealsLike = 1.0, L: RealLike | None = None):
        self.shape, self.dim = (integer("N", N, MIN_NODES, MAX_NODES),), 1
        if _is(a, -np.inf) and _is(b, np.inf):
            raise ValueError(
                "At most one of `a` and `b` may be infinite. For the line, use `Grid`."
            )
        self.side = 1 if _is(b, np.inf) else -1
        wall = checked_ends(a, 0.0)[0] if self.side > 0 else checked_ends(0.0, b)[1]
        if wall.ndim:
            raise ValueError(f"`a` and `b` must be single numbers; received {a} and {b}.")
        self.L, self.origin = self._checked_scale(1.0 if L is None else L), (float(wall),)

    def __repr__(self) -> str:
        return super().__repr__().replace("HalfLineGrid", "IntervalGrid")

    @property
    def a(self) -> Scalar:
        """The left end."""
        return on_device(np.array(self.outside.domain(0)[0], float_dtype()))

    @property
    def b(self) -> Scalar:
        """The right end."""
        return on_device(np.array(self.outside.domain(0)[1], float_dtype()))

    def _arguments(self) -> dict[str, Any]:
        return dict(zip("ab", self.outside.domain(0), strict=True)) | {"L": self.scales()}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"side": self.side}

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        N, L, wall = (np.ravel(attributes[name])[0] for name in ("shape", "initial_L", "center"))
        a, b = sorted([wall, attributes["side"] * np.inf])
        return cls(N, a, b, L)


def _is(end: RealsLike, value: float) -> bool:
    """Whether an argument is this one known number."""
    return not is_traced(end) and np.ndim(end) == 0 and bool(end == value)


class BallGrid(AbstractGradedGrid):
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
