"""What every operator offers: to its users, and to the rest of the package."""

import abc
import importlib
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import Numbers, frozen, is_traced, namespace
from .._warnings import warn
from ..grids.base import AbstractGrid, map_grids
from ..monitor import limits
from ..monitor.checks import can_check, check_inspected, check_values
from ..monitor.measures import Inspection
from .assembled import AbstractAssembled, check_dense_size
from .linear_functions import propagate, resolvent


class AbstractOperator(eqx.Module):
    """An operator on a grid. Its leaves are its parameters, and it stores nothing derived."""

    grid: eqx.AbstractVar[AbstractGrid]

    @abc.abstractmethod
    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with the kernel precomputed, for repeated use.

        It has `energy` and `jacobian` too, and does not check the resolution. Pass it to a jitted
        function as an argument: if the function closes over it, the kernel is compiled in as a
        constant. With a `mesh`, the work is dealt to its devices.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> assembled = op.assemble()
        >>> assembled(u).shape
        (64,)
        """

    def __call__(self, u: Any) -> Array:
        """The operator on nodal values. It warns if the grid resolves them or the result badly.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> op(u).shape
        (64,)
        """
        assembled, u = self.for_one_use(), self.grid.checked_values("u", u)
        image = assembled(u)
        if can_check(self.grid, image):
            self._check_resolution(assembled, u, image)
        return image

    def _check_resolution(self, assembled: AbstractAssembled, u: Array, image: Array) -> None:
        grid, limit = self.grid, limits.DATA if self.allows_jumps() else limits.RESULT
        if not check_inspected(given := Inspection(grid, np.asarray(u)), "`u`", limit):
            return
        if doubt := assembled.warning(u):
            warn(doubt)
        # Cusps, and the boundary of a domain, make op(u) rough on any grid.
        elif not (self.has_cusps() or self.allows_jumps()) and given.spread:
            check_values(grid, "op(u)", image)

    def energy(self, u: Any) -> Array:
        """The Gagliardo energy (C1/2p) ∬ |u(x)-u(y)|^p |x-y|^(-n-sp).

        Its gradient is `grid.weights * op(u)`; with the scheme "levels", to that scheme's accuracy.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.energy(u):.4f}")  # π/8
        0.3927
        """
        return self.for_one_use().energy(u)

    def jacobian(self, u: Any) -> Array:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`.

        M is at most 20,000.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> op.jacobian(np.zeros(64)).shape
        (64, 64)
        """
        check_dense_size(self.grid)
        return self.assemble().jacobian(u)

    def propagate(self, u: Any, t: Any) -> Array:
        """exp(-t op) u, the solution at time t ≥ 0 of u_t + op(u) = 0, for a linear operator.

        `t` may be complex: `1j * t` gives the Schrödinger flow i u_t = op(u).

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.grid.interpolate(op.propagate(u, 1.0), 0.0):.4f}")
        0.5000
        """
        return propagate(self, u, t)

    def resolvent(self, f: Any, shift: Any) -> Array:
        """The u with shift·u + op(u) = f, for a linear operator.

        `shift` is at least 0, or complex off the real axis. With 0 it is the Riesz potential,
        which on the whole space exists only for 2s < n.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> v = op.resolvent(u, 1.0)
        >>> bool(abs(v + op(v) - u).max() < 1e-12)
        True
        """
        return resolvent(self, f, shift)

    # With this, a NumPy number on the left leaves the product to `__rmul__`.
    __array_ufunc__ = None

    def __mul__(self, c: Any) -> "AbstractOperator":
        return _algebra().scaled(c, self)

    def __rmul__(self, c: Any) -> "AbstractOperator":
        return self * c

    def __truediv__(self, c: Any) -> "AbstractOperator":
        return self * (1 / c)

    def __neg__(self) -> "AbstractOperator":
        return self * -1.0

    def __add__(self, other: Any) -> "AbstractOperator":
        return _algebra().added(self, other)

    def __radd__(self, other: Any) -> "AbstractOperator":
        return self + other

    def __sub__(self, other: Any) -> "AbstractOperator":
        return self + -other

    # The protocol: what the rest of the package asks of an operator. It is no public interface.

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """The attributes that define it in a file, given its grid."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> "AbstractOperator":
        """The operator that `describe` wrote down, in this release or an earlier one."""

    @abc.abstractmethod
    def tail_order(self) -> Numbers:
        """The σ with which it spreads a bump into a tail r^(-n-σ)."""

    def is_linear(self) -> bool:
        """Whether it is linear, and so acts on complex values too."""
        return False

    def is_diagonal(self) -> bool:
        """Whether all of it is linear with a known exponential."""
        return False

    def is_complex(self) -> bool:
        """Whether it makes real values complex."""
        return False

    def diffuses(self) -> bool:
        """Whether it has a part that is not a drift."""
        return True

    def carries(self) -> bool:
        """Whether it has a drift, which ties it to a place and brings back what went far out."""
        return False

    def degree(self) -> Numbers | None:
        """The d in op(cu) = c^d op(u), if it has one and is the gradient of an energy."""
        return None

    def symbol_off_axis(self, eigenvalues: Array) -> Array | None:
        """Its symbol at complex eigenvalues of -Δ, if that is a sum of their powers."""
        return None

    def terms(self) -> list[tuple[Array | None, "AbstractOperator"]]:
        """Its summands, each with its coefficient, or `None` for 1."""
        return [(None, self)]

    def check_data(self, name: str, u: Numbers) -> None:
        """Refuse initial values that it cannot evolve."""

    def obstacle_to_regridding(self) -> str | None:
        """Why `regrid=True` cannot be used with it, if it cannot."""
        return (
            "moves the nodes apart, and a wave keeps its length as it spreads."
            if self.is_complex()
            else None
        )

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

    def allows_jumps(self) -> bool:
        """Whether its scheme is made for data with jumps."""
        return False

    def default_rtol(self) -> Numbers:
        """The tolerance of time steps that suits its accuracy in space."""
        return 1e-6

    def max_refinement(self) -> float:
        """The largest factor for `grid.refined` within its limits on size."""
        return self.grid.max_refinement()

    def on_grid(self, grid: AbstractGrid) -> Self:
        """The same operator on another grid of the same kind."""
        return map_grids(lambda _: grid, self)


def loosest_rtol(operators: list[AbstractOperator | None]) -> Numbers:
    """The `default_rtol` of the least accurate."""
    found = [op.default_rtol() for op in operators if op is not None]
    return namespace(found).array(found).max()


def _algebra() -> Any:
    # Sums are operators themselves, so their module can be imported only after this one.
    return importlib.import_module(".algebra", __package__)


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
