"""The ends of the range of p, guesses of any height, and decays over many decades."""

import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import error, gaussian

import fracpde as fp
from fracpde.linalg.solve import GMRES
from fracpde.spaces.pairs.kernels.sphere import SphericalMean
from fracpde.steady import newton

INTERVAL = fp.IntervalGrid(200)
CHEEGER = 2**0.5 / 0.25  # 2^(1-s)/(s(1-s)) for s = 1/2


def plain(p):
    return fp.FractionalPLaplacian(INTERVAL, 0.5, p, normalized=False)


def torsion(p, height=1.0):
    problem = fp.EvolutionProblem(plain(p), lambda x: height * (1 - x * x), lambda t, u, _: 1.0)
    return np.asarray(fp.steady_state(problem).u)


@pytest.mark.slow
def test_a_decay_over_thirty_decades_follows_the_separable_solution():
    op, ts = fp.FractionalPLaplacian(INTERVAL, 0.5, 2.2), np.array([1, 1e3, 1e6])
    F = fp.steady_state(
        fp.EvolutionProblem(op, lambda x: 1e9 * (1 - x * x), lambda t, u, _: 5 * u)
    ).u
    for t, u in zip(ts, np.asarray(fp.solve(fp.EvolutionProblem(op, F), ts).us), strict=True):
        assert error(u, np.asarray(F) * (1 + t) ** -5.0) < 1e-4


def test_extinction_comes_at_the_time_of_the_separable_solution():
    """For p = 3/2, op(F) = 2F gives u = F (1 - t)²."""
    op, ts = fp.FractionalPLaplacian(INTERVAL, 0.5, 1.5), np.array([0.5, 0.99, 1.001, 50.0])
    F = fp.steady_state(fp.EvolutionProblem(op, lambda x: 9 * (1 - x * x), lambda t, u, _: 2 * u)).u
    us = np.asarray(fp.solve(fp.EvolutionProblem(op, F), ts, max_steps=2000).us)
    for t, u in zip(ts[:2], us, strict=False):
        assert error(u, np.asarray(F) * (1 - t) ** 2) < 1e-3
    assert not us[2:].any()


@pytest.mark.parametrize(("p", "peak", "limit"), [(1.2, 2.77e-4, 2e-3), (1.05, 1.3e-15, 1e-2)])
@pytest.mark.parametrize("height", [1e-30, 1.0, 1e30])
def test_torsion_from_a_guess_of_any_height(p, peak, limit, height):
    assert error(torsion(p, height).max(), peak) < limit


def test_close_to_p_1_both_problems_give_the_cheeger_constant():
    assert error(fp.eigenpairs(plain(1.02)).values, CHEEGER) < 1e-2
    assert error(torsion(1.02).max() ** -0.02, CHEEGER) < 2e-2


def test_for_large_p_the_torsion_function_is_the_distance_to_the_power_s():
    assert error(torsion(99.0), (1 - np.abs(INTERVAL.axes[0])) ** 0.5) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("p", "about"), [(30, 0.144), (50, 0.083)])
def test_for_large_p_an_eigenvalue_comes_with_the_size_of_its_error(p, about):
    with pytest.warns(fp.AccuracyWarning, match="is off by about") as caught:
        value = fp.eigenpairs(plain(p)).values[0]
    stated = float(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert 0.5 < error(value, about) / stated < 2


def indefinite(N, strength=10.0):
    grid = fp.Grid(N, 3.0, dim=2)
    f = grid.sample(gaussian)
    V = grid.sample(lambda x, y: jnp.exp(-((x - 0.3) ** 2 + y * y) / 4))
    op = fp.FractionalLaplacian(grid, 0.5)
    u = fp.steady_state(fp.EvolutionProblem(op, f, lambda t, u, c: f - u + c * V * u, strength)).u
    return op, f, V, u


def test_an_indefinite_linear_problem_is_solved_without_a_matrix():
    op, f, V, u = indefinite(42)
    assert error(op.assemble()(u) + u - 10 * V * u, f) < 1e-8


def test_a_failure_of_gmres_is_noticed():
    def shift(v):  # no Krylov space short of the whole makes any progress on it
        return jnp.roll(v, 1)

    gmres, b = GMRES(lambda residual: residual, 1e-9), jnp.zeros(900).at[0].set(1.0)
    with pytest.raises(RuntimeError, match="GMRES could not solve"):
        jax.block_until_ready(gmres.solve_differentiably(shift, b, newton._NO_DERIVATIVE))
    with fp.unchecked():  # the error is not raised again by what comes after
        pass


def test_a_very_fast_diffusion_starts_from_tails_that_are_zero():
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(200, L=1, dim=2, r_max=1e10), 0.5, 1.4)
    sol = fp.solve(fp.EvolutionProblem(op, gaussian), 0.5, max_steps=1000)
    assert error(sol.us[0, 0], 0.202) < 2e-3


