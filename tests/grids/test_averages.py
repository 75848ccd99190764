"""Cell averages keep the mass of data with jumps, which then converges at second order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, error, gaussian, linear_problem

import fracpde as fp


def inside(*x):
    return np.where(sum(a**2 for a in x) < 0.49, 1.0, 0.0)


@pytest.mark.parametrize(
    "grid",
    [
        LINE,
        fp.Grid(64, 2.0, center=0.3),
        fp.Grid((20, 21), 1.5),
        fp.RadialGrid(24, 3.0, 3),
        fp.LogRadialGrid(100, 1.0, 2, 1e6),
        fp.IntervalGrid(41, -2, 1),
        fp.BallGrid(30, 1.0, 4),
    ],
    ids=repr,
)
def test_the_mass_of_a_ball_is_kept(grid):
    volume = (np.pi * 0.49) ** (grid.dim / 2) / math.gamma(grid.dim / 2 + 1)
    means = np.asarray(grid.sample(inside, average=True))
    assert error(grid.integrate(means), volume) < 1e-5
    assert -1e-14 < means.min() < means.max() < 1 + 1e-14


def test_data_with_jumps_converges_at_second_order():
    def box(x):
        return 1.0 if abs(x) < 1 else 0.0

    np.testing.assert_array_equal(linear_problem(u0=box).u0, LINE.sample(box, average=True))
    for N in (33, 64, 128, 256):
        grid = fp.Grid(N, 3.0)
        u = fp.FractionalLaplacian(grid, 0.5).propagate(grid.sample(box, average=True), 3.0)
        assert error(grid.interpolate(u, 0.0), 2 / np.pi * np.arctan(1 / 3)) < 3 / N**2


def test_averages_can_be_differentiated_and_compiled():
    def mass(width):
        return LINE.integrate(LINE.sample(lambda x: gaussian(x / width), average=True))

    assert error(jax.grad(mass)(jnp.array(1.3)), np.sqrt(np.pi)) < 1e-5
    assert error(jax.jit(mass)(1.3), 1.3 * np.sqrt(np.pi)) < 1e-4
    with pytest.raises(ValueError, match="Under jit or vmap.*`jax.numpy`"):
        jax.jit(lambda L: LINE.with_scale(L).sample(lambda x: math.exp(-x * x), average=True))(1.3)


@pytest.mark.parametrize(
    ("grid", "power", "mass"),
    [(fp.BallGrid(100, dim=3), 2.0, 4 * np.pi), (fp.IntervalGrid(100), 0.5, 4.0)],
)
def test_a_pole_on_the_edge_of_a_cell_keeps_its_mass(grid, power, mass):
    assert error(grid.integrate(grid.sample(lambda x: abs(x) ** -power, average=True)), mass) < 1e-3


def test_a_pole_that_is_barely_integrable_is_refused():
    with pytest.raises(ValueError, match="pole so strong"):
        fp.BallGrid(100, dim=3).sample(lambda r: r**-2.8, average=True)
