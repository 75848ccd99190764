"""The base of every operator: the user's own, the package's, and those that schemes assemble.

Sums and the other things that an operator makes are operators themselves. So their modules import
this one, and it imports them only when they are used.
"""

import abc
import copy
import dataclasses
import inspect
from types import MethodType
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Inexact

from ..._printing import call
from ..._runtime.arrays import Numbers, is_staging, is_traced, stop_gradient
from ..._runtime.checks import SolverError, is_float32
from ..._runtime.compilation import compiled
from ..._runtime.precision import disturbed, unless_sensitive
from ..._runtime.public import Module
from ..._runtime.warnings import is_checking, warn
from ...functions.pointwise import Sampled
from ...grids.base import AbstractGrid
from ...grids.size import Smoothing
from ...linalg.dense import matrix_of
from ...linalg.policy import check_dense_size
from ...monitor import limits
from ...monitor.checks import can_check, check_inspected, check_values
from ...monitor.growth import check_growth
from ...monitor.measures import Inspection
from .identities import bump
from .properties import DECLARED, Properties

#: Nodal values, in the shape of the grid.
Nodal = Inexact[Array, "*shape"]
#: A summand, with its coefficient, or `None` for 1.
Term = tuple[Array | None, "AbstractOperator"]

_SMALL_BUMP = 0.1  # of the range of u


