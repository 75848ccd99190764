"""What the exterior of a region adds at each node: its lattice, the rings beyond that, and κ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Numbers, namespace, stop_gradient
from ...geometry.lattice import Lattice
from ...geometry.surroundings import PROBES, AroundLattice, around
from ..exterior import Cells, Groups, grouped
from .boundary import boundary_weights
from .kernel import Kernel, convolved

_DEGREE = 13  # along each axis, of the polynomial that carries the rings' part to the nodes
_FARTHEST_CONTINUED = 2.0  # cells into the region


class Frame(NamedTuple):
    """The `groups` of the exterior, and a `picture` of g with one more point on each side."""

    groups: Groups
    picture: Numbers


def reach_of(lattice: Lattice) -> int:
    """The largest offset between a node and a point of the lattice outside."""
    return max(lattice.shape) + around(lattice).rim


def frame_of(
    lattice: Lattice,
    kernel: Kernel,
    s: Numbers,
    p: Numbers,
    data: Cells | Numbers,
    count: int,
    by_fft: bool,
) -> Frame:
    """The frame for a constant, or for a function in `count` ranges. The last group is κ's."""
    xp, outside = namespace(s, p, data), around(lattice)
    integrate, points = _integral(outside, kernel, s * p, by_fft), outside.shares.size
    if isinstance(data, Cells):
        picture, cells = _on_all_points(outside, data)
        near = np.flatnonzero(outside.is_outside)
        weights, values = grouped(integrate, cells, near, count, s, p)
    else:
        picture = xp.full(outside.shares.shape, data)
        weights = integrate(np.ones((1, points + outside.ring_shares.size)))
        values = xp.full(weights.shape, data)
    margin = outside.rim - 1
    picture = picture[margin:-margin, margin:-margin]
    kappa = boundary_weights(lattice, kernel, s, p, by_fft)
    at_nodes = lattice.nodal(picture[1:-1, 1:-1])
    groups = Groups(
        xp.concatenate([weights, kappa[None]]), xp.concatenate([values, at_nodes[None]])
    )
    return Frame(groups, picture)


def _on_all_points(outside: AroundLattice, data: Cells) -> tuple[Numbers, Cells]:
    """A picture of g, continued into the region, and `data` for all points and then the rings.

    The continuation is linear, with the lesser of two slopes, so that it does not feel a jump. It
    stays within the range of g.
    """
    xp, clear, rings = namespace(data), int(outside.is_clear.sum()), outside.ring_shares.size
    _, first, second, third, _ = data.mean[clear + rings :].reshape(len(PROBES), -1)
    a, b = (first - second) / np.diff(PROBES)[1], (second - third) / np.diff(PROBES)[2]
    slopes = xp.where(a * b > 0, xp.where(abs(a) < abs(b), a, b), 0.0)
    nearest = outside.probed[1][outside.is_beside]
    distances = outside.depths[outside.is_beside].clip(max=_FARTHEST_CONTINUED) + PROBES[1]
    beside = first[nearest] + distances * slopes[nearest]
    beside += stop_gradient(xp.clip(beside, data.low.min(), data.high.max()) - beside)
    order = np.argsort(np.argsort(outside.is_beside.ravel(), kind="stable"))
    on_points = [xp.concatenate([x[:clear], beside])[order] for x in data]
    pairs = zip(on_points, data, strict=True)
    cells = Cells(*(xp.concatenate([x, y[clear : clear + rings]]) for x, y in pairs))
    return on_points[1].reshape(outside.shares.shape), cells


def _integral(
    outside: AroundLattice, kernel: Kernel, sigma: Numbers, by_fft: bool
) -> Callable[[Numbers], Numbers]:
    """The map from rows of values, on all points and then the rings, to ∫ K g at each node."""
    lattice, ray = outside.lattice, outside.ray
    x = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    across, along = (
        np.polynomial.chebyshev.chebvander((2 * np.arange(n) + 1) / n - 1, _DEGREE)
        @ np.linalg.inv(np.polynomial.chebyshev.chebvander(x, _DEGREE))
        for n in lattice.shape
    )
    sources, xp = outside.ring_points.reshape(-1, 2), namespace(sigma)
    dx, dy = (
        xp.asarray(n / lattice.N * x[:, None] - y[None])
        for n, y in zip(lattice.shape, sources.T, strict=True)
    )
    areas = ((ray.distances * ray.lengths(sigma))[:, None] * outside.ring_shares).ravel()
    squares = xp.maximum(dx[:, None] ** 2 + dy[None] ** 2, 0.25)  # closer ones have no share
    weights = xp.exp(-(1 + sigma / 2) * xp.log(squares)) * areas[None, None]
    whole = weights.sum(axis=-1)
    # For large σ only the logarithm of their whole weight is smooth.
    in_cells = xp.exp(across @ xp.log(whole) @ along.T - sigma * np.log(lattice.N / 2))

    def integrate(rows: Numbers) -> Numbers:
        pictures = rows[:, : outside.shares.size].reshape(-1, *outside.shares.shape)
        near = convolved(kernel.table, pictures * outside.shares[None], outside.rim, by_fft)
        means = rows[:, outside.shares.size :] @ weights.reshape(whole.size, -1).T
        means = means.reshape(-1, *whole.shape) / whole[None]
        return lattice.nodal(near + in_cells[None] * (across @ means @ along.T))

    return integrate
