"""Operators, and those that their methods return: sums, multiples and assembled ones.

These stand in one module, since each of them is made by the others.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, Self, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.checks import finite, numeric, require
from ..._core.printing import shown
from ..._core.types import Jacobian, Nodal, NodalLike, Number, NumberLike, Numbers, RealLike, Scalar
from ...linalg.policy import check_dense_size
from ...spaces.base.compound import Combination, combined, product_of
from ...spaces.base.discretised import AbstractDiscretised
from ...spaces.base.properties import DECLARED, Properties
from ...spaces.base.scheme import Given
from ...spaces.base.space import AbstractSpace
from .action import Action, closed_over
from .compatibility import check_constant, check_same_exterior, check_same_grid
from .description import AbstractDescription, simple_parts
from .evaluation import accurate_image, checked_image, degree_of_energy, energy_of
from .propagator import propagate
from .resolvent import resolvent
from .walls import UNDECIDED, boundaries_of, changes_its_boundary
from .well_posed import allowed_coefficient, allowed_medium, check_well_posed, common_turn

#: A summand, with its coefficient, or `None` for 1.
Term = tuple[Array | None, "AbstractOperator"]
Change = Callable[["AbstractOperator"], "AbstractOperator"]

MAX_SEPARATE_TERMS = 64
ONE_DEGREE = (
    "`eigenpairs` needs a linear operator, or a real, symmetric one of one degree: no "
    "`NonlinearDiffusion`, no sum with different p, and no drift or medium beside p ≠ 2. For a "
    "nonlinear problem, use `stability`"
)


class AbstractOperator(AbstractDescription):
    """An operator on a grid: an Equinox module with the field `grid` and the method `apply`.

    With only those it adds, scales, evolves, joins a system, has steady states, is saved, and is
    differentiated in its fields. It gets more by declaring facts, as class attributes or
    properties. All are false unless declared. Before anything relies on them, those that are
    identities are tried on seeded vectors, and a false one raises `ValueError`.

    - `is_linear`: it gives `propagate` and `resolvent`, and lets u be complex.
    - `is_symmetric`: it is linear, and ∫ v op(u) = ∫ u op(v) by `grid.integrate`. That gives
      `eigenpairs` and `energy`.
    - `is_complex`: it is linear, and makes real values complex.
    - `conserves_mass`: ∫ op(u) = 0.
    - `is_uniform`: it commutes with shifts, so a steady state must be held in its place.
    - `is_isotropic`: it is uniform, and commutes with rotations and reflections too.
    - `diffuses`: it damps the finest ripples fastest, so a negative multiple is ill-posed.
    - `has_drift`: it transports u, so solvers must be stable off the real axis.
    - `has_jumps`: op(u) may jump where u is smooth, so its resolution is not checked.
    - `tail_order`: the σ with which it spreads a bump into a tail r^(-n-σ), or `None`.

    Example:

    >>> class Well(fp.AbstractOperator):
    ...     grid: fp.Grid
    ...     depth: jax.Array
    ...     is_linear = is_symmetric = True
    ...
    ...     def apply(self, u):
    ...         return self.depth * self.grid.sample(lambda x: x**2) * u
    >>> line = fp.Grid(64, L=4.0)
    >>> op = fp.FractionalLaplacian(line, 0.5) + Well(line, jnp.asarray(1.0))
    >>> print(fp.eigenpairs(op, 2).values.round(4))
    [1.0188 2.3381]
    """

    def __call__(self, u: NodalLike) -> Nodal:
        """The operator on nodal values. It warns if the grid resolves them or the result badly.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> op(u).shape
        (64,)
        """
        u = self.grid.checked_values("u", u, allow_complex=self._properties.is_affine)
        return checked_image(suited(self, u), u)

    def assemble(self, *, mesh: Mesh | None = None) -> "AbstractOperator":
        """The same operator with all that does not depend on u discretised, for repeated use.

        Calling it does not check the resolution. Pass it to a jitted function as an argument: if
        the function closes over it, the kernel is compiled in as a constant. With a `mesh`, the
        work is dealt to its devices.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> assembled = op.assemble()
        >>> assembled(u).shape
        (64,)
        """
        return Assembled(self, self._discretised(mesh))

    def energy(self, u: NodalLike) -> Scalar:
        """The energy whose gradient is `grid.weights * op(u)`: ∫ u op(u) / 2 if op is symmetric.

        For the singular integrals it is Gagliardo's, (C1/2p) ∬ |u(x)-u(y)|^p |x-y|^(-n-sp). With
        the scheme "levels" it has that gradient to the scheme's accuracy.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.energy(u):.4f}")  # π/8
        0.3927
        """
        degree = degree_of_energy(self)
        u = self.grid.checked_values("u", u, allow_complex=self._properties.is_affine)
        return energy_of(suited(self, u), degree, u)

    def jacobian(self, u: NodalLike) -> Jacobian:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`.

        M is at most 20,000.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> op.jacobian(np.zeros(64)).shape
        (64, 64)
        """
        check_dense_size(self.grid.size)
        u = self.grid.checked_values("u", u, allow_complex=self._properties.is_affine)
        return self._discretised().jacobian(u)

    def propagate(self, u: NodalLike, t: NumberLike) -> Nodal:
        """exp(-t op) u, the solution at time t ≥ 0 of u_t + op(u) = 0, for a linear operator.

        `t` may be complex: `1j * t` gives the Schrödinger flow i u_t = op(u).

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.grid.interpolate(op.propagate(u, 1.0), 0.0):.4f}")
        0.5000
        """
        op = _linear_for("propagate", self, "`solve`")
        return propagate(
            op, u, t, lambda factor: (op if factor is None else factor * op)._for_evolution()
        )

    def resolvent(self, f: NodalLike, shift: NumberLike) -> Nodal:
        """The u with shift·u + op(u) = f, for a linear operator.

        `shift` is at least 0, or complex off the real axis. With 0 it is the Riesz potential,
        which on the whole space exists only for 2s < n. In a box that nothing leaves, `f` must then
        have the mean zero, and so has u.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> v = op.resolvent(u, 1.0)
        >>> bool(abs(v + op(v) - u).max() < 1e-12)
        True
        """
        return resolvent(_linear_for("resolvent", self, "`steady_state`"), f, shift)

    def at(self, t: RealLike) -> "AbstractOperator":
        """The operator at the time `t`. That is itself, unless it has a `TimeDependent` part.

        Example:

        >>> op = fp.TimeDependent(lambda t: fp.FractionalLaplacian(fp.Grid(64), 0.5 + t / 4))
        >>> float(op.at(1.0).s)
        0.75
        """
        return self

    def on_grid(self, grid: AbstractSpace) -> "AbstractOperator":
        """The same operator on a grid with another L or N, for `regrid` and `tune_scale`.

        Those refuse an operator of your own unless it overrides this, since its fields may be
        values at the nodes.

        Example:

        >>> fp.FractionalLaplacian(fp.Grid(64), s=0.5).on_grid(fp.Grid(96, L=2.0)).grid
        Grid(96, L=2)
        """
        raise ValueError(
            f"This `{type(self).__name__}` cannot be moved to another grid: the values of a medium "
            "that varies belong to the nodes of one L, and an operator of your own must define "
            "`on_grid`. Use `converge`, and build the operator within `compute`."
        )

    # With this, a NumPy number on the left leaves the product to `__rmul__`.
    __array_ufunc__ = None

    def __mul__(self, c: ArrayLike) -> "AbstractOperator":
        return scaled(c, self)

    def __add__(self, other: "AbstractOperator") -> "AbstractOperator":
        return added(self, other)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, c: Number) -> "AbstractOperator":
        return self * (1 / c)

    def __neg__(self) -> "AbstractOperator":
        return self * -1.0

    def __sub__(self, other: "AbstractOperator") -> "AbstractOperator":
        return self + -other

    # The rest is for the package alone, as in `AbstractDescription`.

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        return Action.of(self, reused)

    def _terms(self) -> list[Term]:
        return [(None, self)]

    def _parts(self) -> list["AbstractOperator"]:
        return []

    def _map(self, f: Change) -> "AbstractOperator":
        """The same, made from `f(part)` in place of each of its `_parts`."""
        return self

    def _closed_over(self) -> PyTree:
        """The arrays that it uses beside its leaves, if any of them may be traced."""
        return closed_over(self)

    def _with_boundary(self, exterior: Given, regional: bool) -> "AbstractOperator":
        """If it transports u across a boundary, and was given none, the same with this one."""
        return self

    def _suited_to(self, u: np.ndarray) -> "AbstractOperator":
        """This operator or, if a known `u` needs finer defaults of its scheme, one with those."""
        return self

    def _for_evolution(self, order: Number = 1.0) -> "AbstractOperator":
        """This operator, unless it is known to be ill-posed with this order in time."""
        return self

    def _as_linear(
        self, demand: str | None = None, error: type[Exception] = TypeError
    ) -> "AbstractOperator":
        """A linear operator that is known to equal this one, or else this one.

        With a `demand`, one that is linear only for p = 2 raises that `error` for any other p.
        """
        return self

    def _with_grid(self, grid: AbstractSpace) -> Self:
        """The same with another object for the same grid, if that is one of its own fields."""
        return self._replace(grid=grid) if "grid" in vars(self) else self

    def _replace(self, **fields: object) -> Self:
        """A copy with other values of some fields, unchecked."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed


class AbstractBuiltIn(AbstractOperator):
    """An operator that works out its `_properties`, and takes its public facts from those."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "apply" in vars(cls) and not cls.__module__.startswith("fracpde."):
            raise TypeError(
                f"`{cls.__name__}` cannot override the `apply` of one of fracpde's operators, "
                "whose fast paths would pass it by. Derive it from `AbstractOperator`, and keep "
                "the other operator as a field."
            )

    @property
    @abc.abstractmethod
    def _properties(self) -> Properties: ...

    def apply(self, u: Nodal) -> Nodal:
        return self._discretised(reused=False).apply(u)

    def on_grid(self, grid: AbstractSpace) -> AbstractOperator:
        return self._with_grid(grid)


