"""What a scheme is: one way of computing a singular integral. Each space lists its own."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import namespace
from ..._core.checks import scalar
from ..._core.types import Numbers
from .discretised import AbstractDiscretised
from .grid import AbstractGrid
from .properties import Properties

#: An operator's `exterior`: nothing, a number, or a function of the coordinates.
Given = Array | Callable[..., Any] | None


#: From s and p, a factor on the normalised operator.
Weight = Callable[[Numbers, Numbers], Numbers]


def _normalised(s: Numbers, p: Numbers) -> Numbers:
    return namespace(s).ones_like(s)


class Integral(NamedTuple):
    """The parameters of (-Δ)_p^s. `weight` and `data` are filled in only for `assemble`."""

    grid: AbstractGrid
    s: Numbers
    p: Numbers
    levels: int | None = None
    weight: Weight = _normalised
    #: What u is outside a bounded domain, as its space has read that, unless it is zero.
    data: PyTree = None
    #: Whether the integral runs over a bounded domain alone.
    regional: bool = False


class Resources(NamedTuple):
    """What an assembled operator may use, and whether it is `reused` or applied only once."""

    reused: bool = True
    mesh: Mesh | None = None
    budget: int = 0  # bytes on each device

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


class AbstractScheme(abc.ABC):
    """A scheme has no state. Only `assemble` lacks a default."""

    #: What users ask for, and what saved files hold. On one grid, no two schemes share it.
    name: ClassVar[str]

    @abc.abstractmethod
    def assemble(self, integral: Integral, resources: Resources) -> AbstractDiscretised:
        """The discretised operator. The grid of `integral` is centred."""

    def is_last_resort(self, grid: AbstractGrid, sigma: Numbers) -> bool:
        """Whether, for the order σ = sp, a later scheme of its space is the better default."""
        return False

    def default_levels(self, grid: AbstractGrid) -> int | None:
        """The number of its levels, if it has any."""
        return None

    def checked_levels(self, levels: int) -> int:
        """The argument `levels`, provided that the scheme has any."""
        raise ValueError(
            f'`levels` belongs to scheme="levels", and this is "{self.name}". Leave it out.'
        )

    def levels_for(self, integral: Integral, u: np.ndarray) -> int | None:
        """The levels of `integral`, or more if a known `u` needs them and they can be afforded."""
        return integral.levels

    def checked(self, integral: Integral) -> Integral:
        """`integral`, provided that it is within the scheme's limits on size and on s and p."""
        return integral

    def for_evolution(self, integral: Integral) -> Integral:
        """`integral`, provided that solutions do not blow up with this scheme."""
        return integral

    def doubt(self, grid: AbstractGrid, s: float, p: float) -> str | None:
        """A warning, if it converges too slowly here."""
        return None

    def advised(self, integral: Integral, known: Properties) -> Properties:
        """What is `known` of the integral, with the scheme's advice."""
        return known


class AbstractLinearScheme(AbstractScheme):
    """One for p = 2."""

    #: Whether s may be 1, where the integral has become the local Laplacian.
    takes_order_one: ClassVar[bool] = False

    def checked_order(self, s: ArrayLike) -> Array:
        """The argument `s`, provided that it is within the scheme's range."""
        return scalar("s", s, 0.0, 1.0, "On this grid it is a singular integral.")


class DefaultScheme(str):
    """The name of a scheme that the user left to the grid. A checkpoint may overrule it."""
