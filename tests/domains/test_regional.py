"""Operators whose jumps stay inside the domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely.affinity
from helpers import DISC, central_difference, error, lopsided

import fracpde as fp

# By Galerkin's method in 120 Legendre polynomials.
ON_INTERVAL = {
    0.25: [0.44993884, 0.85036454],
    0.5: [0.93610001, 2.25091623],
    0.75: [1.57939216, 4.8736634],
}
ON_INTERVAL[1.0] = [np.pi**2 / 4, np.pi**2]
GRIDS = {
    "interval": fp.IntervalGrid(60),
    "ball": fp.BallGrid(40, dim=3),
    "disc": fp.DomainGrid(20, DISC),
}


def regional(grid, s, p=2.0, **options):
    if p == 2:
        return fp.FractionalLaplacian(grid, s, regional=True)
    return fp.FractionalPLaplacian(grid, s, p, regional=True, **options)


@pytest.mark.parametrize("s", ON_INTERVAL)
def test_the_eigenvalues_of_the_interval(s):
    found = fp.eigenpairs(regional(fp.IntervalGrid(200), s), 3)
    assert abs(found.values[0]) < 1e-8
    assert error(found.functions[0], 0.5**0.5) < 1e-6
    assert error(found.values[1:], ON_INTERVAL[s]) < (1e-3 if s == 1 else 1e-5)


@pytest.mark.parametrize(("s", "value"), [(0.25, 0.3125), (0.75, 1.7428), (1.0, 1.8411838**2)])
def test_the_first_of_the_disc(s, value):
    assert error(fp.eigenpairs(regional(fp.DomainGrid(40, DISC), s), 2).values[1], value) < 2e-3


def test_it_does_not_matter_how_the_region_lies_on_the_lattice():
    box = shapely.box(0, 0, 1, 0.625)
    grids = fp.DomainGrid(48, box), fp.DomainGrid(44, box)
    grids += (fp.DomainGrid(56, shapely.affinity.rotate(box, 31)),)
    first, *others = (fp.eigenpairs(regional(grid, 0.6), 3).values[1:] for grid in grids)
    assert error(others, first) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("p", [2.0, 1.6, 3.0])
@pytest.mark.parametrize("name", GRIDS)
def test_mass_is_kept_and_u_tends_to_its_mean(name, p):
    problem = fp.EvolutionProblem(regional(grid := GRIDS[name], 0.6, p), lopsided)
    mass = grid.integrate(problem.u0)
    mean = mass / grid.integrate(np.ones(grid.shape))
    sol = fp.solve(problem, [0.5, 1e4 if p > 2 else 30.0])
    assert error(sol.mass, mass) < 1e-10
    assert error(sol.us[-1], mean) < 1e-3
    assert error(fp.steady_state(problem).u, mean) < 1e-3
    assert fp.eigenpairs(problem.op).values[0] == pytest.approx(0, abs=1e-8)


def test_the_sums_of_a_lattice_agree_with_each_other_and_with_the_ball(coarse):
    disc, ball = fp.DomainGrid(40, DISC), fp.BallGrid(100)

    def energy(grid, **options):
        u = grid.sample(lambda *x: jnp.cos(np.pi * sum(a**2 for a in x)))
        return regional(grid, 0.5, 3.0, **options).energy(u)

    assert error([energy(disc), energy(disc, scheme="levels")], energy(ball)) < 2e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interval", "disc"])
def test_a_source_must_add_no_mass(name):
    op, grid = regional(GRIDS[name], 0.6), GRIDS[name]
    x, guess = grid.sample(lambda x, *_: x), np.ones(grid.shape)
    u = fp.steady_state(fp.EvolutionProblem(op, guess, lambda t, u, f: f, x)).u
    assert error(grid.integrate(u), grid.integrate(guess)) < 1e-10
    assert abs(grid.integrate(x * (op.assemble()(u) - x))) < 1e-8
    with pytest.raises(fp.SolverError, match="`source` must add no mass"):
        fp.steady_state(fp.EvolutionProblem(op, guess, lambda t, u, f: f, x + 1))
    with pytest.raises(ValueError, match="`shift`"):
        op.resolvent(x, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interval", "disc"])
def test_derivatives(name):
    def reading(x):
        problem = fp.EvolutionProblem(x[1] * regional(GRIDS[name], x[0]), lopsided)
        return GRIDS[name].integrate(fp.solve(problem, 0.4, rtol=1e-8).us[0] ** 2)

    at = np.array([0.6, 1.3])
    assert error(jax.grad(reading)(at), central_difference(reading, at, 1e-4)) < 1e-5


def test_a_run_is_saved_and_resumed_as_regional(tmp_path):
    grid, path = GRIDS["interval"], tmp_path / "run.nc"
    problem = fp.EvolutionProblem(regional(grid, 0.6), lopsided)
    fp.solve(problem, [0.1], checkpoint=path)
    assert fp.load(path).op.regional
    assert (
        error(fp.solve(problem, [0.1, 0.2], checkpoint=path).us[1], fp.solve(problem, 0.2).us)
        < 1e-9
    )
    with pytest.raises(ValueError, match="`regional`"):
        fp.solve(
            fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.6), lopsided),
            [0.1, 0.2],
            checkpoint=path,
        )


def test_what_cannot_be_regional_is_refused():
    with pytest.raises(TypeError, match="whole space"):
        regional(fp.Grid(16), 0.5)
    with pytest.raises(ValueError, match="leave `exterior` out"):
        fp.FractionalPLaplacian(GRIDS["ball"], 0.5, 3.0, exterior=1.0, regional=True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, fp.BDF(), fp.RKC()], ids=["default", "BDF", "RKC"])
def test_below_p_2_u_reaches_its_mean_and_then_costs_no_more_steps(solver, coarse):
    grid = fp.DomainGrid(10, DISC)
    for p in (1.3, 1.5, 1.7):
        problem = fp.EvolutionProblem(
            fp.FractionalPLaplacian(grid, 0.8, p, regional=True), lopsided
        )
        sol = fp.solve(problem, [0.05, 1e4], solver=solver, max_steps=1000)
        assert np.ptp(sol.us[0]) > 0.01
        assert error(sol.us[1], grid.integrate(problem.u0) / grid.weights.sum()) < 1e-11


@pytest.mark.parametrize("solver", [fp.BDF(), fp.Rosenbrock()], ids=["BDF", "Rosenbrock"])
def test_the_tolerance_refers_to_a_small_bump_on_a_constant(solver):
    grid = fp.IntervalGrid(24)
    op, bump = 0.01 * fp.FractionalLaplacian(grid, 0.7, regional=True), jnp.sin(1.5 * grid.axes[0])
    with fp.unchecked():
        sol = fp.solve(fp.EvolutionProblem(op, 1 + 1e-6 * bump), 100.0, solver=solver)
        assert error(1e6 * (sol.us[0] - 1), op.propagate(bump, 100.0)) < 1e-4
