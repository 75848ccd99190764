"""What `+` and `*` make of operators."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from ..._printing import shown
from ..._runtime.arrays import Numbers, is_traced, namespace, on_device, on_host, stop_gradient
from ..._runtime.checks import finite, numeric, require
from ..._runtime.memory import TooLargeError
from ...grids.base import AbstractGrid
from .abstract import AbstractOperator, Nodal, Term
from .compatibility import check_same_exterior, check_same_grid
from .composite import AbstractComposite, AbstractWrapper, Change, simple_parts
from .diagonal import check_well_posed, slack_of
from .properties import Properties
from .walls import changes_its_boundary, with_one_boundary

MAX_SEPARATE_TERMS = 64

ONE_DEGREE = (
    "`eigenpairs` needs a real, symmetric operator of one degree: no drift, odd symbol, imaginary "
    "factor, `NonlinearDiffusion` or medium that varies, and no sum with different p"
)
_ILL_POSED = "A negative diffusivity is ill-posed: the equation is u_t + op(u) = source."


def scaled(c: Any, op: AbstractOperator) -> AbstractOperator:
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
    if c.dtype.kind == "c" and not op._properties.is_affine:
        raise TypeError("Only a linear operator can have a complex coefficient.")
    return Sum(op.grid, _multiplied(on_device(c), op._terms()))


def _multiplied(c: Array | None, terms: list[Term]) -> list[Term]:
    if c is None:
        return terms
    return [(c if d is None else on_device(on_host(c) * on_host(d)), op) for d, op in terms]


def added(op: AbstractOperator, other: Any) -> AbstractOperator:
    """op + other."""
    if isinstance(other, int) and other == 0:  # the start of Python's `sum`
        return op
    if not isinstance(other, AbstractOperator):
        raise TypeError(
            f"Only another operator can be added to one; received {type(other)}. For c·u add "
            "`Multiplier(grid, lambda k: c)`, or put it in the source."
        )
    check_same_grid("The terms of a sum", [op.grid, other.grid])
    check_same_exterior(op, other)
    terms = op._terms() + other._terms()
    if op.grid.outside.is_bounded:
        whole = Sum(op.grid, terms)
        if changes_its_boundary(whole):
            varying: Any = next(x for x in simple_parts(whole) if x._properties.varies)
            return varying._of(jax.tree_util.Partial(_added_at, op, other))
        terms = with_one_boundary(whole)._terms()
    if sum(not term._properties.is_diagonal for _, term in terms) > MAX_SEPARATE_TERMS:
        raise TooLargeError(
            f"A sum can have at most {MAX_SEPARATE_TERMS} terms that are nonlinear or drifts, "
            "since each is compiled and applied on its own. Use fewer, or add up the velocities."
        )
    total = Sum(op.grid, terms)
    if (known := total._properties).is_complex and not known.is_affine:
        raise TypeError(
            "A nonlinear operator acts on real values, so it cannot join a complex one."
        )
    return total


def _added_at(op: AbstractOperator, other: AbstractOperator, t: Any) -> AbstractOperator:
    return op.at(t) + other.at(t)


class Sum(AbstractComposite):
    """Σ c_k op_k on one grid, as `+` and `*` make it."""

    grid: AbstractGrid
    coefficients: list[Array | None]
    _operators: list[AbstractOperator]

    def __init__(self, grid: AbstractGrid, terms: list[Term]):
        self.grid, self.coefficients = grid, [c for c, _ in terms]
        # L is one leaf, not one for each term, so that no optimiser can pull the terms apart.
        without_scale = grid.replace(L=None)
        self._operators = [op._with_grid(without_scale) for _, op in terms]

    def __repr__(self) -> str:
        return " + ".join(
            repr(op) if c is None else f"{shown(c)} * {op!r}" for c, op in self._terms()
        )

    def _parts(self) -> list[AbstractOperator]:
        return [op._with_grid(self.grid) for op in self._operators]

    def _terms(self) -> list[Term]:
        return list(zip(self.coefficients, self._parts(), strict=True))

    def _map(self, f: Change) -> "Sum":
        terms = [(c, f(op)) for c, op in self._terms()]
        return Sum(terms[0][1].grid, terms)

    def _with_grid(self, grid: AbstractGrid) -> Self:
        return self._replace(grid=grid)

    def _total(self, f: Callable[[AbstractOperator], Any]) -> Any:
        first, *rest = (f(op) if c is None else c * f(op) for c, op in self._terms())
        return sum(rest, first)

    def apply(self, u: Nodal) -> Nodal:
        return self._total(lambda op: op.apply(u))

    def _jacobian(self, u: Nodal) -> Array:
        if all(type(op)._jacobian is AbstractOperator._jacobian for op in self._parts()):
            return super()._jacobian(u)  # which compiles once, and not for each term
        return self._total(lambda op: op._jacobian(u))

    def energy(self, u: ArrayLike) -> Array:
        if self._properties.is_complex:
            return super().energy(u)  # which refuses
        return self._total(lambda op: op.energy(u))

    @property
    def tail_order(self) -> Numbers | None:
        """That of the heaviest tail that is known."""
        terms = [(c, order) for c, op in self._terms() if (order := op.tail_order) is not None]
        if not terms:
            return None
        weights, orders = zip(*((1 if c is None else on_host(c), x) for c, x in terms), strict=True)
        xp = namespace(weights, orders)
        return xp.where(xp.array(weights) != 0, xp.array(orders), max(self.grid.dim, 2)).min()

    @property
    def _properties(self) -> Properties:
        total = Properties.together(op._properties for op in self._parts())
        if not (
            total.is_complex
            or any(c is not None and c.dtype.kind == "c" for c in self.coefficients)
        ):
            return total
        # Without symbols each term has its own eigenbasis, and only a real sum can be given one.
        commute = total.has_symbol or len(self._operators) == 1
        return total.but(is_complex=True, is_diagonal=total.is_diagonal and commute)

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        precomputed: Any = super()._precompute(mesh, reused)
        return precomputed._joined()

    def _joined(self) -> AbstractOperator:
        """With each coefficient worked into its precomputed term, and terms joined."""
        parts = list[Term]()
        for c, part in (x for d, op in self._terms() for x in _multiplied(d, op._terms())):
            if c is not None and (product := part._times(c)) is not None:
                c, part = None, product
            for k, (d, earlier) in enumerate(parts):
                if c is None and d is None and (total := earlier._plus(part)) is not None:
                    parts[k] = None, total
                    break
            else:
                parts.append((c, part))
        is_single = len(parts) == 1 and parts[0][0] is None
        return parts[0][1] if is_single else Sum(self.grid, parts)

    def _split(self) -> tuple[Any, AbstractOperator | None]:
        for k, (c, part) in enumerate(terms := self._terms()):
            linear, rest = part._split()
            if c is None and rest is None:
                return linear, Sum(self.grid, terms[:k] + terms[k + 1 :])
        return None, self

    def _for_evolution(self, order: Numbers = 1.0) -> AbstractOperator:
        """Multipliers are judged together, since Δ² may hold a negative Δ in check."""
        known = [(c, op, op._properties) for c, op in self._terms()]
        multipliers = [(c, op) for c, op, x in known if x.has_symbol]
        together = len(multipliers) > 1 or any(x.has_symbol and x.is_skewed for *_, x in known)
        if together:
            check_well_posed("The sum of the linear terms", Sum(self.grid, multipliers), order)
        turn = _turn([c for c, _, x in known if x.diffuses and c is not None], order)
        terms = [
            (c, op)
            if together and x.has_symbol
            else (_allowed(c, x, turn), op._for_evolution(order))
            for c, op, x in known
        ]
        return Sum(self.grid, terms)

    def _degree(self) -> Numbers | None:
        degrees: list[Any] = [op._degree() for op in self._parts()]
        if any(d is None for d in degrees) or self._properties.is_complex:
            return None
        known = on_host(stop_gradient(degrees))
        are_equal = namespace(known).ptp(namespace(known).array(known)) == 0
        if not (is_traced(are_equal) or are_equal):
            return None
        # One that is traced may be anything later, so it stands for them all.
        return require(max(degrees, key=is_traced), are_equal, ONE_DEGREE)

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        terms = on_host([(1.0 if c is None else c, op) for c, op in self._terms()])
        return sum(op._stiffness(u, abs(c) * duration) for c, op in terms)

    def _velocity(self) -> Numbers | None:
        pairs = ((1 if c is None else on_host(c), op._velocity()) for c, op in self._terms())
        parts = [c * b for c, b in pairs if b is not None]
        return sum(parts) if parts else None

    def _boundary_rates(self) -> Numbers | None:
        rates = [op._boundary_rates() for op in self._parts()]
        return None if any(x is None for x in rates) else namespace(rates).array(rates).min(axis=0)

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        if any(op._symbol_off_axis(eigenvalues) is None for op in self._parts()):
            return None
        return self._total(lambda op: op._symbol_off_axis(eigenvalues))


def _turn(coefficients: list[Array], order: Numbers) -> Numbers:
    """A factor of size 1 that takes the coefficients of diffusions into the right half-plane.

    With memory they may lie beyond it by an angle, but only on one side, or they could add up to a
    negative one.
    """
    values = on_host(stop_gradient([c for c in coefficients if c.dtype.kind == "c"]))
    side = sum((c.real < 0) * c.imag for c in values)
    xp = namespace(side, order)
    return xp.exp(-1j * xp.sign(side) * slack_of(order)) if values else 1.0


def _allowed(c: Array | None, term: Properties, turn: Numbers) -> Array | None:
    """The coefficient of a term in an evolution, provided that it leaves that well posed."""
    if c is None or term.is_complex:
        return c
    if term.has_drift:
        c = require(c, on_host(c).imag == 0, "The coefficient of a drift must be real")
    if not term.diffuses:
        return c
    hint = f"{_ILL_POSED} If other terms outweigh this one, put it into the source."
    return require(
        c, (turn * on_host(c)).real >= 0, "The coefficient of a diffusion must be at least 0", hint
    )


class Weighted(AbstractWrapper):
    """u ↦ a·op(u), for real nodal values a, as `*` makes it. It keeps ∫u/a, and not the mass."""

    a: Array
    op: AbstractOperator

    def __init__(self, a: Any, op: AbstractOperator):
        self.a, self.op = finite("a", op.grid.checked_values("a", a, allow_complex=False)), op

    def __repr__(self) -> str:
        return f"{shown(self.a)} * ({self.op!r})"

    def apply(self, u: Nodal) -> Nodal:
        return self.a * self.op.apply(u)

    def _jacobian(self, u: Nodal) -> Array:
        return self.a.reshape(-1, 1) * self.op._jacobian(u)

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        return self.op._stiffness(u, abs(on_host(self.a)).max() * duration)

    def _velocity(self) -> Numbers | None:
        return None if (b := self.op._velocity()) is None else on_host(self.a)[None] * b

    def on_grid(self, grid: AbstractGrid) -> AbstractOperator:
        return AbstractOperator.on_grid(self, grid)  # which refuses

    @property
    def _properties(self) -> Properties:
        lost = "is_symmetric", "conserves_mass", "is_uniform", "is_isotropic"
        advice = "is_diagonal", "has_symbol", "suits_iteration"
        return self.op._properties.but(has_jumps=True, **dict.fromkeys(lost + advice, False))

    def _for_evolution(self, order: Numbers = 1.0) -> AbstractOperator:
        a = self.a
        if self._properties.diffuses:
            a = require(a, on_host(a) >= 0, "In `a * op`, a must be at least 0", _ILL_POSED)
        return self._replace(a=a, op=self.op._for_evolution(order))
