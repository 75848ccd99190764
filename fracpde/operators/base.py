"""What every operator offers."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..grids.base import AbstractGrid

#: A dense Jacobian of this many nodes takes 3.2 GB.
MAX_DENSE_NODES = 20_000


class AbstractAssembled(eqx.Module):
    """An operator with all that depends on s, p and L precomputed, for repeated use."""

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


class AbstractOperator(eqx.Module):
    """An operator on a grid. Its leaves are its parameters, and it stores nothing derived."""

    grid: eqx.AbstractVar[AbstractGrid]
    s: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with the kernel precomputed, for repeated use."""

    def _for_one_use(self) -> AbstractAssembled:
        return self.assemble()

    def _for_evolution(self) -> Self:
        """This operator, provided that u_t + op(u) = 0 is well posed with it."""
        return self

    def __call__(self, u: Any) -> Array:
        """The operator on nodal values."""
        return self._for_one_use()(u)

    def energy(self, u: Any) -> Array:
        """The Gagliardo energy (C1/2p) ∬ |u(x)-u(y)|^p |x-y|^(-n-sp).

        Its gradient is `grid.weights * op(u)`.
        """
        return self._for_one_use().energy(u)

    def jacobian(self, u: Any) -> Array:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`."""
        check_dense_size(self.grid)
        return self.assemble().jacobian(u)


def checked_grid(grid: Any) -> AbstractGrid:
    """`grid`, provided that it is one."""
    if not isinstance(grid, AbstractGrid):
        raise TypeError(
            f"`grid` must be a `Grid`, `RadialGrid` or `LogRadialGrid`; received {type(grid)}."
        )
    return grid


def check_dense_size(grid: AbstractGrid) -> None:
    """Refuse a dense Jacobian that is too large."""
    if grid.size > MAX_DENSE_NODES:
        raise ValueError(
            f"A dense Jacobian of {grid.size} nodes takes {8e-9 * grid.size**2:.3g} GB; the limit "
            f"is {MAX_DENSE_NODES} nodes. Use `jax.jvp`, or the matrix-free solver `RKC()`."
        )


def pairing(grid: AbstractGrid, u: Array, image: Array) -> Array:
    """∫ ū op(u), which is p times the energy, since that is homogeneous of degree p."""
    # op(u) has no mass, so removing the value at infinity changes only the rounding error.
    return jnp.real(grid.integrate(jnp.conj(u - u.ravel()[-1]) * image))
