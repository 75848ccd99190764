"""Skewed and tempered jumps, against closed forms and Fourier's integral."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import central_difference, error, gaussian
from scipy.special import gamma

import fracpde as fp

INTERVAL, LINE = fp.IntervalGrid(200), fp.Grid(256, L=8.0)
WIDE = fp.IntervalGrid(1000, -7.0, 7.0)
X = np.asarray(INTERVAL.axes[0])
INNER = abs(X) < 0.9
POINTS = np.linspace(-3, 3, 7)
LAWS = [
    (0.75, 1.0, (0.0, 0.0)),
    (0.3, -0.6, (0.5, 2.0)),
    (0.5, 0.0, (1.0, 3.0)),
    (0.9, 0.4, (2.0, 2.0)),
    (0.6, 0.0, (1.0, 1.0)),
]


def exit_time(x, s, skew):
    """The mean time in which a stable process leaves (-1, 1)."""
    angle = np.arctan(skew * np.tan(np.pi * s))
    powers = (1 - x) ** (s + angle / np.pi) * (1 + x) ** (s - angle / np.pi)
    return np.cos(angle) * powers / gamma(1 + 2 * s)


def symbol(k, s, skew, tempering):
    if s == 0.5:
        return (symbol(k, s - 1e-5, skew, tempering) + symbol(k, s + 1e-5, skew, tempering)) / 2
    left, right = (
        (x + 1j * c * k) ** (2 * s) - x ** (2 * s) for x, c in zip(tempering, (-1, 1), strict=True)
    )
    return ((1 + skew) * right + (1 - skew) * left) / (2 * np.cos(np.pi * s))


def on_a_gaussian(multiplier, x):
    def integrand(k):
        return (multiplier(k) * np.exp(1j * k * x - k * k / 4)).real / np.sqrt(np.pi)

    return scipy.integrate.quad_vec(integrand, 0, 14, epsabs=1e-11)[0]


@pytest.mark.parametrize("s", [0.1, 0.3, 0.45, 0.499, 0.5 + 1e-9, 0.55, 0.75, 0.95])
def test_exit_times(s):
    for skew in (-1.0, -0.5, 0.02, 0.9, 1.0):
        found = fp.Jumps(INTERVAL, s, -skew).resolvent(np.ones(200), 0)
        exact = exit_time(X, s, skew)
        assert error(found, exact) < 1e-5


@pytest.mark.parametrize("grid", [INTERVAL, LINE])
def test_the_pole_is_refused(grid):
    with pytest.raises(ValueError, match="`skew` must be 0"):
        fp.Jumps(grid, 0.5, 1e-3, 1.0)


@pytest.mark.parametrize("grid", [fp.IntervalGrid(24), fp.IntervalGrid(24, 0.0, np.inf)])
def test_no_mode_grows(grid):
    """Near the pole it is all but a drift, and central differences would let some."""
    for law in itertools.product((0.05, 0.49, 0.501, 0.99), (1.0, -0.6), (0.0, (0.0, 30.0), 300.0)):
        matrix = np.asarray(fp.Jumps(grid, *law).jacobian(np.zeros(24)))
        # This takes the right half-plane onto a disc, and rounding then harms no eigenvalue.
        images = np.linalg.eigvals(
            np.linalg.inv(np.eye(24) + matrix / np.median(matrix.diagonal()))
        )
        assert abs(images - 0.5).max() < 0.5 + 1e-9, law


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("grid", [WIDE, LINE], ids=["interval", "line"])
def test_the_same_meaning_on_a_wide_interval_and_on_the_line(grid, law):
    image = fp.Jumps(grid, *law)(grid.sample(gaussian))
    exact = on_a_gaussian(lambda k: symbol(k, *law), POINTS)
    assert error(grid.interpolate(image, POINTS), exact) < 1e-5


@pytest.mark.parametrize("law", LAWS)
def test_and_on_a_ring(law):
    grid = fp.BoxGrid(16, b=2 * np.pi, walls="periodic")
    wave = np.exp(3j * np.asarray(grid.axes[0]))
    sol = fp.solve(fp.EvolutionProblem(fp.Jumps(grid, *law), wave.real), 0.1)
    assert error(sol.us[0], (np.exp(-0.1 * symbol(3.0, *law)) * wave).real) < 1e-8


@pytest.mark.parametrize("tempering", [10.0, 100.0, 3000.0])
def test_a_tempering_far_shorter_than_a_cell(tempering):
    grid, law = fp.IntervalGrid(400, -7.0, 7.0), (0.7, 0.0, (tempering, tempering))
    image = fp.Jumps(grid, *law)(grid.sample(gaussian))
    exact = on_a_gaussian(lambda k: symbol(k, *law), POINTS)
    assert error(grid.interpolate(image, POINTS), exact) < 1e-3


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("grid", [WIDE, LINE], ids=["interval", "line"])
def test_the_limit_of_strong_tempering_is_diffusion(grid, s):
    diffusivity = 2 * gamma(1 + 2 * s) * np.sin(np.pi * s) * gamma(2 - 2 * s) / (2 * np.pi)
    image = 1e8 ** (2 - 2 * s) * fp.Jumps(grid, s, 0.0, 1e8)(grid.sample(gaussian))
    exact = diffusivity * (2 - 4 * POINTS**2) * gaussian(POINTS)
    assert error(grid.interpolate(image, POINTS), exact) < 1e-4


def test_a_constant_drift_moves_to_other_grids_and_is_saved(tmp_path):
    op = fp.Jumps(INTERVAL, 0.7) + fp.Drift(INTERVAL, -1.5)
    assert "velocity=-1.5" in repr(op)
    finer = op.on_grid(WIDE)
    u = WIDE.sample(gaussian)
    assert error(finer(u), fp.Jumps(WIDE, 0.7)(u) + fp.Drift(WIDE, np.full(1000, -1.5))(u)) < 1e-12
    fp.solve(fp.EvolutionProblem(finer, u), 0.0).save(tmp_path / "run.nc")
    assert error(fp.load(tmp_path / "run.nc").op(u), finer(u)) < 1e-12


def test_data_that_no_jump_brings_in_may_grow():
    """As a call does in the log-stable model of Carr and Wu (2003)."""
    op = fp.Jumps(INTERVAL, 0.75, 1.0, exterior=jnp.exp) + fp.Drift(INTERVAL, 2**0.5)
    assert error(op.resolvent(np.exp(X), 1.0), np.exp(X)) < 1e-5


def test_a_stable_density_is_scipys():
    """The parameters are those of its default form, S1, with a scale of t^(1/α)."""
    x, law = np.asarray(LINE.axes[0]), scipy.stats.levy_stable(1.5, 0.7)
    sol = fp.solve(fp.EvolutionProblem(fp.Jumps(LINE, 0.75, 0.7), law.pdf(x)), 1.0)
    exact = scipy.stats.levy_stable(1.5, 0.7, scale=2 ** (1 / 1.5)).pdf(POINTS)
    assert error(LINE.interpolate(sol.us[0], POINTS), exact) < 1e-4


@pytest.mark.parametrize("grid", [INTERVAL, LINE])
def test_with_no_skew_and_no_tempering_it_is_the_fractional_laplacian(grid):
    plain, op = fp.FractionalLaplacian(grid, 0.7), fp.Jumps(grid, 0.7)
    u = grid.sample(lambda x: jnp.exp(-20 * x**2 / grid.L**2))
    assert op.is_symmetric
    assert np.array_equal(op(u), plain(u))
    general = eqx.filter_jit(lambda op: op(u))(op)  # which cannot know that
    assert (
        error(grid.interpolate(general, POINTS / 4), grid.interpolate(plain(u), POINTS / 4)) < 1e-4
    )


@pytest.mark.parametrize(("s", "skew"), [(0.3, 0.5), (0.75, -0.4), (0.75, 1.0), (0.2, 1.0)])
def test_the_chance_to_leave_by_the_right_end(s, skew):
    """It is an incomplete beta function, with the two powers of the exit time (Rogozin, 1972)."""
    angle = np.arctan(skew * np.tan(np.pi * s)) / np.pi
    exact = (
        scipy.special.betainc(s - angle, s + angle, (1 + X) / 2) if s > angle + 1e-9 else 1 + 0 * X
    )
    op = fp.Jumps(INTERVAL, s, -skew, exterior=lambda x: 1.0 * (x > 0))
    assert error(op.resolvent(np.zeros(200), 0)[INNER], exact[INNER]) < 1e-4


@pytest.mark.parametrize("exterior", [2.0, lambda x: 2 + 0 * x], ids=["number", "function"])
def test_a_constant_outside_stays_inside(exterior):
    op = fp.Jumps(INTERVAL, 0.8, 0.4, (1.0, 3.0), exterior=exterior)
    assert error(op.resolvent(np.zeros(200), 0), 2.0) < 1e-6


def call_price(Y):
    """Under CGMY with C = 1, G = M = 5 and a rate of 0.1, at the money for a year."""
    grid, forward = fp.IntervalGrid(1200, -5.0, 5.0), 100 * np.exp(0.1)

    def payoff(x):
        return np.maximum(forward * np.exp(x) - 100, 0)

    drift = -gamma(-Y) * (4**Y + 6**Y - 2 * 5**Y)
    op = -2 * gamma(-Y) * np.cos(np.pi * Y / 2) * fp.Jumps(grid, Y / 2, 0.0, 5.0, exterior=payoff)
    op += fp.Drift(grid, np.full(1200, -drift))
    return fp.solve(fp.EvolutionProblem(op, payoff), 1.0), drift


@pytest.mark.parametrize("Y", [0.5, 1.5])
def test_a_call_against_the_integral_of_its_characteristic_function(Y, tmp_path):
    sol, drift = call_price(Y)

    def integrand(k):
        z = 0.5 + 1j * k
        exponent = z * drift + gamma(-Y) * ((5 - z) ** Y + (5 + z) ** Y - 2 * 5**Y)
        return np.exp(exponent + 0.1 * z).real / (k * k + 0.25) / np.pi

    exact = 100 * (np.exp(0.1) - scipy.integrate.quad(integrand, 0, np.inf)[0])
    assert error(sol.grid.interpolate(sol.us[0], 0.0), exact) < 5e-4  # that of the kink
    sol.save(tmp_path / "call.nc")
    with fp.unchecked():
        assert error(fp.load(tmp_path / "call.nc").op(sol.us[0]), sol.op(sol.us[0])) < 1e-12


@pytest.mark.parametrize("tempering", [0.0, 0.5, 0.99, 1.0, (0.9, 5.0)])
def test_a_payoff_that_outgrows_the_tempering_is_refused(tempering):
    with pytest.raises(ValueError, match="grows too fast for this `tempering`"):
        fp.Jumps(INTERVAL, 0.7, 0.0, tempering, exterior=jnp.exp)


def test_an_exponential_is_an_eigenfunction_where_the_tempering_allows():
    law = 0.7, 0.3, (1.1, 0.0)
    op, rate = fp.Jumps(INTERVAL, *law, exterior=jnp.exp), symbol(-1j, *law).real
    assert error(op.resolvent((1 + rate) * np.exp(X), 1.0), np.exp(X)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("at", [(0.7, 0.5), (0.3, -0.8), (0.8, 0.0)])
def test_derivatives_of_an_exit_time(at):
    def middle(x):
        return fp.Jumps(INTERVAL, x[0], -x[1]).resolvent(np.ones(200), 0)[120]

    exact = central_difference(lambda x: exit_time(X[120], *x), at)
    assert error(jax.grad(middle)(jnp.array(at)), exact) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.5, 0.8])
@pytest.mark.parametrize("grid", [WIDE, LINE], ids=["interval", "line"])
def test_derivatives_in_the_order_and_the_tempering(grid, s):
    def value(x):
        return grid.interpolate(fp.Jumps(grid, x[0], 0.0, x[1:])(grid.sample(gaussian)), 0.5)

    def exact(x):
        return on_a_gaussian(lambda k: symbol(k, x[0], 0.0, x[1:]), 0.5)

    at = np.array([s, 1.0, 2.0])
    assert error(jax.jit(jax.grad(value))(at), central_difference(exact, at, 1e-3)) < 1e-4


@pytest.mark.parametrize(("s", "skew"), [(0.8, 1.0), (0.3, 0.5), (0.6, -0.5)])
def test_a_positive_density_stays_positive(s, skew):
    problem = fp.EvolutionProblem(fp.Jumps(INTERVAL, s, skew), lambda x: jnp.exp(-30 * x**2))
    sol = fp.solve(problem, [0.02, 0.2])
    assert sol.us.min() > -1e-5
    assert np.sqrt(np.pi / 30) > sol.mass[0] > sol.mass[1] > 0


def test_one_that_is_carried_off_too_sharp_is_warned_of():
    grid = fp.IntervalGrid(60)
    problem = fp.EvolutionProblem(
        fp.Jumps(grid, 0.49, 1.0), lambda x: jnp.exp(-40 * (x + 0.5) ** 2)
    )
    with pytest.warns(fp.AccuracyWarning, match="too sharp"):
        fp.solve(problem, 0.025)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"s": 1.5}, ValueError, "pass s = α/2"),
        ({"skew": 1.1}, ValueError, "`skew` must be from -1 to 1"),
        ({"skew": np.nan}, ValueError, "`skew` must be from -1 to 1"),
        ({"tempering": -1.0}, ValueError, "`tempering` must be at least 0"),
        ({"tempering": (1.0, 2.0, 3.0)}, ValueError, "one or a pair"),
        ({"grid": fp.Grid(8, dim=2)}, TypeError, "one axis"),
        ({"grid": fp.BallGrid(20)}, TypeError, "one axis"),
        ({"grid": fp.BoxGrid(8, walls="neumann")}, TypeError, "periodic"),
        ({"grid": LINE, "exterior": 1.0}, TypeError, "whole space"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message):
        fp.Jumps(**{"grid": INTERVAL, "s": 0.7} | arguments)


def test_a_multiplier_on_an_interval_points_here():
    with pytest.raises(TypeError, match="use `Jumps`"):
        fp.Multiplier(INTERVAL, jnp.abs)
