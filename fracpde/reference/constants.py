"""The normalisation of the defining integral."""

from math import gamma, pi


def normalisation(dim: int, s: float, p: float) -> float:
    """C1 = sp (1-s) 2^(2s-2) Γ((n+sp)/2) / (π^((n-1)/2) Γ((p+1)/2) Γ(2-s))."""
    if not (0 < s < 1 and p > 1):
        raise ValueError(f"`s` must be in (0, 1) and `p` above 1; received s = {s}, p = {p}.")
    numerator = s * p * (1 - s) * 2 ** (2 * s - 2) * gamma((dim + s * p) / 2)
    return numerator / (pi ** ((dim - 1) / 2) * gamma((p + 1) / 2) * gamma(2 - s))
