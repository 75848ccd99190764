"""The three kinds of walls, each with its series.

The N nodes of an axis lie at the angles θ = π(j + 1/2)/N, where θ runs from 0 at one wall to π at
the other. Between Neumann walls the modes are cos kθ for 0 ≤ k < N, and between Dirichlet walls
sin kθ for 0 < k ≤ N. On a periodic axis they are both, for even k.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import float_dtype
from ..axes.extension import Extension
from ..base.interpolation import CosineSeries
from .cosines import from_cosines, to_cosines


@dataclasses.dataclass(frozen=True)
class Walls(CosineSeries, abc.ABC):
    """Those at both ends of one axis."""

    #: What users ask for, and what saved files hold.
    name: ClassVar[str]
    extension: ClassVar[Extension]
    #: What a function must do along this axis, to be smooth when it is continued.
    demand: ClassVar[str]

    @abc.abstractmethod
    def numbers(self, N: int) -> np.ndarray:
        """The k of its modes in ascending order, each once."""

    @abc.abstractmethod
    def derivative(self, u: Array, axis: int) -> Array:
        """du/dθ, for real values."""

    @property
    @abc.abstractmethod
    def of_derivative(self) -> "Walls":
        """Those which that derivative fits, and so a flux along the axis."""


class Neumann(Walls):
    """u is continued evenly."""

    name, extension, demand = "neumann", Extension.EVEN, "have no slope at the walls"

    def numbers(self, N: int) -> np.ndarray:
        return np.arange(N)

    def coefficients(self, u: Array, axis: int) -> Array:
        return to_cosines(u, axis)

    def values(self, coefficients: Array, axis: int) -> Array:
        """The inverse of `coefficients`."""
        return from_cosines(coefficients, axis)

    def derivative(self, u: Array, axis: int) -> Array:
        k = along(axis, u.ndim, self.numbers(u.shape[axis]))
        return Dirichlet().values(jnp.roll(-k * self.coefficients(u, axis), -1, axis), axis)

    @property
    def of_derivative(self) -> Walls:
        return Dirichlet()


class Dirichlet(Walls):
    """u is continued oddly. At the nodes sin kθ = ±cos (N - k)θ, with signs that alternate."""

    name, extension, demand = "dirichlet", Extension.ODD, "vanish at the walls"

    def numbers(self, N: int) -> np.ndarray:
        return np.arange(1, N + 1)

    def coefficients(self, u: Array, axis: int) -> Array:
        return jnp.flip(to_cosines(_alternating(u, axis), axis), axis)

    def values(self, coefficients: Array, axis: int) -> Array:
        """The inverse of `coefficients`."""
        return _alternating(from_cosines(jnp.flip(coefficients, axis), axis), axis)

    def waves(self, N: int, angle: Array) -> Array:
        return jnp.sin(jnp.arange(1, N + 1, dtype=angle.dtype) * angle).at[-1].multiply(0.5)

    def derivative(self, u: Array, axis: int) -> Array:
        N = u.shape[axis]
        k = along(axis, u.ndim, self.numbers(N) % N)  # cos Nθ is zero at every node
        return from_cosines(jnp.roll(k * self.coefficients(u, axis), 1, axis), axis)

    @property
    def of_derivative(self) -> Walls:
        return Neumann()


class Periodic(Walls):
    """u repeats. With N even, the last mode is sin Nθ alone."""

    name, extension, demand = "periodic", Extension.PERIODIC, "be periodic"

    def numbers(self, N: int) -> np.ndarray:
        return np.arange(0, N + 1, 2)

    def coefficients(self, u: Array, axis: int) -> Array:
        N = u.shape[axis]
        copies = along(axis, u.ndim, np.where(self.numbers(N) % N == 0, 1, 2))
        modes = jnp.fft.rfft(u, axis=axis)
        return jnp.concatenate([copies / N * modes.real, -copies / N * modes.imag], axis)

    def waves(self, N: int, angle: Array) -> Array:
        phases = self.numbers(N).astype(angle.dtype) * (angle - np.pi / (2 * N))  # from node 0
        return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])

    def derivative(self, u: Array, axis: int) -> Array:
        N = u.shape[axis]
        k = along(axis, u.ndim, self.numbers(N) % N)
        return jnp.fft.irfft(1j * k * jnp.fft.rfft(u, axis=axis), N, axis)

    @property
    def of_derivative(self) -> Walls:
        return self


_BY_NAME = {walls.name: walls for walls in (Periodic(), Dirichlet(), Neumann())}


def walls_named(name: object) -> Walls:
    """Those that a user has asked for."""
    if not (isinstance(name, str) and name.lower() in _BY_NAME):
        raise ValueError(
            '`walls` must be "periodic", "dirichlet" or "neumann", or one of those for each axis; '
            f"received {name!r}. The two ends of an axis are alike. For a Dirichlet wall opposite "
            "a Neumann one, mirror the problem in the latter."
        )
    return _BY_NAME[name.lower()]


def along(axis: int, ndim: int, values: np.ndarray) -> np.ndarray:
    """Known numbers at working precision, in a shape that broadcasts along one axis."""
    return values.astype(float_dtype()).reshape([-1 if k == axis else 1 for k in range(ndim)])


def by_parts(f: Callable[[Array], Array], u: Array) -> Array:
    """A real linear map on values that may be complex."""
    return lax.complex(f(u.real), f(u.imag)) if jnp.iscomplexobj(u) else f(u)


def _alternating(u: Array, axis: int) -> Array:
    return along(axis, u.ndim, (-1) ** np.arange(u.shape[axis])) * u
