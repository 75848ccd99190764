"""The fractional Laplacian, as a multiplier on the eigenbasis of -Δ."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, on_host
from .._runtime.checks import scalar
from .._runtime.compilation import on_host_if_known
from .._special import spectral_power
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis, HasExterior, HasLattice, eigenbasis_of
from ..grids.eigenbasis import Eigenbasis
from ..schemes.exterior import Given, check_layer, checked_exterior, restored, written
from ..schemes.lattice.convolution import lattice_laplacian
from ..schemes.lattice.limits import DEFAULT_RTOL
from ..schemes.quadrature.matrix import restricted_laplacian
from ..schemes.spectral.multiplier import SpectralMultiplier
from .base.assembled import AbstractAssembled
from .base.properties import Properties
from .base.protocol import checked_grid
from .integral import AbstractIntegralOperator


class FractionalLaplacian(AbstractIntegralOperator):
    """(-Δ)^s on all of R^n, the Fourier multiplier |k|^(2s), for any s > 0.

    It acts on real or complex nodal values as P diag(λ^s) P⁻¹, one axis at a time.

    On a `DomainGrid`, an `IntervalGrid` or a `BallGrid` it is the same operator, for s < 1, on
    functions that are zero outside. That is often called the restricted fractional Laplacian. It is
    not the spectral one, the power of the Dirichlet Laplacian, whose eigenvalues are larger.

    `exterior` gives u other values there: a number, or a function of the coordinates, which may
    jump and must grow more slowly than r^(2s). It is never evaluated inside.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> Q = op.grid.sample(lambda x: 2 / (1 + x**2))  # it solves op(Q) + Q = Q²
    >>> bool(abs(op(Q) + Q - Q**2).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    s: Array
    exterior: Given
    _public: ClassVar[tuple[str, ...]] = ("s",)

    def __init__(self, grid: AbstractGrid, s: Any, exterior: Any = None):
        self.grid = checked_grid(grid)
        self.s = self._checked_order(s)
        if not isinstance(grid, HasEigenbasis | HasExterior):
            eigenbasis_of(grid)  # which says what to use instead
        self.exterior = checked_exterior(grid, exterior)
        check_layer(grid, self._data_outside(self.s, 2.0))

    def _checked_order(self, s: Any) -> Array:
        if isinstance(self.grid, HasExterior):
            return scalar("s", s, 0.0, 1.0, "On a bounded domain it is a singular integral.")
        return scalar("s", s, 0.0)

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with λ^s precomputed.

        It holds no kernel to spread, so with a `mesh` every process keeps all of it.
        """
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        grid, s = self.grid.with_scale(self.grid.L), self._checked_order(self.s)
        if isinstance(grid, HasExterior):
            build = lattice_laplacian if isinstance(grid, HasLattice) else restricted_laplacian
            return build(grid, s, self._data_outside(s, 2.0))
        basis = eigenbasis_of(grid)
        return SpectralMultiplier(grid, basis, _symbol(basis, grid.centred(), s))

    def describe(self) -> dict[str, Any]:
        scheme = "monotone" if isinstance(self.grid, HasExterior) else "spectral"
        plain = {"s": float(self.s), "p": 2.0, "scheme": scheme, "normalized": 1}
        return plain | written(self.grid, self.exterior)

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(grid, attributes["s"], restored(grid, attributes))

    def tail_order(self) -> Numbers:
        return 2 * on_host(self.s)

    @property
    def properties(self) -> Properties:
        found = Properties(
            is_linear=True,
            is_diagonal=True,
            has_exterior=self.exterior is not None,
            allows_jumps=isinstance(self.grid, HasExterior),
        )
        if isinstance(self.grid, HasLattice):
            return dataclasses.replace(found, is_diagonal=False, default_rtol=DEFAULT_RTOL)
        return found

    def degree(self) -> Numbers | None:
        return 1.0 if self.exterior is None else None

    def symbol_off_axis(self, eigenvalues: Array) -> Array:
        return jnp.exp(self.s * jnp.log(eigenvalues))


@on_host_if_known
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)
