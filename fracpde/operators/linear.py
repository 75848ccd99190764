"""The fractional Laplacian, as a multiplier on the eigenbasis of -Δ."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._arrays import compiled, on_host
from .._checks import numeric, require, scalar
from .._special import spectral_power
from ..grids.base import AbstractGrid
from ..grids.eigenbasis import Eigenbasis
from .base import AbstractDiagonal, AbstractOperator, check_dense_size, checked_grid, pairing


class _GridModes(eqx.Module):
    """A grid's eigenbasis, by reference."""

    grid: AbstractGrid

    def synthesise(self, coefficients: Array) -> Array:
        return self.grid.eigenbasis().synthesise(coefficients)


class SpectralMultiplier(AbstractDiagonal):
    """P diag(symbol) P⁻¹: the assembled `FractionalLaplacian`."""

    grid: AbstractGrid
    basis: Eigenbasis
    symbol: Array

    def __call__(self, u: Any) -> Array:
        return self.multiply(self.symbol, self.grid.checked_values("u", u))

    def energy(self, u: Any) -> Array:
        u = self.grid.checked_values("u", u)
        return pairing(self.grid, u, self(u)) / 2

    def jacobian(self, u: Any) -> Array:
        self.grid.checked_values("u", u)
        check_dense_size(self.grid)
        M = self.grid.size
        return jax.vmap(self)(jnp.eye(M).reshape(M, *self.grid.shape)).reshape(M, M).T

    def coefficients(self, u: Array) -> Array:
        # Constants are in the kernel, and would swamp the transform with the outer weights.
        return self.basis.analyse(u - self.grid.at_infinity(u))

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return _multiply(self.basis, multiplier, u)

    def modes(self) -> _GridModes:
        return _GridModes(self.grid)


class FractionalLaplacian(AbstractOperator):
    """(-Δ)^s on all of R^n, the Fourier multiplier |k|^(2s), for any s > 0.

    It acts on real or complex nodal values as P diag(λ^s) P⁻¹, one axis at a time.
    """

    grid: AbstractGrid
    s: Array
    is_linear: ClassVar[bool] = True
    is_diagonal: ClassVar[bool] = True

    def __init__(self, grid: AbstractGrid, s: Any):
        self.s = scalar("s", s, 0.0)
        self.grid = checked_grid(grid)
        if not grid.has_eigenbasis:
            grid.eigenbasis()  # which says what to use instead

    def assemble(self, *, mesh: Mesh | None = None) -> SpectralMultiplier:
        """A callable module with λ^s precomputed.

        It holds no kernel to spread, so with a `mesh` every process keeps all of it.
        """
        grid = self.grid.with_scale(self.grid.L)
        basis = grid.eigenbasis()
        return SpectralMultiplier(
            grid, basis, _symbol(basis, grid.centred(), scalar("s", self.s, 0.0))
        )

    def describe(self) -> dict[str, Any]:
        return {"s": float(self.s), "p": 2.0, "scheme": "spectral", "normalized": 1}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(grid, attributes["s"])

    def tail_order(self) -> float:
        return 2 * float(self.s)

    def propagate(self, u: Any, t: Any) -> Array:
        """exp(-t op) u, the solution at time t ≥ 0 of u_t + op(u) = 0.

        `t` may be complex: `1j * t` gives the Schrödinger flow i u_t = op(u).
        """
        t = _single("t", t, allow_complex=True)
        hint = "Diffusion is not reversible."
        t = require(t, on_host(t).real >= 0, "`t` must be at least 0 in its real part", hint)
        assembled = self.assemble()
        multiplier = jnp.exp(-t * assembled.symbol.astype(t.dtype))
        return assembled.multiply(multiplier, self.grid.checked_values("u", u))

    def resolvent(self, f: Any, shift: Any) -> Array:
        """The u with shift·u + op(u) = f. `shift` is positive, or complex off the real axis."""
        shift = _single("shift", shift, allow_complex=True)
        known = on_host(shift)
        shift = require(
            shift,
            (known.real > 0) | (known.imag != 0),
            "`shift` must be positive, or complex off the real axis",
            "The spectrum of the operator fills [0, ∞).",
        )
        assembled = self.assemble()
        multiplier = 1 / (shift + assembled.symbol.astype(shift.dtype))
        return assembled.multiply(multiplier, self.grid.checked_values("f", f))


def _single(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    number = numeric(name, value, allow_complex=allow_complex)
    if number.ndim:
        raise ValueError(f"`{name}` must be a single number; received shape {number.shape}.")
    return require(number, abs(on_host(number)) < jnp.inf, f"`{name}` must be finite")


@compiled
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)


_multiply = eqx.filter_jit(Eigenbasis.multiply)
