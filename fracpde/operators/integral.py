"""What the two singular integrals share: their facts, and the data outside a domain."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
from jax import Array

from .._runtime.arrays import Numbers, on_host
from ..geometry.cut_cells import cut_cells
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasLattice
from ..schemes.exterior import data as outside
from ..schemes.exterior.checks import check_exterior
from .base.composite import AbstractBuiltIn
from .base.properties import Properties

_SHALLOW = 0.15  # cells from the boundary, at which a node is about as fast as any ripple


class AbstractIntegralOperator(AbstractBuiltIn):
    """An operator for which u outside a bounded domain is `exterior`, or zero if that is `None`."""

    exterior: eqx.AbstractVar[outside.Given]
    s: eqx.AbstractVar[Array]
    if TYPE_CHECKING:
        regional = False  # a field of each subclass

    def _data_outside(self, s: Numbers, p: Numbers) -> Any:
        """See `outside.read`. It refuses data that cannot be integrated."""
        return None if self.exterior is None else outside.read(self.grid, self.exterior, s, p)

    def _check_outside(self, s: Numbers, p: Numbers) -> None:
        """Refuse data that cannot be integrated, and warn of any that is not resolved."""
        check_exterior(self.grid, self._data_outside(s, p), s, p)

    def _facts(self, **others: Any) -> Properties:
        """Its properties, before the scheme has given its advice."""
        is_bounded = self.grid.outside.is_bounded
        loses_mass = is_bounded and not self.regional
        return Properties(
            has_exterior=self.exterior is not None,
            conserves_mass=not loses_mass,
            loses_mass=loses_mass,
            is_uniform=not is_bounded,
            is_isotropic=not is_bounded,
            diffuses=True,
            **others,
        )

    def _boundary_rates(self) -> Numbers | None:
        """The boundary term of a lattice grows like the distance to the power -s."""
        if self.regional or not isinstance(self.grid, HasLattice):
            return None
        lattice = self.grid.lattice
        return (_SHALLOW / lattice.depths).clip(min=1) ** on_host(self.s) / cut_cells(
            lattice
        ).weights.clip(max=1)

    def _closed_over(self) -> Any:
        return outside.closed_over(self.grid, self.exterior)

    def _exterior_values(self) -> Numbers | None:
        return None if self.regional else outside.values_near(self.grid, self.exterior)

    def _boundary(self) -> tuple[Any, bool]:
        return self.exterior, self.regional

    def _response(self, u: Array) -> Any:
        return self.s


def checked_regional(grid: AbstractGrid, regional: Any, exterior: Any) -> bool:
    """The argument `regional`."""
    if regional not in (True, False):
        raise TypeError(f"`regional` must be True or False; received {regional!r}.")
    if regional and not grid.outside.is_bounded:
        raise TypeError(
            f"A `{type(grid).__name__}` covers the whole space, so nothing is `regional` on it. "
            "Use a `DomainGrid`, an `IntervalGrid` or a `BallGrid`."
        )
    if regional and exterior is not None:
        raise ValueError("With `regional=True` nothing jumps outside, so leave `exterior` out.")
    return bool(regional)
