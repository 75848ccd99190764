"""The grid of a box."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, is_traced, namespace, on_device, stop_gradient
from ..._core.memory import require_memory
from ..._core.types import Nodal, Numbers, RealsLike, Scales
from ..axes.extension import Extension
from ..axes.symmetry import Cartesian, Symmetry
from ..axes.tensor import Rule
from ..base.arguments import axis_of, checked_ends, checked_scales, checked_shape, per_axis
from ..base.capabilities import HasDiscreteModes, HasParities
from ..base.discretised import AbstractDiagonal, AbstractDiscretised
from ..base.eigenbasis import Eigenbasis, cached_basis
from ..base.interpolation import series_interpolate
from ..base.preconditioner import AbstractPreconditioner
from ..base.product import AbstractProductGrid
from ..base.properties import Properties
from ..base.scheme import AbstractLinearScheme, AbstractScheme, Given
from ..base.stiffness import Evolution, of_integral
from ..levels.scheme import LevelScheme
from ..spectral.multiplier import Spectral
from ..spectral.preconditioner import SpectralPreconditioner
from . import spectrum
from .derivatives import BoxDerivatives
from .eigenbasis import FastEigenbasis, matrices_by_parity
from .multiplier import BoxMultiplier
from .outside import Enclosure
from .pairs import CorrectedOnRing, MonotoneOnRing
from .transport import BoxTransport, checked_velocity
from .walls import Periodic, Walls, walls_named

MIN_NODES, MAX_NODES, MAX_SIZE = 4, 2**24, 2**28
_ARRAYS = 4  # of nodal values, that any use of a grid holds beside its coordinates


class BoxGrid(AbstractProductGrid, HasDiscreteModes, HasParities):
    """The box from `a` to `b`, with N equal cells along each axis and a node in the middle of each.

    `walls` is `"periodic"`, `"dirichlet"` or `"neumann"`. `FractionalLaplacian` is then the power
    of -Δ with those boundary conditions: the periodic operator, or a spectral one. Each of `N`,
    `a`, `b` and `walls` is one value for every axis or one for each, and `dim` is needed only when
    all are single. `L` is half the length of each side, and only it can be differentiated.

    The transforms are the FFT, the DST and the DCT. So accuracy is spectral for functions that are
    smooth when they are continued periodically, oddly or evenly. `interpolate` continues u along a
    periodic axis, and gives zero beyond any other wall.

    Example:

    >>> channel = fp.BoxGrid((32, 16), a=0.0, b=(2.0, 1.0), walls=("periodic", "neumann"))
    >>> mode = channel.sample(lambda x, y: jnp.sin(3 * jnp.pi * x) * jnp.cos(4 * jnp.pi * y))
    >>> bool(jnp.allclose(fp.FractionalLaplacian(channel, 0.5)(mode), 5 * jnp.pi * mode))
    True
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    origin: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    #: The name of the walls of each axis.
    walls: tuple[str, ...] = eqx.field(static=True)

    adjustable: ClassVar[tuple[str, ...]] = ()
    linear_scheme: ClassVar[AbstractLinearScheme] = Spectral()
    has_preconditioner: ClassVar[bool] = True
    diagonalises_odd_parts: ClassVar[bool] = True
    _symmetry: ClassVar[Symmetry] = Cartesian()

    def __init__(
        self,
        N: int | Sequence[int],
        a: RealsLike = 0.0,
        b: RealsLike = 1.0,
        dim: int | None = None,
        *,
        walls: str | Sequence[str],
    ):
        low, high = checked_ends(a, b)
        names = list(walls) if isinstance(walls, tuple | list | np.ndarray) else [walls]
        self.shape = checked_shape(N, dim, (low.size, high.size, len(names)), MIN_NODES, MAX_NODES)
        self.dim = len(self.shape)
        if len(names) not in (1, self.dim):
            raise ValueError(
                f"`walls` must be one name, or one for each of the {self.dim} axes; received "
                f"{walls!r}. The two ends of an axis are alike."
            )
        self.walls = tuple(walls_named(name).name for name in names) * (self.dim // len(names))
        if self.size > MAX_SIZE:
            raise ValueError(
                f"`N` = {self.shape} makes {self.size:.3g} nodes; the limit is {MAX_SIZE:.3g}."
            )
        job = f"A box of {self.size:.3g} nodes"
        require_memory(8 * (self.dim + _ARRAYS) * self.size, job, "Lower N or `dim`.")
        low, high = per_axis("a", low, self.dim), per_axis("b", high, self.dim)
        if not (low < high).all():
            raise ValueError(f"`a` must be below `b` on every axis; received {low} and {high}.")
        self.L, self.origin = (
            self._checked_scale((high - low) / 2),
            tuple(((low + high) / 2).tolist()),
        )

    @property
    def a(self) -> Scales:
        """The lower corner, in the shape of `L`."""
        return self.center - self.L

    @property
    def b(self) -> Scales:
        """The upper corner."""
        return self.center + self.L

    @property
    def _walls(self) -> tuple[Walls, ...]:
        return tuple(map(walls_named, self.walls))

    def _checked_scale(self, L: RealsLike) -> Array:
        return checked_scales(L, self.dim)

    def _arguments(self) -> dict[str, Any]:
        centre = np.array(self.origin)
        return {"a": centre - self.scales(), "b": centre + self.scales(), "walls": self.walls}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"center": np.array(self.origin), "walls": " ".join(self.walls)}

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        names = "shape", "initial_L", "center"
        shape, L, centre = (np.atleast_1d(attributes[name]).tolist() for name in names)
        grid = cls(shape, walls=attributes["walls"].split())
        return grid.with_scale(L).replace(origin=tuple(centre))

    # Its nodes.

    def _rules(self) -> tuple[Rule, ...]:
        return tuple(Rule(np.arange(1 - N, N, 2) / N, np.full(N, 2 / N)) for N in self.shape)

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return 2 * fractions - 1

    def _extension(self, axis: int) -> Extension:
        return self._walls[axis].extension

    @property
    def outside(self) -> Enclosure:
        return Enclosure(self.tensor, self._walls)

    @property
    def sliding_axes(self) -> tuple[int, ...]:
        return tuple(self.eigenbasis().periodic_axes)

    def line(self, axis: int) -> Self:
        return axis_of(self, axis).replace(walls=(self.walls[axis],))

    def max_refinement(self) -> float:
        return min(MAX_NODES / max(self.shape), (MAX_SIZE / self.size) ** (1 / self.dim))

    def densities(self, axis: int, count: int) -> np.ndarray:
        return np.full(count, self.shape[axis] / 2)

    def upper_bound(self, size: Numbers) -> Numbers:
        return size.max()

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        angles = [jnp.pi / 2 * (1 + jnp.asarray(x)) for x in unit_coords]
        values = series_interpolate(u, angles, self._walls)
        for x, walls in zip(unit_coords, self._walls, strict=True):
            if not isinstance(walls, Periodic):
                is_beyond = abs(x) > 1 + np.finfo(float_dtype()).eps ** 0.6
                values = jnp.where(jnp.broadcast_to(is_beyond, values.shape), 0, values)
        return values

    def derivatives(self) -> BoxDerivatives:
        return BoxDerivatives(self._walls, on_device(self.scales()))

    # Its operators.

    def eigenbasis(self) -> FastEigenbasis:
        return FastEigenbasis(self._walls, self.shape)

    def eigenbasis_by_parity(self) -> Eigenbasis:
        pairs = zip(self.shape, self._walls, strict=True)
        return Eigenbasis(tuple(cached_basis(matrices_by_parity, N, walls) for N, walls in pairs))

    def signed_axes(self) -> tuple[bool, ...]:
        return tuple(isinstance(walls, Periodic) for walls in self._walls)

    def multiplier(self, parts: Numbers) -> AbstractDiscretised:
        return BoxMultiplier.of(self.centred(), self.eigenbasis(), parts)

    def lowest_modes(self, linear: AbstractDiagonal, count: int) -> tuple[Array, Array]:
        return spectrum.lowest_modes(self.centred(), linear.symbol, count)

    def null_modes(self, shifted: Array) -> Array:
        return spectrum.null_modes(shifted, self.dim)

    def schemes(self) -> tuple[AbstractScheme, ...]:
        if not self.outside.is_closed:
            raise TypeError(
                "With Dirichlet walls the spectral p-Laplacian has no one definition in the "
                "literature, so a `BoxGrid` has `FractionalPLaplacian` only with periodic or "
                "Neumann walls. For u = 0 outside use an `IntervalGrid` or a `DomainGrid`, and "
                "for p = 2 `FractionalLaplacian`."
            )
        return (CorrectedOnRing(), MonotoneOnRing()) if self.dim == 1 else (LevelScheme(),)

    def facts_of_integral(self, regional: bool) -> Properties:
        is_closed = self.outside.is_closed
        return Properties(
            diffuses=True, conserves_mass=is_closed, loses_mass=not is_closed, is_uniform=True
        )

    def stiffness(self, evolution: Evolution) -> Numbers:
        return of_integral(self, evolution, extent=namespace(evolution.u).ptp(evolution.u))

    def natural_lengths(self) -> Array:
        """The mean of the longest wave and the shortest, over 2π."""
        return jnp.exp(jnp.log(self.L).mean()) * 2 / np.pi / max(self.shape) ** 0.5

    def preconditioner(self, order: Numbers | None) -> AbstractPreconditioner:
        return SpectralPreconditioner.of(self.eigenbasis(), order)

    def transport(
        self, b: Array, exterior: Given, is_closed: bool, reused: bool
    ) -> AbstractDiscretised:
        return BoxTransport(
            self.centred(), self.derivatives(), checked_velocity(self, self._walls, b)
        )

    def check_flux(self, name: str, u: Nodal, velocity: Callable[[], Array]) -> None:
        if not is_traced(b := stop_gradient(velocity())):
            checked_velocity(self, self._walls, b)
