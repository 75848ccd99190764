"""The linear operator with any radial Fourier symbol."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import Numbers, float_dtype, namespace, on_device, on_host
from .._checks import require, when_known
from .._compilation import compiled
from ..functions.pointwise import evaluate
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis, eigenbasis_of
from ..grids.eigenbasis import Eigenbasis
from .base import AbstractOperator
from .linear_functions import check_well_posed
from .properties import Properties
from .protocol import checked_grid
from .spectral_multiplier import SpectralMultiplier
from .user_function import Table, as_field


class Multiplier(AbstractOperator):
    """The linear operator that multiplies the Fourier transform of u by `symbol(k)`.

    k is the length of the wave vector, so `lambda k: k ** (2 * s)` is (-Δ)^s, and
    `lambda k: (k**2 + m**2) ** s - m ** (2 * s)` the relativistic operator. The symbol may be
    complex, and must have a limit at k = 0. Its parameters can be differentiated.

    `symbol` is called on arrays of any shape, point by point.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> u = grid.sample(lambda x: jnp.exp(-x**2))
    >>> tempered = fp.Multiplier(grid, lambda k: (k**2 + 1) ** 0.5 - 1)
    >>> tempered.propagate(u, 1.0).shape
    (64,)
    """

    grid: AbstractGrid
    symbol: Callable[..., Any]
    _complex: bool = eqx.field(static=True)
    _public: ClassVar[tuple[str, ...]] = ("symbol",)

    def __init__(self, grid: AbstractGrid, symbol: Callable[..., Any]):
        self.grid, self.symbol = checked_grid(grid), as_field("symbol", symbol, "symbol(k)")
        if not isinstance(grid, HasEigenbasis):
            raise TypeError(
                f"A `Multiplier` needs the eigenbasis of a `Grid` or a `RadialGrid`, and a "
                f"`{type(grid).__name__}` has none. Add up fractional Laplacians instead."
            )
        self._complex = jnp.iscomplexobj(self._values())

    def _at(self, k: Any) -> Numbers:
        return on_host(evaluate("symbol", self.symbol, on_device(k)))

    def _values(self) -> Array:
        if isinstance(self.symbol, Table):
            return self.symbol.on(self.grid)
        k, constant = on_host(_wavenumbers(eigenbasis_of(self.grid), self.grid.centred()))
        # Just off zero, where k log k has a value, and where no derivative in L meets 0·∞.
        at_zero, values = (
            self._at(np.full(1, np.finfo(k.dtype).tiny ** 0.9, k.dtype))[0],
            self._at(k),
        )
        xp = namespace(at_zero, values)
        at_zero = require(
            at_zero,
            abs(at_zero) <= 1e6 * xp.nanmax(abs(values)),
            "`symbol` must have a finite limit at k = 0",
            "For the Riesz potential, use `op.resolvent(f, 0)`.",
        )
        hint = "Look for 0/0, as distributed orders have at k = 1, and for overflow."
        values = xp.where(constant, at_zero, values)
        return on_device(require(values, xp.isfinite(values), "`symbol` must be finite", hint))

    def assemble(self, *, mesh: Mesh | None = None) -> SpectralMultiplier:
        """A callable module with the symbol's values precomputed."""
        grid = self.grid.with_scale(self.grid.L)
        return SpectralMultiplier(grid, eigenbasis_of(grid), self._values())

    def for_evolution(self) -> Self:
        when_known(functools.partial(check_well_posed, "`symbol`"), self._values())
        return self

    def describe(self) -> dict[str, Any]:
        values = np.asarray(self._values())
        return {"symbol": values.real, **({"symbol_imag": values.imag} if self._complex else {})}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        values = attributes["symbol"]
        if "symbol_imag" in attributes:
            values = values + 1j * attributes["symbol_imag"]
        return cls(grid, Table("symbol", values, grid))

    def tail_order(self) -> Numbers:
        """The power with which the symbol leaves its value at 0."""
        k = np.array([1e-30, 1e-3, 2e-3], float_dtype()) / self.grid.scales().max()
        first, near, far = self._at(k)
        xp = namespace(near)
        return xp.clip(xp.log2((abs(far - first) + 4e-30) / (abs(near - first) + 1e-30)), 0.1, 2.0)

    def closed_over(self) -> Any:
        return () if isinstance(self.symbol, Table) else self._at(np.full(1, 0.7, float_dtype()))

    @property
    def properties(self) -> Properties:
        return Properties(is_linear=True, is_diagonal=True, is_complex=self._complex)

    def degree(self) -> Numbers | None:
        return None if self._complex else 1.0


@compiled
def _wavenumbers(basis: Eigenbasis, grid: AbstractGrid) -> tuple[Array, Array]:
    """k for each mode, with a harmless value for the constant one, and which that is."""
    eigenvalues = basis.eigenvalues(grid.scales())
    constant = eigenvalues <= 0
    return jnp.sqrt(jnp.where(constant, jnp.max(eigenvalues), eigenvalues)), constant
