import diffrax
import numpy as np
import pytest
from helpers import LINE, error, gaussian, linear_problem, worst

import fracpde as fp
from fracpde import reference


@pytest.mark.parametrize(
    ("grid", "limit"),
    [
        (fp.Grid(400, L=5.0), 1e-3),
        (fp.RadialGrid(200, L=5.0, dim=3), 1e-3),
        (fp.Grid(128, 4.0, 2), 2e-3),
    ],
)
def test_the_heat_kernel_is_followed_over_four_decades(grid, limit):
    def kernel(grid, t):
        return grid.sample(
            lambda *x: reference.heat_kernel(np.sqrt(sum(a**2 for a in x)), t, grid.dim)
        )

    sol = fp.solve(linear_problem(0.5, kernel(grid, 1), grid), [9, 9999], regrid=True)
    assert np.all(sol[-1].grid.L > 1000 * grid.L)
    assert worst(error(shot.u, kernel(shot.grid, shot.t + 1)) for shot in sol) < limit
    assert error(sol.mass, grid.integrate(kernel(grid, 1))) < 1e-11
    with pytest.raises(ValueError, match=r"sol\[k\].grid"):
        _ = sol.grid


def test_one_long_interval_reaches_the_profile():
    """In that time the solution would level out over the whole of the first grid."""
    sol = fp.solve(linear_problem(0.8, gaussian, fp.Grid(400, L=4.0)), 1e8, regrid=True)
    exact = np.sqrt(np.pi) * reference.linear_profile_at_origin(0.8) * 1e-5
    assert error(sol[-1].grid.interpolate(sol[-1].u, 0), exact) < 1e-3


def test_a_tail_too_heavy_to_regrid_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="too heavy.*LogRadialGrid"):
        fp.solve(linear_problem(0.3, gaussian, fp.Grid(128, 4.0, 2)), 1e3, regrid=True)


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_a_very_fast_tail_is_right_to_the_end_and_for_all_time():
    """By then u is far below anything that the first grid could have held."""
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(200, L=0.3, r_max=1e12), 0.8, 1.4)
    sol = fp.solve(fp.EvolutionProblem(op, gaussian), [1e7, 1e15], regrid=True)
    early, late = map(fp.SelfSimilarity(1, 0.8, 1.4).rescale, sol)
    assert sol.us[1, 0] < 1e-27
    assert error(late.u[0], early.u[0]) < 1e-2
    slopes = np.diff(np.log(late.u)) / np.diff(np.log(late.grid.axes[0]))
    # The true slope nears its limit slowly: at 1e5 it is 1% short, on any number of nodes.
    assert error(slopes[125:170], -0.8 * 1.4 / 0.6) < 1e-2


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_the_hardest_run_of_the_paper():
    """2.49e-33 is the converged u(0, 39), from an independent quadrature."""
    grid = fp.LogRadialGrid(400, L=0.3, dim=2, r_max=1e24)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.2, 1.84), gaussian)
    sol = fp.solve(problem, 39, regrid=True)
    assert error(sol[-1].grid.interpolate(sol[-1].u, 0), 2.49e-33) < 2e-2
    assert error(sol.mass, grid.integrate(problem.u0)) < 1e-10
    assert sol.us.min() > 0


def test_what_would_keep_using_the_first_grid_is_refused():
    problem = linear_problem(source=lambda t, u, args: u * (1 - LINE.integrate(u)))
    with pytest.raises(ValueError, match="`source`.*weights"):
        fp.solve(problem, 10.0, regrid=True)
    event = diffrax.Event(lambda t, y, args, **kwargs: LINE.integrate(y) < 0.5)
    with pytest.raises(ValueError, match="`event`.*weights"):
        fp.solve(linear_problem(), 10.0, regrid=True, event=event)


def test_cancelling_data_is_warned_of():
    problem = linear_problem(0.5, lambda x: (1 - 2 * x**2) * gaussian(x), fp.Grid(400, L=4.0))
    with pytest.warns(fp.AccuracyWarning, match="cancelled"):
        fp.solve(problem, 1e4, regrid=True)
