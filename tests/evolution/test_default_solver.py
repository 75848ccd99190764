"""The choice of the default solver, and what stands behind a wrong one."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from helpers import ROOM, central_difference, error, linear_problem, lopsided

import fracpde as fp
from fracpde.linalg.solve import Factorisation

pytestmark = pytest.mark.usefixtures("coarse")
LINE = fp.Grid(200, L=3.0)


def run(s, p=2.3, **options):
    return fp.solve(
        fp.EvolutionProblem(fp.FractionalPLaplacian(LINE, s, p), lopsided), [0.3, 1.0], **options
    )


@pytest.mark.slow
def test_stiffness_decides_and_one_solver_serves_where_that_is_traced():
    orders = jnp.array([0.2, 0.95])
    plain, batch = [run(s) for s in orders], eqx.filter_jit(jax.vmap(run))(orders)
    assert [x.stats["solver"] for x in (*plain, batch)] == ["Tsit5", "BDF", "BDF"]
    for k, sol in enumerate(plain):
        truth = run(orders[k], solver=fp.Rosenbrock(), rtol=1e-8).us
        assert max(error(sol.us, truth), error(batch.us[k], truth)) < 1e-5


@pytest.mark.slow
def test_a_derivative_goes_by_rosenbrock_and_even_steps_do():
    def reading(s):
        return (sol := run(s)).us[-1, 100], sol

    (_, sol), slope = eqx.filter_value_and_grad(reading, has_aux=True)(jnp.asarray(0.9))
    assert sol.stats["solver"] == run(0.9, dt=0.1).stats["solver"] == "Rosenbrock"
    assert error(jax.jit(jax.grad(lambda s: reading(s)[0]))(0.9), slope) < 1e-4


@pytest.mark.slow
def test_a_source_that_is_stiff_from_the_start_gets_a_stiff_solver_where_that_is_known():
    def relaxed(rate):
        return fp.solve(linear_problem(source=lambda t, u, k: k * (0.5 - u**3), args=rate), 1.0)

    for rate, name in (1.0, "ETDRK4"), (1e4, "Rosenbrock"):
        sol, compiled = relaxed(rate), eqx.filter_jit(relaxed)(jnp.asarray(rate))
        assert (sol.stats["solver"], compiled.stats["solver"]) == (name, "ETDRK4")
        assert error(compiled.us, sol.us) < 1e-6


@pytest.mark.slow
def test_an_explicit_solver_hands_over_if_the_problem_turns_stiff(tmp_path):
    def solved(rate, **options):
        def source(t, u, rate):
            return -rate * t**2 * (u - 0.2)

        op = fp.FractionalPLaplacian(LINE, 0.2, 2.5)
        return fp.solve(fp.EvolutionProblem(op, lopsided, source, rate), [1e-3, 1.0], **options)

    assert solved(1.0).stats["solver"] == "Tsit5"
    path = tmp_path / "run.nc"
    for sol in solved(1e7, checkpoint=path), eqx.filter_jit(solved)(jnp.asarray(1e7)):
        assert sol.stats["solver"] == "BDF"
        assert error(sol.us[-1], 0.2) < 1e-6
    assert solved(1e7, checkpoint=path).stats["solver"] == "BDF"


@pytest.mark.slow
@pytest.mark.parametrize("exterior", [0.0, 1.0])
def test_a_large_interval_with_a_drift_takes_one_factorisation(exterior):
    grid = fp.IntervalGrid(700)
    op = 0.1 * fp.FractionalLaplacian(grid, 0.6, exterior=exterior) + fp.Drift(
        grid, lambda x: 1 + 0 * x
    )
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-50 * (x + 0.4) ** 2))
    sol = fp.solve(problem, np.linspace(0, 1, 11))
    assert sol.stats["solver"] == "exact"
    assert error(sol.us, fp.solve(problem, sol.ts, solver=fp.BDF(), rtol=1e-9).us) < 1e-6
    early = fp.solve(problem, [1e-7, 1.0])  # which no one shift can serve
    assert early.stats["solver"] == "BDF"
    assert error(early.us[0, 280:400], problem.u0[280:400]) < 1e-5


@pytest.mark.slow
def test_under_jit_it_does_too_in_as_many_parts_as_it_needs_and_derivatives_take_steps():
    grid, ts = fp.IntervalGrid(400, 0.0, 30.0), np.array([0.5, 10.0, 24.0])
    u0 = grid.sample(lambda x: jnp.exp(-((x - 3) ** 2)))

    def carried(D, **options):
        op = D * fp.FractionalLaplacian(grid, 0.9) + fp.Drift(grid, lambda x: 1 + 0 * x)
        return fp.solve(fp.EvolutionProblem(op, u0), ts, **options)

    def reading(D):
        return (carried(D).us ** 2).sum()

    compiled = eqx.filter_jit(carried)(jnp.asarray(1e-3))
    assert (compiled.stats["solver"], compiled.stats["num_steps"]) == ("exact", 0)
    assert error(compiled.us, carried(1e-3, solver=fp.Rosenbrock(), rtol=1e-9).us) < 3e-6
    slope = jax.jit(jax.grad(reading))(0.1)
    assert error(slope, central_difference(lambda x: reading(x[0]), [0.1])) < 1e-4


def test_a_batch_of_matrices_never_reaches_lapack_as_one():
    """Two such calls at once can wait for each other's threads, and never return."""

    def solved(matrix, b):
        factors = Factorisation.of(matrix)
        return factors.precondition(b), jax.vmap(factors.for_many_solves().precondition)(b[None])[0]

    matrices, b = np.eye(5) + np.random.default_rng(0).random((3, 5, 5)), np.arange(5.0)
    batched = jax.jit(jax.vmap(solved, (0, None)))
    calls = [x for x in batched.lower(matrices, b).as_text().splitlines() if "trsm" in x]
    assert calls
    assert not any("tensor<3x5x5" in x for x in calls)
    assert error(batched(matrices, b), [[np.linalg.solve(x, b) for x in matrices]] * 2) < 1e-12


