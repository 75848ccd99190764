"""The modes about a state, told apart: neutral ones, a continuum, and those that can turn."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import on_host
from .._core.checks import is_float32
from .._core.compilation import compiled
from .._core.precision import MOST_MEASURED
from .._core.printing import numbers
from .._core.types import Numbers
from ..spaces.base.grid import AbstractDerivatives, AbstractGrid
from ..spaces.monitor.checks import check_carried, check_values
from ..spaces.monitor.damping import Carried
from ..steady.balance import Balance
from ..steady.complex_spectrum import Spectrum, Wanted
from ..steady.continuum import Drifts, are_continuous, edge_of, rates_far_away
from ..steady.leftmost import leftmost
from ..steady.linearised import Linearised
from ..steady.spectra import MOST_LEFT

#: As shares of the scale of the rates: the most that a grid makes of the zero of a shift, and that
#: rounding makes of any other.
_OF_A_SHIFT, _ZERO = 0.05, 1e-7
#: A mode with more than this share of ∫|v|² along the slopes of u is a shift.
_ALONG_THE_SLOPES = 0.5
#: The share by which a grid may keep a source from commuting with the gradient.
_COMMUTES = 1e-4


class Neutral(NamedTuple):
    """The number of masses or levels that the equation keeps, and the flat changes under shifts."""

    masses: int
    slopes: np.ndarray

    @classmethod
    def of(cls, balance: Balance) -> Self:
        """Those that `balance` has pinned."""
        masses, slopes = np.split(on_host(balance.conditions), [balance.mass_count])
        return cls(int(masses.any(axis=1).sum()), slopes[slopes.any(axis=1)])

    def with_free_slopes(self, linear: Linearised) -> Self:
        """Also with the shifts of a state about which the source commutes with the gradient.

        That is for uniform operators on the whole space, and a source that couples the nodes, as
        the term c ∇u of a travelling wave does. So it could not be tried by shuffling them.
        """
        grid, weights = linear.grid, np.minimum(linear.weights(), 1.0)
        if len(self.slopes) or not grid.sliding_axes or grid.outside.has_boundary:
            return self
        slopes, changed, of_source = on_host(_slopes(linear, grid.derivatives()))
        is_free = abs(changed - of_source) @ weights < _COMMUTES * (abs(of_source) @ weights)
        return self._replace(slopes=slopes[is_free])

    @property
    def most(self) -> int:
        """The number of modes that may be neutral."""
        return self.masses + len(self.slopes)

    def among(self, found: Spectrum, weights: Numbers) -> np.ndarray:
        """Which they are. A grid may move the rate of a shift, which is known by its shape."""
        sizes, is_neutral = abs(found.values) / found.scale, np.zeros(len(found.values), bool)
        if len(self.slopes):
            root = np.sqrt(weights)[None]
            rows = root * found.functions.reshape(len(sizes), -1)
            along = np.linalg.norm(rows @ np.linalg.qr((root * self.slopes).T)[0], axis=1)
            shares = (sizes < _OF_A_SHIFT) * (along / np.linalg.norm(rows, axis=1)) ** 2
            best = np.argsort(-shares)[: len(self.slopes)]
            is_neutral[best] = shares[best] > _ALONG_THE_SLOPES
        least = np.argsort(np.where(is_neutral, np.inf, sizes))[: self.most - is_neutral.sum()]
        is_neutral[least] |= sizes[least] < (MOST_MEASURED if is_float32() else _ZERO)
        return is_neutral


@compiled
def _slopes(linear: Linearised, derivatives: AbstractDerivatives) -> tuple[Array, Array, Array]:
    """For each axis: the slope of u, what that changes in the source, and the source's slope."""

    def of(rows: Array) -> Array:
        gradients = jnp.array(list(map(derivatives.gradient, rows)))
        return gradients.swapaxes(0, 1).reshape(-1, rows.size)

    slopes, source = of(linear.state), linear.reaction(linear.state.ravel())
    return slopes, jax.lax.map(linear.of_reaction, slopes), of(source.reshape(linear.state.shape))


def growth(rates: np.ndarray, order: float) -> np.ndarray:
    """How far each lies within the sector |arg r| < απ/2, in which a mode with memory grows.

    For the order α = 1 it is the real part (Matignon, 1996).
    """
    angle = np.pi / 2 * (1 - order)
    return rates.real * np.cos(angle) - abs(rates.imag) * np.sin(angle)


class Modes(NamedTuple):
    """A `spectrum` of minus the rates, with what each mode is. `order` is that in time."""

    spectrum: Spectrum
    is_neutral: np.ndarray
    is_continuous: np.ndarray
    rates_far_away: np.ndarray
    order: float

    @classmethod
    def of(
        cls, linear: Linearised, neutral: Neutral, wanted: Wanted, order: float, drifts: Drifts
    ) -> Self:
        """The `wanted` modes, and as many more as may be neutral."""
        far = rates_far_away(linear, drifts)
        found = leftmost(
            linear, dataclasses.replace(wanted, count=wanted.count + neutral.most), edge_of(far)
        )
        is_continuous = are_continuous(linear.grid, found, far, drifts)
        return cls(found, neutral.among(found, linear.weights()), is_continuous, far, order)

    @property
    def isolated(self) -> np.ndarray:
        """The indices of the modes that can turn, from the one that grows most."""
        (indices,) = np.nonzero(~(self.is_neutral | self.is_continuous))
        return indices[
            np.argsort(-growth(-self.spectrum.values[indices], self.order), kind="stable")
        ]

    @property
    def growths(self) -> np.ndarray:
        """The `growth` of each of those."""
        return growth(-self.spectrum.values[self.isolated], self.order)

    @property
    def unstable(self) -> int:
        """How many of those grow."""
        return int((self.growths > 0).sum())

    @property
    def has_growing_waves(self) -> bool:
        """Whether any part of the continuum grows."""
        return bool((growth(self.rates_far_away, self.order) > _ZERO * self.spectrum.scale).any())

    @property
    def is_stable(self) -> bool:
        """Whether nothing grows."""
        return not (self.unstable or self.has_growing_waves)


def common_order(orders: Numbers | None) -> float:
    """The order in time of all fields."""
    if orders is not None and np.ptp(on_host(orders)):
        raise ValueError(
            "With memory, stability is decided by the eigenvalues only if all fields have one "
            f"`time_order`; received {numbers(orders)}. Try a small change with `solve` instead."
        )
    return 1.0 if orders is None else float(on_host(orders)[0])


def check_fields(
    grid: AbstractGrid,
    subject: str,
    fields: np.ndarray,
    carried: list[Carried | None],
    least: float,
) -> bool:
    """Whether the grid resolves each field that varies by more than `least`. If not, it warns."""
    return all(
        check_values(grid, subject, u) and check_carried(grid, subject, u, flow)
        for u, flow in zip(fields, carried, strict=True)
        if abs(u - u.flat[0]).max() > least
    )


def check_mode(
    grid: AbstractGrid, subject: str, fields: np.ndarray, carried: list[Carried | None]
) -> bool:
    """The same for a mode."""
    return check_fields(grid, subject, fields, carried, MOST_LEFT * abs(fields).max())