class AbstractOperator(Module):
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

    grid: eqx.AbstractVar[AbstractGrid]

    # Without annotations, so that they are no fields.
    is_linear = is_symmetric = is_complex = conserves_mass = False
    is_uniform = is_isotropic = diffuses = has_drift = has_jumps = False
    if TYPE_CHECKING:

        @property
        def tail_order(self) -> Numbers | None: ...

    else:
        tail_order = None

        def __getattribute__(self, name: str) -> Any:
            """Public methods are pytrees, as always in Equinox. The others are spared that cost."""
            found = object.__getattribute__(self, name)
            if type(found) is MethodType and name[0] != "_":
                return eqx.Module.__getattribute__(self, name)
            return found

    def __check_init__(self) -> None:
        checked_grid(self.grid)
        for name in ("is_linear", *DECLARED, "tail_order"):
            if inspect.isfunction(getattr(type(self), name, None)):
                raise TypeError(
                    f"`{type(self).__name__}.{name}` is a method, and so always true. "
                    f"Write `{name} = ...` in the class, or put `@property` above it."
                )

    def __repr__(self) -> str:
        named = {x.name: getattr(self, x.name, None) for x in dataclasses.fields(self)}
        public = {name: x for name, x in named.items() if name[0] != "_"} | self._shown()
        first = [public.pop(name) for name in ("grid", "op") if public.get(name) is not None]
        return call(type(self).__name__, *first, **public)

    def _shown(self) -> dict[str, Any]:
        """Other values to print for its fields. `None` leaves out one that has its default."""
        return {"regional": None} if getattr(self, "regional", None) is False else {}

    @abc.abstractmethod
    def apply(self, u: Nodal) -> Nodal:
        """The operator on an array in the grid's shape, in plain JAX and with no checks.

        What does not depend on `u`, such as a kernel, is computed only once in a solve. A user's
        `apply` is only ever given real values.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> op.apply(jnp.ones(64)).shape
        (64,)
        """

    def __call__(self, u: ArrayLike) -> Nodal:
        """The operator on nodal values. It warns if the grid resolves them or the result badly.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> op(u).shape
        (64,)
        """
        grid, known = self.grid, self._properties
        u = grid.checked_values("u", u, allow_complex=known.is_affine)
        op = suited(self, u)
        # The two parts of a complex u are taken one by one, which relies on `is_linear`.
        action = op._trusted() if jnp.iscomplexobj(u) else op._precompute(None, reused=False)
        image = accurate_image(action, u)
        if not is_traced(image, u) and not np.isfinite(image).all() and np.isfinite(u).all():
            raise SolverError(
                f"`{type(self).__name__}` made values that are not finite of a `u` that is. Look "
                "for a root, a logarithm or a division that is undefined for it, and rescale a `u` "
                "that is large enough to overflow."
            )
        if not can_check(grid, image):
            return image
        self._check_growth("u", u)
        given = Inspection(grid, np.asarray(u))
        if check_inspected(given, "`u`", limits.DATA if known.allows_jumps else limits.RESULT):
            if message := action._warning(u):
                warn(message)
            # Cusps, a boundary and a medium with jumps make op(u) rough on any grid.
            elif given.spread and not (known.has_cusps or known.allows_jumps or known.has_jumps):
                check_values(grid, "op(u)", image)
        return image

    def assemble(self, *, mesh: Mesh | None = None) -> "AbstractOperator":
        """The same operator with all that does not depend on u precomputed, for repeated use.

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
        from .assembled import Assembled

        return Assembled(self, self._precompute(mesh, reused=True))

    def energy(self, u: ArrayLike) -> Array:
        """The energy whose gradient is `grid.weights * op(u)`: ∫ u op(u) / 2 if op is symmetric.

        For the singular integrals it is Gagliardo's, (C1/2p) ∬ |u(x)-u(y)|^p |x-y|^(-n-sp). With
        the scheme "levels" it has that gradient to the scheme's accuracy.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.energy(u):.4f}")  # π/8
        0.3927
        """
        grid, known = self.grid, self._properties
        if known.varies:
            self.apply(u)  # type: ignore[arg-type]  # which refuses
        if known.has_exterior:
            raise TypeError(
                "`energy` is that of a function that is zero outside. Leave `exterior` out, and "
                "for a constant one subtract it from u."
            )
        if (degree := self._degree()) is None:
            raise TypeError(
                "This operator is not the gradient of an energy: a drift, a `NonlinearDiffusion`, "
                "an odd symbol, an imaginary factor and a medium that varies have none. Take "
                "`energy` of its other terms. One of your own must declare `is_symmetric`."
            )
        u = grid.checked_values("u", u, allow_complex=known.is_affine)
        action = suited(self, u)._trusted()

        def of(action: AbstractOperator, u: Nodal) -> Array:
            image = action.apply(u)
            if known.conserves_mass:  # then the value at infinity adds only a rounding error
                u -= grid.outside.far_value(u)
            # By Euler's identity for a homogeneous function.
            return jnp.real(grid.integrate(jnp.conj(u) * image)) / (degree + 1)

        return unless_sensitive(
            "the energy", of(action, u), lambda: of(stop_gradient(action), disturbed(u))
        )

    def jacobian(self, u: ArrayLike) -> Inexact[Array, "M M"]:
        """The (M, M) derivative of `op(u).ravel()` with respect to `u.ravel()`.

        M is at most 20,000.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> op.jacobian(np.zeros(64)).shape
        (64, 64)
        """
        check_dense_size(self.grid.size)
        u = self.grid.checked_values("u", u, allow_complex=self._properties.is_affine)
        return precomputed(self)._jacobian(u)

    def propagate(self, u: ArrayLike, t: ArrayLike) -> Nodal:
        """exp(-t op) u, the solution at time t ≥ 0 of u_t + op(u) = 0, for a linear operator.

        `t` may be complex: `1j * t` gives the Schrödinger flow i u_t = op(u).

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
        >>> print(f"{op.grid.interpolate(op.propagate(u, 1.0), 0.0):.4f}")
        0.5000
        """
        from .propagator import propagate

        return propagate(self, u, t)

    def resolvent(self, f: ArrayLike, shift: ArrayLike) -> Nodal:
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
        from .resolvent import resolvent

        return resolvent(self, f, shift)

    def at(self, t: ArrayLike) -> "AbstractOperator":
        """The operator at the time `t`. That is itself, unless it has a `TimeDependent` part.

        Example:

        >>> op = fp.TimeDependent(lambda t: fp.FractionalLaplacian(fp.Grid(64), 0.5 + t / 4))
        >>> float(op.at(1.0).s)
        0.75
        """
        return self

    def on_grid(self, grid: AbstractGrid) -> "AbstractOperator":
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

    def check_data(self, name: str, u: Nodal) -> None:
        """Raise if it cannot act on the data `u`, which the user gave as `name`. By default it can.

        Example:

        >>> fp.FractionalLaplacian(fp.Grid(64), s=0.5).check_data("u0", np.ones(64))
        """

    # With this, a NumPy number on the left leaves the product to `__rmul__`.
    __array_ufunc__ = None

    def __mul__(self, c: ArrayLike) -> "AbstractOperator":
        from .algebra import scaled

        return scaled(c, self)

    def __add__(self, other: "AbstractOperator") -> "AbstractOperator":
        from .algebra import added

        return added(self, other)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, c: Any) -> "AbstractOperator":
        return self * (1 / c)

    def __neg__(self) -> "AbstractOperator":
        return self * -1.0

    def __sub__(self, other: "AbstractOperator") -> "AbstractOperator":
        return self + -other

    # The rest is for the package alone. The underscores keep it clear of users' own fields. Each
    # has a default that is right for any operator, and a scheme or a sum may know better.

    @property
    def _properties(self) -> Properties:
        facts = {name: bool(getattr(self, name)) for name in DECLARED}
        if (facts["is_symmetric"] or facts["is_complex"]) and not self.is_linear:
            raise TypeError(
                f"`{type(self).__name__}` must declare `is_linear` too: `is_symmetric` and "
                "`is_complex` are facts about a linear operator."
            )
        return Properties(
            is_affine=bool(self.is_linear),
            allows_jumps=self.grid.outside.is_bounded,
            needs_factorisation=facts["has_drift"],
            **facts,
        )

    def _precompute(self, mesh: Mesh | None, reused: bool) -> "AbstractOperator":
        """An operator with the same `apply` that compiled code can take, on the centred grid.

        Unless it will be `reused`, work that pays only then is left out.
        """
        from .action import Action

        return Action.of(self, reused)

    def _trusted(self) -> "AbstractOperator":
        """`_precompute` for a single use that relies on what it declares."""
        from .composite import simple_parts
        from .declarations import is_users_own

        # Declarations are tried when an operator is prepared for repeated use.
        return self._precompute(None, reused=any(map(is_users_own, simple_parts(self))))

    def _closed_over(self) -> Any:
        """The arrays that it uses beside its leaves, if any of them may be traced."""
        from .action import closed_over

        return closed_over(self)

    def _degree(self) -> Numbers | None:
        """The d in op(cu) = c^d op(u), if it has one and is the gradient of an energy."""
        known = self._properties
        return 1.0 if known.is_linear and known.is_symmetric and not known.is_complex else None

    def _check_growth(self, name: str, u: Nodal, f: Sampled | None = None) -> None:
        """Refuse data, sampled from `f` if that is given, against which its kernel diverges."""
        order, degree = stop_gradient((self.tail_order, self._degree()))
        if can_check(self.grid, u, order, degree):
            power = None if order is None else order / (1.0 if degree is None else degree)
            check_growth(self.grid, name, np.asarray(u), power, f)

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        """About ∫ρ dt from `u` on, leaving out `_boundary_rates`: see stiffness.py."""
        from .stiffness import of_any

        return of_any(precomputed(self), u, duration)

    def _response(self, u: Nodal) -> Any:
        """An array that changes with whatever it computes beyond its leaves and its exterior."""
        return self._precompute(None, reused=False).apply(u)

    def _with_boundary(self, exterior: Any, regional: bool) -> "AbstractOperator":
        """If it transports u across a boundary, and was given none, the same with this one."""
        return self

    def _boundary(self) -> tuple[Any, bool] | None:
        """If it has a boundary of its own: its `exterior`, and whether it is `regional`."""
        return None

    def _velocity(self) -> Numbers | None:
        """That of all its built-in drifts together, as (component, node), if it has any."""
        return None

    def _boundary_rates(self) -> Numbers | None:
        """How many times as fast as all others some nodes relax, for lying by a boundary."""
        return None

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        """Its symbol at complex eigenvalues of -Δ, if that is a sum of their powers."""
        return None

    def _exterior_values(self) -> Numbers | None:
        """If it integrates over the exterior: the data at some points there, or its constant."""
        return None

    def _suited_to(self, u: np.ndarray) -> "AbstractOperator":
        """This operator or, if a known `u` needs finer defaults of its scheme, one with those."""
        return self

    def _for_evolution(self, order: Numbers = 1.0) -> "AbstractOperator":
        """This operator, unless it is known to be ill-posed with this order in time."""
        return self

    def _as_linear(
        self, demand: str | None = None, error: type[Exception] = TypeError
    ) -> "AbstractOperator":
        """A linear operator that is known to equal this one, or else this one.

        With a `demand`, one that is linear only for p = 2 raises that `error` for any other p.
        """
        return self

    def _terms(self) -> list[Term]:
        """Its summands."""
        return [(None, self)]

    def _with_grid(self, grid: AbstractGrid) -> Self:
        """The same with another object for the same grid, if that is one of its own fields."""
        return self._replace(grid=grid) if "grid" in vars(self) else self

    def _replace(self, **fields: Any) -> Self:
        """A copy with other values of some fields, unchecked."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    # These are asked only of what `_precompute` returns.

    def _jacobian(self, u: Nodal) -> Array:
        return _by_columns(self, u.real if self.is_linear else u)

    def _for_steps(self, dense: bool) -> "AbstractOperator":
        """A version for the many steps of an evolution, which want Jacobians if `dense`."""
        from .action import WithMatrix

        return WithMatrix.of(self) if dense and self.is_linear else self

    def _smoothed(self, smoothing: Smoothing) -> "AbstractOperator":
        """A version with a bounded derivative, for stiff solvers."""
        return self

    def _plus(self, other: "AbstractOperator") -> "AbstractOperator | None":
        """The sum as one operator that costs no more than either, if there is one."""
        return None

    def _times(self, factor: Array) -> "AbstractOperator | None":
        """This operator with a factor worked into it, if that can be done."""
        return None

    def _split(self) -> tuple[Any, "AbstractOperator | None"]:
        """The `AbstractDiagonal` part, whose exponential is known, if any; and the rest."""
        return None, self

    def _least_tolerance(self) -> Numbers:
        """The share of u below which its scheme is too uneven for Newton's method to follow."""
        return 0.0

    def _warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        """Why its value on a known `u` should not be trusted, even if the grid resolves that.

        If it alone has made `u`, it answers for `u` too. `decay` is then -d log|u| / d log t.
        """
        return None


