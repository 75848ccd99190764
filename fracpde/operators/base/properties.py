"""What solvers and checks need to know of an operator, and how that combines."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from ..._runtime.arrays import Numbers, namespace


@dataclasses.dataclass(frozen=True, kw_only=True)
class Properties:
    """The defaults are those of a nonlinear diffusion. What depends on s or p may be traced."""

    #: Whether it is linear, and so acts on complex values too.
    is_linear: bool = False
    #: Whether it is linear with a known exponential.
    is_diagonal: bool = False
    #: Whether it is a Fourier multiplier that is not even, so that only a part of it is diagonal.
    has_odd_symbol: bool = False
    #: Whether it moves or disperses u as a whole, so that its spectrum is far from the real axis.
    is_skewed: bool = False
    #: Whether it has a coefficient or an order that varies. It then keeps no mass.
    varies_in_space: bool = False
    #: Whether it spreads a bump alike in all directions, and about the place where that is.
    is_isotropic: bool = True
    #: Whether it makes real values complex.
    is_complex: bool = False
    #: Whether it has a part that is not a drift.
    diffuses: bool = True
    #: Whether it transports u, so that errors in the far tail can return to the core.
    has_drift: bool = False
    #: Whether the preconditioners are poor for it, so that a factorisation pays on larger grids.
    needs_factorisation: bool = False
    #: Whether it was given data outside its domain. If it is called linear, it is then affine.
    has_exterior: bool = False
    #: Whether its scheme is made for data with jumps.
    allows_jumps: bool = False
    #: Whether its scheme is known to have no negative weight, so that u keeps its sign.
    keeps_sign: Numbers = False
    #: Whether op(u) is singular at the extrema of a smooth u.
    has_cusps: Numbers = False
    #: The least p, other than 2, of its terms. It says how singular Φ is at equal values.
    least_p: Numbers = math.inf
    #: Whether its scheme has weights of both signs at an order where that can make u blow up.
    may_be_unstable: Numbers = False
    #: The tolerance of time steps that suits its accuracy in space.
    default_rtol: Numbers = 1e-6
    #: The factor by which `RKC`, whose errors hardly add up where u is smooth, may exceed that.
    slack_for_rkc: Numbers = 1.0
    #: The largest factor for `grid.refined` within its own limits on size.
    max_refinement: float = math.inf

    @classmethod
    def together(cls, parts: Iterable[Self]) -> Self:
        """Those of a sum of operators, or of the operators of a system."""
        parts = list(parts)

        def largest(values: list[Numbers]) -> Numbers:
            return namespace(values).array(values).max()

        return cls(
            is_linear=all(x.is_linear for x in parts),
            is_diagonal=all(x.is_diagonal for x in parts),
            is_skewed=any(x.is_skewed for x in parts),
            varies_in_space=any(x.varies_in_space for x in parts),
            is_isotropic=all(x.is_isotropic for x in parts),
            is_complex=any(x.is_complex for x in parts),
            diffuses=any(x.diffuses for x in parts),
            has_drift=any(x.has_drift for x in parts),
            needs_factorisation=any(x.needs_factorisation for x in parts),
            has_exterior=any(x.has_exterior for x in parts),
            allows_jumps=all(x.allows_jumps for x in parts),
            keeps_sign=largest([1 - x.keeps_sign for x in parts]) == 0,
            has_cusps=largest([x.has_cusps for x in parts]),
            least_p=-largest([-x.least_p for x in parts]),
            may_be_unstable=largest([x.may_be_unstable for x in parts]),
            default_rtol=largest([x.default_rtol for x in parts]),
            slack_for_rkc=largest([x.slack_for_rkc for x in parts]),
            max_refinement=min(x.max_refinement for x in parts),
        )

    def times(self, coefficient: Numbers) -> Self:
        """Those of a multiple of the operator."""
        return dataclasses.replace(self, is_complex=self.is_complex or np.iscomplexobj(coefficient))

    def after_a_nonlinearity(self) -> Self:
        """Those of u ↦ op(φ(u))."""
        return dataclasses.replace(self, is_linear=False, is_diagonal=False, has_odd_symbol=False)

    def times_a_field(self) -> Self:
        """Those of u ↦ a·op(u)."""
        return dataclasses.replace(
            self, is_diagonal=False, has_odd_symbol=False, varies_in_space=True, is_isotropic=False
        )

    @property
    def has_symbol(self) -> bool:
        """Whether at least the even part of it has a known exponential."""
        return self.is_diagonal or self.has_odd_symbol


#: Those of a field that has no operator.
NO_OPERATOR = Properties(
    is_linear=True, is_diagonal=True, diffuses=False, allows_jumps=True, default_rtol=0.0
)
