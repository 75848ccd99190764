"""The Gauss-Jacobi grid for radial functions."""

import functools
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..._core.checks import integer
from ..._core.types import Numbers, RealsLike, Scales
from ...linalg.symmetric import symmetric_eigenpairs
from ..axes.symmetry import sphere_area
from ..axes.tensor import Rule
from ..base.eigenbasis import Eigenbasis, HostBasis, cached_basis, pin_constant_mode
from ..base.interpolation import cosine_interpolate
from .derivatives import Derivatives, spectral_derivatives
from .space import AbstractSpectralSpace

# Rounding errors at the origin grow like N^dim; within these limits they stay below about 1e-5.
MAX_DIM = 8
MAX_NODES = dict.fromkeys(range(1, 6), 3000) | dict.fromkeys(range(6, MAX_DIM + 1), 1000)


class RadialGrid(AbstractSpectralSpace):
    """Radial functions on R^dim, at the cost of one dimension.

    The nodes are those of Gauss-Jacobi quadrature in t = 1 / (1 + r²/L²), so about half lie in
    r < L and none at the origin. For dim = 1 they are the positive half of `Grid(2N, L)`.

    Values have the shape `(N,)`. N is at most 3000 up to five dimensions, and 1000 up to eight.

    Example:

    >>> grid = fp.RadialGrid(64, L=4.0, dim=2)
    >>> print(f"{grid.integrate(grid.sample(lambda r: np.exp(-r**2))):.6f}")
    3.141593
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales

    def __init__(self, N: int, L: RealsLike = 1.0, dim: int = 1):
        hint = "Above the limit, rounding spoils the eigenbasis; `LogRadialGrid` goes further."
        self.dim = integer("dim", dim, 1, MAX_DIM, hint)
        self.shape = (integer("N", N, 4, MAX_NODES[self.dim], hint),)
        self.L = self._checked_scale(L)

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        (N,), (L,) = (np.atleast_1d(attributes[name]) for name in ("shape", "initial_L"))
        return cls(N, L, attributes["dim"])

    def max_refinement(self) -> float:
        return MAX_NODES[self.dim] / self.size

    def _rules(self) -> tuple[Rule, ...]:
        t, w, _ = _jacobi_rule(self.size, self.dim)
        return (Rule(np.sqrt((1 - t) / t), w),)

    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis((cached_basis(_radial_basis, self.size, self.dim),))

    def derivatives(self) -> Derivatives:
        return spectral_derivatives(self.tensor, _first_derivative, self.dim)

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return np.tan(np.pi / 2 * fractions)

    def _on_uniform_points(self, u: np.ndarray) -> np.ndarray:
        return _to_chebyshev(self.size, self.dim) @ u

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        on_chebyshev_nodes = jnp.asarray(_to_chebyshev(self.size, self.dim), u.dtype) @ u
        return cosine_interpolate(on_chebyshev_nodes, 2 * jnp.arctan(unit_coords[0]))


@functools.cache
def _jacobi_rule(N: int, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Descending nodes t, their weights over R^dim at L = 1, and their barycentric weights.

    The Jacobi weight is (1-t)^(dim/2-1) t^b, with b = -1/2 in odd dimensions and 0 in even ones.
    """
    a, b = dim / 2 - 1, -(dim % 2) / 2
    t = (1 + scipy.special.roots_jacobi(N, a, b)[0][::-1]) / 2
    logarithms = -np.log(4 * np.abs(t[:, None] - t) + np.eye(N)).sum(axis=1)
    barycentric = (-1.0) ** np.arange(N) * np.exp(logarithms - logarithms.max())
    q = barycentric**2 / (t * (1 - t))
    q *= scipy.special.beta(a + 1, b + 1) / q.sum()
    return t, sphere_area(dim) * q * t ** (-dim / 2 - 1 - b) / 2, barycentric


def _first_derivative(N: int, dim: int) -> np.ndarray:
    """d/dr of the interpolating polynomial in t, off the diagonal; dt/dr = -2 r t²."""
    t, _, barycentric = _jacobi_rule(N, dim)
    in_t = barycentric / barycentric[:, None] / (t[:, None] - t + np.eye(N))
    return -2 * np.sqrt((1 - t) * t**3)[:, None] * in_t


def _radial_basis(N: int, dim: int) -> HostBasis:
    """Diagonalise the radial Laplacian, which is (4t³(1-t) w u')' / w in the variable t.

    Polynomial collocation couples two nodes by ±2 √(a_i a_j) / (t_i - t_j)², with a = 4t³(1-t) w,
    and this is symmetric under the weights. From four dimensions on, a is singular at infinity and
    would leak to the origin. A taper that is flat on the diagonal and analytic elsewhere removes
    the leak, and keeps the convergence faster than any power of N.
    """
    t, w, barycentric = _jacobi_rule(N, dim)
    root = np.sign(barycentric) * np.sqrt(4 * t**3 * (1 - t) * w)
    coupling = -2 * np.outer(root, root) / (t[:, None] - t + np.eye(N)) ** 2
    if dim >= 4:
        coupling *= np.exp(-(np.log(t[:, None] / t) ** 2) / 2)
    np.fill_diagonal(coupling, 0.0)
    stiffness = np.diag(coupling.sum(axis=1)) - coupling
    eigenvalues, Q = symmetric_eigenpairs(stiffness / np.sqrt(np.outer(w, w)))
    pin_constant_mode(eigenvalues, Q, w)
    return eigenvalues[None], (Q / np.sqrt(w)[:, None])[None], w


@functools.lru_cache(maxsize=16)
def _to_chebyshev(N: int, dim: int) -> np.ndarray:
    """The matrix that evaluates the interpolating polynomial in t at the Chebyshev nodes."""
    t, _, barycentric = _jacobi_rule(N, dim)
    gaps = np.cos(np.pi * (np.arange(N) + 0.5) / (2 * N))[:, None] ** 2 - t
    terms = barycentric / np.where(gaps == 0, 1e-200, gaps)
    return terms / terms.sum(axis=1, keepdims=True)