def test_close_to_p_1_the_flux_through_the_boundary_is_that_of_the_indicator():
    """At p = 1 any positive u loses mass at the rate of the perimeter, 2^(2-s)/(s(1-s))."""
    s, p = 0.9, 1.0001
    op = fp.FractionalPLaplacian(INTERVAL, s, p, normalized=False).assemble()
    lost = INTERVAL.integrate(op(1 - INTERVAL.axes[0] ** 2))
    assert error(lost, 2 ** (2 - s) / (s * (1 - s))) < 1e-2


@pytest.mark.parametrize("dim", [1, 2, 3, 16])
@pytest.mark.parametrize("sigma", [0.05, 1.0, 41.0, 98.0])
def test_the_kernel_between_two_radii_against_its_hypergeometric_form(dim, sigma):
    x = np.geomspace(1e-4, 13, 25)
    exact = [
        mpmath.log(
            mpmath.hyp2f1(-sigma / 2, (dim - sigma) / 2 - 1, dim / 2, mpmath.tanh(a / 2) ** 2)
        )
        + (2 + 2 * sigma) * mpmath.log(mpmath.cosh(a / 2))
        for a in x
    ]
    assert np.abs(SphericalMean(dim, jnp.array(sigma))(x) - np.array(exact, float)).max() < 1e-7


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(("s", "p"), [(0.05, 1.18), (0.97, 1.13), (0.96, 1.22)])
def test_on_the_whole_space_a_bump_dies_out(s, p):
    grid = fp.LogRadialGrid(200, L=1, dim=2, r_max=1e10)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), gaussian)
    sol = fp.solve(problem, 1e3, max_steps=6000)
    assert not np.any(sol.us)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(("s", "p", "value"), [(0.197, 1.639, 1.4983), (0.5, 1.05, 1.9482)])
def test_a_steep_tail_does_not_lead_to_a_higher_eigenpair(s, p, value):
    """The values are those of 300 nodes to r = 1e8. The next eigenvalues are 28% higher."""
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(200, L=1, dim=2, r_max=1e10), s, p)
    found = fp.eigenpairs(op, potential=op.grid.axes[0] ** 2)
    assert found.functions.min() > 0
    assert error(found.values, value) < 2e-2


@pytest.mark.usefixtures("coarse")
def test_a_plateau_is_a_steady_state_though_its_residual_is_large():
    """Adding up op(u) + u = f shows that u has the mass of f."""
    grid = fp.Grid(128, L=3.0)
    op, f = fp.FractionalPLaplacian(grid, 0.05, 1.03), grid.sample(gaussian)
    found = fp.steady_state(fp.EvolutionProblem(op, f, lambda t, u, f: f - u, f))
    assert error(grid.integrate(found.u), grid.integrate(f)) < 1e-6
    assert error(found.u[66], found.u[64]) < 1e-3 < found.residual


def test_for_large_p_a_guess_whose_power_underflows_is_as_good_as_any():
    problem = fp.EvolutionProblem(plain(99.0), np.full(200, 1e-4), lambda t, u, _: 1.0)
    assert error(fp.steady_state(problem).u, torsion(99.0)) < 1e-6


@pytest.mark.slow
def test_what_leaves_the_range_of_floating_point_is_told_as_that():
    with pytest.raises(ValueError, match=r"L\^\(-sp\) = 1e-324"):
        fp.eigenpairs(fp.FractionalPLaplacian(INTERVAL.with_scale(1e4), 0.9, 90))
    with pytest.raises(fp.SolverError, match="height of about 1e4"):
        fp.steady_state(fp.EvolutionProblem(plain(1.01), np.zeros(200), lambda t, u, _: 1e5))


def test_near_p_1_a_tensor_grid_is_refused_before_the_work():
    op = fp.FractionalPLaplacian(fp.Grid(16, 2.5, 2), 0.9, 1.1)
    with pytest.raises(ValueError, match="close to p = 1.*LogRadialGrid"):
        fp.eigenpairs(op, potential=lambda x, y: x**2 + y**2)
    f = op.grid.sample(lambda x, y: jnp.exp(-(x**2) - y**2))
    with pytest.raises(ValueError, match="close to p = 1.*LogRadialGrid"):
        fp.steady_state(fp.EvolutionProblem(op, f, lambda t, u, f: f - u, f))


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_at_the_least_p_a_steady_state_on_a_tensor_grid_needs_only_enough_nodes():
    def solved(grid):
        f = grid.sample(lambda *x: jnp.exp(-sum(a**2 for a in x)))
        op = fp.FractionalPLaplacian(grid, 0.9, 1.2)
        return fp.steady_state(fp.EvolutionProblem(op, f, lambda t, u, f: f - u, f)).u

    with pytest.warns(fp.AccuracyWarning, match="close to p = 1.*Raise N"):
        solved(fp.Grid(16, 2.5, 2))
    plane, radial = fp.Grid(48, 2.5, 2), fp.LogRadialGrid(300, L=0.3, dim=2, r_max=1e8)
    radii = np.hypot(*np.meshgrid(*plane.axes))
    assert error(solved(plane), radial.interpolate(solved(radial), radii)) < 0.03
