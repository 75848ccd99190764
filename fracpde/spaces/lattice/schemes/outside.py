"""What the exterior of a region adds at each node: its lattice, the rings beyond that, and κ."""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._core.arrays import combined_at, in_batches, max_norm, namespace, stop_gradient
from ...._core.types import Numbers
from ...exterior.data import ExteriorData
from ...exterior.groups import Groups, Integrate, averaged, grouped
from ...exterior.sampling import Boxes, Values
from ...exterior.surroundings import PROBES
from ..geometry.cut_cells import cut_cells
from ..geometry.lattice import Lattice
from ..surroundings import AroundLattice, around, near_share
from .boundary import boundary_weights
from .kernel import Kernel, convolved

#: Along each axis, the degree of the polynomial that carries the rings' part to the nodes. From the
#: radius `_FAR` on, a lower one does.
_DEGREE, _FAR, _FAR_DEGREE = 13, 16.0, 6
_SOURCES_AT_ONCE = 4096
_FARTHEST_CONTINUED = 2.0  # cells into the region


class Frame(NamedTuple):
    """The `groups` of the exterior, and a `picture` of g with one more point on each side."""

    groups: Groups
    picture: Numbers


def reach_of(lattice: Lattice) -> int:
    """The largest offset between a node and a point of the lattice outside."""
    return max(lattice.shape) + around(lattice, True).rim


def frame_of(
    lattice: Lattice,
    kernel: Kernel,
    s: Numbers,
    p: Numbers,
    data: ExteriorData | Numbers,
    by_fft: bool,
    is_affine: bool = False,
) -> Frame:
    """The frame for a constant or for a function. The last group is κ's."""
    xp, boxes = (
        namespace(s, p, data),
        data.samples.boxes if isinstance(data, ExteriorData) else None,
    )
    # For a constant the rings converge faster than any power, and the first layout is enough.
    outside = around(lattice, boxes is None)
    integrate, points = _integral(outside, boxes, kernel, s * p, by_fft), outside.shares.size
    if isinstance(data, ExteriorData):
        picture, data = _on_all_points(outside, data)
        weights, values = (
            averaged(integrate, data) if is_affine else grouped(integrate, data, outside, p, s)
        )
    else:
        picture = xp.full(outside.shares.shape, data)
        weights = integrate(np.ones((1, points + outside.ring_shares.size)))
        values = xp.full(weights.shape, data)
    margin = outside.rim - 1
    picture = picture[margin:-margin, margin:-margin]
    kappa = boundary_weights(lattice, kernel, s, p, by_fft)
    at_nodes = lattice.nodal(picture[1:-1, 1:-1])
    parts = Groups(weights, values), *_misfits(lattice, kernel, at_nodes, by_fft)
    parts += (Groups(kappa[None], at_nodes[None]),)
    return Frame(Groups(*map(xp.concatenate, zip(*parts, strict=True))), picture)


def _misfits(lattice: Lattice, kernel: Kernel, g: Numbers, by_fft: bool) -> Iterator[Groups]:
    """What the nodes' weights leave of their cells holds g, and what they exceed is taken from g.

    So the sum over a u that continues g is that over a plain lattice, however the cells are cut.
    """
    xp, rest = namespace(kernel, g), 1 - cut_cells(lattice).weights
    for part in filter(np.any, (rest.clip(min=0), rest.clip(max=0))):
        pictures = (
            lattice.filled(xp.stack([part + 0 * g, part * (g - g[0])])) * lattice.is_node[None]
        )
        weights, moments = lattice.nodal(convolved(kernel.table, pictures, 0, by_fft))
        is_seen = abs(weights) > np.finfo(g.dtype).eps ** 0.75 * max_norm(weights)
        means = xp.where(is_seen, moments, 0.0) / xp.where(is_seen, weights, 1.0)
        yield Groups(weights[None], (g[0] + means)[None])


def _on_all_points(outside: AroundLattice, data: ExteriorData) -> tuple[Numbers, ExteriorData]:
    """A picture of g, continued into the region, and `data` for all points, rings and boxes.

    The continuation is linear, with the lesser of two slopes, so that it does not feel a jump. It
    stays within the range of g.
    """
    xp, rings, (low, mean, high) = namespace(data), outside.rings, data.values
    _, first, second, third, _ = mean[outside.layer]
    a, b = (first - second) / np.diff(PROBES)[1], (second - third) / np.diff(PROBES)[2]
    slopes = xp.where(a * b > 0, xp.where(abs(a) < abs(b), a, b), 0.0)
    nearest = outside.probed[1][outside.is_beside]
    distances = outside.depths[outside.is_beside].clip(max=_FARTHEST_CONTINUED) + PROBES[1]
    beside = first[nearest] + distances * slopes[nearest]
    beside += stop_gradient(xp.clip(beside, low.min(), high.max()) - beside)
    order = np.argsort(np.argsort(outside.is_beside.ravel(), kind="stable"))

    def rearranged(x: Numbers, beside: Numbers) -> Numbers:
        on_points = xp.concatenate([x[: rings.start], beside])[order]
        return xp.concatenate([on_points, x[rings], x[outside.size :]])

    by_boxes = combined_at("add", np.zeros(outside.size), data.samples.homes(), data.volumes * mean)
    picture = rearranged(by_boxes, beside)[: len(order)].reshape(outside.shares.shape)
    values = Values(*(rearranged(x, beside) for x in data.values))
    zeros = np.zeros(beside.shape)
    volumes, closeness = rearranged(data.volumes, zeros + 1), rearranged(data.closeness, zeros)
    return picture, data._replace(values=values, volumes=volumes, closeness=closeness)


