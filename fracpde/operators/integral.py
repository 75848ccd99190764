"""What the two singular integrals share: their facts, and the data outside a domain."""

from typing import TYPE_CHECKING

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import on_host
from .._core.types import Number, Numbers
from ..spaces.base.capabilities import domain_of
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import Given
from ..spaces.base.space import AbstractSpace
from .base.abstract import AbstractBuiltIn


class AbstractIntegralOperator(AbstractBuiltIn):
    """An operator for which u outside a bounded domain is `exterior`, or zero if that is `None`."""

    exterior: eqx.AbstractVar[Given]
    s: eqx.AbstractVar[Array]
    if TYPE_CHECKING:
        regional = False  # a field of each subclass

    def _data_outside(self, s: Numbers, p: Numbers) -> PyTree:
        """The `data` of its `Integral`."""
        if self.exterior is None:
            return None
        return domain_of(self.grid).read_exterior(self.exterior, s, p)

    def _check_outside(self, s: Numbers, p: Numbers) -> None:
        """Refuse data that cannot be integrated, and warn of any that is not resolved."""
        if self.exterior is not None:
            domain_of(self.grid).check_exterior(self.exterior, s, p)

    def _facts(self, **others: Numbers | bool) -> Properties:
        """Its properties, before the scheme has given its advice."""
        known = self.grid.facts_of_integral(self.regional)
        return known.but(has_exterior=self.exterior is not None, **others)

    def _boundary_rates(self) -> Numbers | None:
        return None if self.regional else self.grid.boundary_rates(on_host(self.s))

    def _closed_over(self) -> PyTree:
        if self.exterior is None:
            return ()
        return domain_of(self.grid).probe_of_exterior(self.exterior)

    def _exterior_values(self) -> Number | None:
        if self.exterior is None:
            return None if self.regional else 0.0
        return domain_of(self.grid).values_outside(self.exterior)

    def _boundary(self) -> tuple[Given, bool]:
        return self.exterior, self.regional


def checked_boundary(grid: AbstractSpace, exterior: object, regional: object) -> tuple[Given, bool]:
    """The arguments `exterior` and `regional`, as fields."""
    if regional not in (True, False):
        raise TypeError(f"`regional` must be True or False; received {regional!r}.")
    if regional:
        domain_of(grid, "regional")
    if regional and exterior is not None:
        raise ValueError("With `regional=True` nothing jumps outside, so leave `exterior` out.")
    return None if exterior is None else domain_of(grid).checked_exterior(exterior), bool(regional)
