"""What only some spaces can do. Each class is one capability, to be inherited."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.types import Nodal, Numbers, Scalar
from ..monitor.damping import Carried
from .discretised import AbstractDiagonal, AbstractDiscretised
from .eigenbasis import AbstractEigenbasis, Eigenbasis
from .jump_law import JumpLaw
from .scheme import Given
from .space import AbstractSpace


class HasEigenbasis(AbstractSpace):
    """-Δ is diagonalised, so that an operator may be given by its symbol."""

    #: Whether the odd parts of a symbol are diagonal too, as they are for complex exponentials.
    diagonalises_odd_parts: ClassVar[bool] = False

    @abc.abstractmethod
    def eigenbasis(self) -> AbstractEigenbasis:
        """The eigenbasis of -Δ at L = 1."""

    def signed_axes(self) -> tuple[bool, ...]:
        """For each axis, whether a symbol can tell its two directions apart."""
        return (False,) * self.axis_count

    @abc.abstractmethod
    def multiplier(self, parts: Numbers) -> AbstractDiscretised:
        """The operator with a symbol's even part and any odd ones, as symbols.py lays them out."""


class HasDiscreteModes(HasEigenbasis):
    """It is bounded, and its modes are those of -Δ itself. So a symbol lists a whole spectrum."""

    @abc.abstractmethod
    def lowest_modes(self, linear: AbstractDiagonal, count: int) -> tuple[Array, Array]:
        """So many of the least values of a real, even symbol, and their normalised functions."""

    @abc.abstractmethod
    def null_modes(self, shifted: Array) -> Array:
        """Where a symbol is zero but for rounding."""


class HasParities(HasEigenbasis):
    """A tensor grid whose modes are even or odd about its centre, as a sum over levels needs."""

    @abc.abstractmethod
    def eigenbasis_by_parity(self) -> Eigenbasis:
        """Its eigenbasis as matrices. The first mode is constant."""

    @abc.abstractmethod
    def densities(self, axis: int, count: int) -> np.ndarray:
        """The nodes to a unit length at L = 1, at `count` points a cell apart about the centre."""


class CanBeEnlarged(AbstractSpace):
    """It can follow a solution as that spreads."""

    #: The factor by which u may widen before `enlarged` is due, and the least width to count from.
    growth_limits: ClassVar[tuple[float, float]] = (2.0, 0.1)
    #: The nodes that each axis must have for that.
    fewest_nodes: ClassVar[int]

    @abc.abstractmethod
    def enlarged(self, u: np.ndarray, order: float) -> tuple[Self, np.ndarray]:
        """A grid of larger scale and `u` on it, for a tail that falls like r^(-n-order)."""


class HasFarField(AbstractSpace):
    """A resolvent may reach far past its last node, and it knows what becomes of that there.

    A `symbol` is that of a sum of powers of -Δ, as a function of complex eigenvalues.
    """

    @abc.abstractmethod
    def checked_shift(self, shift: Numbers, f: Nodal, order: Numbers) -> Numbers:
        """`shift`, unless it is 0 and `f` has no potential for an operator of this order."""

    @abc.abstractmethod
    def far_resolvent(
        self, linear: AbstractDiagonal, symbol: Callable[[Numbers], Array], shift: Numbers
    ) -> Callable[[Nodal], Nodal] | None:
        """f ↦ (shift + linear)⁻¹ f with its far field, or `None` if that is known to be nil."""

    @abc.abstractmethod
    def unless_confined(self, u: Nodal, f: Nodal, on_constants: Numbers) -> Nodal:
        """The resolvent `u` of `f`, which was found without a far field, unless it needs one.

        `on_constants` is the shift plus the symbol at 0.
        """

    @abc.abstractmethod
    def check_reach(self, u: np.ndarray, order: Numbers) -> None:
        """Warn of a potential that was held at 0 on the last node, and should not be."""


class Flow(NamedTuple):
    """The drifts of an operator, at one time."""

    velocity: Numbers  # as (component, node)
    is_closed: bool  # whether none of them crosses the boundary
    #: If regional integrals alone diffuse beside them, the highest order sp of those.
    regional_order: Numbers | None


class HasExterior(AbstractSpace):
    """It covers a domain, outside which u is given, and whose walls a drift may cross."""

    @abc.abstractmethod
    def checked_exterior(self, exterior: object) -> Given:
        """The argument `exterior`, as a field of an operator."""

    @abc.abstractmethod
    def read_exterior(self, exterior: Given, s: Numbers, p: Numbers) -> PyTree:
        """The `data` of an `Integral`. It refuses an exterior that cannot be integrated."""

    @abc.abstractmethod
    def check_exterior(self, exterior: Given, s: Numbers, p: Numbers) -> None:
        """The same refusal, and a warning for an exterior that its cells do not resolve."""

    @abc.abstractmethod
    def values_outside(self, exterior: Given) -> Numbers:
        """Those at some points near the domain, without derivatives; or the constant."""

    @abc.abstractmethod
    def probe_of_exterior(self, exterior: Given) -> PyTree:
        """A value that is traced if any number that the exterior uses is."""

    @abc.abstractmethod
    def describe_exterior(self, exterior: Given) -> dict[str, Any]:
        """The attributes that stand for an exterior in a file."""

    @abc.abstractmethod
    def restore_exterior(self, saved: dict[str, Any]) -> Given:
        """The inverse of `describe_exterior`."""

    @abc.abstractmethod
    def check_walls(self, flow: Flow) -> None:
        """Refuse a flow that would gather mass on a closed wall."""

    @abc.abstractmethod
    def carried(self, flows: list[Flow], diffusivity: Numbers) -> Carried:
        """What the check of resolution must know of the flows at some times, and of any -D Δ."""


class HasSkewedQuadrature(HasExterior):
    """One axis with walls, on which the jumps to either side are summed apart."""

    @property
    @abc.abstractmethod
    def a(self) -> Scalar:
        """The left end."""

    @property
    @abc.abstractmethod
    def b(self) -> Scalar:
        """The right end."""

    @abc.abstractmethod
    def jumps(self, law: JumpLaw, data: PyTree) -> AbstractDiscretised:
        """The discretised `Jumps`. `data` is from `read_exterior`, or `None` for zero.

        If that is of a function, it must have been tempered over its distance from the wall.
        """


def eigenbasis_of(grid: object, user: str = "This operator") -> AbstractEigenbasis:
    """The eigenbasis of a grid, or a refusal that names its `user`."""
    if not isinstance(grid, HasEigenbasis):
        raise TypeError(
            f"{user} needs the eigenbasis of a `Grid`, a `RadialGrid` or a `BoxGrid`, and "
            f"a `{type(grid).__name__}` has none. Add up fractional Laplacians instead, or for "
            "skewed and tempered laws on an interval use `Jumps`."
        )
    return grid.eigenbasis()


def domain_of(grid: AbstractSpace, argument: str = "exterior") -> HasExterior:
    """`grid`, provided that it has a boundary at which this `argument` could act."""
    if not isinstance(grid, HasExterior):
        lack = "nothing is `regional` on it" if argument == "regional" else "there is no `exterior`"
        reason = "covers the whole space" if grid.outside.reaches_infinity else "has its `walls`"
        raise TypeError(
            f"A `{type(grid).__name__}` {reason}, so {lack}. Use a `DomainGrid`, an "
            "`IntervalGrid` or a `BallGrid`."
        )
    return grid
