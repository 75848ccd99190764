"""The faces and the differences of one graded axis."""

import numpy as np
import scipy

from ..axes.tensor import TensorAxes
from ..domain.differences import best_formulas
from ..domain.faces import (
    OFFSETS,
    REACH,
    Faces,
    FiniteVolumes,
    faces_between,
    sparse_rows,
    wall_faces,
)

#: Where one cell is so many times as long as the next, only the nearest nodes are used.
_STEEPEST_GRADING = 1.6


def finite_volumes(axes: TensorAxes, signs: tuple[float, ...]) -> FiniteVolumes:
    """The faces, with walls in the directions of the `signs`.

    Past the centre of a ball u is even, and a velocity odd.
    """
    (count,), is_radial = axes.shape, axes.symmetry.is_radial
    places = np.arange(count - 1)[None] + OFFSETS[:, None]
    points = np.where(places < 0, -1 - places, places).clip(max=count - 1)
    is_there = (places < count) & (is_radial | (places >= 0))
    areas = np.ones(count)
    if is_radial:  # with these, the divergence of the position is exactly the dimension
        radii = axes.unit_points(0, np.arange(1, count + 1) / count)
        areas = axes.dim * np.cumsum(axes.rules[0].weights) / radii
    speeds = sparse_rows(points, _midway(is_there) * np.where(places < 0, -1, 1), count)
    inner = faces_between(points, is_there, scipy.sparse.diags_array(areas[:-1]) @ speeds)

    def faces_at(sign: np.ndarray) -> Faces:
        """The last cells are so short that their own values serve."""
        ends = np.where(sign < 0, 0, count - 1)
        values = scipy.sparse.eye_array(count, format="csr")[ends]
        return wall_faces(ends, values, scipy.sparse.diags_array(sign * areas[ends]) @ values)

    walls = faces_at(np.array(signs))
    if not is_radial and len(signs) == 1:
        inner = _with_open_end(inner, faces_at(-np.array(signs)))
    return FiniteVolumes(inner, walls, areas[walls.sides[0]], scipy.sparse.csr_array((0, count)))


def _with_open_end(inner: Faces, end: Faces) -> Faces:
    """Mass can leave through infinity, even if the wall is closed, and none comes from there."""
    cell, outwards = np.full((len(OFFSETS), 1), end.sides[0]), np.eye(len(OFFSETS), 1)
    return Faces(
        sides=np.c_[inner.sides, end.sides],
        points=np.c_[inner.points, cell],
        forwards=np.c_[inner.forwards, outwards],
        backwards=np.c_[inner.backwards, 0 * outwards],
        flows=scipy.sparse.vstack([inner.flows, end.flows], format="csr"),
    )


def _midway(is_there: np.ndarray) -> np.ndarray:
    """The weights that interpolate to each face, by a cubic if there is room."""
    cubic, linear = np.pad([[-1, 9, 9, -1], [0, 8, 8, 0]], [(0, 0), (REACH - 2,) * 2]) / 16
    return np.where(is_there[REACH - 2] & is_there[REACH + 1], cubic[:, None], linear[:, None])


def differences(
    x: np.ndarray, dim: int, is_radial: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The neighbours of each node, their weights, and those of a flux.

    The difference of u is divided by the same difference of x, so a straight line is exact.
    """
    places = np.arange(len(x))[None] + np.arange(-2, 3)[:, None]
    signs = np.where(places < 0, -1.0, 1.0)
    is_there = (places < len(x)) & (is_radial | (places >= 0))
    neighbours = np.where(places < 0, -1 - places, places).clip(max=len(x) - 1)
    gaps = np.abs(np.diff(signs * x[neighbours], axis=0))
    is_there[[0, -1]] &= is_there.all(axis=0) & (
        gaps.max(axis=0) < _STEEPEST_GRADING**3 * gaps.min(axis=0)
    )
    weights = best_formulas(is_there)
    weights = weights / (weights * (signs * x[neighbours] - x)).sum(axis=0)
    of_flux = weights * signs
    of_flux[2] += (dim - 1) / x if dim > 1 else 0.0
    return neighbours[None], weights[None], of_flux[None]
