"""A cubic spline that does not overshoot its samples.

A spline is of fourth order on smooth data, but it rings beside a jump, and noise on samples that
lie close together throws it far off. A monotone cubic does neither, but is of lower order and cuts
off every peak. So each interval takes the spline if that stays within the bounds that the samples
about it set, and the monotone cubic if not.
"""

import numpy as np
import scipy

#: The spline is held against its bounds at these fractions of an interval.
_FRACTIONS = np.arange(1, 6) / 6
#: Within an interval of length h, a parabola passes the samples at both ends by at most a quarter
#: of what it falls over a further h on either side. Twice that is allowed.
_RISE_PER_FALL = 0.5
#: That fall is taken to the first sample beyond this share of h, which allows for rounding.
_NEARLY_ONE = 0.9


def bounded_spline(x: np.ndarray, values: np.ndarray, targets: np.ndarray, axis: int) -> np.ndarray:
    """`values`, whose `axis` runs along the ascending `x`, at `targets` within their range."""
    if np.iscomplexobj(values):
        real, imaginary = (bounded_spline(x, y, targets, axis) for y in (values.real, values.imag))
        return real + 1j * imaginary
    y = np.moveaxis(values, axis, 0)
    intervals = (np.searchsorted(x, targets, "right") - 1).clip(0, len(x) - 2)
    lowest, highest = -_upper_bound(x, -y, intervals), _upper_bound(x, y, intervals)
    spline = scipy.interpolate.CubicSpline(x, y)
    overshoots = np.zeros(lowest.shape, bool)
    for fraction in _FRACTIONS:
        between = spline(x[intervals] + fraction * np.diff(x)[intervals])
        overshoots |= (between < lowest) | (between > highest)
    with np.errstate(over="ignore"):
        monotone = scipy.interpolate.PchipInterpolator(x, y)(targets)
    result = np.where(overshoots, monotone, spline(targets)).clip(lowest, highest)
    return np.moveaxis(result, 0, axis)


def _upper_bound(x: np.ndarray, y: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """The higher end of each interval, and more where the samples fall away on both sides."""
    left, right = intervals, intervals + 1
    reach = _NEARLY_ONE * (x[right] - x[left])
    before = np.searchsorted(x, x[left] - reach, "right") - 1
    after = np.searchsorted(x, x[right] + reach)
    # Where the samples end, nothing speaks against a peak.
    padded = np.concatenate([y, np.full_like(y[:1], -np.inf)])
    fall = np.minimum(y[left] - padded[before], y[right] - padded[after])
    return np.maximum(y[left], y[right]) + _RISE_PER_FALL * np.maximum(fall, 0.0)
