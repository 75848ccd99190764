"""The half-line, against closed forms, its own mirror image and a long interval."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import ROOT, central_difference, error
from scipy.special import erf, erfc, gamma, hyp1f1

import fracpde as fp
from fracpde.reference.constants import normalisation

RIGHT, LEFT = fp.IntervalGrid(200, 0.0, np.inf, L=3.0), fp.IntervalGrid(200, -np.inf, 0.0, L=3.0)
X, PLACES = np.asarray(RIGHT.axes[0]), np.linspace(0.05, 8, 20)
either_side = pytest.mark.parametrize("grid", [RIGHT, LEFT], ids=["right", "left"])


def bump(x):
    return jnp.exp(-((abs(x) - 3) ** 2))


def read(grid, u):
    """At those distances from the wall."""
    return grid.interpolate(u, np.sign(grid.axes[0][0]) * PLACES)


def potential(x, s, skew=0.0):
    """The solution of op(u) = exp(-x). The symbol is a product of two one-sided powers."""
    angle = np.arctan(skew * np.tan(np.pi * s))
    power = s + angle / np.pi
    return np.cos(angle) * x**power * hyp1f1(1, 1 + power, -x) / gamma(1 + power)


@either_side
@pytest.mark.parametrize("s", [0.1, 0.25, 0.5, 0.75, 0.95])
def test_the_potential_of_an_exponential(grid, s):
    u = fp.FractionalLaplacian(grid, s).resolvent(grid.sample(lambda x: jnp.exp(-abs(x))), 0)
    assert error(read(grid, u), potential(PLACES, s)) < 3e-5


@pytest.mark.parametrize(("s", "skew"), [(0.1, 0.5), (0.3, -0.8), (0.75, 1.0), (0.75, -1.0)])
def test_the_same_for_skewed_jumps(s, skew):
    u = fp.Jumps(RIGHT, s, skew).resolvent(np.exp(-X), 0)
    assert error(read(RIGHT, u), potential(PLACES, s, skew)) < 3e-5
    assert error(fp.Jumps(LEFT, s, -skew).resolvent(np.exp(-X[::-1]), 0)[::-1], u) < 1e-9


@either_side
@pytest.mark.parametrize("s", [0.3, 0.8])
def test_the_chance_to_land_within_1_of_the_wall(grid, s):
    exact = scipy.special.betainc(1 - s, s, 1 / (1 + PLACES))
    for kind, law in (fp.FractionalLaplacian, (s,)), (fp.Jumps, (s, 1e-12)):
        op = kind(grid, *law, exterior=lambda x: 1.0 * (abs(x) < 1))
        assert error(read(grid, op.resolvent(np.zeros(200), 0)), exact) < 1e-5


def test_a_constant_at_infinity_stays():
    sol = fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(RIGHT, 1.0), np.ones(200)), 100.0)
    assert error(sol.us[0], erf(X / 20)) < 5e-4


@either_side
def test_an_inlet_against_ogata_and_banks(grid):
    op = 0.3 * fp.FractionalLaplacian(grid, 1.0, exterior=1.0) + fp.Drift(grid, jnp.sign)
    width, u = 2 * np.sqrt(0.9), fp.solve(fp.EvolutionProblem(op, np.zeros(200)), 3.0).us[0]
    exact = erfc((PLACES - 3) / width) + np.exp(PLACES / 0.3) * erfc((PLACES + 3) / width)
    assert error(read(grid, u), exact / 2) < 3e-4


@pytest.mark.parametrize(
    "law", [(0.1, 0.0, (0, 0)), (0.3, -1.0, (0, 0)), (0.8, 0.5, (1, 0.2)), (0.3, 0.2, (0, 1))]
)
def test_the_mass_is_the_chance_to_survive(law):
    """That comes from the backward equation. For s = 0.1 a twentieth jumps past the last node."""
    s, skew, tempering = law
    forwards = fp.solve(fp.EvolutionProblem(fp.Jumps(RIGHT, *law), bump), 2.0)
    backward = fp.Jumps(RIGHT, s, -skew, tempering[::-1])
    chance = fp.solve(fp.EvolutionProblem(backward, np.ones(200)), 2.0).us[0]
    assert error(forwards.mass[0], RIGHT.integrate(chance * bump(X))) < 1e-5


@pytest.mark.parametrize(("s", "speed"), [(0.75, 0.0), (0.75, 1.0), (0.3, 3.0)])
def test_a_process_that_drifts_off_need_not_be_ruined(s, speed):
    """With jumps only towards the wall, Pollaczek and Khinchine give the chance's transform."""
    op = fp.Jumps(RIGHT, s, 1.0, 1.0, exterior=1.0)
    if speed:
        op += fp.Drift(RIGHT, -speed)
    chance, cosine = op.resolvent(np.zeros(200), 0), np.cos(np.pi * s)
    mean = speed - 2 * s / cosine
    for q in (0.3, 2.0):
        exponent = speed * q - ((1 + q) ** (2 * s) - 1) / cosine
        assert error(RIGHT.integrate(np.exp(-q * X) * chance), 1 / q - mean / exponent) < 1e-4


