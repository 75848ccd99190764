"""The fractional Laplacian, as a multiplier on the eigenbasis of -Δ."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import compiled, on_host
from .._checks import numeric, require, scalar
from .._doubts import note_share
from .._special import spectral_power
from ..grids.base import AbstractGrid, map_grids
from ..grids.eigenbasis import Eigenbasis
from ..grids.roughness import ALONG_THE_WAY, DATA_LIMIT, LIMIT, loss, roughness, spread_of
from ..grids.verdicts import can_check, check_values, complain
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
        grid, u = self.grid, self.grid.checked_values("u", u)
        linear, rest = self.assemble().split()
        assert linear is not None
        assert rest is None
        result = _propagate(map_grids(AbstractGrid.centred, linear), t, u)
        if can_check(grid, result):
            _check_propagation(linear, t, *on_host((u, result)))
        return result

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


@compiled
def _propagate(linear: AbstractDiagonal, t: Array, u: Array) -> Array:
    return linear.multiply(jnp.exp(-t * linear.symbol), u)


def _check_propagation(linear: AbstractDiagonal, t: Any, u: np.ndarray, result: np.ndarray) -> None:
    """Look at the result and, if a wave has moved far, along its way: it can be lost and return."""
    grid, t, symbol = linear.grid, on_host(t), on_host(linear.symbol)
    waves = np.any((t * symbol.flat[-1]).imag) or np.iscomplexobj(symbol)
    if not waves and (found := roughness(grid, u)).share > DATA_LIMIT:
        complain(grid, "`u`", found)
        return
    if waves and np.abs(result - u).max() > 0.3 * spread_of(grid, u):
        least, centred = roughness(grid, u).share, map_grids(AbstractGrid.centred, linear)
        for time in t * ALONG_THE_WAY.astype(t.real.dtype):
            found = loss(grid, on_host(_propagate(centred, time, u)))
            if found.share > max(2 * LIMIT, 3 * least):
                note_share(found.share)
                complain(grid, f"the solution by t = {time:.3g}", found)
                return
    level = None if grid.bounded else np.exp(-t * symbol.flat[0]) * grid.at_infinity(u)
    check_values(grid, f"the solution at t = {t:.3g}", result, at_infinity=level)


def _single(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    number = numeric(name, value, allow_complex=allow_complex)
    if number.ndim:
        raise ValueError(f"`{name}` must be a single number; received shape {number.shape}.")
    return require(number, abs(on_host(number)) < jnp.inf, f"`{name}` must be finite")


@compiled
def _symbol(basis: Eigenbasis, grid: AbstractGrid, s: Array) -> Array:
    return spectral_power(basis.eigenvalues(grid.scales()), s)


_multiply = eqx.filter_jit(Eigenbasis.multiply)
