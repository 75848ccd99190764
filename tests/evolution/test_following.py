"""A solution that outruns its grid is followed, and read off at the user's nodes."""

import shutil

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
import xarray
from helpers import ROOT, error, gaussian, linear_problem

import fracpde as fp
from fracpde.evolution.stepping.regrid import enlarge

pytestmark = pytest.mark.filterwarnings("ignore:.*of the mass lies beyond the nodes")

GRID = fp.Grid(64, L=2.0)


def cauchy(x, t=0.0):
    return (1 + t) / ((1 + t) ** 2 + x**2)


def spreading(grid=GRID, **options):
    return linear_problem(0.5, cauchy, grid, **options)


def test_the_values_at_the_nodes_and_the_mass_are_right():
    grid = fp.Grid(128)
    with pytest.warns(fp.AccuracyWarning, match="87% of the mass lies beyond the nodes"):
        sol = fp.solve(spreading(grid), [1.0, 30.0, 1000.0])
    for t, u in zip(sol.ts, sol.us, strict=True):
        assert error(u, cauchy(grid.axes[0], t)) < 1e-3
    assert sol.grid.interpolate(sol.us[-1], 0.0) == pytest.approx(1 / 1001, rel=1e-3)
    assert error(sol.mass, np.pi) < 1e-10
    assert sol.stats["num_regrids"] > 0


def test_a_run_that_stays_on_its_grid_is_left_alone():
    problem = spreading()
    assert eqx.tree_equal(
        fp.solve(problem, [1.0, 3.0]), fp.solve(problem, [1.0, 3.0], regrid=False)
    )


def test_false_pins_the_grid():
    with pytest.warns(fp.AccuracyWarning, match="outrun its grid.*Leave `regrid` out"):
        sol = fp.solve(spreading(), 1000.0, regrid=False)
    assert sol.stats["num_regrids"] == 0


def test_it_does_not_depend_on_the_check():
    with fp.unchecked():
        unchecked = fp.solve(spreading(), 1000.0)
    np.testing.assert_array_equal(unchecked.us, fp.solve(spreading(), 1000.0).us)


def test_with_a_reaction_an_event_and_a_second_field():
    def decay(t, u, args):
        return {"a": -u["a"] / (1 + t), "b": 0 * u["b"]}

    grid = fp.Grid(128, L=3.0)
    op = fp.FractionalLaplacian(grid, 0.5)
    problem = fp.EvolutionProblem({"a": op, "b": 2 * op}, {"a": cauchy, "b": cauchy}, decay)
    event = diffrax.Event(lambda t, y, args, **kwargs: y["a"].max() < 1e-5)
    sol = fp.solve(problem, [1.0, 1e4], event=event)
    assert sol.ts[-1] == pytest.approx(1e5**0.5 - 1, rel=3e-3)
    assert error(sol.us["b"][-1], cauchy(grid.axes[0], 2 * sol.ts[-1])) < 5e-3


def test_a_problem_that_cannot_be_regridded_is_warned_of():
    held = GRID.sample(gaussian)
    with pytest.warns(fp.AccuracyWarning, match="outrun its grid"):
        sol = fp.solve(spreading(source=lambda t, u, args: -1e-3 * held * u), 1000.0)
    assert sol.stats["num_regrids"] == 0


def test_a_file_has_the_nodes_of_the_user_and_the_whole_mass(tmp_path):
    sol = fp.solve(spreading(), [1.0, 200.0])
    sol.save(tmp_path / "run.nc")
    assert eqx.tree_equal(fp.load(tmp_path / "run.nc"), sol)
    assert xarray.load_dataset(tmp_path / "run.nc").u.dims == ("t", "x")


@pytest.mark.parametrize("first", [1, 2, 3])
def test_a_resumed_run_is_the_unbroken_one(first, tmp_path):
    ts = [1.0, 200.0, 500.0, 1000.0]
    unbroken = fp.solve(spreading(), ts, checkpoint=tmp_path / "whole.nc")
    fp.solve(spreading(), ts[:first], checkpoint=tmp_path / "run.nc")
    resumed = fp.solve(spreading(), ts, checkpoint=tmp_path / "run.nc")
    assert eqx.tree_equal(resumed, unbroken)
    assert eqx.tree_equal(fp.load(tmp_path / "run.nc"), unbroken)


def test_a_checkpoint_that_was_cut_follows_the_solution_anew(tmp_path):
    fp.solve(spreading(), [200.0, 500.0], checkpoint=tmp_path / "run.nc")
    cut = xarray.load_dataset(tmp_path / "run.nc").isel(t=slice(1))
    cut.to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
    sol = fp.solve(spreading(), [200.0, 1000.0], checkpoint=tmp_path / "cut.nc")
    assert error(sol.us[1], cauchy(GRID.axes[0], 1000.0)) < 2e-3


def test_a_checkpoint_of_format_8_resumes(tmp_path):
    """This file must never be rewritten. It was made by this very call, with two times."""
    path = shutil.copy(ROOT / "tests/data/format8_followed.nc", tmp_path)
    before, sol = fp.load(path), fp.solve(spreading(), [1.0, 200.0, 1000.0], checkpoint=path)
    np.testing.assert_array_equal(sol.us[:2], before.us)
    assert error(before.mass, np.pi) < 1e-10
    assert error(sol.us[2], cauchy(GRID.axes[0], 1000.0)) < 2e-3


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_a_long_run_of_fast_diffusion_in_the_plane():
    """8.25e-8 is u(0, 100) on a `LogRadialGrid`, converged to 0.1%."""
    op = fp.FractionalPLaplacian(fp.Grid(48, L=2.5, dim=2), 0.8, 1.65)
    last = fp.solve(fp.EvolutionProblem(op, gaussian), 100.0, regrid=True)[0]
    assert last.grid.interpolate(last.u, 0.0, 0.0) == pytest.approx(8.25e-8, rel=5e-3)


@pytest.mark.parametrize("level", [1e-2, 1e-3])
def test_an_event_sees_the_values_at_the_given_nodes(level):
    x = GRID.axes[0][50]
    event = diffrax.Event(lambda t, y, args, **kwargs: y[50] < level)
    sol = fp.solve(spreading(), 1e4, event=event)
    assert sol.stats["num_regrids"] > 0
    assert cauchy(x, sol.ts[-1]) == pytest.approx(level, rel=1e-3)


@pytest.mark.parametrize("rate", [None, 1e-3])
def test_a_field_that_stays_narrow_keeps_its_grid(rate):
    op = fp.FractionalLaplacian(GRID, 0.5)
    problem = fp.EvolutionProblem((op, rate and rate * op), (cauchy, cauchy))
    with pytest.warns(fp.AccuracyWarning, match="outrun its grid"):
        sol = fp.solve(problem, 100.0)
    assert error(sol.us[1][-1], cauchy(GRID.axes[0], 100 * (rate or 0))) < 1e-5


def test_volumes_that_float32_cannot_hold_are_refused():
    with jax.enable_x64(False), fp.unchecked():
        problem = linear_problem(0.5, gaussian, fp.Grid(32, L=2.0))
        with pytest.raises(fp.SolverError, match="volumes overflow"):
            enlarge(problem, problem.grid.with_scale(1e36), 1.0, problem.u0)
