"""What only some grids can do. Each class is one capability, which a grid has by inheriting it."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..geometry.faces import FiniteVolumes
from ..geometry.lattice import Lattice
from ..geometry.surroundings import Surroundings
from ..geometry.tensor import Rule
from .derivatives import Derivatives
from .differences import Differences
from .eigenbasis import Eigenbasis


class HasEigenbasis(abc.ABC):
    """A grid on which -Δ is diagonalised. On any other, operators are taken by quadrature alone."""

    @abc.abstractmethod
    def eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of -Δ at L = 1."""


class HasDerivatives(abc.ABC):
    """A grid with a gradient and a divergence."""

    @abc.abstractmethod
    def derivatives(self) -> Derivatives | Differences:
        """What takes the first derivatives."""


class CanBeEnlarged(abc.ABC):
    """A grid that can follow a solution as it spreads."""

    #: The factor by which u may widen before `enlarged` is due, and the least width to count from.
    growth_limits: ClassVar[tuple[float, float]] = (2.0, 0.1)

    @abc.abstractmethod
    def enlarged(self, u: np.ndarray, order: float) -> tuple[Self, np.ndarray]:
        """A grid of larger scale and `u` on it, for a tail that falls like r^(-n-order)."""


class HasExterior(abc.ABC):
    """A grid on a bounded domain, outside which u is given."""

    @abc.abstractmethod
    def surroundings(self, first: bool = False) -> Surroundings:
        """The cells on which data outside is taken. The `first` are those of old files."""

    @abc.abstractmethod
    def finite_volumes(self) -> FiniteVolumes:
        """The faces through which a drift carries u."""


class HasLattice(HasExterior):
    """A grid whose nodes are equally spaced, so that a sum over them is a convolution."""

    if TYPE_CHECKING:
        lattice: Lattice


class HasBoundaryLayer(HasExterior):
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


def eigenbasis_of(grid: object, user: str = "This operator") -> Eigenbasis:
    """The eigenbasis of a grid, or a refusal that names its `user`."""
    if not isinstance(grid, HasEigenbasis):
        raise TypeError(
            f"{user} needs the eigenbasis of a `Grid` or a `RadialGrid`, and a "
            f"`{type(grid).__name__}` has none. Add up fractional Laplacians instead."
        )
    return grid.eigenbasis()


def derivatives_of(grid: object) -> Any:
    """The derivatives of a grid, or a refusal that says what to use instead."""
    if not isinstance(grid, HasDerivatives):
        raise TypeError(
            f"A `{type(grid).__name__}` has no gradient, divergence or drift. Use a `Grid` or a "
            "`RadialGrid`."
        )
    return grid.derivatives()
