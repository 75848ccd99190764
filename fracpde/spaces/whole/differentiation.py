"""The cotangent nodes of one axis and their spectral differentiation matrices."""

import functools
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._core.checks import integer, scalar
from ..._core.types import RealsLike

MIN_NODES = 3
MAX_NODES = 20_000

Extension = Literal["even", "odd", "periodic"]


def _angles(N: int) -> np.ndarray:
    """ξ_j = π(j + 1/2)/N up to π/2. Sines lose digits near π, so the rest is mirrored."""
    return np.pi * (np.arange((N + 1) // 2) + 0.5) / N


@functools.cache
def cotangent_rule(N: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes x_j = -cot ξ_j and the weights π / (N sin²ξ_j), exactly symmetric."""
    xi = _angles(N)
    x, w = -1 / np.tan(xi), np.pi / (N * np.sin(xi) ** 2)
    x[N // 2 :] = 0.0
    return np.r_[x, -x[N // 2 - 1 :: -1]], np.r_[w, w[N // 2 - 1 :: -1]]


def left_rows(N: int, extension: Extension) -> tuple[np.ndarray, np.ndarray]:
    """The rows of Dx and Dxx, at L = 1, for the nodes x ≤ 0.

    U(ξ) = u(-cot ξ) is extended to a period of 2π and differentiated as a trigonometric
    polynomial. Then u_x = sin²ξ U' and u_xx = sin⁴ξ U'' + sin 2ξ u_x.
    """
    offset = np.arange(1, N + 1)
    sign, half_angle = (-1.0) ** offset, np.pi * offset / (2 * N)
    first = np.where(offset < N, sign / (2 * np.tan(half_angle)), 0.0)
    second = -sign / (2 * np.sin(half_angle) ** 2)
    first = np.r_[0.0, first, -first[-2::-1]]
    second = np.r_[-(2 * N**2 + 1) / 6, second, second[-2::-1]]

    xi = _angles(N)[:, None]
    i, j = np.arange(len(xi))[:, None], np.arange(N)
    image = i - j - N if extension == "periodic" else i + j + 1
    image_sign = -1.0 if extension == "odd" else 1.0
    Dx = np.sin(xi) ** 2 * (first[i - j] + image_sign * first[image])
    Dxx = np.sin(xi) ** 4 * (second[i - j] + image_sign * second[image]) + np.sin(2 * xi) * Dx
    return Dx, Dxx


def differentiation_matrices(
    N: int, L: RealsLike = 1.0, extension: Extension = "even"
) -> tuple[Float[Array, "N N"], Float[Array, "N N"]]:
    """The matrices `(Dx, Dxx)` of d/dx and d²/dx² on the ascending nodes of `Grid(N, L)`.

    `extension` says how u(L cot ξ) continues past ξ = π: `"even"` suits functions that level
    off at ±∞ in even powers of 1/x or faster, `"odd"` those that decay in odd powers of 1/|x|,
    and `"periodic"` those with one expansion in 1/x at both ends.

    For a drift use `Drift` or `grid.divergence`: `Dx @ (b * u)` has a spurious growing mode.

    Example:

    >>> Dx, Dxx = fp.differentiation_matrices(64, L=4.0)
    >>> Dx.shape
    (64, 64)
    """
    N, L = integer("N", N, MIN_NODES, MAX_NODES), scalar("L", L, 0.0)
    if extension not in ("even", "odd", "periodic"):
        raise ValueError(
            f'`extension` must be "even", "odd" or "periodic"; received {extension!r}.'
        )
    Dx, Dxx = left_rows(N, extension)
    mirror = np.s_[N // 2 - 1 :: -1, ::-1]
    return jnp.asarray(np.r_[Dx, -Dx[mirror]]) / L, jnp.asarray(np.r_[Dxx, Dxx[mirror]]) / L**2
