"""Points on a branch: how one is found, and what is known of it."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._core.arrays import float_dtype, on_device, on_host
from .._core.compilation import compiled
from .._core.systems import field_keys, from_fields
from .._core.types import Fields, Numbers
from ..solvers.term import unflatten
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor.damping import Carried
from ..steady.complex_spectrum import Wanted
from ..steady.continuum import Drifts
from ..steady.linearised import Linearised, product
from ..steady.newton import find_root, solved_at
from ..steady.setting import Setting
from .arclength import Arclength, Family
from .modes import Modes, Neutral, common_order, growth

#: So many modes are followed beside those that grow.
_DECAYING = 3
#: The step along the tangent, as a power of the precision, over which their speeds are taken.
_NUDGE = 0.35
_INDEPENDENT = 1e-6  # the share by which a direction must differ from the others


class About(NamedTuple):
    """The equation about a state."""

    linear: Linearised
    orders: Numbers | None
    carried: list[Carried | None]
    residual: Array


class Point(NamedTuple):
    """`y` holds the flat fields and then the parameter. The `tangent` has unit length."""

    y: np.ndarray
    tangent: np.ndarray
    about: About
    modes: Modes
    #: The derivative of each of the `modes.growths` along the tangent.
    speeds: np.ndarray


@dataclasses.dataclass
class Course:
    """A family of problems within the `bounds` of its parameter, and a length for changes of y.

    That is a root mean square, of each field over its own `scales` and of the parameter over its
    range. Fields are taken in the grid's weights, but those far out count no more than 1.
    """

    family: Family
    setting: Setting
    #: Any member's, for its structure.
    u0: Fields
    grid: AbstractGrid
    bounds: tuple[float, float]
    drifts: Drifts
    scales: np.ndarray

    def rows(self, y: np.ndarray) -> np.ndarray:
        """The fields of a point, along a first axis."""
        return y[:-1].reshape(-1, *self.grid.shape)

    def fields(self, rows: np.ndarray) -> Fields:
        """Those in the structure of `u0`."""
        dtype = jnp.result_type(complex) if np.iscomplexobj(rows) else float_dtype()
        return from_fields(field_keys(self.u0), (on_device(x.astype(dtype)) for x in rows))

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The weight of each node in a mean."""
        weights = np.minimum(self.grid.unit_weights(), 1.0).ravel()
        return weights / weights.sum()

    def means(self, y: np.ndarray) -> np.ndarray:
        """The root mean square of each field."""
        return np.sqrt(y[:-1].reshape(-1, self.grid.size) ** 2 @ self.shares)

    def dual(self, change: np.ndarray) -> np.ndarray:
        """The vector whose product with another change is their inner product."""
        return (
            change
            * np.r_[np.outer(self.scales**-2, self.shares).ravel(), np.ptp(self.bounds) ** -2]
        )

    def length(self, change: np.ndarray) -> float:
        """That of a change of y."""
        return float(np.sqrt(self.dual(change) @ change))

    def along_the_parameter(self) -> np.ndarray:
        """The change of it alone, of unit length."""
        return np.r_[np.zeros(len(self.scales) * self.grid.size), np.ptp(self.bounds)]

    def posed(self, anchor: np.ndarray, normal: np.ndarray) -> Arclength:
        """The equations for the point on the plane through `anchor`."""
        peaks = np.maximum(
            abs(self.rows(anchor)).reshape(len(self.scales), -1).max(axis=1), self.scales
        )
        sizes = np.r_[np.repeat(peaks, self.grid.size), abs(np.array(self.bounds)).max()]
        arrays = anchor, normal / abs(normal * sizes).max(), sizes, np.array(self.bounds)
        return _posed(
            self.family, self.setting, *(on_device(x.astype(float_dtype())) for x in arrays)
        )

    def corrected(self, equations: Arclength) -> np.ndarray | None:
        """Their root, if Newton's method finds it."""
        start = equations.unknowns(on_host(equations.anchor))
        root = find_root(equations, start, 0.0, is_root=True)
        return np.asarray(equations.point(on_host(root.x)), float) if root.converged else None

    def tangent(self, equations: Arclength, y: np.ndarray) -> np.ndarray:
        """The one that crosses their plane along its normal. At a singular point, the normal."""
        x = equations.unknowns(y)
        found = on_host(solved_at(equations, x, np.eye(1, len(x), len(x) - 1, x.dtype)[0]))
        tangent = np.asarray(equations.point(found.x), float)
        if not found.converged:
            tangent = on_host(equations.normal) / self.dual(np.ones_like(y))
        return tangent / self.length(tangent)

    def about(self, equations: Arclength, y: np.ndarray) -> About:
        """The equation about a point."""
        return _about(equations, on_device(equations.unknowns(y)))

    def modes(self, equations: Arclength, y: np.ndarray, wanted: Wanted) -> tuple[About, Modes]:
        """Those about a point near their anchor."""
        about, neutral = self.about(equations, y), Neutral.of(equations.balance)
        return about, Modes.of(
            about.linear, neutral, wanted, common_order(about.orders), self.drifts
        )

    def point(
        self, equations: Arclength, y: np.ndarray, tangent: np.ndarray, expected: int
    ) -> Point:
        """All that is known of a root. About so many modes are `expected` to be followed there."""
        about, modes = self.modes(equations, y, Wanted(_DECAYING, True, expected))
        nudge = np.finfo(float_dtype()).eps ** _NUDGE
        low, high = self.bounds
        nudge *= 1 if low <= (y + nudge * tangent)[-1] <= high else -1
        beside = self.about(equations, y + nudge * tangent)
        moved = _moved_values(modes, about.linear, beside.linear)
        speeds = (growth(-moved, common_order(beside.orders)) - modes.growths) / nudge
        return Point(y, tangent, about, modes, speeds)

    def grid_of(self, about: About) -> AbstractGrid:
        """The user's grid, at the scale that it has there."""
        return self.grid.replace(L=about.linear.grid.L)


