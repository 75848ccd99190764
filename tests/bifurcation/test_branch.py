"""Branches, against published folds, closed forms and dispersion relations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import uniform_states
from helpers import ROOT, compilations, error

import fracpde as fp
from fracpde.bifurcation import walk

INTERVAL, SLAB = fp.IntervalGrid(200), fp.BoxGrid(32, b=np.pi, walls="neumann")
HALF, ON_SLAB = fp.FractionalLaplacian(INTERVAL, 0.5), fp.FractionalLaplacian(SLAB, 0.7)
#: The fold of Gelfand's problem for s = 1 is 2θ²/cosh²θ, where θ tanh θ = 1.
BRATU = 0.8784576798


def gelfand(op):
    return lambda a: fp.EvolutionProblem(
        op, np.zeros(op.grid.shape), lambda t, u, _: a * jnp.exp(u)
    )


def uniform(reaction, guess):
    """Its steady states are the roots of `reaction(u, a)`. No other mode comes near growing."""
    return lambda a: fp.EvolutionProblem(
        100 * ON_SLAB, np.full(32, guess), lambda t, u, _: reaction(u, a)
    )


def kinds(curve):
    return [x.kind for x in curve.bifurcations]


def places(curve):
    return [x.parameter for x in curve.bifurcations]


def test_gelfands_problem_folds_and_then_outgrows_its_grid():
    curve = fp.branch(gelfand(HALF), 0.0, 1.0)
    (fold,) = curve.bifurcations
    assert fold.kind == "fold"
    assert error(fold.parameter, 0.416069) < 2e-6
    assert curve.is_stable.tolist() == [k < fold.index for k in range(len(curve))]
    assert "The grid does not resolve" in curve.reason
    assert np.all(np.diff(curve.us.max(axis=1)) > 0)
    last = curve[-1]
    assert error(HALF(last.u)[50:150], curve.parameters[-1] * np.exp(last.u)[50:150]) < 1e-8


def test_the_classical_fold():
    op = fp.FractionalLaplacian(fp.IntervalGrid(800), 1.0)
    assert error(places(fp.branch(gelfand(op), 0.0, 1.0, 50)), BRATU) < 1e-4


@pytest.mark.slow
def test_the_fold_on_a_disc_is_at_2():
    circle = np.exp(2j * np.pi * np.arange(720) / 720)
    op = fp.FractionalLaplacian(fp.DomainGrid(64, np.c_[circle.real, circle.imag]), 1.0)
    curve = fp.branch(gelfand(op), 1.8, 2.5, 24)
    assert kinds(curve) == ["fold"]
    assert error(places(curve), 2.0) < 2e-3


@pytest.mark.parametrize("p", [1.6, 3.0])
def test_a_fold_for_other_p_is_where_evolutions_begin_to_blow_up(p):
    """Just below it the evolution settles, and just above it blows up."""
    op = fp.FractionalPLaplacian(fp.IntervalGrid(60), 0.6, p)
    first, second = (fp.branch(gelfand(c * op), 0.05 * c, 2.0 * c, 60) for c in (1.0, 3.0))
    (fold,) = first.bifurcations
    assert error(places(second), 3 * fold.parameter) < 1e-7
    below, above = (gelfand(op)(c * fold.parameter) for c in (0.99, 1.01))
    assert fp.solve(below, 100.0).us.max() < fold.u.max()
    with pytest.raises(fp.SolverError):
        fp.solve(above, 100.0)


def test_hysteresis():
    curve = fp.branch(uniform(lambda u, a: a + u - u**3, -1.3), -1.0, 1.0)
    assert kinds(curve) == ["fold", "fold"]
    assert error(places(curve), np.array([2, -2]) / 27**0.5) < 1e-10
    assert curve.parameters[-1] == 1
    assert np.array_equal(curve.is_stable, 3 * curve.us[:, 0] ** 2 > 1)


def test_a_closed_branch_ends_where_it_began():
    curve = fp.branch(uniform(lambda u, a: 1 - (u - 3) ** 2 - a * a, 4.0), 0.0, 2.0)
    assert (kinds(curve), curve.parameters[-1]) == (["fold"], 0)  # which is an end of the range
    pitchfork = uniform(lambda u, a: u * (1 - u * u - a * a), 0.0)
    first = fp.branch(pitchfork, -2.0, 2.0).bifurcations[0]
    circle = fp.branch(pitchfork, -2.0, 2.0, at=first)
    assert "closed on itself" in circle.reason
    assert kinds(circle) == ["branch point"] * 2
    assert error(places(circle), [1, -1]) < 1e-6


@pytest.mark.parametrize("capacity", [1.0, 1e6, 1e-6])
def test_a_population_branches_off_at_the_first_eigenvalue(capacity):
    def logistic(a):
        return fp.EvolutionProblem(HALF, np.zeros(200), lambda t, u, _: u * (a - u / capacity))

    empty = fp.branch(logistic, 0.0, 3.0)
    assert kinds(empty) == ["branch point"] * 2
    assert error(places(empty), [1.1577739, 2.7547547]) < 1e-6
    living = fp.branch(logistic, 0.0, 3.0, at=empty.bifurcations[0])
    assert living.is_stable.all()
    assert (living.bifurcations, living.parameters[-1]) == ((), 3)
    settled = fp.solve(
        fp.EvolutionProblem(HALF, np.full(200, capacity), logistic(3.0).source), 30.0
    )
    assert error(living.us[-1], settled.us[0]) < 1e-5
    assert not fp.branch(logistic, 0.0, 3.0, 8, at=empty.bifurcations[0], side=-1).is_stable.any()


def test_a_pitchfork_from_either_of_its_branches():
    def allen_cahn(a):
        return fp.EvolutionProblem(HALF, lambda x: 1 - x**2, lambda t, u, _: a * u - u**3)

    curve = fp.branch(allen_cahn, 2.0, 0.0)
    assert kinds(curve) == ["branch point"]
    assert error(places(curve), 1.1577739) < 1e-6
    assert error(curve.us[-1], -curve.us[0]) < 1e-8
    zero = fp.branch(allen_cahn, 2.0, 0.0, at=curve.bifurcations[0], side=-1)
    assert zero.parameters[-1] == 0
    assert abs(zero.us[1:]).max() < 1e-10


def test_a_branch_that_leaves_one_which_moves():
    """They are u = a and u = 1 - a²."""
    crossing = uniform(lambda u, a: (u - a) * (1 - a * a - u), 0.0)
    (point,) = fp.branch(crossing, 0.0, 1.0).bifurcations
    assert error(point.parameter, (5**0.5 - 1) / 2) < 1e-7
    other = fp.branch(crossing, 0.0, 1.0, at=point)
    assert error(other.us[1:, 0], 1 - other.parameters[1:] ** 2) < 1e-9


@pytest.mark.parametrize(
    ("grid", "moves"),
    [
        ("slab", "size"),
        ("ring", "b"),
        pytest.param("slab", "s", marks=pytest.mark.slow),
        pytest.param("square", "b", marks=pytest.mark.slow),
    ],
)
def test_no_bifurcation_of_a_uniform_state_is_missed_or_invented(grid, moves):
    case = uniform_states.drawn(np.random.default_rng(1), grid, moves)
    curve, count, missed, invented, worst = uniform_states.compared(case)
    assert curve.parameters[-1] == case.stop
    assert count > missed == invented == 0
    assert worst < 1e-6


@pytest.mark.parametrize("factor", [1.0, 1.05, 0.7])
def test_a_guess_near_a_uniform_state_is_not_rescaled(factor):
    """The imbalance of the Brusselator touches zero there, and does not change its sign."""
    numbers = uniform_states.Numbers(2.2489662214800967, 2.2968307800498654, 10.3, 0.62, 11.1)
    problem = uniform_states.Case("ring", numbers, "b", 1.0, 2.0).problem(1.0)
    guess = fp.EvolutionProblem(problem.op, tuple(factor * x for x in problem.u0), problem.source)
    assert error(np.array(fp.steady_state(guess).u), np.array(problem.u0)) < 1e-12


def test_a_window_narrower_than_a_step_is_found():
    curve = fp.branch(uniform(lambda u, a: (1e-4 - (a - 0.37) ** 2) * u, 0.0), 0.0, 1.0)
    assert error(places(curve), [0.36, 0.38]) < 1e-4


@pytest.mark.parametrize("order", [1.0, 0.8])
def test_hopfs_point_lies_on_the_edge_of_the_sector(order):
    def problem(a):
        def spiral(t, u, _):
            return a * u[0] - 2 * u[1], 2 * u[0] + a * u[1]

        return fp.EvolutionProblem(
            (100 * ON_SLAB,) * 2, (np.zeros(32),) * 2, spiral, time_order=order
        )

    (point,) = fp.branch(problem, -1.0, 1.0).bifurcations
    assert (point.kind, point.multiplicity) == ("hopf", 1)
    assert error([point.parameter, point.frequency], [2 / np.tan(np.pi * order / 2), 2]) < 1e-7
    assert error(point.mode[1], -1j * point.mode[0]) < 1e-9


def test_a_pattern_on_a_ring_is_followed_though_it_can_be_shifted():
    """Its amplitude grows like √(4(a - 1)/3)."""
    op = fp.FractionalLaplacian(fp.BoxGrid(48, b=2 * np.pi, walls="periodic"), 0.8)

    def problem(a):
        return fp.EvolutionProblem(op, np.zeros(48), lambda t, u, _: a * u - u**3 - 5 * u.mean())

    (point,) = fp.branch(problem, 0.5, 1.5).bifurcations
    assert (point.multiplicity, round(point.parameter, 7)) == (2, 1)
    curve = fp.branch(problem, 0.5, 1.5, at=point)
    assert (curve.bifurcations, curve.parameters[-1], curve.is_stable.all()) == ((), 1.5, True)
    assert error(2 * (curve.us[1] ** 2).mean(), 4 * (curve.parameters[1] - 1) / 3) < 1e-2


def test_the_parameter_may_be_a_conserved_mass():
    """Cahn and Hilliard's uniform state is unstable for 3m² < 1 - ε²k^(2s)."""
    laplacian = fp.FractionalLaplacian(SLAB, 1.0).assemble()

    def problem(m):
        op = 0.5 * fp.FractionalLaplacian(SLAB, 1.7)
        return fp.EvolutionProblem(op, m * jnp.ones(32), lambda t, u, _: laplacian(u - u**3))

    curve = fp.branch(problem, 1.0, 0.0)
    assert error(curve.us[:, 3], curve.parameters) < 1e-9
    assert error(places(curve), 6**-0.5) < 1e-7
    pattern = fp.branch(problem, 1.0, 0.0, 12, at=curve.bifurcations[0])
    assert error(pattern.us.mean(axis=1), pattern.parameters) < 1e-9
    assert np.ptp(pattern.us[-1]) > 0.1


