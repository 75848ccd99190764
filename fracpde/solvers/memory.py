"""Caputo's derivative as a sum of exponentials.

D_t^α u = F means u = u0 + k ∗ F, with k(t) = t^(α-1)/Γ(α) = sin(πα)/π ∫ exp(-λt) λ^(-α) dλ. The
trapezoidal rule in log λ makes that Σ w_j exp(-λ_j t), and the equation a stiff system:

    z_j' = F - λ_j z_j,    z_j(0) = 0,    u = u0 + Σ w_j z_j.

The z_j are the memory. The rates lie on a lattice that depends only on the tolerance, and each of
the two tails beyond them is lumped into one more exponential, which matches two of its moments.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import float_dtype, is_traced, namespace
from .._core.checks import require
from .._core.types import Number, Numbers

#: For times that are traced, the last may be so many times the shortest that matters.
_TRACED_SPAN = 1e6
_TRACED_RTOL = 1e-8
_SAME_RATE = 1e-5  # as a share of the largest
_TIGHTEST = 1e-13  # the range of errors that the sum of exponentials is made for
_LOOSEST = 1e-4


class Exponentials(NamedTuple):
    """The `rates` λ and the `weights` w, as (exponential, field)."""

    rates: Numbers
    weights: Numbers


class Memory(NamedTuple):
    """The z at the time `t`, as (exponential, unknown), and their `rates` in the same shape."""

    t: Numbers
    rates: Numbers
    values: Numbers

    def at_rates(self, rates: np.ndarray) -> np.ndarray:
        """The z for rates on the same lattice with other ends, as those of a longer run have.

        Far below 1/t, z is smooth in λ, and far above the fastest change it falls like 1/λ.
        """
        old, values = self.rates, self.values
        found = []
        for rate in rates:
            nearest = (distances := abs(old - rate[None]).max(axis=1)).argmin()
            if distances[nearest] <= _SAME_RATE * rate.max():
                found.append(values[nearest])
            elif nearest > len(old) / 2:
                found.append(values[nearest] * old[nearest] / rate)
            else:
                factors = [
                    math.prod((rate - old[j]) / (old[i] - old[j]) for j in range(3) if j != i)
                    for i in range(3)
                ]
                found.append((np.array(factors) * values[:3]).sum(axis=0))
        return np.array(found, values.dtype)


def lattice_of_rates(rtol: Numbers, shortest: Numbers, longest: Numbers) -> Numbers:
    """The rates that give k to `rtol`, for any α, from the `shortest` time to the `longest`."""
    error = _TRACED_RTOL if is_traced(rtol) else float(np.clip(rtol, _TIGHTEST, _LOOSEST))
    error = max(error, 10 * float(np.finfo(float_dtype()).eps))
    xp, step = namespace(shortest, longest), np.pi**2 / math.log(30 / error)
    ratio: Number = longest / shortest
    if is_traced(ratio):
        demand = f"With memory, traced `ts` may span a factor of at most {_TRACED_SPAN:.0e}"
        longest = require(longest, ratio <= _TRACED_SPAN, demand, "Pass them as known numbers.")
        ratio = _TRACED_SPAN
    count = 8 * math.ceil((math.log(1e3 * ratio * error**-1.5) / step + 4) / 8) - 2
    first = xp.floor(xp.log(error**0.5 / longest) / step)
    return xp.exp(step * (first + np.arange(count))).astype(float_dtype())


def exponentials(rates: Numbers, orders: Numbers) -> Exponentials:
    """Those on a lattice of rates, for the order of each field. At 1 only the first counts."""
    xp, rates, alpha = namespace(rates, orders), rates[:, None], orders[None]
    step, beta = xp.log(rates[-1, 0] / rates[0, 0]) / (len(rates) - 1), 1 - alpha
    # sin(πα)/π is β sinc(β), and the lower tail's sum has a pole at β = 0 that cancels it.
    common, x = xp.sinc(beta) * step * rates**beta, step * beta
    growth = xp.where(x > 1e-6, xp.expm1(x) / xp.where(x > 1e-6, x, 1.0), 1 + x / 2)
    weights, lowest = beta * common, common[:1] / (step * growth)
    slowest = rates[:1] * x * growth / xp.expm1(step * (1 + beta))
    fastest = rates[-1:] * xp.expm1(step * (1 + alpha)) / xp.expm1(step * alpha)
    highest = weights[-1:] / rates[-1:] / xp.expm1(step * alpha) * fastest
    return Exponentials(
        xp.concatenate([slowest, rates + 0 * alpha, fastest]),
        xp.concatenate([lowest, weights, highest]),
    )
