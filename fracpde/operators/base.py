"""What every operator offers: to its users, and to the rest of the package."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import frozen, is_traced, on_host
from .._doubts import warn
from .._memory import TooLargeError
from ..grids.base import AbstractGrid, map_grids
from ..grids.eigenbasis import Eigenbasis
from ..grids.roughness import DATA_LIMIT, LIMIT, spread_of
from ..grids.size import Smoothing
from ..grids.verdicts import can_check, check_values

#: A dense Jacobian of this many nodes takes 3.2 GB.
MAX_DENSE_NODES = 20_000


class AbstractAssembled(eqx.Module):
    """An operator with all that depends on its parameters precomputed, for repeated use."""

    grid: eqx.AbstractVar[AbstractGrid]

    @abc.abstractmethod
    def __call__(self, u: Any) -> Array:
        """The operator on nodal values."""

    @abc.abstractmethod
    def energy(self, u: Any) -> Array:
        """The Gagliardo energy, whose gradient is `grid.weights * op(u)`."""

    @abc.abstractmethod
    def jacobian(self, u: Any) -> Array:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`."""

    # The protocol: what integrators ask, through the term.

    def smoothed(self, smoothing: Smoothing) -> "AbstractAssembled":
        """A version with a bounded derivative, for stiff solvers."""
        return self

    def doubt(self, u: Any) -> str | None:
        """Why its value on a known `u` should not be trusted, even if the grid resolves that."""
        return None

    def split(self) -> tuple["AbstractDiagonal | None", "AbstractAssembled | None"]:
        """The part whose exponential is known, and the rest."""
        return None, self


class AbstractDiagonal(AbstractAssembled):
    """A linear operator that multiplies the coefficients in a `basis` by a `symbol`."""

    basis: eqx.AbstractVar[Eigenbasis]
    symbol: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def coefficients(self, u: Array) -> Array:
        """The coefficients of `u`, right wherever the symbol is not zero."""

    @abc.abstractmethod
    def multiply(self, multiplier: Array, u: Array) -> Array:
        """`u` with its coefficients multiplied by another symbol."""

    @abc.abstractmethod
    def modes(self) -> Any:
        """A pytree that can `synthesise` as the basis does, and is cheap to store for each step."""

    def split(self) -> tuple["AbstractDiagonal | None", "AbstractAssembled | None"]:
        return self, None