@pytest.mark.parametrize("law", [(0.3, 1.0, 1.0), (0.75, -1.0, 1.0), (0.3, -0.9), (0.51, 1.0)])
def test_any_other_is_ruined_for_sure(law):
    assert error(fp.Jumps(RIGHT, *law, exterior=1.0).resolvent(np.zeros(200), 0), 1.0) < 1e-9


def test_one_that_never_jumps_towards_the_wall_is_safe():
    assert not fp.Jumps(RIGHT, 0.3, -1.0, exterior=1.0).resolvent(np.zeros(200), 0).any()


@pytest.mark.usefixtures("coarse")
def test_an_infinite_exit_time_is_refused():
    op = fp.FractionalLaplacian(RIGHT, 0.4)
    with pytest.raises(ValueError, match="has not settled by the last node"):
        op.resolvent(np.ones(200), 0)
    with pytest.raises(ValueError, match="has not settled by the last node"):
        fp.steady_state(fp.EvolutionProblem(op, np.zeros(200), lambda t, u, _: 1 + 0 * u))
    assert error(op.resolvent(np.ones(200), 2.0)[-1], 0.5) < 1e-5
    with pytest.raises(jax.errors.JaxRuntimeError, match="has not settled by the last node"):
        jax.jit(lambda f: fp.Jumps(LEFT, 0.75, -1.0, 1.0).resolvent(f, 0))(
            np.ones(200)
        ).block_until_ready()


@pytest.mark.usefixtures("coarse")
def test_a_finite_one_is_walds():
    op = fp.Jumps(RIGHT, 0.75, -1.0, 1.0)  # which meets the wall with no overshoot
    assert error(read(RIGHT, op.resolvent(np.ones(200), 0)), PLACES / (1.5 * 2**0.5)) < 1e-4


@pytest.mark.parametrize("s", [0.52, 0.6, 0.65, 0.7, 0.75, 0.9])
def test_ruin_under_stable_claims_is_right_or_refused(s):
    """It is Mittag-Leffler's function (Furrer, 1998), whose tail is the power 1 - 2s."""
    op = fp.Jumps(RIGHT, s, 1.0, exterior=1.0) + fp.Drift(RIGHT, -1.0)
    if s < 0.7:
        with pytest.raises(ValueError, match="depends on where the grid ends"):
            op.resolvent(np.zeros(200), 0)
    else:
        exact = fp.reference.mittag_leffler(np.cos(np.pi * s) * PLACES ** (2 * s - 1), 2 * s - 1)
        assert error(read(RIGHT, op.resolvent(np.zeros(200), 0)), exact) < 2e-3


@pytest.mark.parametrize(("s", "p"), [(0.5, 1.6), (0.8, 3.0)])
def test_the_p_laplacian_against_its_integral(s, p):
    grid = fp.IntervalGrid(400, 0.0, np.inf)

    def f(x):
        return np.tanh(np.maximum(x, 0)) ** s

    x = np.array([0.1, 0.5, 1.5])

    def integrand(r, x):
        differences = f(x) - f(np.array([x - r, x + r]))
        return (np.sign(differences) * abs(differences) ** (p - 1)).sum() * r ** (-1 - s * p)

    pieces = [[(1e-4, a / 2), (a / 2, a), (a, 9), (9, np.inf)] for a in x]
    exact = [
        sum(scipy.integrate.quad(integrand, *ends, args=(a,), epsabs=1e-7)[0] for ends in row)
        + integrand(1e-4, a) * 1e-4 / (p - s * p)  # there it is a power
        for a, row in zip(x, pieces, strict=True)
    ]
    with fp.unchecked():
        image = fp.FractionalPLaplacian(grid, s, p)(grid.sample(f))
    assert error(grid.interpolate(image, x), normalisation(1, s, p) * np.array(exact)) < 1e-4


@pytest.mark.parametrize("p", [1.2, 3.0])
def test_an_evolution_depends_neither_on_the_side_nor_on_the_scale(p):
    right, left = (
        fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.5, p), bump), 0.4)
        for grid in (RIGHT, LEFT.with_scale(5.0))
    )
    assert error(read(RIGHT, right.us[0]), read(left.grid, left.us[0])) < 3e-4
    assert error(right.mass, left.mass) < 1e-5


@pytest.mark.slow
def test_a_closed_wall():
    """Mass leaves it only through infinity, for p < 2/(1 + s)."""

    def mass(grid, p):
        op = fp.FractionalPLaplacian(grid, 0.5, p, regional=True)
        return fp.solve(fp.EvolutionProblem(op, bump), 0.5).mass[0] / grid.integrate(
            grid.sample(bump)
        )

    assert error(mass(RIGHT, 1.6), 1.0) < 1e-8
    assert error(mass(RIGHT, 1.2), mass(LEFT.refined(2), 1.2)) < 1e-4 < 0.9 - mass(RIGHT, 1.2)
    settling = fp.FractionalLaplacian(RIGHT, 1.0, regional=True) + fp.Drift(RIGHT, -np.ones(200))
    u = fp.steady_state(fp.EvolutionProblem(settling, bump)).u
    assert error(u, np.sqrt(np.pi) * np.exp(-X)) < 1e-3


