"""The constants of the fractional p-Laplacian (del Teso, Gómez-Castro and Vázquez, 2021)."""

import math

from ..._core.arrays import namespace
from ..._core.special import log_gamma
from ..._core.types import Numbers


def integral_constant(dim: int, s: Numbers, p: Numbers) -> Numbers:
    """C1 = 2^σ Γ((n+σ)/2) π^(-n/2) C2, in front of the singular integral; σ = sp."""
    ratio = s * p * math.log(2) + log_gamma((dim + s * p) / 2) - dim / 2 * math.log(math.pi)
    return namespace(s, p).exp(ratio) * semigroup_constant(s, p)


def semigroup_constant(s: Numbers, p: Numbers) -> Numbers:
    """C2 = σ √π 2^(2s-σ-2) / (Γ((p+1)/2) Γ(1-s)), in front of Bochner's integral."""
    xp = namespace(s, p)
    gammas = xp.exp(-log_gamma(xp.stack([(p + 1) / 2, 1 - s])).sum())
    return s * p * math.sqrt(math.pi) * 2 ** (2 * s - s * p - 2) * gammas


def spectral_constant(s: Numbers, p: Numbers) -> Numbers:
    """C = Γ(-σ/2) C2, in front of (-Δ)^(σ/2). It is -1 at p = 2 and has poles at σ = 2, 4, ..."""
    xp, a = namespace(s, p), s * p / 2
    return -math.pi / (xp.sin(math.pi * a) * xp.exp(log_gamma(1 + a))) * semigroup_constant(s, p)
