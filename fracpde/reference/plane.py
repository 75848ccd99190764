"""The defining integral in the plane, for functions without symmetry, by adaptive quadrature.

In polar coordinates about the point it is ∫ G(ρ) ρ^(-1-sp) dρ, where G(ρ) integrates
Φ(u(x) - u(x')) around the circle of radius ρ. Taking the angle first cancels the odd part of the
singularity, and leaves a power of ρ times a series in ρ², which is integrated exactly near 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from numpy.polynomial import chebyshev, legendre, polynomial

from .constants import normalisation
from .verdict import TOLERANCE, judge

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
Integrand = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_FAR = 1e12  # beyond this multiple of the point's own scale, u is taken as constant along rays
_EPS = float(np.finfo(np.float64).eps)
_DEGREE = 6  # of the Taylor model
_OFFSETS = np.array([-64.0, -16, -8, -3, 0, 3, 8, 16, 64])  # panel edges around a distant feature

_ROOTS, _WEIGHTS = legendre.leggauss(16)
_NODES = (_ROOTS + 1) / 2
# The last Legendre coefficients of a panel measure what its nodes leave unresolved.
_LAST = legendre.legvander(_ROOTS, 15)[:, -2:] * _WEIGHTS[:, None]
# Nodes and weights for a panel with a kink at neither end, the left, the right or both. A fourth
# power turns |t|^(p-1) into something smooth enough for Gauss.
_MAPS = [
    polynomial.Polynomial(c)
    for c in ([0, 1], [0, 0, 0, 0, 1], [0, 4, -6, 4, -1], [0, 0, 0, 0, 35, -84, 70, -20])
]
_PLACES = np.array([m(_NODES) for m in _MAPS])
_STRETCH = np.array([m.deriv()(_NODES) for m in _MAPS])

_STENCIL = chebyshev.chebpts1(13)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_STENCIL, 12))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_STENCIL, 12))[: _DEGREE + 1]


def plane_integral(
    u: Callable[[Any, Any], Any],
    x: ArrayLike,
    y: ArrayLike,
    s: float,
    p: float = 2.0,
    *,
    normalized: bool = True,
) -> np.ndarray:
    """(-Δ)_p^s u at the points (`x`, `y`): C1 PV ∫ Φ(u(x) - u(x')) |x-x'|^(-2-sp) dx' over R².

    `x` and `y` are broadcast together. `u(x, y)` is called on NumPy arrays, or, more slowly, on
    floats if it takes nothing else. It must be smooth near each point and have a limit along
    every ray. Its bumps, ridges and fronts are looked for within about 10 of the origin or of the
    point: one much narrower than its distance from both can be missed.

    The result is infinite at an extremum when p ≤ 2/(2-s), and so it is at a saddle unless the
    two curvatures cancel. (Where the first derivatives not to vanish have even order m, the
    bound is m/(m-s).) An `AccuracyWarning` is raised when the estimated error passes 1e-5 of the
    integral of the absolute value over the radii, and a `ValueError` when it passes 1e-3.

    Example:

    >>> value = fp.reference.plane_integral(lambda x, y: np.exp(-x**2 - y**2), 0.0, 0.0, s=0.5)
    >>> print(f"{value:.4f}")  # √π
    1.7725
    """
    s, p = float(s), float(p)
    constant = normalisation(2, s, p)
    if not callable(u):
        raise TypeError(f"`u` must be a function of x and y; received {type(u).__name__}.")
    if math.isinf(p):
        raise ValueError("`p` must be finite; received inf.")
    x, y = _coordinates("x", x), _coordinates("y", y)
    try:
        x, y = np.broadcast_arrays(x, y)
    except ValueError:
        raise ValueError(
            f"`x` and `y` must broadcast together; received shapes {x.shape} and {y.shape}. "
            "For a grid, pass `x[:, None]` and `y`."
        ) from None

    values = np.empty(x.shape)
    with np.errstate(all="ignore"):
        field = _on_arrays(u)
        ridges = _ridges(field)
        for k in np.ndindex(x.shape):
            values[k], error, size = _principal_value(
                field, float(x[k]), float(y[k]), ridges, s * p, p
            )
            judge(f"({x[k]:g}, {y[k]:g})", float(values[k]), error, size, stacklevel=2)
    return (constant if normalized else 1.0) * values


def _coordinates(name: str, value: object) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers; received {array.dtype} values.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite; received NaN or infinite values.")
    return array.astype(np.float64)


def _on_arrays(u: Callable[[Any, Any], Any]) -> Field:
    """`u` as a function of two arrays of one shape, with its values checked."""
    try:
        takes_arrays = np.shape(u(_STENCIL.copy(), _STENCIL / 2)) == _STENCIL.shape
    except (TypeError, ValueError):  # a genuine error comes back when u is called on floats
        takes_arrays = False

    def field(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        shape, x, y = x.shape, x.ravel(), y.ravel()
        if not x.size:
            return np.empty(shape)
        try:
            values = np.asarray(u(x, y) if takes_arrays else list(map(u, x.tolist(), y.tolist())))
        except OverflowError as error:
            raise ValueError(
                f"`u` overflowed, as it is sampled out to a distance of {_FAR:g} and more. "
                "Write it with NumPy's functions, which overflow to inf."
            ) from error
        if values.shape != x.shape:
            raise ValueError(f"`u` must return one number a point; received {values.shape[1:]}.")
        if values.dtype != np.float64 and values.dtype.kind not in "biu":
            raise TypeError(f"`u` must return real float64 values; received {values.dtype}.")
        if not np.isfinite(values).all():
            k = np.argmin(np.isfinite(values))
            raise ValueError(f"`u` must be finite; received {values[k]} at ({x[k]:g}, {y[k]:g}).")
        return values.astype(np.float64, copy=False).reshape(shape)

    return field


def _ridges(u: Field) -> np.ndarray:
    """The directions in which ridges and fronts run to infinity.

    On a large circle they fall between any fixed angles, so they are followed outwards from a
    circle on which they are still wide.
    """

    def bends(radius: float, angles: np.ndarray) -> np.ndarray:
        values = u(radius * np.cos(angles), radius * np.sin(angles))
        bend = np.abs(np.diff(values, 2))
        return np.where(bend > 1e-12 * np.abs(values).max(initial=0), bend, 0)

    radius, window = 64.0, np.linspace(-64, 64, 1025)
    angles = np.arange(-1, 3217) * (2 * math.pi / 3216)  # spaced like the window
    bend = bends(radius, angles)
    peaks = np.flatnonzero((bend > np.roll(bend, 1)) & (bend >= np.roll(bend, -1)))
    peaks = peaks[np.argsort(-bend[peaks])[:32]]
    found, strength = angles[1:-1][peaks], bend[peaks]
    while radius < _FAR and found.size:
        radius *= 4
        bend = bends(radius, found[:, None] + window / radius)
        # Anything that widens with the radius flattens out here, and needs no help.
        sharp = bend.max(axis=1) > 0.1 * strength
        found = (found + window[1:-1][bend.argmax(axis=1)] / radius)[sharp]
        strength = strength[sharp]
    found = np.sort(found % (2 * math.pi))
    found = found[np.diff(found, append=found[:1] + 2 * math.pi) > 1e-9]
    # So many mean that u oscillates for ever, and more panels would only delay the warning.
    return found if len(found) <= 16 else found[:0]


class _Taylor(NamedTuple):
    """u(x + width·z) - u(x) ≈ Σ terms[i, j] z₁^i z₂^j, free of cancellation however small z is."""

    terms: np.ndarray
    width: float
    lowest: int  # the first degree that stands out from rounding, or 0 if none does
    reach: float  # the radius within which that degree dominates
    noise: float  # the rounding error of u
    smooth: bool

    def drop(self, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
        z1, z2 = radius / self.width * np.cos(angle), radius / self.width * np.sin(angle)
        total = np.zeros_like(z1)
        for i in range(_DEGREE, -1, -1):
            total = total * z1 - polynomial.polyval(z2, self.terms[i, : _DEGREE + 1 - i])
        return total


def _taylor(u: Field, x: float, y: float, centre: float) -> _Taylor:
    """Interpolate u on the largest square about the point on which that is exact to rounding."""
    for width in max(math.hypot(x, y), 1.0) / 2.0 ** np.arange(1, 25):
        rises = u(*np.meshgrid(x + width * _STENCIL, y + width * _STENCIL, indexing="ij")) - centre
        series = np.abs(_TO_CHEBYSHEV @ rises @ _TO_CHEBYSHEV.T)
        rest = max(series[-2:].max(), series[:, -2:].max())
        # The coordinates are rounded too.
        noise = _EPS * (abs(centre) + np.abs(rises).max() * (1 + math.hypot(x, y) / width))
        if smooth := bool(rest <= 1e-13 * series.max() + 4 * noise):
            break
    terms = _TO_POWERS @ rises @ _TO_POWERS.T
    gain = np.linalg.norm(_TO_POWERS, axis=1)
    degree = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1))
    real = (np.abs(terms) > 16 * max(noise, rest) * np.outer(gain, gain)) & (degree > 0)
    lowest = int(degree[real].min(initial=_DEGREE + 1))
    if lowest > _DEGREE:
        return _Taylor(0 * terms, width, 0, width, noise, smooth)
    terms[(degree < lowest) | (degree > _DEGREE)] = 0
    sizes = np.bincount(degree.ravel(), np.abs(terms).ravel())[lowest : _DEGREE + 1]
    reach = np.min((sizes[0] / sizes[1:]) ** (1 / np.arange(1, len(sizes))), initial=1.0)
    return _Taylor(terms, width, lowest, width * reach, noise, smooth)


def _principal_value(
    u: Field, x: float, y: float, ridges: np.ndarray, sigma: float, p: float
) -> tuple[float, float, float]:
    """∫ G(ρ) ρ^(-1-σ) dρ, its estimated error, and the size to judge that error by."""
    centre, distance = u(np.array([x]), np.array([y]))[0], math.hypot(x, y)
    model = _taylor(u, x, y, centre)
    switch, far = model.width / 64, _FAR * max(distance, 1.0)
    # Lines through the origin along which to look closely: the ridges, and the line of sight.
    lines = np.r_[ridges, math.atan2(-y, -x)]
    across = x * np.sin(lines) - y * np.cos(lines)

    def sampled(radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
        return centre - u(x + radius * np.cos(angle), y + radius * np.sin(angle))

    def circles(radii: np.ndarray, modelled: bool) -> np.ndarray:
        seeds = lines[:, None] + np.arcsin((across[:, None] + _OFFSETS) / radii[:, None, None])
        # On a small circle the even panels are fine enough, and a bump is met at one distance.
        seeds = np.where(np.abs(_OFFSETS) > radii[:, None, None] / 3, np.nan, seeds)
        seeds[radii < 9] = np.nan
        seeds[np.abs(radii - distance) > 64, -1] = np.nan
        drop, noise = (model.drop, 0.0) if modelled else (sampled, model.noise)
        return _circles(drop, radii, seeds.reshape(len(radii), -1), p, noise)

    unresolved: list[float] = []

    def radial(_: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radii = np.exp(logs)
        result = np.empty((2, *radii.shape))
        for modelled in (True, False):
            if (chosen := (radii < switch) == modelled).any():
                value, error, size = circles(radii[chosen], modelled)
                result[:, chosen] = value, size
                unresolved.append(np.max(error * radii[chosen] ** -sigma))
        return result[0] * radii**-sigma, result[1] * radii**-sigma

    # G starts at the power m(p-1) of ρ for lowest degree m, unless that term cancels.
    near, order = model.reach / 128, model.lowest * (p - 1) - sigma
    if model.lowest % 2:
        order += 1
    elif model.lowest:
        value, _, size = circles(np.array([1e-6 * model.reach]), True)[:, 0]
        if abs(value) <= 1e-5 * size:
            order += 2
        elif order <= 4 * _EPS:
            return math.copysign(math.inf, value), 0.0 if model.smooth else math.inf, 1.0
        else:
            near = 1e-6 * model.reach  # nothing cancels, so going closer costs no digits
    first = circles(near * np.array([0.5, 1, 2]), True)[0] * near**-sigma

    def inner(half: float, whole: float, stop: float) -> float:
        """∫ from 0 to `stop` of z^(order-1) (a + b z²), fitted to G at z = 1/2 and 1."""
        b = (whole - half * 2 ** (order + sigma)) * 4 / 3
        return stop**order * ((whole - b) / order + b * stop**2 / (order + 2)) if whole else 0.0

    core = inner(first[0], first[1], 1.0)
    error = abs(core - inner(first[1], first[2], 0.5) * 2**-sigma)

    # Panels in log ρ: wide where G is close to a power, narrow where u has its features.
    start, level = math.log(near), math.log(32 * max(distance, 1.0))
    features = (np.r_[distance, np.abs(across[:-1])][:, None] + _OFFSETS).ravel()
    logs = np.r_[
        np.arange(start, math.log(model.width), 2.5),
        np.arange(math.log(model.width), level, 0.75),
        np.geomspace(level, math.log(far), 6),
        np.log(np.unique(np.round(features[features > 2]))),
        math.log(switch),
    ]
    logs = np.unique(logs[logs >= start])
    flat = np.zeros(len(logs) - 1, dtype=int)
    # The margin is for the kinks of G, where a circle touches the level line.
    tolerance = np.array([TOLERANCE / 500])
    body, missed, size = _adapt(radial, flat, logs[:-1], logs[1:], flat, tolerance, 300)[:, 0]

    (before, last, at_switch), _, sizes = circles(np.array([far / 8, far, switch]), False)
    tail, size = last * far**-sigma / sigma, size + sizes[1] * far**-sigma / sigma
    mismatch = abs(at_switch - circles(np.array([switch]), True)[0, 0]) * switch**-sigma
    error += missed + max(unresolved) + mismatch + abs(last - before) * far**-sigma / sigma
    return core + body + tail, error if model.smooth else math.inf, size + abs(core)


def _circles(
    drop: Field, radii: np.ndarray, seeds: np.ndarray, p: float, noise: float
) -> np.ndarray:
    """G at the radii, the error in excess of the tolerance, and a size that is never just noise.

    Panels end at `seeds`, a row of angles or NaN for each circle, and at every kink of Φ.
    """
    # An arbitrary phase keeps the zeros of symmetric functions away from the edges.
    even = np.tile(0.1234 + np.linspace(0, 2 * math.pi, 9), (len(radii), 1))
    edges = np.sort(np.c_[even, even[:, :1] + (seeds - even[:, :1]) % (2 * math.pi)], axis=1)
    owner, column = np.nonzero(np.diff(edges) > 0)
    a, b = edges[owner, column], edges[owner, column + 1]

    scan = a[:, None] + (b - a)[:, None] * np.linspace(0, 1, 9)
    drops = drop(radii[owner, None], scan)
    row, k = np.nonzero((drops[:, :-1] > 0) != (drops[:, 1:] > 0))
    zeros = _zeros(drop, radii[owner[row]], scan[row, k], scan[row, k + 1])
    largest = np.zeros(len(radii))
    np.maximum.at(largest, owner, np.abs(drops).max(axis=1))

    circle, column = np.nonzero(np.isfinite(edges))
    angles, circle = np.r_[edges[circle, column], zeros], np.r_[circle, owner[row]]
    order = np.lexsort((angles, circle))
    angles, circle, kink = angles[order], circle[order], order >= len(angles) - len(zeros)
    k = np.flatnonzero((np.diff(circle) == 0) & (np.diff(angles) > 0))

    def integrand(owner: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = drop(radii[owner, None], angle)
        magnitude = np.abs(d) ** (p - 1)
        return np.copysign(magnitude, d), magnitude

    tolerance = 2e-9 + np.where(largest > 0, 4 * p * noise / largest, 0)
    kinks = kink[k] + 2 * kink[k + 1]
    value, error, mass = _adapt(
        integrand, circle[k], angles[k], angles[k + 1], kinks, tolerance, 200
    )
    return np.array([value, np.maximum(error - 2e-9 * mass, 0), np.abs(value) + 1e-3 * mass])


def _zeros(drop: Field, radii: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle between each a and b at which the drop changes sign."""
    # Few wide steps beat bisection, since the cost is in the calls rather than in the points.
    rows, steps = np.arange(len(a)), np.linspace(0, 1, 9)
    for _ in range(7):
        angles = a[:, None] + (b - a)[:, None] * steps
        d = drop(radii[:, None], angles)
        k = np.argmax((d[:, :-1] > 0) != (d[:, 1:] > 0), axis=1)
        a, b = angles[rows, k], angles[rows, k + 1]
    secant = np.nan_to_num(d[rows, k] / (d[rows, k] - d[rows, k + 1]))
    return a + (b - a) * np.clip(secant, 0, 1)


def _adapt(
    f: Integrand,
    owner: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    kinks: np.ndarray,
    tolerance: np.ndarray,
    budget: int,
) -> np.ndarray:
    """Many integrals at once, by splitting panels: their values, errors and sizes.

    The panel from a[k] to b[k] belongs to integral owner[k], and kinks[k] picks its row of
    `_PLACES`. `f(owner, nodes)` gives the integrand and a magnitude, whose integral is the size
    that `tolerance` is relative to. An integral is given up after `budget` panels.
    """
    count = len(tolerance)
    totals, spent = np.zeros((3, count)), np.zeros(count)
    while len(a):
        values, magnitudes = f(owner, a[:, None] + (b - a)[:, None] * _PLACES[kinks])
        stretch = (b - a)[:, None] / 2 * _STRETCH[kinks]
        values = values * stretch
        error, size = np.abs(values @ _LAST).sum(axis=1), (magnitudes * stretch) @ _WEIGHTS
        allowed = tolerance * (totals[2] + np.bincount(owner, size, count))
        spent += np.bincount(owner, minlength=count)
        split = (error > allowed[owner]) & (spent[owner] < budget)
        for total, part in zip(totals, (values @ _WEIGHTS, error, size), strict=True):
            total += np.bincount(owner[~split], part[~split], count)
        owner, a, b, kinks = owner[split], a[split], b[split], kinks[split]
        middle = a + (b - a) * np.array([0.5, 0.2, 0.8, 0.5])[kinks]
        owner, kinks = np.concatenate([owner, owner]), np.concatenate([kinks & 1, kinks & 2])
        a, b = np.concatenate([a, middle]), np.concatenate([middle, b])
    return totals
