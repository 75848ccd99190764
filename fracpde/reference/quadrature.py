"""The singular integral that defines the fractional p-Laplacian, by tanh-sinh quadrature."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
from jaxtyping import ArrayLike
from scipy.optimize import brentq
from scipy.special import hyp2f1

from .constants import normalisation
from .verdict import judge

Function = Callable[[float], float]

_FAR = 1e12  # beyond this multiple of the point's own scale, u is taken as constant


def line_integral(
    u: Callable[[float], Any], x: ArrayLike, s: float, p: float = 2.0, *, normalized: bool = True
) -> np.ndarray:
    """(-Δ)_p^s u at the points `x` of the line: C1 PV ∫ Φ(u(x) - u(y)) |x-y|^(-1-sp) dy.

    `u` takes and returns one float. It must be smooth near `x` and have limits at ±∞. The
    result is infinite at an extremum when p ≤ 2/(2-s). An `AccuracyWarning` is raised when the
    estimated error passes 1e-5 of the integral of the absolute value, and a `ValueError` when it
    passes 1e-3.

    The result has the shape of `x`.

    Example:

    >>> print(f"{fp.reference.line_integral(np.arctan, 1.0, s=0.5):.4f}")
    0.5000
    """
    s, p = float(s), float(p)
    constant = normalisation(1, s, p)

    def kernel(_: float, z: float) -> float:
        return abs(z) ** (-1 - s * p)

    return (constant if normalized else 1.0) * _at_points(lambda y: float(u(y)), kernel, x, s, p)


def radial_integral(
    u: Callable[[float], Any],
    r: ArrayLike,
    s: float,
    p: float = 2.0,
    dim: int = 1,
    *,
    normalized: bool = True,
) -> np.ndarray:
    """(-Δ)_p^s of the radial function u(|x|) on R^dim at the radii `r`; see `line_integral`.

    The angles are integrated exactly. With R the larger of two radii and y = (smaller/larger)²,
    the mean of |x-x'|^(-n-σ) over a sphere is
    R^(-n-σ) (1-y)^(-1-σ) ₂F₁(-σ/2, n/2-1-σ/2; n/2; y), where σ = sp.

    The result has the shape of `r`.

    Example:

    >>> value = fp.reference.radial_integral(lambda r: np.exp(-r * r), 0.0, s=0.5, dim=2)
    >>> print(f"{value:.4f}")  # √π
    1.7725
    """
    s, p = float(s), float(p)
    constant, sigma = normalisation(dim, s, p), s * p
    area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)

    def kernel(radius: float, z: float) -> float:
        other = radius + z
        if other <= 0:
            return 0.0
        R = max(radius, other)
        gap = abs(z) * (radius + other) / R**2
        mean = gap ** (-1 - sigma) * _angular_factor(sigma, dim, min(gap, 1.0))
        return area * (other / R) ** (dim - 1) * R ** (-1 - sigma) * mean

    values = _at_points(lambda y: float(u(abs(y))), kernel, np.abs(r), s, p)
    return (constant if normalized else 1.0) * values


def _angular_factor(sigma: float, dim: int, gap: float) -> float:
    a, b, c = -sigma / 2, dim / 2 - 1 - sigma / 2, dim / 2
    # SciPy loses digits close to y = 1 when σ is close to an integer.
    if gap < 0.1 and 0 < abs(sigma - round(sigma)) < 1e-4:
        return float(mpmath.hyp2f1(a, b, c, 1 - gap))
    return hyp2f1(a, b, c, 1 - gap)


def _at_points(
    u: Function, kernel: Callable[[float, float], float], points: object, s: float, p: float
) -> np.ndarray:
    points = np.asarray(points, dtype=np.float64)
    with np.errstate(over="ignore", under="ignore"):
        values = [
            _principal_value(u, functools.partial(kernel, x), x, s * p, p)
            for x in points.ravel().tolist()
        ]
    return np.reshape(values, points.shape)


def _principal_value(u: Function, kernel: Function, x: float, sigma: float, p: float) -> float:
    """∫ Φ(u(x) - u(x+z)) kernel(z) dz, with ±z paired so that the singularity is integrable."""
    centre = u(x)

    def paired(z: float) -> float:
        drops = ((centre - u(x + h), kernel(h)) for h in (z, -z))
        return sum(math.copysign(abs(d) ** (p - 1), d) * k for d, k in drops)

    near, at_extremum = _local_radius(u, x)
    order = (2 * p - 2 if at_extremum else p) - sigma
    if order <= 0 and paired(near) != 0:
        return math.copysign(math.inf, paired(near))

    def inner(z: float) -> float:
        """∫ from 0 to z of z^(order-1) (a + b z²): sampling closer in would meet only rounding."""
        whole, half = paired(z), paired(z / 2) * 2 ** (order - 1)
        b = (whole - half) * 4 / 3
        return z * ((whole - b) / order + b / (order + 2)) if whole else 0.0

    far = _FAR * max(abs(x), 1.0)
    edges = _panel_edges(u, x, 2 * near, far)
    pieces = [_panel(paired, a, b) for a, b in itertools.pairwise([near, *edges])]
    total = inner(near) + sum(value for value, _ in pieces) + paired(far) * far / sigma
    error = abs(inner(near) + pieces[0][0] - inner(2 * near)) + sum(e for _, e in pieces)
    size = abs(total) + sum(abs(value) for value, _ in pieces)
    judge(f"{x:g}", total, error, size, stacklevel=5)
    return total


def _local_radius(u: Function, x: float) -> tuple[float, bool]:
    """A radius within which u is close to its leading Taylor term, and whether that is even."""
    centre, z = u(x), 2e-3 * max(abs(x), 1.0)
    for _ in range(40):
        right, left = u(x + z) - centre, u(x - z) - centre
        odd, even = abs(right - left), abs(right + left)
        if even <= 4e-3 * odd:
            return z, False
        if odd <= 1e-2 * even and even <= 1e-5 * abs(centre):
            # A cubic term alone falls eightfold when z is halved; a slope would show here.
            slope = 8 * (u(x + z / 2) - u(x - z / 2)) - (right - left)
            if abs(slope) <= 1e-7 * even + 1e-14 * abs(centre):
                return z, True
        z /= 2
    return 1e-4 * max(abs(x), 1.0), True


def _panel_edges(u: Function, x: float, near: float, far: float) -> list[float]:
    """Distances from x that separate smooth pieces: a geometric ladder, and every kink of Φ."""
    centre = u(x)
    edges = set(np.geomspace(near, far, math.ceil(math.log(far / near))).tolist())
    # Features near the origin look narrow from a distant point.
    edges |= {abs(x) + h for h in (-8, -4, -2, -1, 0, 1, 2, 4, 8)}
    scan = np.unique(np.r_[np.geomspace(near, far, 1200), list(edges)])
    scan = scan[scan >= near]
    for side in (1, -1):
        signs = np.sign([u(x + side * z) - centre for z in scan.tolist()])
        for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            edges.add(brentq(lambda z, h=side: u(x + h * z) - centre, scan[k], scan[k + 1]))
    return sorted(z for z in edges if near <= z <= far)


def _panel(f: Function, a: float, b: float) -> tuple[float, float]:
    """The integral over one panel and its error, scaled since mpmath's tolerance is absolute."""
    size = 1e4 * max(abs(f(a + (b - a) * t)) for t in (0.1, 0.5, 0.9)) or 1.0
    value, error = mpmath.fp.quad(lambda t: f(a + (b - a) * t) / size, [0, 1], error=True)
    return value * size * (b - a), error * size * (b - a)
