"""The self-similar solutions that evolutions of finite mass approach (Vázquez, 2020-2022)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.background import stoppable
from .._core.checks import integer, scalar
from .._core.module import Module
from .._core.types import AtPoints, RealsLike
from ..operators.p_laplacian import checked_exponents
from ..results.solution import Snapshot
from ..spaces.base.grid import AbstractGrid
from ..spaces.whole.log_radial import MAX_DIM
from .profile import steady_profile


@dataclasses.dataclass(frozen=True)
class SelfSimilarity:
    """The exponents of u = M^(spβ) t^(-α) F(M^((2-p)β) t^(-β) |x|), which exists for p > p_c.

    Example:

    >>> law = fp.SelfSimilarity(dim=1, s=0.5, p=3.0)
    >>> law.beta, law.regime
    (0.4, 'slow')
    """

    dim: int
    s: float
    p: float

    def __post_init__(self) -> None:
        s, p = checked_exponents(self.s, self.p)
        checked = {"dim": integer("dim", self.dim, 1, MAX_DIM), "s": float(s), "p": float(p)}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.p <= self.p_c * (1 + 1e-14):
            raise ValueError(
                f"`p` must be above p_c = 2n/(n+s) = {self.p_c:.6g} for a self-similar solution of "
                f"constant mass; received {self.p}. Below p_c, solutions die out in finite time."
            )

    @property
    def beta(self) -> float:
        """Widths grow like t^β, with β = 1 / (sp - n(2-p))."""
        return 1 / (self.s * self.p - self.dim * (2 - self.p))

    @property
    def alpha(self) -> float:
        """Heights fall like t^-α, with α = nβ."""
        return self.dim * self.beta

    @property
    def p_c(self) -> float:
        """2n / (n+s), above which mass is conserved."""
        return 2 * self.dim / (self.dim + self.s)

    @property
    def p_1(self) -> float:
        """The root of sp(p-1) = n(2-p), at which the tail changes its form."""
        n, s = self.dim, self.s
        return (s - n + math.sqrt(n**2 + 6 * n * s + s**2)) / (2 * s)

    @property
    def regime(self) -> Literal["very fast", "fast", "linear", "slow"]:
        """The kind of diffusion: p_c < p < p_1, p_1 ≤ p < 2, p = 2, or p > 2."""
        if self.p < 2:
            return "very fast" if self.p < self.p_1 else "fast"
        return "linear" if self.p == 2 else "slow"

    @property
    def tail_exponent(self) -> float:
        """The positive k in F(r) ~ r^-k: sp/(2-p) below p_1, and n + sp above it."""
        sp = self.s * self.p
        return sp / (2 - self.p) if self.regime == "very fast" else self.dim + sp

    def rescale(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot in self-similar variables, where `u` tends to F on the nodes of `grid`.

        The mass is that of the snapshot, so the result has unit mass.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
        >>> rescaled = fp.SelfSimilarity(1, 0.5, 2.0).rescale(fp.solve(problem, 2.0)[0])
        >>> print(f"{rescaled.grid.integrate(rescaled.u):.6f}")
        1.000000
        """
        grid = snapshot.grid
        if grid.dim != self.dim:
            raise ValueError(f"`snapshot` must be in {self.dim} dimension(s); received {grid.dim}.")
        t = scalar("snapshot.t", snapshot.t, 0.0, hint="The rescaling is singular at t = 0.")
        mass = scalar("the snapshot's mass", grid.integrate(snapshot.u), 0.0)
        shrink = (mass ** (2 - self.p) / t) ** self.beta
        u = snapshot.u / (mass * shrink**self.dim)
        return Snapshot(t, u, grid.with_scale(shrink * grid.L))


class _Profile(Module):
    """F on a log grid, continued by its power law where that grid ends."""

    grid: AbstractGrid
    log_values: Array
    tail_exponent: float

    def __call__(self, r: RealsLike) -> Array:
        r = jnp.abs(jnp.asarray(r, float))
        inside = jnp.minimum(r, self.grid.axes[0][-self.grid.size // 5])
        decay = (
            jnp.maximum(r, self.grid.L) / jnp.maximum(inside, self.grid.L)
        ) ** -self.tail_exponent
        return jnp.exp(self.grid.interpolate(self.log_values, inside)) * decay


@stoppable
def barenblatt_profile(dim: int, s: float, p: float) -> Callable[[RealsLike], AtPoints]:
    """The self-similar profile of unit mass, as a function F(r).

    It solves (-Δ)_p^s F = β div(x F) directly, on a `LogRadialGrid`, in a few seconds. The grid is
    refined until F(0) changes by less than 1%. A p so close to p_c that this is out of reach is
    refused.

    F takes an array of radii of any shape.

    Example:

    >>> F = fp.barenblatt_profile(dim=1, s=0.5, p=2.0)
    >>> print(f"{F(0.0):.3f}")  # 1/π
    0.318
    """
    return _profile(SelfSimilarity(dim, s, p))


@functools.lru_cache(maxsize=32)
def _profile(similarity: SelfSimilarity) -> _Profile:
    grid, log_values = steady_profile(
        similarity.dim, similarity.s, similarity.p, similarity.beta, similarity.tail_exponent
    )
    return _Profile(grid, jnp.asarray(np.asarray(log_values)), similarity.tail_exponent)
