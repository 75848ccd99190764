"""How a function goes on past the ends of an axis, in the uniform variable of that axis."""

import enum

import numpy as np

from ..._core.arrays import namespace
from ..._core.types import Numbers


class Extension(enum.Enum):
    """The extension under which a resolved function is smooth. Each end lies between nodes."""

    EVEN = enum.auto()
    ODD = enum.auto()
    PERIODIC = enum.auto()

    def indices(self, N: int, ghosts: int) -> np.ndarray:
        """The nodes of an axis, with those that so many `ghosts` past either end are images of."""
        mode = "wrap" if self is Extension.PERIODIC else "symmetric"
        return np.pad(np.arange(N, dtype=np.int32), ghosts, mode)  # type: ignore[call-overload]

    def modes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of the broadest modes: its half-waves along the axis, and 1 if it is a sine."""
        n = np.arange(count)
        is_sine = {Extension.EVEN: 0 * n, Extension.ODD: 0 * n + 1, Extension.PERIODIC: n % 2}[self]
        return n + is_sine, is_sine

    def waves(self, count: int, fractions: np.ndarray) -> np.ndarray:
        """Those modes, a column each, at fractions of an axis. Their mean square is 1."""
        halves, is_sine = self.modes(count)
        phases = np.pi * (np.outer(fractions, halves) - is_sine / 2)
        return np.where(halves, np.sqrt(2), 1) * np.cos(phases)

    def doubled(self, lines: Numbers) -> Numbers:
        """Values along a last axis, followed by as many more. The whole is periodic."""
        beyond = lines if self is Extension.PERIODIC else lines[..., ::-1]
        beyond = -beyond if self is Extension.ODD else beyond
        return namespace(lines).concatenate([lines, beyond], axis=-1)
