"""Rounding off Φ(d) = |d|^(p-2) d where two distant nodes have nearly the same value.

The integrand Φ(u(x) - u(y)) has a kink wherever u(y) crosses the level u(x). A sum over pairs would
sample that kink, which costs an error of order h^p. For p < 2 it would also give a pair with equal
values an infinite slope, though Φ' is integrable. So within a window |d| < a, which spans a few
cells about the crossing, Φ is replaced by

    d a^(p-2) q(y),    y = 1 - d²/a².

The polynomial q agrees with (1 - y)^(p/2-1) to the third order at the edge y = 0, and its term of
the fourth order makes the integral of d·Φ(d) over the window exact. It is positive, so each flux
keeps its sign.

For nodes i and j that are k cells apart, a = reach(k) √(δ_i δ_j), where δ is the change of u over a
cell. That is symmetric, so mass is kept. It is below |d| where u is monotone, so the singularity at
y = x is left to the weights that correct for it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import namespace
from ..._core.module import Module
from ..._core.special import smooth_step
from ..._core.types import Numbers

#: Half the width of the window of a distant pair, in cells. A narrower one is sampled too coarsely,
#: and a wider one takes in the bend of u at a nearby extremum.
WIDEST = 3.5
#: From this p on Φ'' is bounded, and the kink is too mild to pay for its rounding. The windows
#: close over a range of p just below it.
_SMOOTH_FROM, _CLOSING = 3.0, 0.2
_TAYLOR_DEGREE = 3
#: The integrals of x² (1 - x²)^n over 0 < x < 1, for each power n of y.
_MOMENTS = np.cumprod([1 / 3, *(2 * n / (2 * n + 3) for n in range(1, _TAYLOR_DEGREE + 2))])


class Rounding(Module):
    """The polynomial q, and a factor on √δ, for one s and p."""

    coefficients: Array  # from the constant term on
    factor: Numbers

    def __init__(self, s: Numbers, p: Numbers):
        xp = namespace(s, p)
        self.factor = (strength(s, p) * smooth_step((_SMOOTH_FROM - p) / _CLOSING)).astype(p.dtype)
        p = xp.minimum(p, _SMOOTH_FROM)
        n = np.arange(_TAYLOR_DEGREE, dtype=p.dtype)
        taylor = xp.concatenate([xp.ones(1, p.dtype), xp.cumprod((n + 1 - p / 2) / (n + 1))])
        last = (1 / (p + 1) - taylor @ _MOMENTS[:-1]) / _MOMENTS[-1]
        self.coefficients = xp.append(taylor, last).astype(p.dtype)

    def __call__(self, y: Numbers) -> Array:
        """q(y)."""
        value = self.coefficients[-1]
        for k in reversed(range(_TAYLOR_DEGREE + 1)):
            value = value * y + self.coefficients[k]
        return value

    def of_squares(self, squares: Array, window: Array) -> tuple[Array, Array]:
        """z and q such that z^(p/2-1) q stands for `squares`^(p/2-1), which must be positive."""
        inside = squares < window * window
        z = jnp.where(inside, window * window, squares)
        return z, self(jnp.where(inside, 1 - squares / z, 0.0))

    def roots_of_changes(self, steps: Array, floor: Array | float) -> Array:
        """√δ at each node, from the `steps` of u to its neighbours, which lie along a first axis.

        δ² is half the sum of their squares, plus floor². At an extremum the bend of u gives it.
        """
        size = lax.stop_gradient(jnp.maximum(jnp.abs(steps).max(axis=0), floor))
        squares = jnp.sum((steps / size[None]) ** 2, axis=0) / 2 + (floor / size) ** 2
        return self.factor * jnp.sqrt(size) * jnp.sqrt(jnp.sqrt(squares))


def strength(s: Numbers, p: Numbers) -> Numbers:
    """1, but for a corner with both s below 0.15 and p below 1.3, in which it falls to 0.

    There u is made of plateaus, and distant pairs outweigh near ones. Windows that follow its steps
    would then stall Newton's method and the stiff solvers.
    """
    return 1 - smooth_step((0.15 - s) / 0.08) * smooth_step((1.3 - p) / 0.1)


def reach(cells_apart: Array) -> Array:
    """The half-width of a pair's window in cells: half their distance, up to `WIDEST`."""
    rest = 1 - cells_apart / (6 * WIDEST)
    return jnp.where(rest > 0, WIDEST - WIDEST * rest * rest * rest, WIDEST)
