import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import LINE, PLANE, error, gaussian, lopsided, mesh_of, radius_of

import fracpde as fp
from fracpde import reference


# The errors are those printed by Constantin, Cuesta and de la Hoz.
@pytest.mark.parametrize(
    ("N", "L", "s", "printed"),
    [
        ((39, 40, 41, 42), (4.7, 4.8, 4.9, 5.0), 0.13, 2.9e-10),
        ((200, 201), (18.0, 18.1), 0.67, 8.0e-13),
        (2000, 20.0, 0.8, 1.2e-10),
        ((250, 250), 4.0, 0.8, 1.3e-10),
    ],
)
def test_the_errors_of_the_paper(N, L, s, printed):
    grid = fp.Grid(N, L)
    radii, where = np.unique(radius_of(grid), return_inverse=True)
    computed = fp.FractionalLaplacian(grid, s)(grid.sample(gaussian))
    assert np.abs(computed - reference.gaussian(radii, s, grid.dim)[where]).max() < 3 * printed


@pytest.mark.parametrize("s", [0.3, 0.8, 1.6])
def test_non_radial_and_odd_closed_forms(s):
    grid = fp.Grid((120, 101), L=(7.0, 6.0))
    (x, y), r = mesh_of(grid), radius_of(grid)
    for harmonic, degree in ((x, 1), (x**2 - y**2, 2), ((x + 1j * y) ** 3, 3)):
        computed = fp.FractionalLaplacian(grid, s)(harmonic * np.exp(-(r**2)))
        assert error(computed, harmonic * reference.gaussian(r, s, 2, degree=degree)) < 1e-8


def test_functions_with_different_limits():
    grid = fp.Grid(2000, L=20.0)
    x, op = np.asarray(grid.axes[0]), fp.FractionalLaplacian(grid, 0.8)
    assert error(op(scipy.special.erf(x)), reference.erf(x, 0.8)) < 1e-6
    assert error(op(np.arctan(x)), reference.arctan(x, 0.8)) < 1e-6


@pytest.mark.parametrize("dim", range(1, 9))
def test_radial_closed_forms_in_every_dimension(dim):
    grid = fp.RadialGrid(200, L=8.0, dim=dim)
    computed = fp.FractionalLaplacian(grid, 0.7)(grid.sample(gaussian))
    assert error(computed, reference.gaussian(grid.axes[0], 0.7, dim)) < 1e-7


def test_propagate_follows_the_heat_kernel():
    for grid in (fp.Grid(2000, L=20.0), fp.RadialGrid(200, L=8.0, dim=3)):
        start, end = (reference.heat_kernel(grid.axes[0], t, grid.dim) for t in (1.0, 3.0))
        assert error(fp.FractionalLaplacian(grid, 0.5).propagate(start, 2), end) < 1e-6


def test_resolvent_finds_the_benjamin_ono_soliton():
    grid = fp.Grid(2000, L=20.0)
    Q = grid.sample(lambda x: 2 / (1 + x**2))
    op = fp.FractionalLaplacian(grid, 0.5)
    assert error(op.resolvent(Q**2, 1), Q) < 1e-8
    u = op.resolvent(Q, 2j)
    assert error(2j * u + op(u), Q) < 1e-10


def test_a_background_passes_through_a_large_grid():
    grid = fp.Grid((101, 100, 102), L=(5.0, 4.0, 6.0))
    op, (x, _, _), r = fp.FractionalLaplacian(grid, 0.5), mesh_of(grid), radius_of(grid)
    assert error(op(3 + x * np.exp(-(r**2))), x * reference.gaussian(r, 0.5, 3, degree=1)) < 1e-8
    start, end = (3 + reference.heat_kernel(r, t, 3) for t in (2.0, 3.0))
    assert error(op.propagate(start, 1), end) < 1e-9


@pytest.mark.usefixtures("coarse")
def test_energy_jacobian_and_transformations():
    op, u = fp.FractionalLaplacian(PLANE, 0.6), PLANE.sample(lopsided)
    assert error(jax.grad(op.energy)(u), PLANE.weights * op(u)) < 1e-11
    assert error(op.jacobian(u) @ u.ravel(), op(u).ravel()) < 1e-12
    assert error(jax.jit(jax.vmap(op))(jnp.stack([u, 2 * u]))[1], 2 * op(u)) < 1e-13


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.FractionalLaplacian(LINE, 0), "`s`.*greater than 0; received 0"),
        (lambda: fp.FractionalLaplacian(33, 0.5), "`grid` must be"),
        (lambda: fp.FractionalLaplacian(fp.LogRadialGrid(99), 1.5), "singular integral"),
        (lambda: fp.FractionalLaplacian(LINE, 0.5).propagate(np.ones(33), -1), "`t`.*received -1"),
        (lambda: fp.FractionalLaplacian(LINE, 0.5).resolvent(np.ones(33), 0), "`shift`"),
        (lambda: fp.FractionalLaplacian(LINE, 0.5)(gaussian), "grid.sample"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_imaginary_time_is_the_schroedinger_flow():
    grid = fp.Grid(200, L=8.0)
    x, spread = np.asarray(grid.axes[0]), 1 + 4j * 0.3
    computed = fp.FractionalLaplacian(grid, 1.0).propagate(np.exp(-(x**2)), 0.3j)
    assert error(computed, np.exp(-(x**2) / spread) / np.sqrt(spread)) < 1e-8
