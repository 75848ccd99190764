"""All schemes. On any grid, the first that suits it is the default."""

from .._runtime.arrays import Numbers
from ..grids.base import AbstractGrid
from .base import AbstractScheme
from .lattice.scheme import LatticeConvolution, LatticeCorrected, LatticeLevels, LatticeMonotone
from .levels.scheme import Levels
from .pairs.scheme import (
    Collocation,
    CorrectedOnAxis,
    CorrectedOnTensor,
    CorrectedWithoutBasis,
    MonotoneOnAxis,
    MonotoneOnTensor,
)
from .quadrature import Quadrature
from .spectral.multiplier import Spectral

#: For `FractionalLaplacian`.
LINEAR = Spectral(), Quadrature(), LatticeConvolution()
#: For `FractionalPLaplacian`.
NONLINEAR = (
    LatticeLevels(),
    LatticeCorrected(),
    LatticeMonotone(),
    Levels(),
    CorrectedOnAxis(),
    CorrectedOnTensor(),
    CorrectedWithoutBasis(),
    MonotoneOnAxis(),
    MonotoneOnTensor(),
    Collocation(),
)


class DefaultScheme(str):
    """The name of a scheme that the user left to the grid. A checkpoint may overrule it."""


def linear_scheme(grid: AbstractGrid) -> AbstractScheme:
    """The scheme of the fractional Laplacian on a grid."""
    return next(scheme for scheme in LINEAR if scheme.suits(grid))


def scheme_named(grid: AbstractGrid, name: str) -> AbstractScheme:
    """A scheme of the p-Laplacian, or a refusal that lists those of the grid."""
    suited = [scheme for scheme in NONLINEAR if scheme.suits(grid)]
    if (found := next((scheme for scheme in suited if scheme.name == name), None)) is None:
        raise ValueError(
            f"`scheme` must be one of {tuple(scheme.name for scheme in suited)} on a "
            f"`{type(grid).__name__}` of shape {grid.shape}; received {name!r}."
        )
    return found


def default_scheme(grid: AbstractGrid, sigma: Numbers) -> DefaultScheme:
    """The name of the p-Laplacian's scheme for a grid and the order σ = sp."""
    suited = (scheme for scheme in NONLINEAR if scheme.suits(grid))
    return DefaultScheme(min(suited, key=lambda x: x.is_last_resort(grid, sigma)).name)