def test_data_that_is_flat_at_the_end_of_an_interval_will_be_stiff_there():
    op = fp.FractionalPLaplacian(fp.IntervalGrid(200), 0.7, 7.3)
    stats = fp.solve(fp.EvolutionProblem(op, lambda x: (1 - x**2) ** 2), 0.1).stats
    assert stats["solver"] == "BDF"
    assert stats["num_steps"] < 600


@pytest.mark.slow
@pytest.mark.parametrize(
    ("s", "p", "name"),
    [(0.52, 1.564, "BDF"), (0.2, 1.75, "BDF"), (0.5, 1.9, "Tsit5")],
)
def test_a_tail_that_levels_off_at_the_last_nodes_is_stiff(s, p, name):
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(200, L=0.3, dim=3, r_max=1e8), s, p)
    stats = fp.solve(fp.EvolutionProblem(op, lambda r: jnp.exp(-(r**2))), 0.3).stats
    assert stats["solver"] == name
    assert stats["num_steps"] < {"BDF": 600, "Tsit5": 200}[name]  # six evaluations against two


@pytest.mark.slow
@pytest.mark.parametrize(("s", "p"), [(0.86, 1.34), (0.9, 1.58), (0.6, 1.66)])
def test_the_stiffness_of_a_flattening_peak_is_that_of_the_jacobian(s, p):
    op, t = fp.FractionalPLaplacian(fp.Grid(256, L=2.2), s, p), 0.25
    problem = fp.EvolutionProblem(op, lopsided)
    halfway = fp.solve(problem, t / 2, solver=fp.Rosenbrock()).us[0]
    rate = problem.term.vector_field.smoothed(fp.RKC.smoothing_per_rtol)
    radius = abs(np.linalg.eigvals(jax.jacfwd(lambda u: rate(0.0, u, None))(halfway))).max()
    assert 1 / 3 < op._stiffness(np.asarray(problem.u0), t) / (radius * t) < 3


def river(numbers):
    op = numbers[0] * fp.FractionalLaplacian(fp.Grid(64, L=4.0), numbers[1])
    return fp.EvolutionProblem(op + fp.Drift(op.grid, lambda x: numbers[2] + 0 * x), lopsided)


def test_a_linear_problem_takes_no_steps():
    problem, ts = river(np.array([0.5, 0.7, 1.0])), np.linspace(0, 2, 40)
    sol = fp.solve(problem, ts)
    assert (sol.stats["solver"], sol.stats["num_steps"]) == ("exact", 0)
    assert error(sol.us, fp.solve(problem, ts, solver=fp.Rosenbrock(), rtol=1e-9).us) < 1e-7


@pytest.mark.slow
def test_its_derivatives_in_the_operator_and_the_times():
    def reading(numbers):
        return (fp.solve(river(numbers), numbers[3] * jnp.array([0.0, 0.3, 1.0])).us ** 2).sum()

    at = np.array([0.5, 0.7, 1.0, 2.0])
    assert error(jax.jit(jax.grad(reading))(at), central_difference(reading, at)) < 1e-6


@pytest.mark.parametrize("grid", [ROOM, fp.DomainGrid(40, ROOM.region)], ids=["matrix", "series"])
def test_nor_does_one_on_a_lattice_with_data_outside(grid):
    op = fp.FractionalLaplacian(grid, 0.8, exterior=lambda x, y: jnp.tanh(x))
    problem = fp.EvolutionProblem(op, lopsided)
    sol = fp.solve(problem, [0.0, 0.1, 0.4], rtol=1e-8)
    assert sol.stats["solver"] == "exact"
    assert error(sol.us, fp.solve(problem, sol.ts, solver=fp.RKC(), rtol=1e-8).us) < 1e-6


def test_nodes_by_the_boundary_do_not_set_the_step():
    def solved(height, **options):
        grid = fp.DomainGrid(16, shapely.box(0, 0, 16, height))
        problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.9), np.ones(grid.shape))
        return fp.solve(problem, 40.0, solver=diffrax.Tsit5(), **options)

    usual, grazed, exact = solved(12.0), solved(11.004), solved(11.004, rtol=1e-7)
    assert grazed.stats["num_steps"] < 2 * usual.stats["num_steps"] < exact.stats["num_steps"] / 3
    assert error(grazed.us, exact.us) < 1e-3


class BoundedKernel(fp.AbstractOperator):
    """With p = 1.5, its derivative is NaN between a node and itself."""

    grid: fp.Grid

    def apply(self, u):
        x, d = self.grid.axes[0], u[:, None] - u[None]
        flux = jnp.exp(-((x[:, None] - x[None]) ** 2)) * jnp.sign(d) * abs(d) ** 0.5
        return flux @ self.grid.weights


def test_an_operator_without_a_jacobian_is_stepped_without_one():
    problem = fp.EvolutionProblem(BoundedKernel(fp.Grid(33, L=3.0)), lopsided)
    sol = fp.solve(problem, 0.5)
    assert (sol.stats["solver"], sol.stats["num_steps"] < 300) == ("RKC", True)
    assert error(sol.us, fp.solve(problem, 0.5, solver=diffrax.Tsit5(), rtol=1e-8).us) < 1e-4
