"""What every operator offers to its users, and what `+` and `*` make of operators.

A sum or a multiple is an operator, and an operator makes them, so they are defined together.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._runtime.arrays import Numbers, is_traced, namespace, on_device, on_host
from ..._runtime.checks import finite, numeric, require, when_known
from ..._runtime.memory import TooLargeError
from ..._runtime.public import PublicModule
from ..._runtime.warnings import warn
from ...grids.base import AbstractGrid
from ...grids.capabilities import HasEigenbasis
from ...monitor import limits
from ...monitor.checks import can_check, check_inspected, check_values
from ...monitor.measures import Inspection
from .assembled import AbstractAssembled, check_dense_size
from .assembled_sum import AssembledProduct, assembled_sum
from .linear_functions import check_well_posed, propagate, resolvent
from .properties import Properties
from .protocol import OperatorProtocol, same_grid

MAX_SEPARATE_TERMS = 64


class AbstractOperator(PublicModule, OperatorProtocol):
    """An operator on a grid. Its leaves are its parameters, and it stores nothing derived."""

    _public: ClassVar[tuple[str, ...]] = (
        "grid",
        "assemble",
        "energy",
        "jacobian",
        "propagate",
        "resolvent",
    )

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
        grid, limit = self.grid, limits.DATA if self.properties.allows_jumps else limits.RESULT
        if not check_inspected(given := Inspection(grid, np.asarray(u)), "`u`", limit):
            return
        is_rough = self.properties.has_cusps or self.properties.allows_jumps
        if message := assembled.warning(u):
            warn(message)
        # Cusps, a boundary and a medium with jumps make op(u) rough on any grid.
        elif not (is_rough or self.properties.varies_in_space) and given.spread:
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
        return _scaled(c, self)

    def __rmul__(self, c: Any) -> "AbstractOperator":
        return self * c

    def __truediv__(self, c: Any) -> "AbstractOperator":
        return self * (1 / c)

    def __neg__(self) -> "AbstractOperator":
        return self * -1.0

    def __add__(self, other: Any) -> "AbstractOperator":
        return _added(self, other)

    def __radd__(self, other: Any) -> "AbstractOperator":
        return self + other

    def __sub__(self, other: Any) -> "AbstractOperator":
        return self + -other

    def terms(self) -> list["Term"]:
        """Its summands, each with its coefficient, or `None` for 1."""
        return [(None, self)]


Term = tuple[Array | None, AbstractOperator]


def _scaled(c: Any, op: AbstractOperator) -> AbstractOperator:
    """c · op."""
    if callable(c):
        raise TypeError(
            "An operator can be multiplied only by a number, or by nodal values such as "
            "`grid.sample(a)`. For a product of linear operators use a `Multiplier`, and for "
            "op(phi(u)) a `NonlinearDiffusion`."
        )
    if np.ndim(c):
        return Weighted(c, op)
    c = finite("c", numeric("c", c, allow_complex=True))
    if c.dtype.kind == "c" and not op.properties.is_linear:
        raise TypeError("Only a linear operator can have a complex coefficient.")
    terms: list[Term] = [
        (on_device(c if d is None else on_host(c) * on_host(d)), x) for d, x in op.terms()
    ]
    return Sum(op.grid, terms)


def _added(op: AbstractOperator, other: Any) -> AbstractOperator:
    """op + other."""
    if isinstance(other, int) and other == 0:  # the start of Python's `sum`
        return op
    if not isinstance(other, AbstractOperator):
        raise TypeError(
            f"Only another operator, not yet assembled, can be added to one; received "
            f"{type(other)}. For c·u add `Multiplier(grid, lambda k: c)`, or put it in the source."
        )
    same_grid("The terms of a sum", [op.grid, other.grid])
    _check_same_exterior(op, other)
    terms = op.terms() + other.terms()
    if sum(not term.properties.is_diagonal for _, term in terms) > MAX_SEPARATE_TERMS:
        raise TooLargeError(
            f"A sum can have at most {MAX_SEPARATE_TERMS} terms that are nonlinear or drifts, "
            "since each is compiled and applied on its own. Use fewer, or add up the velocities."
        )
    total = Sum(op.grid, terms)
    if total.properties.is_complex and not total.properties.is_linear:
        raise TypeError(
            "A nonlinear operator acts on real values, so it cannot join a complex one."
        )
    return total


def _check_same_exterior(op: AbstractOperator, other: AbstractOperator) -> None:
    """u has one value outside. Functions are compared at some points, if those are known."""
    differ = op.properties.has_exterior != other.properties.has_exterior
    if op.properties.has_exterior and not differ:
        a, b = op.exterior_values(), other.exterior_values()
        differ = not is_traced(a, b) and np.abs(a - b).max() > 1e-6 * np.abs(a).max()
    if differ:
        raise ValueError(
            "The terms of this sum differ in their `exterior`. Give the same one to every term, "
            "or to none."
        )


class Sum(AbstractOperator):
    """Σ c_k op_k on one grid, as `+` and `*` make it."""

    grid: AbstractGrid
    coefficients: list[Array | None]
    _operators: list[AbstractOperator]
    _public: ClassVar[tuple[str, ...]] = ("coefficients",)

    def __init__(self, grid: AbstractGrid, terms: list[Term]):
        self.grid, self.coefficients = grid, [c for c, _ in terms]
        # L is one leaf, not one for each term, so that no optimiser can pull the terms apart.
        self._operators = [op.on_grid(grid.replace(L=None)) for _, op in terms]

    def terms(self) -> list[Term]:
        return list(zip(self.coefficients, self._each(), strict=True))

    def _each(self) -> list[AbstractOperator]:
        return [op.on_grid(self.grid) for op in self._operators]

    def _map(self, f: Callable[[AbstractOperator], AbstractOperator]) -> Self:
        return type(self)(self.grid, [(c, f(op)) for c, op in self.terms()])

    def on_grid(self, grid: AbstractGrid) -> Self:
        return type(self)(grid, list(zip(self.coefficients, self._operators, strict=True)))

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module in which the linear terms have become one."""
        return assembled_sum(self.grid, [(c, op.assemble(mesh=mesh)) for c, op in self.terms()])

    def for_one_use(self) -> AbstractAssembled:
        return assembled_sum(self.grid, [(c, op.for_one_use()) for c, op in self.terms()])

    def for_evolution(self) -> Self:
        """Linear terms are judged together, since Δ² may hold a negative Δ in check."""
        linear = [(c, op) for c, op in self.terms() if op.properties.has_symbol]
        is_odd = any(op.properties.has_odd_symbol for _, op in linear)
        together = (len(linear) > 1 or is_odd) and isinstance(self.grid, HasEigenbasis)
        if together:
            total = sum(
                (1 if c is None else on_host(c)) * op.symbols_by_orthant() for c, op in linear
            )
            when_known(functools.partial(check_well_posed, "the sum of the linear terms"), total)
        terms = []
        for c, op in self.terms():
            if together and op.properties.has_symbol:
                terms.append((c, op))
                continue
            if c is not None and not op.properties.diffuses:
                c = require(c, on_host(c).imag == 0, "The coefficient of a drift must be real")
            elif c is not None and not op.properties.is_complex:
                hint = (
                    "A negative diffusivity is ill-posed: the equation is u_t + op(u) = source. "
                    "If other terms outweigh this one, put it into the source."
                )
                c = require(
                    c,
                    on_host(c).real >= 0,
                    "The coefficient of a diffusion must be at least 0",
                    hint,
                )
            terms.append((c, op.for_evolution()))
        return type(self)(self.grid, terms)

    def describe(self) -> dict[str, Any]:
        def written(c: Any) -> Any:
            return [float(c.real), float(c.imag)] if np.iscomplexobj(c) else float(c)

        coefficients = [None if c is None else written(c) for c in on_host(self.coefficients)]
        return {"coefficients": coefficients, "terms": self._each()}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        def read(c: Any) -> Array:
            return on_device(
                numeric("c", complex(*c) if isinstance(c, list) else c, allow_complex=True)
            )

        coefficients = [None if c is None else read(c) for c in attributes["coefficients"]]
        return cls(grid, list(zip(coefficients, attributes["terms"], strict=True)))

    def tail_order(self) -> Numbers:
        orders = [op.tail_order() for op in self._each()]
        xp, weights = namespace(self), [1 if c is None else c for c in on_host(self.coefficients)]
        return xp.where(xp.array(weights) != 0, xp.array(orders), max(self.grid.dim, 2)).min()

    def degree(self) -> Numbers | None:
        first, *rest = degrees = [op.degree() for op in self._each()]
        if any(d is None for d in degrees) or self.properties.is_complex:
            return None
        return first if is_traced(degrees) or all(d == first for d in rest) else None

    def symbol_off_axis(self, eigenvalues: Array) -> Array | None:
        total: Any = 0.0
        for c, op in self.terms():
            if (symbol := op.symbol_off_axis(eigenvalues)) is None:
                return None
            total += symbol if c is None else c * symbol
        return total

    @property
    def properties(self) -> Properties:
        total = Properties.together(op.properties.times(c) for c, op in self.terms())
        # Without an eigenbasis each term has its own, and only a real sum can be given another.
        commute = isinstance(self.grid, HasEigenbasis) or len(self._operators) == 1
        if total.is_complex and not commute:
            return dataclasses.replace(total, is_diagonal=False)
        return total

    def check_data(self, name: str, u: Numbers) -> None:
        for op in self._each():
            op.check_data(name, u)

    def closed_over(self) -> Any:
        return [op.closed_over() for op in self._each()]

    def exterior_values(self) -> Numbers:
        return self._each()[0].exterior_values()  # they all have the same

    def map_exterior(self, f: Callable[[Any], Any]) -> Self:
        return self._map(lambda op: op.map_exterior(f))

    def towards_linear(self, fraction: float) -> Self:
        return self._map(lambda op: op.towards_linear(fraction))

    def as_linear(self) -> AbstractOperator:
        return self._map(lambda op: op.as_linear())