@pytest.mark.slow
def test_the_parameter_may_be_s_or_p():
    grid = fp.IntervalGrid(100)

    def in_s(s):
        op = fp.FractionalLaplacian(grid, s)
        return fp.EvolutionProblem(op, np.zeros(100), lambda t, u, _: 1.1577739 * u - u**2)

    def in_p(p):
        op = fp.FractionalPLaplacian(grid, 0.5, p)
        return fp.EvolutionProblem(op, np.zeros(100), lambda t, u, _: 1 + 0 * u)

    assert error(places(fp.branch(in_s, 1.0, 0.3)), 0.5) < 1e-4
    curve = fp.branch(in_p, 3.0, 1.5)
    assert (curve.bifurcations, curve.parameters[-1]) == ((), 1.5)
    assert error(curve.us[-1], fp.steady_state(in_p(1.5)).u) < 1e-7


def test_the_size_of_a_habitat_in_a_current(tmp_path):
    """It must exceed 2π/√(4 - b²) (Speirs and Gurney, 2001)."""

    def problem(length):
        grid = fp.IntervalGrid(400).with_scale(length / 2)
        op = fp.FractionalLaplacian(grid, 1.0) + fp.Drift(grid, 1.0)
        return fp.EvolutionProblem(op, np.zeros(400), lambda t, u, _: u * (1 - u))

    curve = fp.branch(problem, 2.0, 5.0)
    assert error(places(curve), 2 * np.pi / 3**0.5) < 1e-4
    assert (
        error([curve[-1].grid.L, 2 * curve.bifurcations[0].grid.L], [2.5, *places(curve)]) < 1e-14
    )
    curve.save(tmp_path / "branch.nc")
    assert jax.tree.all(jax.tree.map(np.array_equal, fp.load(tmp_path / "branch.nc"), curve))


