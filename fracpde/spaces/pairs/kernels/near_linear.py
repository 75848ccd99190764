"""How a kernel gives way to the spectral one near p = 2, so that it is exact there."""

from jax import Array

from ...._core.arrays import magnitude, namespace
from ...._core.special import smooth_step
from ...._core.types import Numbers
from .quadrature import singularity_corrections, spectral_correction

#: On one axis the spectral kernel has a share for |p - 2| within this multiple of 1 - s. That is
#: where its weights are the more accurate; see docs/method.md.
AXIS_WINDOW = 0.25


def near_linear(s: Numbers, p: Numbers, width: float) -> tuple[Array, Array]:
    """The share of the spectral kernel, 1 at p = 2 and 0 for |p - 2| > width·(1-s).

    That window ends short of the pole at sp = 2. The second result is p inside the window and 2
    outside, so that the unused spectral kernel stays finite.
    """
    share = smooth_step(1 - magnitude(p - 2) / (width * (1 - s)))
    return share, namespace(s, p).where(share > 0, p, 2.0)


def on_one_axis(s: Numbers, p: Numbers) -> tuple[Array, Array, Array]:
    """`near_linear`, and the corrections that the two kernels need for the nearest neighbours."""
    share, near_p = near_linear(s, p, AXIS_WINDOW)
    local = (1 - share) * singularity_corrections(s, p) + share * spectral_correction(s, near_p)
    return share, near_p, local
