"""Mass that leaves through infinity, for p < 2n/(n+s)."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import error, gaussian

import fracpde as fp

RADIAL = fp.RadialGrid(64, L=3.0, dim=2)
#: For exp(-r²) with n = 2, s = 1/2 and p = 3/2: the mass within r = 10⁶, from grids that reach
#: much further, and that keep all mass on their last node.
TIMES, MASSES = [0.3, 0.6], [2.602, 1.726]


def fast(grid, p=1.5, s=0.5, u0=gaussian):
    return fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), u0)


@pytest.mark.parametrize(
    ("grid", "limit"), [(RADIAL, 1e-2), (fp.LogRadialGrid(200, dim=2, r_max=1e12), 2e-3)], ids=repr
)
def test_the_mass_is_that_of_the_true_solution(grid, limit):
    problem = fast(grid)
    sol = fp.solve(problem, [0.0, *TIMES])
    np.testing.assert_allclose(sol.mass[1:], MASSES, rtol=limit)
    np.testing.assert_array_equal(sol.us[0], problem.u0)
    assert sol.mass[0] == pytest.approx(float(grid.integrate(problem.u0)), rel=1e-14)


@pytest.mark.slow
def test_so_it_is_in_the_plane():
    sol = fp.solve(fast(fp.Grid(48, L=3.0, dim=2)), TIMES)
    np.testing.assert_allclose(sol.mass, MASSES, rtol=2e-2)


@pytest.mark.slow
def test_it_is_the_same_under_jit_and_has_its_derivative():
    def mass(p):
        return fp.solve(fast(RADIAL, p), [0.0, 0.6]).mass

    assert error(jax.jit(mass)(1.5), mass(1.5)) < 1e-6
    differences = (mass(1.501) - mass(1.499)) / 2e-3
    assert error(jax.jacfwd(mass)(1.5), differences) < 1e-2


@pytest.mark.parametrize("u0", [gaussian, lambda r: (1 + r**2) ** -2.0])
@pytest.mark.parametrize("regrid", [None, False])
def test_u_dies_out_and_does_not_level_off(u0, regrid):
    sol = fp.solve(fast(RADIAL, 1.3, u0=u0), 3.0, regrid=regrid)
    assert not np.any(sol.us)
    assert sol.mass[0] == 0


def test_a_bump_on_a_constant_dies_out_to_that_constant():
    sol = fp.solve(fast(RADIAL, 1.3, u0=lambda r: 2 + gaussian(r)), 3.0)
    assert error(sol.us, 2.0) < 1e-9


def test_above_the_critical_p_mass_is_kept():
    problem = fast(RADIAL, 1.62)
    assert error(fp.solve(problem, 0.1).mass, RADIAL.integrate(problem.u0)) < 1e-12


def test_fast_diffusion_dies_out_as_its_closed_form_does():
    """For m = (n-2s)/(n+2s), u^m = c(t) (1+r²)^(-(n-2s)/2). With n = 3 and s = 1/2 that is m = 1/2,
    and u = (1 - t)² / (1+r²)², whose mass is π² (1 - t)²."""
    grid = fp.RadialGrid(64, L=4.0, dim=3)
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, 0.5), jnp.sqrt)
    sol = fp.solve(fp.EvolutionProblem(op, lambda r: (1 + r**2) ** -2.0), [0.3, 0.6])
    np.testing.assert_allclose(sol.mass, np.pi**2 * (1 - sol.ts) ** 2, rtol=1e-2)
    assert error(sol.us[1], 0.16 * (1 + grid.axes[0] ** 2) ** -2.0) < 2e-3


def test_a_grid_that_cannot_show_the_mass_says_so():
    """Just below the critical p, the tail holds most of the mass for many decades."""
    with pytest.warns(fp.AccuracyWarning, match="cannot show the mass.*LogRadialGrid"):
        fp.solve(fast(RADIAL, 1.58), 0.5)


def test_a_bare_diffeqsolve_loses_the_mass_too():
    problem, steps = fast(RADIAL), diffrax.PIDController(1e-6, 1e-10)
    bare = diffrax.diffeqsolve(
        problem.term, fp.Rosenbrock(), 0, 0.6, None, problem.u0, stepsize_controller=steps
    )
    assert error(bare.ys, fp.solve(problem, 0.6).us) < 1e-4


def test_the_mass_survives_a_file(tmp_path):
    sol = fp.solve(fast(RADIAL), TIMES)
    sol.save(tmp_path / "run.nc")
    assert sol.mass[1] > 1.05 * RADIAL.integrate(sol.us[1])
    np.testing.assert_array_equal(fp.load(tmp_path / "run.nc").mass, sol.mass)


def test_an_operator_that_crosses_the_critical_p_says_so():
    op = fp.TimeDependent(lambda t: fp.FractionalPLaplacian(RADIAL, 0.5, 1.65 - t))
    with pytest.warns(fp.AccuracyWarning, match="cannot show the mass.*at some times"):
        fp.solve(fp.EvolutionProblem(op, gaussian), 0.1)


def separable(grid, s, share_of_life):
    """The mass of the solution that keeps its shape as it dies out, over its closed form."""
    n, gamma = grid.dim, scipy.special.gamma
    m = (n - 2 * s) / (n + 2 * s)
    life = gamma(n / 2 - s) / ((1 - m) * 4**s * gamma(n / 2 + s))
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, s), lambda u: u**m)
    problem = fp.EvolutionProblem(op, lambda r: (1 + r**2) ** (-n / 2 - s))
    mass = np.pi ** (n / 2) * gamma(s) / gamma(n / 2 + s) * (1 - share_of_life) ** (1 / (1 - m))
    return fp.solve(problem, share_of_life * life).mass[0] / mass


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.5, 0.8])
def test_fast_diffusion_loses_its_mass_as_the_separable_solution_does(s):
    assert separable(fp.RadialGrid(96, L=3.0, dim=3), s, 0.7) == pytest.approx(1.0, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "s"), [(fp.Grid(96, L=2.0), 0.25), (RADIAL, 0.75)], ids=repr)
def test_a_potential_that_falls_too_slowly_for_the_grid_is_told(grid, s):
    with pytest.warns(fp.AccuracyWarning, match="cannot show the mass"):
        separable(grid, s, 0.7)


@pytest.mark.slow
def test_slopes_of_phi_that_span_twenty_decades_take_few_steps():
    grid = fp.LogRadialGrid(200, dim=3, r_max=1e10)
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, 0.5), jnp.sqrt)
    sol = fp.solve(fp.EvolutionProblem(op, lambda r: (1 + r**2) ** -2.0), 0.3, max_steps=100)
    assert sol.mass[0] == pytest.approx((0.7 * np.pi) ** 2, rel=1e-4)