def test_a_soliton_on_the_line_keeps_its_place():
    op = fp.FractionalLaplacian(fp.Grid(128, L=4.0), 0.5)

    def problem(c):
        return fp.EvolutionProblem(op, lambda x: 2 / (1 + x**2), lambda t, u, _: u**2 - c * u)

    curve = fp.branch(problem, 1.0, 2.0)
    assert curve.bifurcations == ()
    assert error(curve.us[-1], 4 / (1 + 4 * op.grid.axes[0] ** 2)) < 1e-6


def test_a_mode_on_the_edge_of_the_continuum_turns_with_it():
    line = fp.Grid(97, L=3.0)
    op = fp.FractionalLaplacian(line, 1.0) + fp.Drift(line, lambda x: -x)
    curve = fp.branch(
        lambda a: fp.EvolutionProblem(op, np.zeros(97), lambda t, u, _: (a - 1) * u), 0.5, 1.6
    )
    assert error(places(curve), [1.0]) < 1e-6


def test_it_compiles_once_and_sees_new_numbers():
    level = 1.0

    def problem(a):
        return fp.EvolutionProblem(
            100 * ON_SLAB, np.zeros(32), lambda t, u, _: (a - level) * u - u**2
        )

    assert error(places(fp.branch(problem, 0.0, 2.0)), 1.0) < 1e-7
    level = 1.5
    with compilations() as compiled:
        assert error(places(fp.branch(problem, 0.0, 3.0)), 1.5) < 1e-7
    assert compiled == []


