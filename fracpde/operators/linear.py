"""The fractional Laplacian, as a multiplier on the eigenbasis of -Δ."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._arrays import Numbers, on_host
from .._checks import scalar
from .._compilation import on_host_if_known
from .._special import spectral_power
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis, HasExterior, eigenbasis_of
from ..grids.eigenbasis import Eigenbasis
from .assembled import AbstractAssembled
from .base import AbstractOperator
from .matrix import restricted_laplacian
from .properties import Properties
from .protocol import checked_grid
from .spectral_multiplier import SpectralMultiplier


class FractionalLaplacian(AbstractOperator):
    """(-Δ)^s on all of R^n, the Fourier multiplier |k|^(2s), for any s > 0.

    It acts on real or complex nodal values as P diag(λ^s) P⁻¹, one axis at a time.

    On an `IntervalGrid` or a `BallGrid` it is the same operator, for s < 1, on functions that are
    zero outside. That is often called the restricted fractional Laplacian. It is not the spectral
    one, the power of the Dirichlet Laplacian, whose eigenvalues are larger.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> Q = op.grid.sample(lambda x: 2 / (1 + x**2))  # it solves op(Q) + Q = Q²
    >>> bool(abs(op(Q) + Q - Q**2).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    s: Array
    _public: ClassVar[tuple[str, ...]] = ("s",)

    def __init__(self, grid: AbstractGrid, s: Any):
        self.grid = checked_grid(grid)
        self.s = self._checked_order(s)
        if not isinstance(grid, HasEigenbasis | HasExterior):
            eigenbasis_of(grid)  # which says what to use instead

    def _checked_order(self, s: Any) -> Array:
        if isinstance(self.grid, HasExterior):
            return scalar(
                "s", s, 0.0, 1.0, "With u = 0 outside a domain it is a singular integral."
            )
        return scalar("s", s, 0.0)

    def assemble(self, *, mesh: Mesh | None = None) -> AbstractAssembled:
        """A callable module with λ^s precomputed.

        It holds no kernel to spread, so with a `mesh` every process keeps all of it.
        """
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        grid, s = self.grid.with_scale(self.grid.L), self._checked_order(self.s)
        if isinstance(grid, HasExterior):
            return restricted_laplacian(grid, s)
        basis = eigenbasis_of(grid)
        return SpectralMultiplier(grid, basis, _symbol(basis, grid.centred(), s))

    def describe(self) -> dict[str, Any]:
        scheme = "monotone" if isinstance(self.grid, HasExterior) else "spectral"
        return {"s": float(self.s), "p": 2.0, "scheme": scheme, "normalized": 1}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(grid, attributes["s"])

    def tail_order(self) -> Numbers:
        return 2 * on_host(self.s)

    @property
    def properties(self) -> Properties:
        is_monotone = isinstance(self.grid, HasExterior)
        return Properties(is_linear=True, is_diagonal=True, allows_jumps=is_monotone)

    def degree(self) -> Numbers:
        return 1.0

    def symbol_off_axis(self, eigenvalues: Array) -> Array:
        return jnp.exp(self.s * jnp.log(eigenvalues))


@on_host_if_known
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)
