"""Mittag-Leffler's function, by a real integral."""

import itertools

import numpy as np
from jaxtyping import ArrayLike
from scipy import integrate


def mittag_leffler(z: ArrayLike, alpha: float) -> np.ndarray:
    """E_α(z) = Σ z^k/Γ(αk + 1), for real z and 0 < α ≤ 1.

    u = E_α(-λ t^α) solves D_t^α u + λu = 0 with u(0) = 1, for Caputo's derivative.

    Example:

    >>> print(f"{fp.reference.mittag_leffler(-1.0, 0.5):.6f}")  # e·erfc(1)
    0.427584
    """
    if not 0 < alpha <= 1:
        raise ValueError(f"`alpha` must be above 0 and at most 1; received {alpha!r}.")
    if np.iscomplexobj(z):
        raise TypeError("`z` must be real.")
    z = np.asarray(z, float)
    return np.exp(z) if alpha == 1 else np.vectorize(_at, otypes=[float])(z, float(alpha))[()]


def _at(z: float, alpha: float) -> float:
    """The integral along the branch cut, in an angle, and for z > 0 the pole's residue."""
    if z == 0 or not np.isfinite(z):
        return 1.0 if z == 0 else float(np.exp(z))
    x, angle = abs(z), np.pi * (alpha if z < 0 else 1 - alpha)

    def integrand(theta: float) -> float:
        return np.exp(-((x * np.sin(theta) / np.sin(angle - theta)) ** (1 / alpha)))

    ratios = np.r_[0, np.geomspace(1e-14, 50, 17) ** alpha] / x
    # For α near 1 the angle changes fastest at the ratio 1, and the integrand at either end.
    ratios = np.sort(
        np.r_[
            ratios,
            np.outer([-1, 1], 2.0 ** -np.arange(1, 20)).ravel() + 1,
            4.0 ** np.arange(-20, 20),
        ].clip(max=ratios[-1])
    )
    ends = np.arctan2(ratios * np.sin(angle), 1 + ratios * np.cos(angle))
    with np.errstate(over="ignore", divide="ignore"):
        pieces = itertools.pairwise(ends)
        cut = sum(integrate.fixed_quad(integrand, a, b, n=48)[0] for a, b in pieces) / (
            alpha * np.pi
        )
        return cut if z < 0 else np.exp(x ** (1 / alpha)) / alpha - cut