def _moved_values(modes: Modes, linear: Linearised, beside: Linearised) -> np.ndarray:
    """The isolated values of a nearby matrix, by Galerkin's method. They only steer the steps.

    Each field of each function is a direction of its own. So it is right to first order for a
    symmetric matrix, and for any system about a uniform state.
    """
    values, functions = (x[modes.isolated] for x in modes.spectrum[:2])
    if not len(values):
        return values
    root, count = np.sqrt(linear.weights()), functions.shape[1]
    parts = np.einsum("mfi,fg->mfgi", functions.reshape(len(values), count, -1), np.eye(count))
    parts = parts.reshape(-1, len(root)) * root[None]
    basis = scipy.linalg.orth(np.r_[parts.real, parts.imag].T, _INDEPENDENT).T
    here, there = (
        (basis * root[None])
        @ np.array([product(x, v.astype(float_dtype())) for v in basis / root[None]]).T
        for x in (linear, beside)
    )
    ritz, vectors = np.linalg.eig(here)
    changes = np.diag(np.linalg.pinv(vectors) @ (there - here) @ vectors)
    return values + changes[abs(values[:, None] - ritz[None]).argmin(axis=1)]


@compiled
def _posed(
    family: Family, setting: Setting, anchor: Array, normal: Array, sizes: Array, bounds: Array
) -> Arclength:
    member = family(anchor[-1])
    balance = setting.pinned(member.equation, unflatten(anchor[:-1], member.u0))
    return Arclength(family, balance, anchor, normal, sizes, bounds)


@compiled
def _about(equations: Arclength, x: Array) -> About:
    member = equations.family(x[-1])
    balance = dataclasses.replace(equations.balance, equation=member.equation)
    left = balance.residual(x[:-1], equations.tolerance)[: len(equations.anchor) - 1]
    linear = balance.linearised(x[:-1], equations.tolerance)
    return About(linear, member.orders, member.carried, abs(left).max())
