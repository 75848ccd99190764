"""The weights of the sum over a lattice, and sums with them.

Bochner's integral is split at a time δ. With a = σ/2, ν = p(1-s), c = 4^a Γ(1+a)/π, z = r²/4δ and
the regularised incomplete gamma function P, the operator over its constant is

    Σ_j K(i-j) Φ(u_i - u_j) - local · div(|∇u|^(p-2) ∇u),

    K(r) = r^(-2-σ) P(1+a, z) + δ^-a e^-z / (4πδ c (ν/2+1)),
    local = δ^(ν/2) (2/ν - 1/(ν/2+1)) 2^(p-1) Γ((p+1)/2) / (c√π).

Both are positive, and the error is of order 2 + ν.
"""

from typing import NamedTuple

import numpy as np

from ...._core.arrays import in_batches, namespace
from ...._core.special import log_gamma, smooth_step
from ...._core.types import Numbers
from ..nodes import periods_for

_SERIES_UP_TO = 110.0  # the z beyond which P is 1
_TERMS = 220
_SMOOTHED_CELLS = 24


class Kernel(NamedTuple):
    """K at the offsets from (0, 0) on, with 0 there, and the weight of the local term."""

    table: Numbers
    local: Numbers


def split_time(p: Numbers) -> Numbers:
    """δ. The local term stands for the pairs about √(2pδ) apart, which should be the nearest.

    Below p = 2 the kink of Φ needs a wider kernel. Against a `BallGrid`, half or twice this δ
    changes an eigenvalue by less than the error that it has.
    """
    return (1 + 2 * smooth_step((2 - p) / 0.4)) / p


def kernel_of(s: Numbers, p: Numbers, reach: int) -> Kernel:
    """The kernel up to offsets of `reach` along each axis."""
    xp, a, half_nu, delta = namespace(s, p), s * p / 2, p * (1 - s) / 2, split_time(p)
    log_c = a * np.log(4) + log_gamma(1 + a) - np.log(np.pi)
    offsets = np.arange(max(reach, _SMOOTHED_CELLS) + 1.0) ** 2
    squares = offsets[:, None] + offsets[None]
    squares[0, 0] = 1.0
    near = squares[:_SMOOTHED_CELLS, :_SMOOTHED_CELLS] / (4 * delta)
    z, k = xp.minimum(near, _SERIES_UP_TO)[..., None], np.arange(_TERMS)[None, None]
    P = xp.exp((1 + a + k) * xp.log(z) - z - log_gamma(2 + a + k)).sum(axis=-1)
    gaussian = xp.exp(-a * xp.log(delta) - near - log_c) / (4 * np.pi * delta * (half_nu + 1))
    beyond = (0, len(squares) - _SMOOTHED_CELLS)
    table = squares ** (-1 - a) * xp.pad(P, beyond, constant_values=1.0) + xp.pad(gaussian, beyond)
    logs = half_nu * xp.log(delta) + (p - 1) * np.log(2) + log_gamma((p + 1) / 2) - log_c
    local = xp.exp(logs) / (np.sqrt(np.pi) * half_nu * (half_nu + 1))
    return Kernel(table * (offsets[:, None] + offsets[None] > 0), local)


def transform_of(table: Numbers, periods: tuple[int, ...]) -> Numbers:
    """The symbol of a kernel on a periodic lattice, as `rfft2` lays it out."""
    i, j = (np.minimum(np.arange(n), n - np.arange(n)).clip(max=len(table) - 1) for n in periods)
    return namespace(table).fft.rfft2(table[i[:, None], j[None]]).real


def convolved(table: Numbers, pictures: Numbers, rim: int, by_fft: bool) -> Numbers:
    """Σ_j K(i-j) f_j for pictures f with a `rim`, at the points i within that.

    An FFT is accurate only beside the largest weight. The plain sum, which takes O(M²) operations,
    is accurate however small it is.
    """
    xp, (nx, ny) = namespace(table, pictures), (n - 2 * rim for n in pictures.shape[1:])
    if by_fft:
        periods = periods_for((nx, ny), rim)
        modes = xp.fft.rfft2(pictures, periods) * transform_of(table, periods)[None]
        return xp.fft.irfft2(modes, periods)[:, rim : rim + nx, rim : rim + ny]
    across, along = (np.abs(np.arange(n)[:, None] + rim - np.arange(n + 2 * rim)) for n in (nx, ny))
    flat = pictures.reshape(len(pictures), -1)

    def on_lines(offsets: Numbers) -> Numbers:
        weights = xp.asarray(table)[offsets[0][None, :, None], along[:, None]]
        return (flat @ weights.reshape(ny, -1).T)[None]

    return in_batches(on_lines, across, 1, table, pictures).transpose(1, 0, 2)