class AbstractWrapper(AbstractOperator):
    """An operator that is made from another, `op`, and by default answers as that does."""

    op: eqx.AbstractVar[AbstractOperator]

    @abc.abstractmethod
    def _around(self, op: AbstractOperator) -> Self:
        """The same, made from another operator."""

    @property  # type: ignore[misc]
    def grid(self) -> AbstractGrid:  # type: ignore[override]
        """The grid of `op`."""
        return self.op.grid

    def on_grid(self, grid: AbstractGrid) -> Self:
        return self._around(self.op.on_grid(grid))

    def for_evolution(self) -> Self:
        return self._around(self.op.for_evolution())

    def towards_linear(self, fraction: float) -> Self:
        return self._around(self.op.towards_linear(fraction))

    def map_exterior(self, f: Callable[[Any], Any]) -> Self:
        return self._around(self.op.map_exterior(f))

    def exterior_values(self) -> Numbers:
        return self.op.exterior_values()

    def closed_over(self) -> Any:
        return self.op.closed_over()

    def tail_order(self) -> Numbers:
        return self.op.tail_order()


class Weighted(AbstractWrapper):
    """u ↦ a·op(u), for real nodal values a, as `*` makes it. It keeps ∫u/a, and not the mass."""

    a: Array
    op: AbstractOperator
    _public: ClassVar[tuple[str, ...]] = ("a", "op")

    def __init__(self, a: Any, op: AbstractOperator):
        self.a, self.op = finite("a", op.grid.checked_values("a", a, allow_complex=False)), op

    def _around(self, op: AbstractOperator) -> Self:
        return eqx.tree_at(lambda x: x.op, self, op)

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with `op` assembled."""
        inner = self.op.assemble(mesh=mesh)
        return AssembledProduct(inner.grid, self.a, inner)

    def for_one_use(self) -> AbstractAssembled:
        inner = self.op.for_one_use()
        return AssembledProduct(inner.grid, self.a, inner)

    def for_evolution(self) -> Self:
        checked = super().for_evolution()
        if not self.properties.diffuses:
            return checked
        hint = "A negative diffusivity is ill-posed: the equation is u_t + op(u) = source."
        a = require(self.a, on_host(self.a) >= 0, "In `a * op`, a must be at least 0", hint)
        return eqx.tree_at(lambda x: x.a, checked, a)

    def check_data(self, name: str, u: Numbers) -> None:
        self.op.check_data(name, u)

    def describe(self) -> dict[str, Any]:
        return {"a": np.asarray(self.a), "op": self.op}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(attributes["a"], attributes["op"])

    @property
    def properties(self) -> Properties:
        return self.op.properties.times_a_field()
