"""What an operator says of itself: its facts, and its answers to the package's questions.

All that judges an operator or computes with it builds on this. What makes new operators, such as
`+` and `assemble`, comes above that, in abstract.py.
"""

import abc
import dataclasses
import inspect
from collections.abc import Sequence
from types import MethodType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
from jax import Array
from jax.sharding import Mesh

from ..._core.module import Module
from ..._core.printing import call
from ..._core.types import Nodal, Number, Numbers, RealLike
from ...spaces.base.discretised import AbstractDiscretised
from ...spaces.base.properties import DECLARED, Properties
from ...spaces.base.scheme import Given
from ...spaces.base.space import AbstractSpace, checked_grid
from ...spaces.base.stiffness import of_any


class AbstractDescription(Module):
    """The half of `AbstractOperator` that makes no other operator."""

    grid: eqx.AbstractVar[AbstractSpace]

    # Without annotations, so that they are no fields.
    is_linear = is_symmetric = is_complex = conserves_mass = False
    is_uniform = is_isotropic = diffuses = has_drift = has_jumps = False
    if TYPE_CHECKING:

        @property
        def tail_order(self) -> Numbers | None: ...

    else:
        tail_order = None

        def __getattribute__(self, name: str) -> object:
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

    def check_data(self, name: str, u: Nodal) -> None:
        """Raise if it cannot act on the data `u`, which the user gave as `name`. By default it can.

        Example:

        >>> fp.FractionalLaplacian(fp.Grid(64), s=0.5).check_data("u0", np.ones(64))
        """

    @abc.abstractmethod
    def at(self, t: RealLike) -> "AbstractDescription":
        """The operator at the time `t`."""

    # The rest is for the package alone. The underscores keep it clear of users' own fields.

    @abc.abstractmethod
    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        """What compiled code takes in its place, on the centred grid.

        Unless that will be `reused`, work that pays only then is left out.
        """

    @abc.abstractmethod
    def _terms(self) -> Sequence[tuple[Array | None, "AbstractDescription"]]:
        """Its summands, each with its coefficient, or `None` for 1."""

    @abc.abstractmethod
    def _parts(self) -> Sequence["AbstractDescription"]:
        """The operators that it is made from, if any."""

    # Each of these has a default that is right for any operator.

    @property
    def _properties(self) -> Properties:
        facts: dict[str, Any] = {name: bool(getattr(self, name)) for name in DECLARED}
        if (facts["is_symmetric"] or facts["is_complex"]) and not self.is_linear:
            raise TypeError(
                f"`{type(self).__name__}` must declare `is_linear` too: `is_symmetric` and "
                "`is_complex` are facts about a linear operator."
            )
        return Properties(
            is_affine=bool(self.is_linear),
            allows_jumps=self.grid.outside.has_boundary,
            needs_factorisation=facts["has_drift"],
            **facts,
        )

    def _degree(self) -> Number | None:
        """The d in op(cu) = c^d op(u), if it has one and is the gradient of an energy."""
        known = self._properties
        return 1.0 if known.is_linear and known.is_symmetric and not known.is_complex else None

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        """About ∫ρ dt from `u` on, leaving out `_boundary_rates`."""
        return of_any(self._discretised(), u, duration)

    def _boundary(self) -> tuple[Given, bool] | None:
        """If it has a boundary of its own: its `exterior`, and whether it is `regional`."""
        return None

    def _velocity(self) -> Number | None:
        """That of all its built-in drifts together, as (component, node), if it has any."""
        return None

    def _boundary_rates(self) -> Numbers | None:
        """How many times as fast as all others some nodes relax, for lying by a boundary."""
        return None

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        """Its symbol at complex eigenvalues of -Δ, if that is a sum of their powers."""
        return None

    def _exterior_values(self) -> Number | None:
        """If it integrates over the exterior: the data at some points there, or its constant."""
        return None


Operator = TypeVar("Operator", bound=AbstractDescription)


def simple_parts(op: Operator) -> list[Operator]:
    """The operators in `op`, at any depth, that are not made from others."""
    parts = cast(Sequence[Operator], op._parts())
    return [x for part in parts for x in simple_parts(part)] if parts else [op]


def is_users_own(op: AbstractDescription) -> bool:
    """Whether its class was written outside the package."""
    return not type(op).__module__.startswith("fracpde.")
