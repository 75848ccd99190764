"""The mean of |x - y|^(-n-σ) over a sphere, which is the kernel between two radii."""

import numpy as np
import scipy
from jax import Array

from ...._core.arrays import namespace
from ...._core.module import Module
from ...._core.types import Numbers

_DEGREE = 40
_FARTHEST = 13.4  # the x beyond which the function that is interpolated has levelled off
_FINEST = 0.03  # for σ = 100 that function bends within this of x = 0
_SPAN = np.arcsinh(_FARTHEST / _FINEST)


class SphericalMean(Module):
    """The logarithm of that mean for radii 1 and ρ < 1, as a function of x = log((1+ρ)/(1-ρ)).

    It is (1-ρ²)^(-1-σ) ₂F₁(-σ/2, n/2-1-σ/2; n/2; ρ²). The usual series for ₂F₁ break down near
    ρ = 1 at integer σ, so the angular integral itself is taken, and log ₂F₁ is interpolated. That
    is even in x and, for large σ, close to σ|x|/2. So the Chebyshev points lie in
    asinh(x/`_FINEST`)².
    """

    sigma: Numbers
    coefficients: Array

    def __init__(self, dim: int, sigma: Numbers):
        x = _FINEST * np.sinh(_SPAN * np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / (2 * _DEGREE)))
        nearest, farthest = (2 / (1 + np.exp(sign * x[:, None])) for sign in (1, -1))
        log_gap = np.log(nearest * farthest)[:, 0]
        if dim == 1:
            squares, log_weights = np.c_[nearest, farthest] ** 2, np.zeros((1, 2))
        else:
            # With tan(θ/2) = e^v the trapezoid rule converges geometrically for any two radii.
            v = np.arange(-48.0, 36.0, 0.1)[None, :]
            squares = (nearest**2 + (farthest * np.exp(v)) ** 2) / (1 + np.exp(2 * v))
            log_weights = -(dim - 1) * np.log(np.cosh(v))
        log_weights = log_weights - np.log(np.exp(log_weights).sum())
        # Over the kernel at the nearest point, so that nothing overflows.
        xp, power = namespace(sigma), (dim + sigma) / 2
        terms = xp.exp(log_weights - power * np.log(squares / nearest**2))
        log_mean = xp.log(terms.sum(axis=1)) - power * np.log(nearest[:, 0] ** 2)
        to_coefficients = scipy.fft.dct(np.eye(_DEGREE), axis=0) / _DEGREE
        self.sigma = sigma
        self.coefficients = to_coefficients @ (log_mean + (1 + sigma) * log_gap)

    def __call__(self, x: Numbers) -> Array:
        xp = namespace(self, x)
        log_gap = 2 * (np.log(2.0) - xp.log1p(xp.exp(-x))) - x
        x = 2 * (xp.arcsinh(xp.minimum(x, _FARTHEST) / _FINEST) / _SPAN) ** 2 - 1
        last, before = xp.zeros_like(x), xp.zeros_like(x)
        for k in range(_DEGREE - 1, 0, -1):
            last, before = self.coefficients[k] + 2 * x * last - before, last
        return self.coefficients[0] / 2 + x * last - before - (1 + self.sigma) * log_gap
