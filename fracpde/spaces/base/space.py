"""What the rest of the package asks of a space, to have operators on its grids.

A grid of the user's is an `AbstractSpace`. The defaults here are those of a space without a
boundary and without a tail. What only some spaces can do is in capabilities.py.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jax import Array

from ..._core.functions.pointwise import Sampled
from ..._core.types import Nodal, Numbers
from ...linalg import policy
from .discretised import AbstractDiscretised
from .grid import AbstractGrid
from .preconditioner import AbstractPreconditioner
from .properties import Properties
from .scheme import AbstractLinearScheme, AbstractScheme, DefaultScheme, Given
from .stiffness import Evolution


class AbstractSpace(AbstractGrid):
    """A grid that can discretise operators."""

    #: That of `FractionalLaplacian`.
    linear_scheme: ClassVar[AbstractLinearScheme]
    #: Whether it has a `preconditioner`. If not, its linear systems are always dense.
    has_preconditioner: ClassVar[bool] = False

    # The singular integrals.

    @abc.abstractmethod
    def schemes(self) -> tuple[AbstractScheme, ...]:
        """Those of `FractionalPLaplacian`. The first is the default, unless it is a last resort."""

    @abc.abstractmethod
    def facts_of_integral(self, regional: bool) -> Properties:
        """What holds of any singular integral here, whatever its scheme."""

    @abc.abstractmethod
    def stiffness(self, evolution: Evolution) -> Numbers:
        """About ∫ρ dt for (-Δ)_p^s: see stiffness.py."""

    @abc.abstractmethod
    def natural_lengths(self) -> Array:
        """A length, or one for each node, whose power 2s makes (-Δ)^s vary slowly with s."""

    def scheme_named(self, name: str) -> AbstractScheme:
        """One of its `schemes`, or a refusal that lists them."""
        by_name = {scheme.name: scheme for scheme in self.schemes()}
        if not (isinstance(name, str) and name in by_name):
            raise ValueError(
                f"`scheme` must be one of {tuple(by_name)} on a `{type(self).__name__}` of shape "
                f"{self.shape}; received {name!r}."
            )
        return by_name[name]

    def default_scheme(self, sigma: Numbers) -> DefaultScheme:
        """The name of the p-Laplacian's scheme for the order σ = sp."""
        return DefaultScheme(min(self.schemes(), key=lambda x: x.is_last_resort(self, sigma)).name)

    def check_growth(
        self, name: str, u: np.ndarray, power: float | None, f: Sampled | None = None
    ) -> None:
        """Refuse values, sampled from `f` if that is given, that grow like r^`power` or faster."""

    def check_far_end(self, subject: str, u: Numbers, solve: Callable[[Numbers], Numbers]) -> None:
        """Refuse a steady `u` that depends on how the grid ends.

        It has its fields along a first axis. `solve` gives the change of `u` for a change of its
        source.
        """

    # Drifts.

    @abc.abstractmethod
    def transport(
        self, b: Array, exterior: Given, is_closed: bool, reused: bool
    ) -> AbstractDiscretised:
        """u ↦ div(b u), for a velocity at the nodes. If it `is_closed`, nothing crosses a wall."""

    def check_flux(self, name: str, u: Nodal, velocity: Callable[[], Array]) -> None:
        """Refuse data whose flux the `transport` cannot take."""

    # Linear systems, and the cost of steps.

    def preconditioner(self, order: Numbers | None) -> AbstractPreconditioner:
        """That for an operator with this `tail_order`."""
        raise NotImplementedError

    def boundary_rates(self, s: Numbers) -> Numbers | None:
        """How many times as fast as all others some nodes relax, for lying by a boundary."""
        return None


def checked_grid(grid: object) -> AbstractSpace:
    """`grid`, provided that it is one."""
    if not isinstance(grid, AbstractSpace):
        raise TypeError(
            f"`grid` must be a grid, such as a `Grid` or a `RadialGrid`; received {type(grid)}."
        )
    return grid


def is_small(
    grid: AbstractSpace,
    properties: Properties,
    fields: int = 1,
    limit: policy.DenseLimit = policy.FOR_A_SOLVE,
) -> bool:
    """Whether a dense matrix pays. Without a preconditioner there is nothing else."""
    is_iteration_slow = grid.axis_count == 1 or properties.needs_factorisation
    return not grid.has_preconditioner or limit.allows(fields * grid.size, is_iteration_slow)