def precomputed(op: AbstractOperator, mesh: Mesh | None = None) -> AbstractOperator:
    """What compiled code takes in place of `op`. It goes by way of a user's own `assemble`."""
    return (op.assemble() if mesh is None else op.assemble(mesh=mesh))._precompute(mesh, True)


def suited(op: AbstractOperator, u: Numbers) -> AbstractOperator:
    """`op._suited_to(u)`, if `u` is known."""
    if op._properties.is_affine or is_traced(known := stop_gradient(u)):
        return op
    return op._suited_to(np.asarray(known))


def accurate_image(action: AbstractOperator, u: Nodal) -> Nodal:
    """What a precomputed operator makes of `u`, provided that float32 has left three digits."""
    image = action.apply(u)
    # Within a solver's steps such noise is damped, and the solver answers for its own result.
    if not is_float32() or (is_staging() and not is_checking()):
        return image
    known, v, first = stop_gradient((action, u, image))

    def least_size() -> Array:
        """If u is nearly at rest, the effect of a small bump on it stands for op(u)."""
        change = _SMALL_BUMP * jnp.ptp(v.real) * bump(known.grid).astype(np.float32)
        return jnp.abs(known.apply(v + change) - first).max()

    return unless_sensitive("op(u)", image, lambda: known.apply(disturbed(v)), least_size)


@compiled
def _by_columns(op: AbstractOperator, u: Array) -> Array:
    return matrix_of(jax.linearize(op.apply, u)[1], u.shape)


def checked_grid(grid: Any) -> AbstractGrid:
    """`grid`, provided that it is one."""
    if not isinstance(grid, AbstractGrid):
        raise TypeError(
            f"`grid` must be a grid, such as a `Grid` or a `RadialGrid`; received {type(grid)}."
        )
    return grid


def checked_operator(op: Any, hint: str = "") -> AbstractOperator:
    """The argument `op`, provided that it is an operator."""
    if not isinstance(op, AbstractOperator):
        raise TypeError(f"`op` must be an operator; received {type(op)}. {hint}".strip())
    return op
