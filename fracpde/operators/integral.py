"""What the two singular integrals share: the data that they may have outside a domain."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx

from .._runtime.arrays import Numbers
from ..schemes import exterior as outside
from .base.abstract import AbstractOperator


class AbstractIntegralOperator(AbstractOperator):
    """An operator for which u outside a bounded domain is `exterior`, or zero if that is `None`."""

    exterior: eqx.AbstractVar[outside.Given]
    _public: ClassVar[tuple[str, ...]] = ("exterior",)

    def _data_outside(self, s: Numbers, p: Numbers) -> Any:
        """See `exterior.read`. It refuses data that cannot be integrated."""
        return None if self.exterior is None else outside.read(self.grid, self.exterior, s, p)

    def closed_over(self) -> Any:
        return outside.closed_over(self.grid, self.exterior)

    def exterior_values(self) -> Numbers:
        return outside.values_near(self.grid, self.exterior)

    def map_exterior(self, f: Callable[[Any], Any]) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "exterior", f(self.exterior))
        return changed
