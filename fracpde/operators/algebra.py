"""Sums and multiples of operators."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import Numbers, is_traced, namespace, on_device, on_host
from .._checks import finite, numeric, require, when_known
from .._memory import TooLargeError
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis
from ..grids.size import Smoothing
from .assembled import AbstractAssembled, AbstractDiagonal
from .base import AbstractOperator, loosest_rtol, same_grid
from .linear_functions import check_well_posed

MAX_SEPARATE_TERMS = 64

Term = tuple[Array | None, AbstractOperator]


def scaled(c: Any, op: AbstractOperator) -> AbstractOperator:
    """c · op."""
    if callable(c):
        raise TypeError(
            "An operator can be multiplied only by a number. For a product of linear operators "
            "use a `Multiplier`, and for op(phi(u)) a `NonlinearDiffusion`."
        )
    c = finite("c", numeric("c", c, allow_complex=True))
    if c.ndim:
        raise ValueError(
            f"The coefficient of an operator must be a single number; received shape {c.shape}. "
            "Put a coefficient that varies in space into the source, or sweep with `jax.vmap`."
        )
    if c.dtype.kind == "c" and not op.is_linear():
        raise TypeError("Only a linear operator can have a complex coefficient.")
    terms: list[Term] = [
        (on_device(c if d is None else on_host(c) * on_host(d)), x) for d, x in op.terms()
    ]
    return Sum(op.grid, terms)


def added(op: AbstractOperator, other: Any) -> AbstractOperator:
    """op + other."""
    if isinstance(other, int) and other == 0:  # the start of Python's `sum`
        return op
    if not isinstance(other, AbstractOperator):
        raise TypeError(
            f"Only another operator, not yet assembled, can be added to one; received "
            f"{type(other)}. For c·u add `Multiplier(grid, lambda k: c)`, or put it in the source."
        )
    same_grid("The terms of a sum", [op.grid, other.grid])
    terms = op.terms() + other.terms()
    if sum(not term.is_diagonal() for _, term in terms) > MAX_SEPARATE_TERMS:
        raise TooLargeError(
            f"A sum can have at most {MAX_SEPARATE_TERMS} terms that are nonlinear or drifts, "
            "since each is compiled and applied on its own. Use fewer, or add up the velocities."
        )
    total = Sum(op.grid, terms)
    if total.is_complex() and not total.is_linear():
        raise TypeError(
            "A nonlinear operator acts on real values, so it cannot join a complex one."
        )
    return total


class Sum(AbstractOperator):
    """Σ c_k op_k on one grid, as `+` and `*` make it."""

    grid: AbstractGrid
    coefficients: list[Array | None]
    _operators: list[AbstractOperator]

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
        return _combined(self.grid, [(c, op.assemble(mesh=mesh)) for c, op in self.terms()])

    def for_one_use(self) -> AbstractAssembled:
        return _combined(self.grid, [(c, op.for_one_use()) for c, op in self.terms()])

    def for_evolution(self) -> Self:
        """Linear terms are judged together, since Δ² may hold a negative Δ in check."""
        linear = [(c, op) for c, op in self.terms() if op.is_diagonal()]
        together = len(linear) > 1 and isinstance(self.grid, HasEigenbasis)
        if together:
            total = Sum(self.grid, linear).assemble()
            assert isinstance(total, AbstractDiagonal)
            check = functools.partial(check_well_posed, "the sum of the linear terms")
            when_known(check, total.symbol)
        terms = []
        for c, op in self.terms():
            if together and op.is_diagonal():
                terms.append((c, op))
                continue
            if c is not None and not op.diffuses():
                c = require(c, on_host(c).imag == 0, "The coefficient of a drift must be real")
            elif c is not None and not op.is_complex():
                hint = "A negative diffusivity is ill-posed: the equation is u_t + op(u) = source."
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
        if any(d is None for d in degrees) or self.is_complex():
            return None
        return first if is_traced(degrees) or all(d == first for d in rest) else None

    def symbol_off_axis(self, eigenvalues: Array) -> Array | None:
        total: Any = 0.0
        for c, op in self.terms():
            if (symbol := op.symbol_off_axis(eigenvalues)) is None:
                return None
            total += symbol if c is None else c * symbol
        return total

    def is_diagonal(self) -> bool:
        commute = (
            isinstance(self.grid, HasEigenbasis)
            or len(self._operators) == 1
            or not self.is_complex()
        )
        return commute and all(op.is_diagonal() for op in self._each())

    def is_complex(self) -> bool:
        return any(
            op.is_complex() or (c is not None and jnp.iscomplexobj(c)) for c, op in self.terms()
        )

    def is_linear(self) -> bool:
        return all(op.is_linear() for op in self._each())

    def diffuses(self) -> bool:
        return any(op.diffuses() for op in self._each())

    def carries(self) -> bool:
        return any(op.carries() for op in self._each())

    def allows_jumps(self) -> bool:
        return all(op.allows_jumps() for op in self._each())

    def has_cusps(self) -> Any:
        flags = [op.has_cusps() for op in self._each()]
        return namespace(flags).array(flags).any()

    def check_data(self, name: str, u: Numbers) -> None:
        for op in self._each():
            op.check_data(name, u)

    def obstacle_to_regridding(self) -> str | None:
        found = (op.obstacle_to_regridding() for op in self._each())
        return next(filter(None, found), super().obstacle_to_regridding())

    def closed_over(self) -> Any:
        return [op.closed_over() for op in self._each()]

    def as_linear(self) -> AbstractOperator:
        return self._map(lambda op: op.as_linear())

    def default_rtol(self) -> Numbers:
        return loosest_rtol([*self._each()])

    def max_refinement(self) -> float:
        return min(op.max_refinement() for op in self._each())


def _combined(grid: AbstractGrid, terms: list[Any]) -> AbstractAssembled:
    """The sum, with each coefficient worked in and each two parts joined where they allow it."""
    parts: list[Any] = []
    for c, part in terms:
        if c is not None and (product := part.times(c)) is not None:
            c, part = None, product
        for k, (d, earlier) in enumerate(parts):
            if c is None and d is None and (total := earlier.plus(part)) is not None:
                parts[k] = None, total
                break
        else:
            parts.append((c, part))
    if len(parts) == 1 and parts[0][0] is None:
        return parts[0][1]
    return AssembledSum(grid, [c for c, _ in parts], [part for _, part in parts])


class AssembledSum(AbstractAssembled):
    """Σ c_k part_k."""

    grid: AbstractGrid
    coefficients: list[Array | None]
    parts: list[AbstractAssembled]

    def _total(self, f: Callable[[AbstractAssembled], Array]) -> Array:
        pairs = zip(self.coefficients, self.parts, strict=True)
        first, *rest = (f(part) if c is None else c * f(part) for c, part in pairs)
        return sum(rest, first)

    def __call__(self, u: Any) -> Array:
        return self._total(lambda part: part(u))

    def energy(self, u: Any) -> Array:
        return self._total(lambda part: part.energy(u))

    def jacobian(self, u: Any) -> Array:
        return self._total(lambda part: part.jacobian(u))

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, parts=[part.for_steps(dense) for part in self.parts])

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, parts=[part.smoothed(smoothing) for part in self.parts])

    def warning(self, u: Any, elapsed: float = 0.0) -> str | None:
        times = (elapsed * (1 if c is None else abs(c)) for c in on_host(self.coefficients))
        found = (part.warning(u, t) for part, t in zip(self.parts, times, strict=True))
        return next(filter(None, found), None)

    def split(self) -> tuple[AbstractDiagonal | None, AbstractAssembled | None]:
        for k, (c, part) in enumerate(zip(self.coefficients, self.parts, strict=True)):
            linear, rest = part.split()
            if c is None and rest is None:
                others = (x[:k] + x[k + 1 :] for x in (self.coefficients, self.parts))
                return linear, AssembledSum(self.grid, *others)  # type: ignore[arg-type]
        return None, self