def _stated(name: str) -> property:
    def fact(op: AbstractOperator) -> bool:
        known = op._properties
        return getattr(known, name) and (known.is_linear or name != "is_symmetric")

    return property(fact)


for _name in ("is_linear", *DECLARED):
    setattr(AbstractBuiltIn, _name, _stated(_name))


class AbstractComposite(AbstractBuiltIn):
    """An operator that is made from others, and by default passes each request on to them."""

    @property
    def tail_order(self) -> Numbers | None:
        return self._parts()[0].tail_order

    def on_grid(self, grid: AbstractSpace) -> AbstractOperator:
        return self._map(lambda op: op.on_grid(grid))

    def at(self, t: RealLike) -> AbstractOperator:
        return self._map(lambda op: op.at(t)) if self._properties.varies else self

    def check_data(self, name: str, u: Nodal) -> None:
        for op in self._parts():
            op.check_data(name, u)

    def _closed_over(self) -> PyTree:
        return [op._closed_over() for op in self._parts()]

    def _exterior_values(self) -> Number | None:
        return next((x for op in self._parts() if (x := op._exterior_values()) is not None), None)

    def _suited_to(self, u: np.ndarray) -> AbstractOperator:
        is_suited = all(op._suited_to(u) is op for op in self._parts())
        return self if is_suited else self._map(lambda op: op._suited_to(u))

    def _for_evolution(self, order: Number = 1.0) -> AbstractOperator:
        return self._map(lambda op: op._for_evolution(order))

    def _as_linear(
        self, demand: str | None = None, error: type[Exception] = TypeError
    ) -> AbstractOperator:
        return self._map(lambda op: op._as_linear(demand, error))

    def _with_grid(self, grid: AbstractSpace) -> Self:
        return cast(Self, self._map(lambda op: op._with_grid(grid)))

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        return sum(op._stiffness(u, duration) for op in self._parts())


