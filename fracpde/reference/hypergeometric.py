"""₁F₁ and ₂F₁ on the whole negative axis, where SciPy alone is slow or loses digits."""

import mpmath
import numpy as np
from scipy import special


def kummer(a: float, b: float, x: np.ndarray) -> np.ndarray:
    """₁F₁(a; b; -x) for x ≥ 0; by its asymptotic series once e^-x has underflowed."""
    far = x > 750
    result = np.empty_like(x)
    result[~far] = special.hyp1f1(a, b, -x[~far])
    term = total = np.ones_like(x[far])
    for k in range(40):
        term = term * (a + k) * (a - b + 1 + k) / ((k + 1) * x[far])
        total = total + term
    result[far] = special.gamma(b) * special.rgamma(b - a) * x[far] ** -a * total
    return result


def gauss(a: float, b: float, c: float, x: np.ndarray) -> np.ndarray:
    """₂F₁(a, b; c; -x) for x ≥ 0."""
    far = x > 4
    result = np.empty_like(x)
    near = x[~far]
    result[~far] = (1 + near) ** -a * _series(a, c - b, c, near / (1 + near), 400)
    result[far] = _gauss_far(min(a, b), max(a, b), c, x[far])
    return result


def _series(a: float, b: float, c: float, z: np.ndarray, terms: int) -> np.ndarray:
    k = np.arange(terms)
    coefficients = np.r_[1.0, np.cumprod((a + k) * (b + k) / ((c + k) * (k + 1)))]
    return np.polynomial.polynomial.polyval(z, coefficients)


def _gauss_far(a: float, b: float, c: float, x: np.ndarray) -> np.ndarray:
    """The expansion about infinity, for a ≤ b, as x^-a Σ x^-k (A_k + B_k (x^-ε - 1)/ε).

    With b - a = m + ε, the two series of the usual formula have poles in ε that cancel. Their
    coefficients are therefore paired in high precision, which also gives the limit ε = 0.
    """
    m = round(b - a)
    with mpmath.workdps(80):
        epsilon = mpmath.mpf(b) - a - m or mpmath.mpf(10) ** -30
        low, high = mpmath.mpf(a), mpmath.mpf(a) + m + epsilon

        def coefficients(e: mpmath.mpf, f: mpmath.mpf, count: int) -> list[mpmath.mpf]:
            terms = [
                mpmath.gamma(c) * mpmath.gamma(f - e) * mpmath.rgamma(f) * mpmath.rgamma(c - e)
            ]
            for k in range(count - 1):
                terms.append(-terms[-1] * (e + k) * (e - c + 1 + k) / ((e - f + 1 + k) * (k + 1)))
            return terms

        first, second = coefficients(low, high, 60 + m), [0] * m + coefficients(high, low, 60)
        paired = abs(epsilon) < 0.01
        A = [float(u + v if paired else u) for u, v in zip(first, second, strict=True)]
        B = [float(v * epsilon if paired else v) for v in second]
    shift = (
        np.expm1(-float(epsilon) * np.log(x)) / float(epsilon) if paired else x ** -float(epsilon)
    )
    polyval = np.polynomial.polynomial.polyval
    return x**-a * (polyval(1 / x, A) + shift * polyval(1 / x, B))
