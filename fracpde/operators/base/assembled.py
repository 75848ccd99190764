"""What an operator offers once all that depends on its parameters is precomputed."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._runtime.memory import TooLargeError
from ..._runtime.public import PublicModule
from ...grids.base import AbstractGrid
from ...grids.eigenbasis import Eigenbasis
from ...grids.size import Smoothing

#: A dense Jacobian of this many nodes takes 3.2 GB.
MAX_DENSE_NODES = 20_000


class AbstractAssembled(PublicModule):
    """An operator with all that depends on its parameters precomputed, for repeated use."""

    grid: eqx.AbstractVar[AbstractGrid]
    _public: ClassVar[tuple[str, ...]] = ("grid", "energy", "jacobian", "storage", "kernel")

    @abc.abstractmethod
    def __call__(self, u: Any) -> Array:
        """The operator on nodal values."""

    def energy(self, u: Any) -> Array:
        """The Gagliardo energy, whose gradient is `grid.weights * op(u)`."""
        raise TypeError(
            "This operator is not the gradient of an energy: a drift, a `NonlinearDiffusion`, an "
            "odd symbol, an imaginary factor and a medium that varies have none. "
            "Take `energy` of its other terms."
        )

    @abc.abstractmethod
    def jacobian(self, u: Any) -> Array:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`."""

    # The protocol: what sums and integrators ask of it. It is no public interface.

    def for_steps(self, dense: bool) -> "AbstractAssembled":
        """A version for the many steps of an evolution, which want Jacobians if `dense`."""
        return self

    def times(self, factor: Array) -> "AbstractAssembled | None":
        """This operator with a factor worked into it, if that can be done."""
        return None

    def plus(self, other: "AbstractAssembled") -> "AbstractAssembled | None":
        """The sum as one operator that costs no more than either, if there is one."""
        return None

    def smoothed(self, smoothing: Smoothing) -> "AbstractAssembled":
        """A version with a bounded derivative, for stiff solvers."""
        return self

    def roughness(self) -> Any:
        """The share of u below which its scheme is too rough for Newton's method to follow."""
        return 0.0

    def warning(self, u: Any, decay: float = 0.0) -> str | None:
        """Why its value on a known `u` should not be trusted, even if the grid resolves that.

        If it alone has made `u`, it answers for `u` too. `decay` is then -d log|u| / d log t.
        """
        return None

    def split(self) -> tuple["AbstractDiagonal | None", "AbstractAssembled | None"]:
        """The part whose exponential is known, and the rest."""
        return None, self


class AbstractDiagonal(AbstractAssembled):
    """A linear operator that multiplies the coefficients in a `basis` by a `symbol`.

    With data outside the domain, those are the coefficients of u less its `rest` state.
    """

    basis: eqx.AbstractVar[Eigenbasis]
    symbol: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def coefficients(self, u: Array) -> Array:
        """The coefficients of `u`."""

    @abc.abstractmethod
    def multiply(self, multiplier: Array, u: Array) -> Array:
        """`u` with its coefficients multiplied by another symbol."""

    @abc.abstractmethod
    def modes(self) -> Any:
        """A pytree that can `synthesise` as the basis does, and is cheap to store for each step."""

    def rest(self) -> Any:
        """The u at which it is zero."""
        return 0.0

    def split(self) -> tuple["AbstractDiagonal | None", "AbstractAssembled | None"]:
        return self, None


def check_dense_size(grid: AbstractGrid) -> None:
    """Refuse a dense Jacobian that is too large."""
    if grid.size > MAX_DENSE_NODES:
        raise TooLargeError(
            f"A dense Jacobian of {grid.size} nodes takes {8e-9 * grid.size**2:.3g} GB; the limit "
            f"is {MAX_DENSE_NODES} nodes. Use `jax.jvp`, or the matrix-free solver `RKC()`."
        )


def refuse_energy_with_exterior(has_exterior: bool) -> None:
    """Refuse an energy that may be infinite, and that has no one natural constant."""
    if has_exterior:
        raise TypeError(
            "`energy` is that of a function that is zero outside. Leave `exterior` out, and for a "
            "constant one subtract it from u."
        )


def pairing(grid: AbstractGrid, u: Array, image: Array) -> Array:
    """∫ ū op(u), which is p times the energy, since that is homogeneous of degree p."""
    # op(u) has no mass, so removing the value at infinity changes only the rounding error.
    return jnp.real(grid.integrate(jnp.conj(u - grid.outside.far_value(u)) * image))
