"""What solvers and checks know of an operator, and how that combines."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

from ..._core.arrays import namespace
from ..._core.types import Number, Numbers

#: What a class can declare, beside `is_linear`. `AbstractDiscretised` says what each means.
DECLARED = (
    "is_symmetric",
    "is_complex",
    "conserves_mass",
    "is_uniform",
    "is_isotropic",
    "diffuses",
    "has_drift",
    "has_jumps",
)


def _largest(values: list[Numbers]) -> Numbers:
    return namespace(values).array(values).max()


def _least(values: list[Numbers]) -> Numbers:
    return namespace(values).array(values).min()


def _fact(default: Any, of_a_sum: Callable[[list[Any]], Any]) -> Any:
    return dataclasses.field(default=default, metadata={"of_a_sum": of_a_sum})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Properties:
    """Each entry has the value that claims nothing, and the rule that gives it for a sum.

    What depends on s or p may be traced.
    """

    #: Whether it is linear but for what an exterior adds, and so acts on complex values too.
    is_affine: bool = _fact(False, all)
    #: Whether it was given data outside its domain.
    has_exterior: bool = _fact(False, any)
    #: That of its linear part. This and the next are those of `DECLARED`.
    is_symmetric: bool = _fact(False, all)
    is_complex: bool = _fact(False, any)
    conserves_mass: bool = _fact(False, all)
    is_uniform: bool = _fact(False, all)
    is_isotropic: bool = _fact(False, all)
    diffuses: bool = _fact(False, any)
    has_drift: bool = _fact(False, any)
    has_jumps: bool = _fact(False, any)
    #: Whether it changes in time, so that only `at(t)` can be applied.
    varies: bool = _fact(False, any)
    #: Whether mass leaves its domain, however little of that shows in floating point.
    loses_mass: bool = _fact(False, any)
    #: Whether it moves or disperses u as a whole, so that its spectrum is far from the real axis.
    is_skewed: bool = _fact(False, any)
    #: Whether op(u) is singular at the extrema of a smooth u.
    has_cusps: Numbers = _fact(False, _largest)
    #: The least p, other than 2, of its terms. It says how singular Φ is at equal values.
    least_p: Numbers = _fact(math.inf, _least)

    # The rest is numerical advice, and comes from the scheme.

    #: Whether it is linear with a known exponential.
    is_diagonal: bool = _fact(False, all)
    #: Whether it is a Fourier multiplier, so that at least its even part has a known exponential.
    has_symbol: bool = _fact(False, all)
    #: Whether the preconditioners are poor for it, so that a factorisation pays on larger grids.
    needs_factorisation: bool = _fact(False, any)
    #: Whether they are so good that a resolvent is found sooner by iteration on any grid.
    suits_iteration: bool = _fact(False, all)
    #: Whether it is made for data with jumps.
    allows_jumps: bool = _fact(False, all)
    #: Whether it is known to have no negative weight, so that u keeps its sign.
    keeps_sign: Numbers = _fact(False, _least)
    #: Whether its Φ keeps its kink between any two nodes with equal values.
    has_sharp_ties: Numbers = _fact(False, _largest)
    #: Whether it has weights of both signs at an order where that can make u blow up.
    may_be_unstable: Numbers = _fact(False, _largest)
    #: The tolerance of time steps that suits its accuracy in space.
    default_rtol: Number = _fact(1e-6, _largest)
    #: The factor by which `RKC`, whose errors hardly add up where u is smooth, may exceed that.
    slack_for_rkc: Numbers = _fact(1.0, _largest)
    #: The largest factor for `grid.refined` within its own limits on size.
    max_refinement: float = _fact(math.inf, min)

    @classmethod
    def together(cls, parts: Iterable[Self]) -> Self:
        """Those of a sum of operators, or of the operators of a system."""
        if len(parts := list(parts)) == 1:
            return parts[0]
        rules = {field.name: field.metadata["of_a_sum"] for field in dataclasses.fields(cls)}
        return cls(
            **{name: rule([getattr(x, name) for x in parts]) for name, rule in rules.items()}
        )

    def but(self, **changes: Any) -> Self:
        """The same with some other entries. A solve asks this hundreds of times."""
        assert changes.keys() <= vars(self).keys()
        vars(changed := object.__new__(type(self))).update(vars(self), **changes)
        return changed

    @property
    def is_linear(self) -> bool:
        return self.is_affine and not self.has_exterior


#: Those of a field that has no operator.
NO_OPERATOR = Properties(
    is_affine=True,
    is_symmetric=True,
    conserves_mass=True,
    is_uniform=True,
    is_isotropic=True,
    is_diagonal=True,
    has_symbol=True,
    allows_jumps=True,
    default_rtol=0.0,
)
