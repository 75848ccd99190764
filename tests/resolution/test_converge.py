"""`converge` meets its tolerance from a bad start, and its estimate is honest."""

import importlib
import types
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, ROOT, error, gaussian, linear_problem

import fracpde as fp
from fracpde import reference
from fracpde.accuracy import trials


@pytest.fixture
def known(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("resolution")


@pytest.mark.parametrize(
    ("family", "tol"),
    [
        ("translated", 1e-5),
        ("widened", 1e-5),
        ("heavy_tailed", 1e-5),
        ("travelling", 1e-4),
        ("inverted", 1e-5),
        ("in_the_plane", 1e-4),
        pytest.param("nonlinear", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_from_a_bad_scale_or_a_bad_centre(known, family, tol):
    case = getattr(known, family)(np.random.default_rng(5))
    for start in known.BAD_STARTS[: 3 - case.radial]:
        found = fp.converge(case.compute, known.grid_for(case, 64, **start), tol, progress=False)
        assert found.limit is None
        assert known.error(case, found.grid, found.value) <= min(tol, 3 * found.error), start
        assert found.history[-1].error == found.error <= tol


def test_a_wave_that_runs_far_widens_the_grid():
    def packet(x, t=0.0):
        return jnp.exp((-(x**2) + 4j * x - 16j * t) / (1 + 4j * t)) / jnp.sqrt(1 + 4j * t)

    def compute(grid):
        return fp.FractionalLaplacian(grid, 1.0).propagate(grid.sample(packet), 1.5j)

    found = fp.converge(compute, fp.Grid(64), progress=False)
    assert error(found.value, packet(found.grid.axes[0], 1.5)) < 1e-4
    assert found.grid.size <= 2048


def test_a_solution_a_system_and_plain_numbers(capsys):
    def kernel(x, t=1.0):
        return reference.heat_kernel(x - 40, t)

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 0.5)
        sol = fp.solve(fp.EvolutionProblem({"a": op, "b": 2 * op}, {"a": kernel, "b": kernel}), [1])
        return sol, sol.mass["a"]

    found = fp.converge(compute, fp.Grid(64), 1e-5)
    sol, mass = found.value
    assert error(sol.us["b"][0], kernel(found.grid.axes[0], 3.0)) < 1e-5
    assert error(mass, 1) < 1e-5
    assert abs(found.grid.center - 40) < 1
    assert f"converge: trying {found.grid}" in capsys.readouterr().err


def test_an_eigenvalue_on_an_interval():
    def compute(grid):
        return fp.eigenpairs(fp.FractionalLaplacian(grid, 0.5)).values

    found = fp.converge(compute, fp.IntervalGrid(50, 2, 4), 1e-5, progress=False)
    assert error(found.value, 1.1577738837) < min(1e-5, 3 * found.error)  # Kwaśnicki (2012)
    assert (found.grid.a, found.grid.b) == (2, 4)


def test_it_says_when_the_steps_in_time_limit_it():
    def compute(grid):
        problem = linear_problem(grid=grid, source=lambda t, u, args: u * (1 - u))
        return fp.solve(problem, 1.0, rtol=1e-3)

    with pytest.warns(fp.AccuracyWarning, match="reached an error of about .*time steps"):
        found = fp.converge(compute, fp.Grid(64), 1e-6, progress=False)
    assert "rtol" in found.limit


def test_it_says_when_the_result_is_singular():
    def compute(grid):
        return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda x: jnp.exp(-jnp.abs(x))))

    with pytest.warns(fp.AccuracyWarning, match="too slowly.*near x = .*singular"):
        assert fp.converge(compute, fp.Grid(32), progress=False).error > 0.03


def test_a_long_compilation_is_not_taken_to_grow_with_the_grid(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(trials, "time", clock)

    def compute(grid):
        clock.now += 20 + grid.size / 1000
        return grid.sample(gaussian)

    found = fp.converge(compute, LINE, 1e-9, seconds=110, progress=False, keep=("L", "center"))
    assert found.limit is None
    assert clock.now < 110


def test_it_stops_when_its_time_is_up():
    with pytest.warns(fp.AccuracyWarning, match="raise `seconds`"):
        found = fp.converge(lambda g: g.sample(gaussian), LINE, 1e-12, seconds=1e-9, progress=False)
    assert len(found.history) <= 2
    assert found.limit == "It ran out of time: raise `seconds`."


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.converge(lambda grid: None, LINE), "must return nodal values"),
        (lambda: fp.converge(lambda grid: grid.axes[0][3:], LINE), "returned shapes"),
        (lambda: fp.converge(lambda grid: fp.solve(linear_problem(), 1), LINE), "not on its own"),
        (lambda: fp.converge(lambda _: fp.solve(linear_problem(), 1).mass, LINE), "not on its own"),
        (lambda: fp.converge(gaussian, LINE, tol=0), "`tol`"),
        (lambda: fp.converge(gaussian, 64), "must be a grid"),
        (lambda: jax.jit(lambda: fp.converge(gaussian, LINE))(), "cannot run under jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("height", "sharpness"), [(0.2, 100), (0.01, 300)])
@pytest.mark.slow
def test_it_does_not_settle_on_grids_that_miss_a_spike(height, sharpness):
    def compute(grid):
        return grid.sample(lambda x: gaussian(x) + height * gaussian(sharpness * (x - 0.7)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.AccuracyWarning)
        found = fp.converge(compute, fp.Grid(64), seconds=3, progress=False)
    missed = abs(found.grid.interpolate(found.value, 0.7) - np.exp(-0.49) - height)
    assert missed < 3 * found.error


def test_the_time_of_an_event_converges():
    """The peak of this solution is 1/(1 + t)."""

    def compute(grid):
        event = diffrax.Event(lambda t, y, args, **_: grid.interpolate(y, 0.0) < 0.5)
        return fp.solve(linear_problem(0.5, lambda x: 1 / (1 + x**2), grid), 3.0, event=event).ts

    found = fp.converge(compute, LINE, 1e-4, progress=False)
    assert error(found.value, 1.0) < 1e-4


def test_a_pole_of_the_potential_does_not_draw_the_grid_into_it():
    def levels(grid):
        return fp.eigenpairs(fp.FractionalLaplacian(grid, 1.0), 2, lambda r: -1 / r).values

    found = fp.converge(levels, fp.RadialGrid(128, L=10, dim=3), 1e-3, progress=False)
    assert error(found.value, [-1 / 4, -1 / 16]) < 1e-3


def test_what_is_kept_stays():
    def compute(grid):
        return grid.sample(lambda x: gaussian((x - 3) / 2))

    for keep, stay in [
        ("L", [True, False]),
        (["center"], [False, True]),
        (("L", "center"), [True] * 2),
    ]:
        found = fp.converge(compute, fp.Grid(32, 0.9), 1e-3, keep=keep, progress=False)
        grids = [attempt.grid for attempt in found.history]
        assert [all(x.L == 0.9 for x in grids), all(x.center == 0 for x in grids)] == stay
    with pytest.raises(ValueError, match="`keep` may hold"):
        fp.converge(compute, LINE, keep=("N",))


def test_it_returns_its_best_grid_if_finer_ones_go_wrong():
    def spoilt(grid):
        return 1 + 1e-3 / grid.size + 1e-15 * grid.size**5

    def failing(grid):
        if grid.size > 128:
            raise fp.SolverError("Too stiff.")
        return 1 + 1 / grid.size

    with pytest.warns(fp.AccuracyWarning, match="too slowly"):
        found = fp.converge(spoilt, fp.Grid(16), 1e-7, progress=False)
    assert abs(found.value - 1) < found.error < 1e-4
    with pytest.warns(fp.AccuracyWarning, match="failed on a finer grid: Too stiff"):
        assert fp.converge(failing, fp.Grid(16), progress=False).grid.size == 128
