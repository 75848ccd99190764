"""The mean of |x - y|^(-n-σ) over a sphere, which is the kernel between two radii."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jax.scipy.special import logsumexp

_DEGREE = 36
_LOWEST = -12.0  # log(1 - y) for the closest radii that any grid has


class SphericalMean(eqx.Module):
    """The logarithm of that mean for |x| = 1 and |y|² = y < 1, as a function of log(1 - y).

    It is (1-y)^(-1-σ) ₂F₁(-σ/2, n/2-1-σ/2; n/2; y). The usual series for ₂F₁ break down near y = 1
    at integer σ, so the angular integral itself is taken, at Chebyshev points, and interpolated.
    """

    sigma: Array
    coefficients: Array

    def __init__(self, dim: int, sigma: Array):
        log_gap = _LOWEST * (1 - np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE)) / 2
        radius = np.sqrt(-np.expm1(log_gap))[:, None]
        nearest, farthest = np.exp(log_gap)[:, None] / (1 + radius), 1 + radius
        if dim == 1:
            squares, log_weights = np.c_[nearest, farthest] ** 2, np.zeros((1, 2))
        else:
            # With tan(θ/2) = e^v the trapezoid rule converges geometrically for any two radii.
            v = np.arange(-48.0, 36.0, 0.1)[None, :]
            squares = (nearest**2 + (farthest * np.exp(v)) ** 2) / (1 + np.exp(2 * v))
            log_weights = -(dim - 1) * np.log(np.cosh(v))
        log_weights = log_weights - np.log(np.exp(log_weights).sum())
        log_mean = logsumexp(log_weights - (dim + sigma) / 2 * np.log(squares), axis=1)
        to_coefficients = scipy.fft.dct(np.eye(_DEGREE), axis=0) / _DEGREE
        self.sigma = sigma
        self.coefficients = to_coefficients @ (log_mean + (1 + sigma) * log_gap)

    def __call__(self, log_gap: Array) -> Array:
        x = 1 - 2 * jnp.maximum(log_gap, _LOWEST) / _LOWEST
        last, before = jnp.zeros_like(x), jnp.zeros_like(x)
        for k in range(_DEGREE - 1, 0, -1):
            last, before = self.coefficients[k] + 2 * x * last - before, last
        return self.coefficients[0] / 2 + x * last - before - (1 + self.sigma) * log_gap