def system_branch():
    def problem(a):
        def reaction(t, u, _):
            return {"point": a * u["point"] - u["w"], "w": u["point"] - 0.5 * u["w"]}

        zeros = {"point": np.zeros(32), "w": np.zeros(32)}
        return fp.EvolutionProblem({"point": 100 * ON_SLAB, "w": 100 * ON_SLAB}, zeros, reaction)

    return fp.branch(problem, 0.0, 3.0)


def test_a_system_is_saved_and_drawn(tmp_path):
    curve = system_branch()
    assert (kinds(curve), np.round(places(curve), 6).tolist()) == (
        ["hopf", "branch point"],
        [0.5, 2],
    )
    curve.save(tmp_path / "branch.nc")
    assert jax.tree.all(jax.tree.map(np.array_equal, fp.load(tmp_path / "branch.nc"), curve))
    stable, unstable, *marks = fp.plot.branch(curve, field="w").lines
    assert error([np.nanmax(stable.get_xdata()), np.nanmin(unstable.get_xdata())], 0.5) < 1e-6
    assert [x.get_marker() for x in marks] == ["D", "s"]


def test_format_12_opens():
    loaded, curve = fp.load(ROOT / "tests/data/format12.nc"), system_branch()
    assert kinds(loaded) == kinds(curve)
    assert error(places(loaded), places(curve)) < 1e-6
    assert np.array_equal(loaded.is_stable, loaded.parameters < 0.5)
    assert error(abs(loaded.bifurcations[0].mode["w"]), abs(curve.bifurcations[0].mode["w"])) < 1e-6


@pytest.mark.parametrize("failure", [KeyboardInterrupt, fp.SolverError])
def test_it_keeps_what_it_has(failure, monkeypatch):
    def stop(doing):
        if doing.startswith("point 7"):
            raise failure

    monkeypatch.setattr(walk, "report", stop)
    with pytest.warns(fp.AccuracyWarning, match="stopped early"):
        curve = fp.branch(gelfand(HALF), 0.0, 1.0)
    assert len(curve) == 7
    assert ("interrupted" if failure is KeyboardInterrupt else "failed") in curve.reason


def test_a_branch_that_ends_is_kept_up_to_there():
    with pytest.warns(fp.AccuracyWarning, match="stopped early"):
        curve = fp.branch(uniform(lambda u, a: jnp.where(a < 0.8, a, jnp.nan) - u, 0.0), 0.0, 1.0)
    assert 0.799 < curve.parameters[-1] < 0.8


LINEAR = uniform(lambda u, a: a - u, 0.0)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: fp.branch(LINEAR(0.0), 0.0, 1.0), TypeError, "must be a function from the"),
        (lambda: fp.branch(lambda a: HALF, 0.0, 1.0), TypeError, "must be an `EvolutionProblem"),
        (lambda: fp.branch(LINEAR, 1.0, 1.0), ValueError, "must differ"),
        (lambda: fp.branch(LINEAR, 0.0, np.inf), ValueError, "`stop` must be finite"),
        (lambda: fp.branch(LINEAR, 0.0, 1.0, 1), ValueError, "`max_points`"),
        (lambda: fp.branch(LINEAR, 0.0, 1.0, at=0.5), TypeError, "`bifurcations`"),
        (lambda: fp.branch(lambda a: LINEAR(float(a)), 0.0, 1.0), TypeError, "traced by JAX"),
        (
            lambda: fp.branch(uniform(lambda u, a: a - np.exp(u), 0.0), 1.0, 2.0),
            TypeError,
            "in `args`",
        ),
        (lambda: fp.branch(gelfand(HALF), 0.5, 1.0), fp.SolverError, "steady state"),
        (
            lambda: fp.branch(LINEAR, 0.0, 3.0, at=system_branch().bifurcations[0]),
            ValueError,
            "use `solve`",
        ),
        (
            lambda: fp.branch(LINEAR, 0.0, 3.0, at=system_branch().bifurcations[1]),
            ValueError,
            "grid and fields",
        ),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