class AbstractOperator(eqx.Module):
    """An operator on a grid. Its leaves are its parameters, and it stores nothing derived."""

    grid: eqx.AbstractVar[AbstractGrid]

    @abc.abstractmethod
    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with the kernel precomputed, for repeated use."""

    def __call__(self, u: Any) -> Array:
        """The operator on nodal values. It warns if the grid does not resolve them or the result."""
        assembled, u = self.for_one_use(), self.grid.checked_values("u", u)
        image = assembled(u)
        if can_check(self.grid, image):
            self._check_resolution(assembled, u, image)
        return image

    def _check_resolution(self, assembled: AbstractAssembled, u: Array, image: Array) -> None:
        grid, limit = self.grid, DATA_LIMIT if self.may_be_rough() else LIMIT
        if not check_values(grid, "`u`", u, limit):
            return
        if doubt := assembled.doubt(u):
            warn(doubt)
        # Cusps, and the boundary of a domain, make op(u) rough on any grid.
        elif not (self.has_cusps() or self.may_be_rough() or grid.bounded) and spread_of(
            grid, on_host(u)
        ):
            check_values(grid, "op(u)", image)

    def energy(self, u: Any) -> Array:
        """The Gagliardo energy (C1/2p) ∬ |u(x)-u(y)|^p |x-y|^(-n-sp).

        Its gradient is `grid.weights * op(u)`.
        """
        return self.for_one_use().energy(u)

    def jacobian(self, u: Any) -> Array:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`."""
        check_dense_size(self.grid)
        return self.assemble().jacobian(u)

    # The protocol: what the rest of the package asks of an operator. It is not for users, and may
    # change.

    #: Whether it is linear, and so acts on complex values too.
    is_linear: ClassVar[bool] = False
    #: Whether all of it is diagonal, so that its exponential is known.
    is_diagonal: ClassVar[bool] = False
    #: Whether it carries u along, and so can bring back what has gone far out.
    carries: ClassVar[bool] = False

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """The attributes that define it in a file, given its grid."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> "AbstractOperator":
        """The operator that `describe` wrote down, in this release or an earlier one."""

    @abc.abstractmethod
    def tail_order(self) -> float:
        """The σ with which it spreads a bump into a tail r^(-n-σ). Regridding needs that."""

    def obstacle_to_regridding(self) -> str | None:
        """Why `regrid=True` cannot be used with it, if it cannot."""
        return None

    def closed_over(self) -> Any:
        """The arrays that its functions use beside its leaves, which may be traced."""
        return ()

    def for_one_use(self) -> AbstractAssembled:
        """`assemble`, without work that pays only when it is reused."""
        return self.assemble()

    def for_evolution(self) -> Self:
        """This operator, provided that u_t + op(u) = 0 is well posed with it."""
        return self

    def as_linear(self) -> "AbstractOperator":
        """A linear operator that is known to equal this one, or else this one."""
        return self

    def resuming(self, saved: "AbstractOperator") -> "AbstractOperator":
        """This operator, with the defaults that it had when a checkpoint of it was `saved`."""
        return self

    def has_cusps(self) -> Any:
        """Whether op(u) is singular at the extrema of a smooth u."""
        return False

    def may_be_rough(self) -> bool:
        """Whether its scheme is made for data with jumps."""
        return False

    def default_rtol(self) -> float:
        """The tolerance of time steps that suits its accuracy in space."""
        return 1e-6

    def max_refinement(self) -> float:
        """The largest factor for `grid.refined` within its limits on size."""
        return self.grid.max_refinement()

    def on_grid(self, grid: AbstractGrid) -> Self:
        """The same operator on another grid of the same kind."""
        return map_grids(lambda _: grid, self)


def checked_grid(grid: Any) -> AbstractGrid:
    """`grid`, provided that it is one."""
    if not isinstance(grid, AbstractGrid):
        raise TypeError(
            f"`grid` must be a grid, such as a `Grid` or a `RadialGrid`; received {type(grid)}."
        )
    return grid


def same_grid(owners: str, grids: list[AbstractGrid]) -> None:
    """Refuse grids that are known to differ."""
    first, *rest = frozen(grids)
    for other in rest:
        alike = len({jax.tree.structure(other), jax.tree.structure(first)}) == 1
        if not alike or not (is_traced(first, other) or np.array_equal(first.L, other.L)):
            raise ValueError(
                f"{owners} must share one grid; received {_summary(first)} and {_summary(other)}. "
                "Build all operators on the same grid."
            )


def _summary(grid: AbstractGrid) -> str:
    scale = "" if is_traced(grid) else f", L = {np.asarray(grid.L).tolist()}"
    return f"a `{type(grid).__name__}` of shape {grid.shape}{scale} about {grid.origin}"


def check_dense_size(grid: AbstractGrid) -> None:
    """Refuse a dense Jacobian that is too large."""
    if grid.size > MAX_DENSE_NODES:
        raise TooLargeError(
            f"A dense Jacobian of {grid.size} nodes takes {8e-9 * grid.size**2:.3g} GB; the limit "
            f"is {MAX_DENSE_NODES} nodes. Use `jax.jvp`, or the matrix-free solver `RKC()`."
        )


def pairing(grid: AbstractGrid, u: Array, image: Array) -> Array:
    """∫ ū op(u), which is p times the energy, since that is homogeneous of degree p."""
    # op(u) has no mass, so removing the value at infinity changes only the rounding error.
    return jnp.real(grid.integrate(jnp.conj(u - grid.at_infinity(u)) * image))