class AbstractWrapper(AbstractComposite):
    """One that is made from a single operator, `op`."""

    op: eqx.AbstractVar[AbstractOperator]

    @property  # type: ignore[misc]
    def grid(self) -> AbstractSpace:  # type: ignore[override]
        """The grid of `op`."""
        return self.op.grid

    def _parts(self) -> list[AbstractOperator]:
        return [self.op]

    def _velocity(self) -> Number | None:
        return self.op._velocity()

    def _map(self, f: Change) -> AbstractOperator:
        return self._replace(op=f(self.op))


class Sum(AbstractComposite):
    """Σ c_k op_k on one grid, as `+` and `*` make it."""

    grid: AbstractSpace
    coefficients: list[Array | None]
    _operators: list[AbstractOperator]

    def __init__(self, grid: AbstractSpace, terms: list[Term]):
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

    def _with_grid(self, grid: AbstractSpace) -> Self:
        return self._replace(grid=grid)

    def _total(self, f: Callable[[AbstractOperator], Any]) -> Any:
        first, *rest = (f(op) if c is None else c * f(op) for c, op in self._terms())
        return sum(rest, first)

    def energy(self, u: NodalLike) -> Scalar:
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

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        return combined([(c, op._discretised(mesh, reused)) for c, op in self._terms()])

    def _for_evolution(self, order: Number = 1.0) -> AbstractOperator:
        """Multipliers are judged together, since Δ² may hold a negative Δ in check."""
        known = [(c, op, op._properties) for c, op in self._terms()]
        multipliers = [(c, op) for c, op, x in known if x.has_symbol]
        together = len(multipliers) > 1 or any(x.has_symbol and x.is_skewed for *_, x in known)
        if together:
            check_well_posed("The sum of the linear terms", Sum(self.grid, multipliers), order)
        turn = common_turn([c for c, _, x in known if x.diffuses and c is not None], order)
        terms = [
            (c, op)
            if together and x.has_symbol
            else (allowed_coefficient(c, x, turn), op._for_evolution(order))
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

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        terms = on_host([(1.0 if c is None else c, op) for c, op in self._terms()])
        return sum(op._stiffness(u, abs(c) * duration) for c, op in terms)

    def _velocity(self) -> Number | None:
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


class Weighted(AbstractWrapper):
    """u ↦ a·op(u), for real nodal values a, as `*` makes it. It keeps ∫u/a, and not the mass."""

    a: Array
    op: AbstractOperator

    def __init__(self, a: np.ndarray, op: AbstractOperator):
        self.a, self.op = finite("a", op.grid.checked_values("a", a, allow_complex=False)), op

    def __repr__(self) -> str:
        return f"{shown(self.a)} * ({self.op!r})"

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        inner = self.op._discretised(mesh, reused)
        return Combination(inner.grid, [(self.a, inner)])

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        return self.op._stiffness(u, abs(on_host(self.a)).max() * duration)

    def _velocity(self) -> Number | None:
        return None if (b := self.op._velocity()) is None else on_host(self.a)[None] * b

    def on_grid(self, grid: AbstractSpace) -> AbstractOperator:
        return AbstractOperator.on_grid(self, grid)  # which refuses

    @property
    def _properties(self) -> Properties:
        lost = "is_symmetric", "conserves_mass", "is_uniform", "is_isotropic"
        advice = "is_diagonal", "has_symbol", "suits_iteration"
        return self.op._properties.but(has_jumps=True, **dict.fromkeys(lost + advice, False))

    def _for_evolution(self, order: Number = 1.0) -> AbstractOperator:
        a = allowed_medium(self.a) if self._properties.diffuses else self.a
        return self._replace(a=a, op=self.op._for_evolution(order))


class Assembled(AbstractWrapper):
    """An operator `op`, with the `_action` that has been discretised from it.

    `op` answers all that is asked about it. Whatever changes `op` leaves the action behind, so that
    it never goes stale.
    """

    op: AbstractOperator
    _action: AbstractDiscretised
    _takes_complex: bool = eqx.field(static=True)

    def __init__(self, op: AbstractOperator, action: AbstractDiscretised):
        self.op, self._action, self._takes_complex = op, action, op._properties.is_affine

    def __repr__(self) -> str:
        return f"({self.op!r}).assemble()"

    @property
    def storage(self) -> str:
        """For a `FractionalPLaplacian`, whether its kernel is `"stored"` or `"rebuilt"`."""
        return cast(Any, self._action).storage

    @property
    def kernel(self) -> Any:
        """For a `FractionalPLaplacian`, the largest array that it holds."""
        return cast(Any, self._action).kernel

    def __call__(self, u: NodalLike) -> Nodal:
        u = self.grid.checked_values("u", u, allow_complex=self._takes_complex)
        return accurate_image(self._action, u)

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractOperator:
        return self if mesh is None else self.op.assemble(mesh=mesh)

    def energy(self, u: NodalLike) -> Scalar:
        return super().energy(u) if len(self.op._terms()) == 1 else self.op.energy(u)

    @property
    def _properties(self) -> Properties:
        return self.op._properties

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        return self._action

    def _map(self, f: Change) -> AbstractOperator:
        return self if (changed := f(self.op)) is self.op else changed

    def _with_grid(self, grid: AbstractSpace) -> Self:
        return self

    def _degree(self) -> Number | None:
        return self.op._degree()

    def _boundary_rates(self) -> Numbers | None:
        return self.op._boundary_rates()

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        return self.op._symbol_off_axis(eigenvalues)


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
    return Sum(op.grid, [(product_of(on_device(c), d), term) for d, term in op._terms()])


def added(op: AbstractOperator, other: object) -> AbstractOperator:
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
    if op.grid.outside.has_boundary:
        whole = Sum(op.grid, terms)
        if changes_its_boundary(whole):
            varying: Any = next(x for x in simple_parts(whole) if x._properties.varies)
            return varying._of(jax.tree_util.Partial(_added_at, op, other))
        terms = _with_one_boundary(whole)._terms()
    if sum(not term._properties.is_diagonal for _, term in terms) > MAX_SEPARATE_TERMS:
        raise MemoryError(
            f"A sum can have at most {MAX_SEPARATE_TERMS} terms that are nonlinear or drifts, "
            "since each is compiled and applied on its own. Use fewer, or add up the velocities."
        )
    total = Sum(op.grid, terms)
    if (known := total._properties).is_complex and not known.is_affine:
        raise TypeError(
            "A nonlinear operator acts on real values, so it cannot join a complex one."
        )
    return total


def _added_at(op: AbstractOperator, other: AbstractOperator, t: RealLike) -> AbstractOperator:
    return op.at(t) + other.at(t)


def _with_one_boundary(op: AbstractOperator) -> AbstractOperator:
    """A drift that was given no boundary takes that of the other terms, if they agree."""
    if not op._properties.has_drift or op._properties.varies:
        return op
    exterior, kinds = boundaries_of(op)

    def with_boundary(part: AbstractOperator) -> AbstractOperator:
        taken = part._with_boundary(exterior, kinds == {True})
        if taken is not part and len(kinds) > 1:
            raise ValueError(UNDECIDED)
        return taken

    return map_simple_parts(with_boundary, op)


def _linear_for(name: str, op: AbstractOperator, instead: str) -> AbstractOperator:
    """`op`, for the method `name`, provided that it is linear but for data outside."""
    check_constant(op)
    demand = (
        f"`{name}` is for linear operators, and one of your own must declare `is_linear`. For any "
        f"other, use {instead}"
    )
    if not (op := op._as_linear(demand))._properties.is_affine:
        raise TypeError(f"{demand}.")
    return op


def suited(op: AbstractOperator, u: Numbers) -> AbstractOperator:
    """`op._suited_to(u)`, if `u` is known."""
    if op._properties.is_affine or is_traced(known := stop_gradient(u)):
        return op
    return op._suited_to(np.asarray(known))


def checked_operator(op: object, hint: str = "") -> AbstractOperator:
    """The argument `op`, provided that it is an operator."""
    if not isinstance(op, AbstractOperator):
        raise TypeError(f"`op` must be an operator; received {type(op)}. {hint}".strip())
    return op


def is_built_in(op: AbstractOperator) -> bool:
    """Whether no part of `op` is the user's own."""
    return all(isinstance(part, AbstractBuiltIn) for part in simple_parts(op))


def map_simple_parts(f: Change, op: AbstractOperator) -> AbstractOperator:
    """`op` with `f(part)` in place of each of its `simple_parts`."""
    return op._map(lambda x: map_simple_parts(f, x)) if op._parts() else f(op)
