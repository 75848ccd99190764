"""What a scheme is: one way of computing a singular integral, on the grids that it suits."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._runtime.arrays import Numbers
from ..grids.base import AbstractGrid
from ..operators.base import AbstractOperator
from ..operators.base.properties import Properties
from .exterior.data import Data


class Integral(NamedTuple):
    """The parameters of (-Δ)_p^s. `weight` and `data` are filled in only for `assemble`."""

    grid: AbstractGrid
    s: Numbers
    p: Numbers
    levels: int | None = None
    #: From s and p, a factor on the normalised operator.
    weight: Callable[[Numbers, Numbers], Numbers] | None = None
    #: What u is outside a bounded domain, unless that is zero.
    data: Data | Numbers | None = None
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
    """A scheme has no state. Only `suits` and `assemble` lack a default."""

    #: What users ask for, and what saved files hold. On one grid, no two schemes share it.
    name: ClassVar[str]
    #: The bound on s.
    highest_order: ClassVar[float] = 1.0

    @abc.abstractmethod
    def suits(self, grid: AbstractGrid) -> bool:
        """Whether it can be used on a grid."""

    @abc.abstractmethod
    def assemble(self, integral: Integral, resources: Resources) -> AbstractOperator:
        """The operator, precomputed. The grid of `integral` is centred."""

    def is_last_resort(self, grid: AbstractGrid, sigma: Numbers) -> bool:
        """Whether, for the order σ = sp, a later scheme in the table is the better default."""
        return False

    def default_levels(self, grid: AbstractGrid) -> int | None:
        """The number of its levels, if it has any."""
        return None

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