def _integral(
    outside: AroundLattice, boxes: Boxes | None, kernel: Kernel, sigma: Numbers, by_fft: bool
) -> Integrate:
    """The map from rows of values, on all points, rings and boxes, to ∫ K g at each node.

    A box in a cell of the lattice counts at the centre of that cell, and one in a ring at its own.
    """
    lattice, ray, points = outside.lattice, outside.ray, outside.shares.size
    xp, sources = namespace(sigma, boxes), outside.ring_points.reshape(-1, 2)
    areas = ((ray.distances * ray.lengths(sigma))[:, None] * outside.ring_shares).ravel()
    near = outside.spokes * int(np.searchsorted(ray.distances, _FAR))
    parts = [
        _Sources.of(lattice, sources[:near], areas[:near], sigma, _DEGREE),
        _Sources.of(lattice, sources[near:], areas[near:], sigma, _FAR_DEGREE),
    ]
    whole = functools.reduce(
        operator.add, (part.summed(np.ones((1, len(part.weights))))[0] for part in parts)
    )
    across, along = (
        _from_chebyshev((2 * np.arange(n) + 1) / n - 1, _DEGREE) for n in lattice.shape
    )
    # For large σ only the logarithm of their whole weight is smooth.
    in_cells = xp.exp(across @ xp.log(whole) @ along.T - sigma * np.log(lattice.N / 2))
    if has_boxes := boxes is not None and len(boxes.cells) > 0:
        assert boxes is not None
        is_in_rings = outside.is_in_rings(boxes.cells)
        centres = xp.stack(outside.points(boxes.cells, *boxes.middles.T), axis=1)
        ring = xp.where(is_in_rings, (boxes.cells - outside.rings.start) // outside.spokes, 0)
        angle = 2 * np.pi / outside.spokes * is_in_rings * (1 - near_share(centres))
        areas = (centres**2).sum(axis=1) * xp.asarray(ray.steps)[ring] * angle
        parts.append(_Sources.of(lattice, centres, areas, sigma, _DEGREE))
        clear = xp.asarray(np.flatnonzero(outside.is_clear))
        homes = clear[xp.where(is_in_rings, 0, boxes.cells)]

    def integrate(rows: Numbers) -> Numbers:
        on_points, *others = namespace(rows).split(
            rows, points + np.array([0, near, len(sources)]), axis=1
        )
        if has_boxes:
            on_points = combined_at("add", on_points.T, homes, (others[2] * ~is_in_rings[None]).T).T
        pictures = on_points.reshape(-1, *outside.shares.shape) * outside.shares[None]
        near_part = convolved(kernel.table, pictures, outside.rim, by_fft)
        means: Numbers = (
            sum(part.summed(x) for part, x in zip(parts, others, strict=False)) / whole[None]
        )
        return lattice.nodal(near_part + in_cells[None] * (across @ means @ along.T))

    return integrate


class _Sources(NamedTuple):
    """The kernel from far points to Chebyshev's points in a lattice's box, as (source, point)."""

    weights: Numbers
    degree: int

    @classmethod
    def of(
        cls, lattice: Lattice, points: Numbers, areas: Numbers, sigma: Numbers, degree: int
    ) -> "_Sources":
        xp, x = namespace(points, areas, sigma), _chebyshev(degree)

        def kernel(sources: tuple[Numbers, Numbers]) -> Numbers:
            dx, dy = (
                n / lattice.N * x[None] - y[:, None]
                for n, y in zip(lattice.shape, xp.asarray(sources[0]).T, strict=True)
            )
            # Closer ones have no share.
            squares = xp.maximum(dx[:, :, None] ** 2 + dy[:, None] ** 2, 0.25).reshape(len(dx), -1)
            return xp.exp(-(1 + sigma / 2) * xp.log(squares)) * sources[1][:, None]

        if xp is np:
            return cls(in_batches(kernel, (points, areas), _SOURCES_AT_ONCE), degree)
        return cls(kernel((points, areas)), degree)

    def summed(self, rows: Numbers) -> Numbers:
        """The sums over rows of values, at Chebyshev's points of the highest degree."""
        sums = (rows @ self.weights).reshape(len(rows), self.degree + 1, -1)
        if self.degree == _DEGREE:
            return sums
        matrix = _from_chebyshev(_chebyshev(_DEGREE), self.degree)
        return matrix @ sums @ matrix.T


def _chebyshev(degree: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))


def _from_chebyshev(x: np.ndarray, degree: int) -> np.ndarray:
    """The matrix that interpolates from Chebyshev's points to `x`."""
    at_x, at_points = (
        np.polynomial.chebyshev.chebvander(y, degree) for y in (x, _chebyshev(degree))
    )
    return at_x @ np.linalg.inv(at_points)
