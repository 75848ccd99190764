"""Drift, s = 1 and a variable order in a domain, against Dyda's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DISC, ROOM, central_difference, error
from scipy.special import gamma, hyp2f1

import fracpde as fp

INTERVAL, BALL = fp.IntervalGrid(200), fp.BallGrid(200, dim=3)
CASES = {
    "interval": lambda: INTERVAL,
    "ball": lambda: BALL,
    "disc": lambda: fp.DomainGrid(96, DISC),
}


def squares(grid):
    return np.asarray(grid.sample(lambda *x: sum(a**2 for a in x)))


def dyda(grid, s):
    """(1 - r²)^(s+1), and its fractional Laplacian."""
    n, r2 = grid.dim, squares(grid)
    factor = 4**s * gamma(s + 2) * gamma(s + n / 2) / gamma(n / 2)
    return (1 - r2).clip(min=0) ** (s + 1), factor * (1 - (1 + 2 * s / n) * r2)


def inside(grid, found, exact):
    return error(np.where(squares(grid) < 0.64, found, exact), exact)


@pytest.mark.parametrize("name", CASES)
def test_gradient_and_divergence(name):
    grid = CASES[name]()
    r2, x = squares(grid), [grid.sample(lambda *x, k=k: x[k]) for k in range(grid.axis_count)]
    slopes = np.reshape(grid.gradient(np.exp(-r2)), (len(x), -1))
    assert error(slopes, [-2 * a * np.exp(-r2) for a in x]) < 2e-3
    flux = [a * np.exp(-r2) for a in x]
    exact = (grid.dim - 2 * r2) * np.exp(-r2)
    assert inside(grid, grid.divergence(flux if len(x) > 1 else flux[0]), exact) < 1e-4


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("name", ["interval", "ball", pytest.param("disc", marks=pytest.mark.slow)])
def test_a_drift_against_a_manufactured_solution(name, s, heavy):
    grid = CASES[name]()
    (u, f), r2, x = dyda(grid, s), squares(grid), grid.sample(lambda x, *_: x)
    slope = -2 * (s + 1) * x * (1 - r2) ** s
    if name == "ball":
        drift, f = fp.Drift(grid, lambda r: r), f + x * slope + 3 * u
    else:
        drift, f = fp.Drift(grid, lambda x, *y: (1 + 0 * x, *(0 * a for a in y))), f + slope
    op = fp.FractionalLaplacian(grid, s) + drift
    found = fp.steady_state(fp.EvolutionProblem(op, 0 * u, lambda t, u, f: f, f)).u
    assert inside(grid, found, u) < {"interval": 1e-4, "ball": 2e-4, "disc": 1e-3}[name]


@pytest.mark.parametrize(("s", "time"), [(0.25, 0.702745), (0.5, 0.707107), (0.75, 0.621445)])
def test_the_mean_exit_time(s, time):
    op = fp.FractionalLaplacian(INTERVAL, s) + fp.Drift(INTERVAL, lambda x: 0 * x - 1)
    assert error(INTERVAL.interpolate(op.resolvent(np.ones(200), 0), 0.0), time) < 1e-4


@pytest.mark.parametrize("grid", [fp.IntervalGrid(40), ROOM], ids=["interval", "room"])
def test_a_drift_takes_the_boundary_of_its_sum(grid, coarse):
    drift, level = fp.Drift(grid, lambda *x: [1 + 0 * a for a in x]), np.full(grid.shape, 0.7)
    for given in (0.7, lambda x, *_: 0.7 + 0 * x):
        op = drift + fp.FractionalLaplacian(grid, 0.3, exterior=given)
        assert error(op.resolvent(0 * level, 0), level) < 1e-8
    closed = fp.FractionalLaplacian(grid, 0.8, regional=True) + drift
    fp.check_operator(closed)
    assert closed.conserves_mass
    assert not drift.conserves_mass


def test_behind_a_wall_the_drift_balances_diffusion():
    op = fp.FractionalLaplacian(INTERVAL, 1.0, regional=True) + fp.Drift(
        INTERVAL, lambda x: 2 + 0 * x
    )
    u = fp.steady_state(fp.EvolutionProblem(op, np.ones(200))).u
    assert error(u, 2 * np.exp(2 * INTERVAL.axes[0]) / np.sinh(2)) < 1e-3


def test_a_flow_along_a_curved_wall_piles_nothing_up():
    drift = fp.Drift(grid := fp.DomainGrid(24, DISC), lambda x, y: (-y, x), regional=True)
    assert np.abs(drift.apply(jnp.ones(grid.shape))).max() < 1e-3


def test_the_ripples_behind_a_front_are_warned_of():
    grid = fp.IntervalGrid(100)
    op = 1e-4 * fp.FractionalLaplacian(grid, 0.5) + fp.Drift(grid, lambda x: 1 + 0 * x)
    problem = fp.EvolutionProblem(op, grid.sample(lambda x: abs(x + 0.4) < 0.3, average=True))
    with pytest.warns(fp.AccuracyWarning, match="too sharp"):
        fp.solve(problem, 0.5)


@pytest.mark.parametrize("name", CASES)
def test_the_laplacian_alone_and_mixed(name, heavy):
    grid = CASES[name]()
    laplacian, r2, n = fp.FractionalLaplacian(grid, 1.0), squares(grid), grid.dim
    assert error(laplacian.resolvent(np.full(grid.shape, 2.0 * n), 0), 1 - r2) < 1e-3
    (u, f), s, r2 = dyda(grid, 0.9), 0.9, r2.clip(max=1 - 1e-12)
    f = f + 2 * (s + 1) * (n * (1 - r2) ** s - 2 * s * r2 * (1 - r2) ** (s - 1))
    with fp.unchecked():  # f has a weak pole on the boundary
        found = (laplacian + fp.FractionalLaplacian(grid, s)).resolvent(f, 0)
    assert inside(grid, found, u) < 1e-3


def test_a_mixed_solution_that_vanishes_like_the_distance():
    x, s = np.asarray(INTERVAL.axes[0]), 0.5
    half = (4 - 2 * x * np.log((1 + x) / (1 - x))) / np.pi  # of 1 - x²
    op = fp.FractionalLaplacian(INTERVAL, 1.0) + fp.FractionalLaplacian(INTERVAL, s)
    with fp.unchecked():
        assert error(op.resolvent(2 + half, 0), 1 - x**2) < 1e-3


@pytest.mark.parametrize(
    "grid", [INTERVAL, pytest.param(ROOM, marks=pytest.mark.slow)], ids=["interval", "room"]
)
def test_each_node_of_a_variable_order_has_its_own(grid, coarse):
    s, u = np.asarray(grid.sample(lambda x, *_: 0.6 + 0.4 * jnp.sin(x))), np.exp(-squares(grid))
    image = fp.VariableOrder(grid, s)(u)
    for k in np.linspace(0.1 * grid.size, 0.9 * grid.size, 7).astype(int):
        assert error(image[k], fp.FractionalLaplacian(grid, s[k])(u)[k]) < 1e-3


def test_the_widest_range_of_orders_keeps_six_digits_on_a_lattice(coarse):
    grid, orders = fp.DomainGrid(20, [(0, 0), (1, 0), (1, 1), (0, 1)]), np.array([0.02, 0.5, 1.0])
    which, u = np.arange(grid.size) % 3, np.random.default_rng(0).standard_normal(grid.shape)
    image = fp.VariableOrder(grid, orders[which])(u)
    for k, s in enumerate(orders):
        assert error(image[which == k], fp.FractionalLaplacian(grid, s)(u)[which == k]) < 1e-6


def test_a_variable_order_against_its_closed_form():
    """(-Δ)^s (1 - x²)₊² is a hypergeometric function for every s (Dyda)."""
    x = np.asarray(INTERVAL.axes[0])
    s = 0.5 + 0.35 * np.sin(2 * x)
    factor = 4**s * 2 * gamma(0.5 + s) / (gamma(3 - s) * gamma(0.5))
    exact = factor * hyp2f1(0.5 + s, s - 2, 0.5, x**2)
    assert inside(INTERVAL, fp.VariableOrder(INTERVAL, s)((1 - x**2) ** 2), exact) < 1e-3


@pytest.mark.slow
def test_derivatives_in_the_velocity_and_the_order(coarse):
    grid = fp.IntervalGrid(40)

    def reading(a):
        op = fp.VariableOrder(grid, lambda x: a[0] + 0.1 * x) + fp.Drift(grid, lambda x: a[1] - x)
        return grid.integrate(
            (op + a[2] * fp.FractionalLaplacian(grid, 1.0)).resolvent(jnp.ones(40), 0)
        )

    at = np.array([0.5, 0.3, 0.1])
    assert error(jax.grad(reading)(at), central_difference(reading, at, 1e-4)) < 1e-5
