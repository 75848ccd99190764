"""The axes along which the nodes of a grid lie, and which points of their product are nodes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import float_dtype, is_traced, namespace, on_host
from ..._core.types import Numbers, SameKind
from .extension import Extension
from .symmetry import Symmetry

#: Up to so many nodes XLA takes a product far sooner than an FFT, for which it wakes its threads.
_SHORT_LINE = 128


class Rule(NamedTuple):
    """The nodes and the quadrature weights of one axis, at L = 1 and about the origin."""

    nodes: np.ndarray
    weights: np.ndarray


class NodeSet:
    """Which points of a product of axes are nodes. Here all of them are.

    A picture has a value at every point of the product. Pictures and nodal values may both have
    further axes in front.
    """

    def picture(self, u: SameKind) -> SameKind:
        """Nodal values as a picture, with NaN where there is no node."""
        return u

    def filled(self, u: SameKind) -> SameKind:
        """The same with the value of the nearest node instead."""
        return u

    def nodal(self, picture: SameKind) -> SameKind:
        """The values of a picture at the nodes."""
        return picture

    def coordinates(self, axes: list[SameKind]) -> list[SameKind]:
        """The coordinates of the nodes, in shapes that broadcast to that of nodal values."""
        return list(namespace(axes).ix_(*axes))

    def whole_cells(self, shape: tuple[int, ...]) -> np.ndarray:
        """A picture of the nodes whose cells lie wholly where functions are defined."""
        return np.ones(shape, bool)

    def finest_modes(self, lines: Numbers, extension: Extension) -> Numbers:
        """The finest third of the modes of lines of a picture, and the finest sixth."""
        xp, N = namespace(lines), lines.shape[-1]
        if is_traced(lines) and N <= _SHORT_LINE:
            matrices = self.finest_modes(np.eye(N), extension).astype(lines.dtype)
            return xp.einsum("...i,kij->k...j", lines, matrices)
        if np.iscomplexobj(lines):
            real, imaginary = (self.finest_modes(x, extension) for x in (lines.real, lines.imag))
            return real + 1j * imaginary
        modes = xp.fft.rfft(extension.doubled(lines))
        number = np.broadcast_to(np.arange(N + 1), modes.shape)
        kept = xp.stack([xp.where(number >= k * N // 6, modes, 0) for k in (4, 5)])
        return xp.fft.irfft(kept)[..., :N]


@dataclasses.dataclass(frozen=True, eq=False)
class TensorAxes:
    """The nodes origin + L x, for the x of one `Rule` on each axis.

    Each axis has a uniform variable, such as the angle of the cotangent map, in which its nodes
    are about equally spaced and a resolved function is smooth. Whatever depends on L is on the
    host if L is known.
    """

    rules: tuple[Rule, ...]
    L: Numbers
    origin: tuple[float, ...]
    dim: int
    symmetry: Symmetry
    #: The distance from the centre, over L, beyond which a larger L brings the nodes closer.
    thins_out_at: float
    #: From an axis, and fractions of the range of its uniform variable, to coordinates at L = 1.
    unit_points: Callable[[int, np.ndarray], np.ndarray]
    #: From nodal values to a picture on equally spaced midpoints, which mostly are the nodes.
    on_uniform_points: Callable[[Any], Any]
    node_set: NodeSet = dataclasses.field(default_factory=NodeSet)
    #: From an axis to the way in which functions go on past its ends.
    extension: Callable[[int], Extension] = lambda _: Extension.EVEN

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a picture."""
        return tuple(len(rule.nodes) for rule in self.rules)

    def scales(self) -> Numbers:
        """L for each axis."""
        return namespace(self.L).broadcast_to(on_host(self.L), (len(self.rules),))

    def nodes(self) -> list[Numbers]:
        """The ascending nodes of each axis."""
        scales = self.scales()
        return [
            (scales[k] * rule.nodes + self.origin[k]).astype(float_dtype())
            for k, rule in enumerate(self.rules)
        ]

    def known_nodes(self) -> list[np.ndarray]:
        """The same on the host, for a grid whose L is not traced."""
        return [np.asarray(x) for x in self.nodes()]

    def points(self, axis: int, fractions: np.ndarray) -> np.ndarray:
        """The coordinates along one axis at fractions of the range of its uniform variable."""
        return self.origin[axis] + float(self.scales()[axis]) * self.unit_points(axis, fractions)

    def unit_coordinates(self) -> list[np.ndarray]:
        """The nodes at L = 1, in shapes that broadcast to that of the grid."""
        return self.node_set.coordinates([rule.nodes for rule in self.rules])

    def unit_weights(self) -> Numbers:
        """The weights at L = 1. In a trace they are a product, rather than one huge constant."""
        xp = namespace(self.L)
        factors = (xp.asarray(rule.weights, float_dtype()) for rule in self.rules)
        return self.node_set.nodal(functools.reduce(lambda a, b: xp.tensordot(a, b, 0), factors))
