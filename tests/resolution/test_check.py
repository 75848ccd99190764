"""A result is right, or it says so."""

import importlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, error, gaussian

import fracpde as fp

WIDE, NARROW = fp.Grid(256, 10.0), fp.Grid(128, 5.0)


def doubts(compute):
    """The result, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.AccuracyWarning)
        result = compute()
    return result, [str(x.message) for x in caught if x.category is fp.AccuracyWarning]


def evolve(grid, s, u0, ts, source=None, **options):
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, s), u0, source)
    return fp.solve(problem, ts, **options)


def nagumo(t, u, args):
    return u * (1 - u) * (u - 0.2)


def front(x):
    return (1 - jnp.tanh(x / np.sqrt(8))) / 2


def two_bumps_far_apart():
    return evolve(WIDE, 0.75, lambda x: gaussian(x) + gaussian(x - 100), 1.0)


def wave_packet():
    u = WIDE.sample(lambda x: gaussian(x) * jnp.exp(5j * x))
    return fp.FractionalLaplacian(WIDE, 0.75).propagate(u, 10j)


def travelling_front():
    return evolve(NARROW, 1.0, front, 100.0, nagumo)


def drift_by_the_plain_matrix():
    Dx, x = fp.differentiation_matrices(128, 5.0)[0], NARROW.axes[0]
    return evolve(NARROW, 0.25, gaussian, 5.0, lambda t, u, args: Dx @ (x * u))


def cusp_at_the_edge_of_a_disc():
    grid = fp.RadialGrid(200, 1.0, dim=2)
    return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda r: jnp.maximum(1 - r**2, 0) ** 0.5))


def bump_beyond_the_last_node():
    return evolve(fp.Grid(64, 0.3), 0.75, lambda x: gaussian(x - 60), 1.0)


def sample_beyond_the_last_node():
    return fp.Grid((20, 20), 0.2).sample(lambda x, y: gaussian(x - 15, y))


def spike_on_a_slope():
    return NARROW.sample(lambda x: gaussian(x) + 0.2 * gaussian(300 * (x - 0.72)))


def spike_as_an_array():
    return evolve(NARROW, 0.75, np.exp(-((20 * np.asarray(NARROW.axes[0]) - 1) ** 2)), 1.0)


def spike_in_the_source():
    spike = np.exp(-((20 * np.asarray(NARROW.axes[0]) - 1) ** 2))
    return evolve(NARROW, 0.75, lambda x: 0 * x, 1.0, lambda t, u, args: spike)


@pytest.mark.parametrize(
    "compute",
    [
        two_bumps_far_apart,
        wave_packet,
        travelling_front,
        drift_by_the_plain_matrix,
        cusp_at_the_edge_of_a_disc,
        bump_beyond_the_last_node,
        sample_beyond_the_last_node,
        spike_on_a_slope,
        spike_as_an_array,
        spike_in_the_source,
    ],
)
def test_a_wrong_result_warns_once_and_names_a_remedy(compute):
    (message,) = doubts(compute)[1]
    assert "`converge`" in message
    assert "%" in message
    with fp.unchecked():
        compute()


def test_a_tiny_shift_gives_the_riesz_potential():
    grid = fp.RadialGrid(200, 5.0, dim=2)
    u = fp.FractionalLaplacian(grid, 0.5).resolvent(grid.sample(gaussian), 1e-8)
    assert grid.interpolate(u, 0.0) == pytest.approx(np.sqrt(np.pi) / 2, 1e-5)


def test_a_front_that_has_left_its_grid_is_not_said_to_blow_up():
    def fisher():
        try:
            return evolve(NARROW, 0.5, front, 60.0, lambda t, u, args: u * (1 - u))
        except fp.SolverError as failure:
            warnings.warn(str(failure), fp.AccuracyWarning, stacklevel=1)

    (message,) = doubts(fisher)[1]
    assert "outrun its grid" in message
    assert "blow" not in message
    assert "regrid" not in message


def test_the_warning_pairs_the_first_time_with_its_own_share():
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(NARROW, 0.5), gaussian)
    sol, (message,) = doubts(lambda: fp.solve(problem, [1.0, 90.0, 3000.0], regrid=False))
    assert sol.resolution[0] < 1e-3 < 1e-2 < sol.resolution[1] < 0.5 * sol.resolution[2]
    assert f"by t = 90: about {float(f'{100 * sol.resolution[1]:.2g}'):g}%" in message
    assert "Leave `regrid` out" in message


def test_a_wave_that_is_lost_and_comes_back_is_seen_along_the_way():
    op, u = fp.FractionalLaplacian(NARROW, 1.0), NARROW.sample(lambda x: jnp.exp(3j * x - x**2 / 9))
    with fp.unchecked():
        times = np.linspace(5, 40, 71)
        back = min(times, key=lambda t: np.abs(op.propagate(u, 1j * t))[:30].max()).item()
    assert len(doubts(lambda: op.propagate(u, 1j * back))[1]) == 1
    assert len(doubts(lambda: fp.solve(fp.EvolutionProblem(1j * op, u), back))[1]) == 1


def test_switched_off_it_reports_nothing():
    with fp.unchecked():
        assert np.isnan(two_bumps_far_apart().resolution).all()


def test_under_jit_an_operator_is_not_checked_at_all():
    op, u = fp.FractionalLaplacian(NARROW, 0.5), NARROW.sample(gaussian)
    for f in (op, lambda u: op.propagate(u, 1.0), lambda u: op.resolvent(u, 1.0)):
        with fp.unchecked():
            plain = jax.make_jaxpr(lambda u, f=f: f(u))(u)
        assert len(jax.make_jaxpr(lambda u, f=f: f(u))(u).eqns) == len(plain.eqns)


@pytest.mark.parametrize(("scheme", "p"), [("monotone", 1.6), ("monotone", 3.0), (None, 1.4)])
def test_rough_data_and_cusps_raise_no_false_alarm(scheme, p):
    u0 = gaussian if scheme is None else lambda x: 1.0 * (jnp.abs(x) < 1.05)
    op = fp.FractionalPLaplacian(NARROW, 0.6, p, scheme)
    op(NARROW.sample(u0))
    sol = fp.solve(fp.EvolutionProblem(op, u0), [0.0, 0.01, 0.3])
    assert error(sol.mass, sol.mass[0]) < 1e-12


@pytest.mark.slow
def test_a_quick_part_of_the_sweep(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    sweep = importlib.import_module("resolution")
    trials = list(sweep.trials(14, sweep.FAMILIES[:-1], sizes=(200,)))
    wrong = [trial for trial in trials if not trial[2] <= sweep.WRONG]
    right = [trial for trial in trials if trial[2] <= sweep.RIGHT]
    assert min(len(wrong), len(right)) > 14
    assert [trial for trial in wrong if not trial[3]] == []
    assert [trial for trial in right if trial[3]] == []


@pytest.mark.parametrize("is_first_call_checked", [True, False])
def test_unchecked_holds_for_the_calls_within_it_and_not_for_what_they_compile(
    is_first_call_checked,
):
    op = fp.FractionalLaplacian(fp.Grid(33, 3.0), 0.5)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2)))
    resolution = jax.jit(lambda t: fp.solve(problem, t).resolution[0])
    for is_checked in (is_first_call_checked, not is_first_call_checked):
        with pytest.warns(fp.AccuracyWarning, match="outrun") if is_checked else fp.unchecked():
            assert np.isnan(resolution(300.0)) != is_checked
            jax.effects_barrier()


def test_unchecked_within_a_compiled_function_stays():
    @jax.jit
    def resolution(t):
        with fp.unchecked():
            return fp.solve(problem, t).resolution[0]

    op = fp.FractionalLaplacian(fp.Grid(33, 3.0), 0.5)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2)))
    assert np.isnan(resolution(300.0))


def test_a_front_that_a_source_carries_has_no_heaped_mass():
    grid = fp.Grid(128, 6.0)
    op = 0.2 * fp.FractionalLaplacian(grid, 1.0)
    problem = fp.EvolutionProblem(
        op, lambda x: jax.scipy.special.erfc(x) / 2, lambda t, u, _: -grid.gradient(u)
    )
    exact = jax.scipy.special.erfc((grid.axes[0] - 1) / np.sqrt(1.8)) / 2
    assert np.abs(fp.solve(problem, 1.0).us[0] - exact).max() < 1e-4


@pytest.mark.parametrize("reads_time", [False, True])
@pytest.mark.slow
def test_a_source_may_take_the_potential_of_a_solution_with_a_tail(reads_time):
    grid = fp.RadialGrid(64, 4.0, dim=3)
    op = fp.FractionalLaplacian(grid, 0.5)

    def source(t, u, args):
        return 0.1 * (1 + reads_time * t) * u * op.resolvent(u, 0)

    sol = fp.solve(fp.EvolutionProblem(op, lambda r: jnp.exp(-r * r), source), [0.0, 1.0])
    assert 1 < sol.mass[1] / sol.mass[0] < np.exp(0.2)


@pytest.mark.slow
def test_a_second_derivative_needs_a_grid_that_resolves_the_first():
    def snapshot(s):
        op = fp.FractionalPLaplacian(fp.Grid(144, L=3.0), s, 4.0)
        return fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-((x - 0.7) ** 2))), 0.4).us[0]

    with pytest.raises(fp.SolverError, match="more nodes at a cusp"):
        jax.hessian(snapshot)(0.75)
