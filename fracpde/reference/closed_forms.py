"""Exact values of the operators and of the evolution.

The Gaussian and algebraic formulas are from Sheng, Shen, Tang, Wang and Yuan (2020), as quoted by
Constantin, Cuesta and de la Hoz.
"""

import math

import numpy as np
from jaxtyping import ArrayLike
from scipy.special import beta, poch

from .constants import normalisation
from .hypergeometric import gauss, kummer


def _floats(x: object) -> np.ndarray:
    return np.asarray(x, dtype=np.float64)


def gaussian(r: ArrayLike, s: float, dim: int = 1, *, degree: int = 0) -> np.ndarray:
    """(-Δ)^s exp(-r²) = 4^s Γ(s+b)/Γ(b) ₁F₁(s+b; b; -r²), with b = dim/2.

    For H(x) exp(-r²), with H a harmonic polynomial homogeneous of `degree`, multiply the result
    by H(x); then b = dim/2 + degree.

    The result has the shape of `r`.

    Example:

    >>> print(f"{fp.reference.gaussian(0.0, s=1.0):.4f}")
    2.0000
    """
    s, b = float(s), dim / 2 + degree
    return 4**s * poch(b, s) * kummer(s + b, b, _floats(r) ** 2)


def algebraic(
    r: ArrayLike, s: float, dim: int = 1, *, power: float = 1.0, degree: int = 0
) -> np.ndarray:
    """(-Δ)^s (1+r²)^-k = 4^s Γ(s+k)Γ(s+b)/(Γ(k)Γ(b)) ₂F₁(s+k, s+b; b; -r²), with k = `power`.

    b and `degree` are as in `gaussian`.

    The result has the shape of `r`.

    Example:

    >>> print(f"{fp.reference.algebraic(0.0, s=0.5):.4f}")
    1.0000
    """
    s, b = float(s), dim / 2 + degree
    return 4**s * poch(power, s) * poch(b, s) * gauss(s + power, s + b, b, _floats(r) ** 2)


def arctan(x: ArrayLike, s: float) -> np.ndarray:
    """(-Δ)^s arctan x = Γ(2s) sin(2s arctan x) / (1+x²)^s, on the line.

    The result has the shape of `x`.

    Example:

    >>> print(f"{fp.reference.arctan(1.0, s=0.5):.4f}")
    0.5000
    """
    x, s = _floats(x), float(s)
    return math.gamma(2 * s) * np.sin(2 * s * np.arctan(x)) / np.hypot(1, x) ** (2 * s)


def erf(x: ArrayLike, s: float) -> np.ndarray:
    """(-Δ)^s erf x = 2^(1+2s) Γ(s+1/2)/π · x ₁F₁(s+1/2; 3/2; -x²), on the line.

    The result has the shape of `x`.

    Example:

    >>> print(f"{fp.reference.erf(1.0, s=1.0):.4f}")
    0.8302
    """
    x, s = _floats(x), float(s)
    return 2 ** (1 + 2 * s) * math.gamma(s + 0.5) / math.pi * x * kummer(s + 0.5, 1.5, x**2)


def heat_kernel(r: ArrayLike, t: float, dim: int = 1) -> np.ndarray:
    """The solution of unit mass for s = 1/2 and p = 2: Γ(c) π^-c t / (t²+r²)^c, c = (dim+1)/2.

    The result has the shape of `r`.

    Example:

    >>> print(f"{fp.reference.heat_kernel(0.0, t=1.0):.4f}")
    0.3183
    """
    c = (dim + 1) / 2
    return math.gamma(c) / math.pi**c * t * np.hypot(t, _floats(r)) ** (-2 * c)


def linear_profile_at_origin(s: float, dim: int = 1) -> float:
    """F(0) = Γ(n/2s) / (s (4π)^(n/2) Γ(n/2)) for the self-similar profile with p = 2.

    Example:

    >>> print(f"{fp.reference.linear_profile_at_origin(s=0.5):.4f}")
    0.3183
    """
    return math.gamma(dim / (2 * s)) / (s * (4 * math.pi) ** (dim / 2) * math.gamma(dim / 2))


def algebraic_p_at_origin(s: float, p: float, dim: int = 1) -> float:
    """(-Δ)_p^s (1+r²)^-1 at r = 0: C1 π^(n/2)/Γ(n/2) B(p-1-sp/2, sp/2), or inf if p ≤ 2/(2-s).

    Example:

    >>> print(f"{fp.reference.algebraic_p_at_origin(s=0.5, p=2.0):.4f}")
    1.0000
    """
    factor = normalisation(dim, s, p) * math.pi ** (dim / 2) / math.gamma(dim / 2)
    return factor * beta(p - 1 - s * p / 2, s * p / 2) if p > 2 / (2 - s) else math.inf
