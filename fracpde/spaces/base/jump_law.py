"""A skewed, tempered stable law of jumps on the line, and its symbol."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import float_dtype, magnitude, namespace
from ..._core.types import Numbers

#: Below this |x|, (exp x - 1)/x is taken from its series.
_NEAR_ZERO = 1e-3
#: Where |k| is below this share of λ, (λ + ik)^α is taken from so many terms of its series.
_LONG_WAVES, _TERMS = 0.1, 16


class JumpLaw(NamedTuple):
    """Jumps of length z at the rate C (1 + skew·sign z) exp(-λ|z|) |z|^(-1-2s).

    C is that of (-Δ)^s. `tempering` holds λ for the jumps to the left and to the right.
    """

    s: Numbers
    skew: Numbers
    tempering: Numbers

    @property
    def weights(self) -> Numbers:
        """The factors on the jumps to the left and to the right."""
        return 1 + self.skew * np.array([-1, 1], float_dtype())

    @property
    def speed(self) -> Numbers:
        """skew/cos(πs). Near its pole at s = 1/2, the law is little but a drift of this speed."""
        xp = namespace(self)
        cosine = xp.sin(np.pi * (0.5 - self.s))
        return self.skew / xp.where(cosine == 0, np.finfo(float_dtype()).eps, cosine)

    def symbol(self, k: Numbers) -> Numbers:
        """[(1 + β)((λ₊ + ik)^α - λ₊^α) + (1 - β)((λ₋ - ik)^α - λ₋^α)] / (2 cos(πα/2)).

        Here α = 2s, and β is the skew. Each z^α is taken as z + z(z^(α-1) - 1). The first terms add
        up to the drift, and the others have a limit at α = 1.
        """
        xp, alpha, excess = namespace(self, k), 2 * self.s, 2 * self.s - 1
        divisor = np.pi * xp.sinc(excess / 2)

        def beyond_drift(z: Numbers) -> Numbers:
            logarithm = xp.log(xp.where(z == 0, np.finfo(float_dtype()).tiny ** 0.6, z))
            return -z * logarithm * _exprel(excess * logarithm) / divisor

        def of_side(rate: Numbers, wave: Numbers) -> Numbers:
            """For long waves the two powers all but cancel, and only the series keeps digits."""
            is_long = magnitude(wave) < _LONG_WAVES * rate
            base = xp.where(is_long, rate, 1.0)
            x, logarithm, series = xp.where(is_long, wave / base, 0.0), xp.log(base), 1.0
            for n in range(_TERMS, 2, -1):
                series = 1 + (alpha + 1 - n) / n * x * series
            slope = 1 + alpha * logarithm * _exprel(excess * logarithm)
            by_series = -(slope * wave + alpha / 2 * base**alpha * x * x * series) / divisor
            return xp.where(is_long, by_series, beyond_drift(rate + wave) - beyond_drift(rate))

        left, right = of_side(self.tempering[0], -1j * k), of_side(self.tempering[1], 1j * k)
        return 1j * k * self.speed + self.weights[0] * left + self.weights[1] * right

    def mean_speed(self) -> Numbers:
        """The slope of the symbol's imaginary part at 0. For s < 1/2 it needs tempering."""
        xp, excess = namespace(self), 2 * self.s - 1
        logarithms = xp.log(xp.maximum(self.tempering, np.finfo(float_dtype()).tiny ** 0.6))
        is_zero = (self.tempering == 0) & (excess > 0)
        at_zero = -1 / xp.where(excess > 0, excess, 1.0)
        left, right = self.weights * xp.where(
            is_zero, at_zero, logarithms * _exprel(excess * logarithms)
        )
        return 2 * self.s * (self.speed + (left - right) / (np.pi * xp.sinc(excess / 2)))

    def boundary_powers(self) -> Numbers:
        """Those of the distance like which a density falls towards a left wall and a right one.

        They are s ± θ/π, with tan θ = skew·tan πs. Tempering does not change them.
        """
        xp = namespace(self)
        angle = xp.arctan(self.speed * xp.sin(np.pi * self.s))
        return self.s + angle / np.pi * np.array([1, -1], float_dtype())


def _exprel(x: Numbers) -> Numbers:
    xp, is_small = namespace(x), magnitude(x) < _NEAR_ZERO
    large = xp.where(is_small, 1, x)
    return xp.where(is_small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), xp.expm1(large) / large)
