"""The fractional Laplacian."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._core.arrays import on_host
from .._core.types import CoordinateFunction, Number, Numbers, RealLike, Scalar
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import Given, Integral, Resources
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.stiffness import wavenumbers
from .integral import AbstractIntegralOperator, checked_boundary

# It stays a number of Python's, so that compiled code knows its value.
_P = cast(Numbers, 2.0)


class FractionalLaplacian(AbstractIntegralOperator):
    """(-Δ)^s on all of R^n, the Fourier multiplier |k|^(2s), for any s > 0.

    It acts on real or complex nodal values as P diag(λ^s) P⁻¹, one axis at a time. On a
    `LogRadialGrid` it is the singular integral by quadrature, for s < 1.

    On a `DomainGrid`, an `IntervalGrid` or a `BallGrid` it is the same operator, for s ≤ 1, on
    functions that are zero outside. That is often called the restricted fractional Laplacian. It is
    not the spectral one, the power of the Dirichlet Laplacian, whose eigenvalues are larger.

    `exterior` gives u other values there: a number, or a function of the coordinates, which may
    jump and must grow more slowly than r^(2s). It is never evaluated inside. With `regional=True`
    the integral runs over the domain alone, so nothing leaves it.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> Q = op.grid.sample(lambda x: 2 / (1 + x**2))  # it solves op(Q) + Q = Q²
    >>> bool(abs(op(Q) + Q - Q**2).max() < 1e-5)
    True
    """

    grid: AbstractSpace
    s: Scalar
    exterior: Given
    regional: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        grid: AbstractSpace,
        s: RealLike,
        exterior: RealLike | CoordinateFunction | None = None,
        regional: bool = False,
    ):
        self.grid = checked_grid(grid)
        self.s = grid.linear_scheme.checked_order(s)
        self.exterior, self.regional = checked_boundary(grid, exterior, regional)
        self._check_outside(self.s, _P)

    @property
    def tail_order(self) -> Numbers:
        return 2 * on_host(self.s)

    @property
    def _properties(self) -> Properties:
        known = self._facts(is_affine=True, is_symmetric=True)
        return self.grid.linear_scheme.advised(Integral(self.grid, self.s, _P), known)

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        """It holds no kernel to spread, so with a `mesh` every process keeps all of it."""
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        grid = self.grid.with_scale(self.grid.L)
        s = grid.linear_scheme.checked_order(self.s)
        integral = Integral(
            grid.centred(), s, _P, data=self._data_outside(s, _P), regional=self.regional
        )
        return grid.linear_scheme.assemble(integral, Resources(reused))

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        return duration * sum(k.max() ** 2 for k in wavenumbers(self.grid)) ** on_host(self.s)

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array:
        return jnp.exp(self.s * jnp.log(eigenvalues))
