"""Interpolation at points that form a mesh, against the same points one by one."""

import jax
import numpy as np
import pytest
from helpers import PLANE, ROOM, error, lopsided

import fracpde as fp

X, Y, Z = np.linspace(0.1, 0.9, 4), np.linspace(0.2, 1.8, 5), np.linspace(-1, 1, 3)
SPACE = fp.Grid((7, 8, 9), L=2.0)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("grid", "points"),
    [
        (PLANE, np.meshgrid(X, Y)),
        (PLANE, np.meshgrid(X, Y, indexing="ij")),
        (PLANE, (X, Y[:, None])),
        (PLANE, (0.3, np.outer(X, Y))),
        (PLANE, (np.full((2, 3), 0.3), 0.1)),
        (PLANE, (X[:, None], np.outer(X, Y))),
        (ROOM, np.meshgrid(X, Y)),
        (SPACE, np.meshgrid(X, Y, Z)),
        (SPACE, (Z[:, None], 0.2, X)),
        (SPACE, (X, X / 2, Z[:, None])),
    ],
)
def test_a_mesh_in_any_order_gives_the_values_at_its_points(grid, points):
    u, whole = grid.sample(lopsided), np.broadcast_arrays(*points)
    one_by_one = jax.vmap(lambda *x: grid.interpolate(u, *x))(*map(np.ravel, whole))
    found = grid.interpolate(u, *points)
    assert found.shape == whole[0].shape
    assert error(found.ravel(), one_by_one) < 1e-13


def test_no_points_give_no_values():
    assert PLANE.interpolate(np.ones(PLANE.shape), np.zeros((0, 1)), Y).shape == (0, 5)