def test_levels_in_a_well():
    op = fp.FractionalLaplacian(LEFT, 1.0)
    assert (
        error(fp.eigenpairs(op, 3, potential=jnp.abs).values, -scipy.special.ai_zeros(3)[0]) < 1e-3
    )
    with pytest.raises(ValueError, match="continuous spectrum"):
        fp.eigenpairs(op)


@pytest.mark.slow
def test_derivatives():
    def value(x):
        grid = RIGHT.with_scale(x[2])
        return grid.interpolate(fp.Jumps(grid, *x[:2]).resolvent(jnp.exp(-grid.axes[0]), 0), 1.0)

    at = np.array([0.7, 0.4, 2.0])
    assert (
        error(jax.grad(value)(at), central_difference(lambda x: potential(1.0, *x[:2]), at)) < 1e-4
    )


@pytest.mark.slow
def test_converge_and_tune_scale_choose_the_scale():
    def far_out(x):
        return jnp.exp(-(((x - 300) / 50) ** 2))

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 1.0)
        return fp.solve(fp.EvolutionProblem(op, far_out), 625.0).us[0]

    first = fp.IntervalGrid(64, 0.0, np.inf)
    found = fp.converge(compute, first, tol=1e-3)
    assert 100 < found.grid.L < 2000
    assert error(found.grid.interpolate(found.value, 300.0), 0.5**0.5) < 1e-3
    assert 150 < fp.tune_scale(fp.FractionalLaplacian(first, 0.6), far_out, t=50.0).L < 600


@either_side
def test_what_every_grid_offers(grid):
    x, side = grid.axes[0], np.sign(grid.axes[0][0])
    assert isinstance(grid, fp.IntervalGrid)
    assert (grid.a, grid.b) == tuple(sorted([0.0, side * np.inf]))
    assert repr(grid) == f"IntervalGrid(200, a={float(grid.a):g}, b={float(grid.b):g}, L=3)"
    assert grid.interpolate(bump(x), -side) == 0
    assert error(grid.integrate(jnp.exp(-abs(x))), 1.0) < 1e-6
    assert error(grid.integrate(grid.sample(lambda x: abs(x) < 2, average=True)), 2.0) < 1e-6
    assert error(grid.gradient(bump(x)), jax.vmap(jax.grad(bump))(x)) < 2e-4
    taken = side * np.linspace(0, 9, 99)
    assert error(grid.resample(taken, bump(taken)), bump(x)) < 1e-5


def paid_problem():
    grid = fp.IntervalGrid(60, -np.inf, 1.0, L=2.0)
    op = fp.Jumps(grid, 0.7, 0.3, (2.0, 1.0), exterior=lambda x: jnp.exp(x - 1))
    return fp.EvolutionProblem(op, lambda x: jnp.exp(x - 1))


def test_a_run_is_saved_and_drawn(tmp_path):
    sol = fp.solve(paid_problem(), [0.0, 0.5])
    sol.save(tmp_path / "run.nc")
    assert eqx.tree_equal((loaded := fp.load(tmp_path / "run.nc")).grid, sol.grid)
    assert np.array_equal(loaded.us, sol.us)
    for log in (False, True):
        low, high = fp.plot.snapshots(sol, log=log).get_xlim()
        assert -30 < low < -2 < high == 1


@pytest.mark.usefixtures("coarse")
def test_format_11_opens():
    sol, problem = fp.load(ROOT / "tests/data/format11.nc"), paid_problem()
    assert repr(sol.grid) == repr(problem.grid)
    assert error(sol.us, fp.solve(problem, sol.ts).us) < 1e-5
    assert error(sol.op.resolvent(sol.us[0], 1.0), problem.op.resolvent(sol.us[0], 1.0)) < 1e-10


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: fp.IntervalGrid(20, -np.inf, np.inf), ValueError, "For the line, use `Grid`"),
        (lambda: fp.IntervalGrid(20, np.inf, np.inf), ValueError, "`a` must be finite"),
        (lambda: fp.IntervalGrid(20, np.inf, 0.0), ValueError, "less than `b`"),
        (lambda: fp.IntervalGrid(20, 0.0, 1.0, L=2.0), TypeError, "only for a half-line"),
        (lambda: fp.IntervalGrid(20, 0.0, np.inf, L=-1.0), ValueError, "greater than 0"),
        (lambda: fp.IntervalGrid(20, [0.0, 1.0], np.inf), ValueError, "single numbers"),
        (
            lambda: fp.EvolutionProblem(fp.Jumps(RIGHT, 0.7, 0.0, 5.0), jnp.exp),
            ValueError,
            "needs a finite interval",
        ),
        (
            lambda: fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(LEFT, 0.3), jnp.abs), 1.0),
            ValueError,
            "grows towards infinity",
        ),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
