"""p ≠ 2 in a box, against the integral of the periodic function over the whole space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference, error, mesh_of
from periodic_integrals import on_a_ring, on_a_torus

import fracpde as fp


def wave(x):
    """Its extrema are near 0.2 and 0.8."""
    return np.sin(2 * np.pi * x) + 0.2 * np.sin(4 * np.pi * x + 0.3)


def slope(x):
    """It is even about 0 and 1, and has its extrema there."""
    return np.exp(np.cos(np.pi * x))


CASES = [(0.3, 1.5), (0.5, 1.8), (0.8, 1.97), (0.6, 2.5), (0.9, 3.0), (0.5, 4.0)]


@pytest.mark.parametrize(("s", "p"), CASES)
@pytest.mark.parametrize(
    ("walls", "u", "period", "nodes"),
    [("periodic", wave, 1.0, [0, 6, 110, 140, 250]), ("neumann", slope, 2.0, [40, 90, 150, 210])],
    ids=["periodic", "neumann"],
)
def test_on_one_axis(s, p, walls, u, period, nodes):
    grid = fp.BoxGrid(256, walls=walls)
    x = np.asarray(grid.axes[0])
    image = np.asarray(fp.FractionalPLaplacian(grid, s, p)(u(x)))
    assert error(image[nodes], [on_a_ring(u, x[j], s, p, period) for j in nodes]) < 1e-5
    assert abs(image.sum()) < 1e-13 * abs(image).sum()


def pattern(x, y):
    return (
        np.sin(2 * np.pi * x + 0.4)
        + 0.6 * np.cos(np.pi * y)
        + 0.2 * np.cos(2 * np.pi * x) * np.cos(np.pi * y)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("s", "p"), [(0.5, 1.7), (0.7, 2.6)])
@pytest.mark.parametrize(("walls", "b"), [("periodic", 2.0), (("periodic", "neumann"), 1.0)])
def test_in_the_plane(s, p, walls, b):
    grid = fp.BoxGrid(128, b=(1.0, b), walls=walls)
    x, y = mesh_of(grid)
    image = np.asarray(fp.FractionalPLaplacian(grid, s, p)(pattern(x, y)))
    nodes = [(0, 30), (50, 45), (110, 100)]
    exact = [on_a_torus(pattern, (x[j], y[j]), s, p, (1.0, 2.0)) for j in nodes]
    assert abs(np.array([image[j] for j in nodes]) - exact).max() < 2e-3 * abs(image).max()
    assert abs(image.sum()) < 1e-12 * abs(image).sum()


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("N", "walls"),
    [(9, "periodic"), (32, "periodic"), (33, "neumann"), ((12, 9), ("neumann", "periodic"))],
)
def test_at_two_it_is_the_linear_operator(N, walls):
    grid = fp.BoxGrid(N, b=1.7, walls=walls)
    u = np.random.default_rng(0).normal(size=grid.shape)
    image = jax.jit(lambda p: fp.FractionalPLaplacian(grid, 0.6, p).apply(u))(2.0)
    assert error(image, fp.FractionalLaplacian(grid, 0.6)(u)) < 1e-11


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("scheme", ["corrected", "monotone"])
def test_a_ring_has_no_seam(scheme):
    op = fp.FractionalPLaplacian(fp.BoxGrid(32, walls="periodic"), 0.6, 1.6, scheme).assemble()
    u = wave(np.asarray(op.grid.axes[0]))
    assert error(op(np.roll(u, 7)), np.roll(op(u), 7)) < 1e-12
    assert error(op.jacobian(np.roll(u, 7)), np.roll(op.jacobian(u), 7, (0, 1))) < 1e-10


@pytest.mark.parametrize("walls", ["dirichlet", ("periodic", "dirichlet")])
def test_dirichlet_walls_are_refused_with_the_reason(walls):
    with pytest.raises(TypeError, match="no one definition"):
        fp.FractionalPLaplacian(fp.BoxGrid(16, walls=walls), 0.5, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("N", [48, (24, 20)])
def test_fast_diffusion_reaches_the_mean_and_keeps_it(N):
    grid = fp.BoxGrid(N, walls="periodic")
    u0 = 2 + sum(map(wave, mesh_of(grid)))
    sol = fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.6, 1.6), u0), [0.01, 50.0])
    assert error(sol.mass, 2.0) < 1e-9
    assert np.ptp(sol.us[1]) < 1e-8 < np.ptp(sol.us[0]) < np.ptp(u0)


@pytest.mark.slow
def test_derivatives_of_an_evolution_in_s_and_p():
    grid = fp.BoxGrid(48, walls="neumann")
    u0 = slope(np.asarray(grid.axes[0]))

    def reading(x):
        problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, *x), u0)
        return jnp.sum(fp.solve(problem, 0.1, rtol=1e-8).us ** 2)

    at = np.array([0.6, 2.4])
    assert error(jax.grad(reading)(at), central_difference(reading, at, 1e-3)) < 1e-4
