"""Errors that no difference between two grids shows, and eigenvalues that look resolved."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely.affinity
from helpers import error
from own_operators import Well

import fracpde as fp


def converged(compute, grid, tol, **options):
    return fp.converge(compute, grid, tol, progress=False, **options)


def test_lattices_that_round_an_edge_alike_do_not_pass_for_converged():
    grid = fp.DomainGrid(32, shapely.box(0, 0, 1, 0.62))
    for compute in (
        lambda grid: grid.integrate(grid.nodes[0]),
        lambda grid: np.sum(grid.weights * grid.nodes[0]),
        lambda grid: (
            fp.solve(
                fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), lambda x, y: x), 0.0
            ).mass
        ),
    ):
        found = converged(compute, grid, 5e-3)
        assert error(found.value, 0.31) <= found.error <= 5e-3


def test_two_grids_are_no_estimate(monkeypatch):
    monkeypatch.setattr("fracpde.accuracy.trials.Trials.is_late", lambda self, *_: self.history[1:])
    monkeypatch.setattr("fracpde.accuracy.trials.Trials.has_most_of_its_time", lambda _: False)

    def compute(grid):
        return grid.integrate(fp.FractionalLaplacian(grid, 0.1).resolvent(np.ones(grid.shape), 0))

    with pytest.warns(fp.AccuracyWarning, match="could not estimate.*`seconds`.*may be chance"):
        found = converged(compute, fp.DomainGrid(30, shapely.box(0, 0, 1, 0.625)), 1e-3)
    assert found.error == np.inf


def test_a_value_is_not_charged_with_the_error_of_a_mass_that_nobody_reads():
    """The mass is near 0, so its error is many times its size."""
    region = shapely.affinity.rotate(shapely.box(-1, -0.7, 1, 0.7), 20)

    def run(grid):
        return fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), lambda x, y: x), 0.2)

    grid = fp.DomainGrid(24, region - shapely.box(0.1, 0.4, 2, 2).buffer(0.01))
    found = converged(lambda grid: grid.interpolate(run(grid).us[0], 0.4, 0.0), grid, 3e-3)
    assert found.limit is None
    assert found.grid.size < 4000


def swinging(t, u, args):
    return 3 * jnp.cos(3 * t) * u


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.125},
        {"rtol": 1e-2, "solver": fp.RKC()},
        {"atol": 1e-3},
        {"stepsize_controller": diffrax.PIDController(1e-3, 1e-4)},
        {"stepsize_controller": diffrax.StepTo(jnp.linspace(0, 2, 17))},
    ],
    ids=["dt", "rtol", "atol", "controller", "times"],
)
@pytest.mark.slow
def test_the_error_of_steps_that_the_user_has_fixed_is_measured(options):
    def compute(grid):
        op = fp.FractionalLaplacian(grid, 0.5)
        problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2), swinging)
        return grid.interpolate(fp.solve(problem, 2.0, **options).us[0], 0.0)

    with pytest.warns(fp.AccuracyWarning, match="time steps limit it"):
        found = converged(compute, fp.Grid(64, L=4.0), 1e-6, keep=("L", "center"))
    assert 0.2 < error(found.value, np.exp(np.sin(6)) / 3) / found.error < 3


def test_a_log_radial_grid_is_made_to_reach_further():
    def compute(grid):
        return grid.integrate(grid.sample(lambda r: 1 / (1 + r**2)))

    found = converged(compute, fp.LogRadialGrid(40, r_max=100.0), 1e-4, keep="L")
    assert error(found.value, np.pi) < min(1e-4, 3 * found.error)


@pytest.mark.parametrize(("N", "k"), [(200, 40), (50, 10)])
def test_a_high_mode_of_the_interval_is_warned_of_until_n_is_raised(N, k):
    with pytest.warns(fp.AccuracyWarning, match="Eigenvalue.*finer grid.*Raise N"):
        fp.eigenpairs(fp.FractionalLaplacian(fp.IntervalGrid(N), 0.9), k)
    found = fp.eigenpairs(fp.FractionalLaplacian(fp.IntervalGrid(4 * N), 0.9), k).values[-1]
    assert error(found, (k * np.pi / 2 - 0.1 * np.pi / 4) ** 1.8) < 1e-2  # Kwaśnicki's law


@pytest.mark.parametrize("as_values", [False, True])
@pytest.mark.parametrize("charge", [0.6, 0.7])
def test_a_singular_potential_is_warned_of_or_refused(charge, as_values):
    grid = fp.RadialGrid(128, L=5.0, dim=3)
    potential = -charge / grid.axes[0] if as_values else lambda r: -charge / r
    expected = pytest.warns(fp.AccuracyWarning, match="Eigenvalue 0")
    if charge > 2 / np.pi and not as_values:  # beyond Herbst's bound
        expected = pytest.raises(ValueError, match="no lowest eigenvalue")
    with expected:
        fp.eigenpairs(fp.Multiplier(grid, lambda k: jnp.sqrt(k**2 + 1)), 1, potential)


def test_an_operator_of_ones_own_is_taken_to_the_second_grid():
    grid = fp.IntervalGrid(50)
    op = fp.FractionalLaplacian(grid, 0.9) + Well(grid, jnp.asarray(1.0))
    with pytest.warns(fp.AccuracyWarning, match="Eigenvalue"):
        fp.eigenpairs(op, 10)
    with pytest.warns(fp.AccuracyWarning, match="Eigenvalue"):
        jax.grad(lambda c: fp.eigenpairs(c * op, 10).values[-1])(1.0)


def test_a_wall_or_a_step_between_two_nodes_is_warned_of():
    def step(x):
        return jnp.where(abs(x) < 1, -4.0, 0.0)

    op = fp.FractionalLaplacian(fp.Grid(128, L=3.25), 1.0)
    for potential in (lambda x: jnp.where(abs(x) < 1, 0.0, jnp.inf), step(4 * op.grid.axes[0])):
        with pytest.warns(fp.AccuracyWarning, match="`potential` jumps.*cell averages"):
            fp.eigenpairs(op, 1, potential)
    found = fp.eigenpairs(op, 1, step).values[0]
    assert error(np.sqrt(4 + found) * np.tan(np.sqrt(4 + found)), np.sqrt(-found)) < 1e-2


def test_a_smooth_potential_is_trusted_as_nodal_values_too():
    grid = fp.Grid(128, L=4.87)
    found = fp.eigenpairs(
        fp.FractionalLaplacian(grid, 1.0), 1, -2.75 / jnp.cosh(5 * grid.axes[0]) ** 2
    )
    assert error(found.values, -0.25) < 1e-4  # Pöschl and Teller
    grid = fp.Grid(20, L=4.24)
    found = fp.eigenpairs(fp.FractionalLaplacian(grid, 1.0), 2, grid.axes[0] ** 2)
    assert error(found.values, [1, 3]) < 1e-4


def test_an_integrand_that_is_cut_off_does_not_converge_by_chance():
    def compute(grid):
        u = fp.FractionalLaplacian(grid, 0.5).resolvent(np.ones(grid.shape), 0)
        return grid.integrate(jnp.where(grid.axes[0] > 0.3, u, 0))

    found = converged(compute, fp.IntervalGrid(16), 1e-2)
    assert error(found.value, (np.arccos(0.3) - 0.3 * np.sqrt(0.91)) / 2) < 3 * found.error
