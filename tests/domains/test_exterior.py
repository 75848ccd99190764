"""Data outside a domain, against Riesz's Poisson kernel, closed forms and the maximum principle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import shapely
from helpers import DISC, ROOM, error

import fracpde as fp

INTERVAL, BALL = fp.IntervalGrid(200), fp.BallGrid(200, dim=3)
SMALL = fp.IntervalGrid(40, 1.0, 4.0)


def harmonic(grid, s, g):
    return fp.FractionalLaplacian(grid, s, exterior=g).resolvent(np.zeros(grid.shape), 0)


def riesz(s, x, on_sphere, start=1.0):
    """The Poisson integral. `on_sphere(r)` is the mean of g/|x - y|^n there, times r^(n-1)."""

    def integrand(v):
        r = 1 + np.exp(v)
        return np.exp(v) * ((1 - x**2) / (np.exp(v) * (r + 1))) ** s * on_sphere(r)

    low = -300.0 if start == 1 else np.log(start - 1)
    found = scipy.integrate.quad(integrand, low, 200, points=[max(low, -9), 0, 3, 20], limit=400)
    return 2 * np.sin(np.pi * s) / np.pi * found[0]


@pytest.mark.parametrize("s", [0.1, 0.5, 0.85])
def test_a_jump_beside_the_interval_and_the_ball(s):
    xs = np.array([-0.7, 0.0, 0.4, 0.8])
    exact = [riesz(s, x, lambda r, x=x: 0.5 / (r - x), 1.3) for x in xs]
    found = INTERVAL.interpolate(harmonic(INTERVAL, s, lambda x: 1.0 * (x > 1.3)), xs)
    assert np.abs(found - np.array(exact)).max() < 1e-4
    exact = [riesz(s, x, lambda r, x=x: r / (r * r - x * x), 1.3) for x in xs]
    found = BALL.interpolate(harmonic(BALL, s, lambda r: 1.0 * (r > 1.3)), np.abs(xs))
    assert np.abs(found - np.array(exact)).max() < 1e-4


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_a_bump_beside_the_disc(s, heavy):
    def g(x, y):
        return np.exp(-((x - 1.2) ** 2) - (y - 0.4) ** 2)

    angles, grid = np.linspace(0, 2 * np.pi, 256, endpoint=False), fp.DomainGrid(64, DISC)

    def on_circle(r, x):
        a, b = r * np.cos(angles), r * np.sin(angles)
        return r * np.mean(g(a, b) / ((a - x) ** 2 + b**2))

    xs = np.array([-0.7, 0.0, 0.4, 0.8])
    exact = [riesz(s, x, lambda r, x=x: on_circle(r, x)) for x in xs]
    u = harmonic(grid, s, g)
    assert np.abs(grid.interpolate(u, xs, 0.0) - np.array(exact)).max() < 1e-3 * u.max()


def test_a_straight_jump_beside_the_disc(heavy):
    """It follows an axis of the lattice, so it meets a whole column of cells alike."""
    s, start, grid = 0.5, 1.3, fp.DomainGrid(128, DISC)
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def on_circle(r, x):
        opening = np.arccos(start / r)
        squares = r**2 + x**2 - 2 * r * x * np.cos(opening * nodes)
        return r * opening / (2 * np.pi) * np.sum(weights / squares)

    xs = np.array([-0.7, 0.0, 0.4, 0.8])
    exact = [riesz(s, x, lambda r, x=x: on_circle(r, x), start) for x in xs]
    u = harmonic(grid, s, lambda x, y: 1.0 * (x > start))
    assert np.abs(grid.interpolate(u, xs, 0.0) - np.array(exact)).max() < 1e-3 * u.max()


def test_data_that_grows():
    """(x+2)₊^s is harmonic for every p, and a plane is so where it can be integrated."""
    x = INTERVAL.axes[0]
    for s, p in [(0.3, 2.0), (0.6, 1.6), (0.6, 3.0)]:
        op = fp.FractionalPLaplacian(
            INTERVAL, s, p, exterior=lambda x, s=s: jnp.maximum(x + 2, 0) ** s
        )
        assert error(fp.steady_state(fp.EvolutionProblem(op, 0 * x)).u, (x + 2) ** s) < 1e-3
    assert (
        error(harmonic(ROOM, 0.7, lambda x, y: x - 2 * y), ROOM.nodes[0] - 2 * ROOM.nodes[1]) < 2e-3
    )


def test_growth_close_to_the_limit():
    """At the centre of the disc, the Poisson integral of r^a is B(s - a/2, 1 - s) sin(πs)/π."""
    grid = fp.DomainGrid(24, DISC)
    found = grid.interpolate(harmonic(grid, 0.5, lambda x, y: np.hypot(x, y) ** 0.97), 0.0, 0.0)
    assert error(found, scipy.special.beta(0.015, 0.5) / np.pi) < 3e-3


@pytest.mark.parametrize("radius", [1.005, 1.02, 1.05, 1.07])
def test_a_jump_within_a_cell_of_the_boundary_is_warned_of(radius):
    with pytest.warns(fp.AccuracyWarning, match="within a cell"):
        fp.FractionalLaplacian(fp.DomainGrid(24, DISC), 0.9, lambda x, y: np.hypot(x, y) > radius)


@pytest.mark.parametrize(
    "grid", [SMALL, fp.BallGrid(30, 2.0), ROOM], ids=["interval", "ball", "room"]
)
def test_a_constant_stays_and_g_is_not_evaluated_inside(grid):
    def g(*x):
        if len(x) == 2:
            assert not shapely.intersects_xy(ROOM.region, *map(np.asarray, x)).any()
        else:
            assert (np.abs(np.asarray(x[0]) - grid.center) > grid.L).all()
        return np.full(np.shape(x[0]), 0.7)

    u = np.full(grid.shape, 0.7)
    for given in (0.7, g):
        assert np.abs(fp.FractionalLaplacian(grid, 0.9, exterior=given)(u)).max() == 0
        for p in (1.3, 4.0):
            assert np.abs(fp.FractionalPLaplacian(grid, 0.9, p, exterior=given)(u)).max() == 0
    porous = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, 0.5, exterior=g), lambda u: u**2)
    assert np.abs(porous(u)).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("grid", [SMALL, ROOM], ids=["interval", "room"])
def test_from_rest_u_stays_within_the_bounds_and_settles(grid):
    for s, p in [(0.6, 3.0), (0.4, 1.5)]:
        op = fp.FractionalPLaplacian(grid, s, p, exterior=lambda x, *_: jnp.where(x > 2, 1.0, 0.0))
        problem = fp.EvolutionProblem(op, np.zeros(grid.shape))
        us = fp.solve(problem, [0.01, 1.0, 100.0]).us
        assert 0 <= us.min() <= us.max() <= 1
        assert error(us[-1], fp.steady_state(problem).u) < 1e-3


def test_a_linear_problem_keeps_its_linear_solvers():
    def g(x):
        return jnp.tanh(x - 2.5)

    op = fp.FractionalLaplacian(SMALL, 0.7, exterior=g) + 2 * fp.FractionalLaplacian(
        SMALL, 0.3, exterior=g
    )
    for source, name in [(None, "exact"), (lambda t, u, _: -(u**3), "ETDRK4")]:
        problem = fp.EvolutionProblem(op, lambda x: jnp.sin(x), source)
        sol, stepped = (fp.solve(problem, 0.3, solver=x) for x in (None, fp.Rosenbrock()))
        assert sol.stats["solver"] == name
        assert error(sol.us, stepped.us) < 1e-5
    u = op.resolvent(problem.u0, 2.0)
    assert error((2 * u + op.assemble()(u))[8:-8], problem.u0[8:-8]) < 1e-7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.FractionalLaplacian(SMALL, 0.5, lambda x: x), "grow more slowly"),
        (lambda: fp.FractionalLaplacian(ROOM, 0.5, lambda x, y: abs(x)), "= 1, to be.*power 1"),
        (lambda: fp.FractionalLaplacian(ROOM, 0.9, lambda x, y: x * y), "grow more slowly"),
        (lambda: fp.FractionalPLaplacian(SMALL, 0.6, 4, exterior=lambda x: x), "grow more slowly"),
        (lambda: fp.FractionalLaplacian(SMALL, 0.5, jnp.exp), "finite"),
        (lambda: fp.FractionalLaplacian(SMALL, 0.5, np.ones(40)), "one number"),
        (lambda: fp.FractionalLaplacian(SMALL, 0.5, 1j), "real"),
        (lambda: fp.FractionalLaplacian(fp.Grid(16), 0.5, 1.0), "whole space"),
        (lambda: fp.eigenpairs(fp.FractionalLaplacian(SMALL, 0.5, 1.0)), "zero outside"),
        (lambda: fp.FractionalLaplacian(SMALL, 0.5, 1.0).energy(np.ones(40)), "zero outside"),
        (lambda: sum(fp.FractionalLaplacian(SMALL, 0.5, g) for g in (1.0, None)), "every term"),
        (lambda: sum(fp.FractionalLaplacian(ROOM, 0.5, g) for g in (1.0, 2.0)), "every term"),
        (
            lambda: sum(fp.FractionalLaplacian(SMALL, 0.5, g) for g in (np.sin, np.cos)),
            "every term",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("place", [1.5, 3.0])
def test_a_pole_outside_the_disc(place):
    """|x - a|^(2s-2) is harmonic."""
    grid = fp.DomainGrid(32, DISC)
    u = harmonic(grid, 0.25, lambda x, y: jnp.hypot(x - place, y) ** -1.5)
    assert error(grid.interpolate(u, 0.0, 0.0), place**-1.5) < 2e-3


def test_a_small_source_far_away():
    """Poisson's kernel at the centre is 1/(π² r² √(r² - 1)), which hardly varies across it."""
    grid = fp.DomainGrid(32, DISC)
    u = harmonic(grid, 0.5, lambda x, y: 1.0 * (jnp.hypot(x - 100, y) < 1))
    assert error(grid.interpolate(u, 0.0, 0.0), 1e-6 / np.pi) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("s", "p"), [(0.8, 4.0), (0.9, 6.0), (0.84, 6.0), (0.34, 1.5), (0.51, 2.0)]
)
def test_affine_data_is_a_steady_state(s, p):
    for grid, limit in (fp.IntervalGrid(100), 1e-3), (fp.DomainGrid(32, DISC), 1e-2):

        def g(x, y=0.0):
            return x + y / 2

        op = fp.FractionalPLaplacian(grid, s, p, exterior=g)
        u = fp.steady_state(fp.EvolutionProblem(op, np.zeros(grid.shape))).u
        assert error(u, grid.sample(g)) < limit


@pytest.mark.parametrize("grid", [INTERVAL, ROOM], ids=["interval", "room"])
@pytest.mark.parametrize(
    ("g", "s"),
    [(lambda x, *_: jnp.log1p(abs(x)), 0.05), (lambda x, *_: 1 / jnp.log(2 + abs(x)), 0.02)],
    ids=["growing", "falling"],
)
def test_a_tail_that_is_no_power_is_refused_where_it_matters(grid, g, s):
    with pytest.raises(ValueError, match="no power of the distance.*raise s"):
        fp.FractionalLaplacian(grid, s, exterior=g)


def test_a_logarithmic_tail_is_right_for_a_larger_s():
    """Poisson's integral of log|y| about the centre of (-1, 1) is (ψ(1) - ψ(s))/2."""
    grid, s = fp.IntervalGrid(100), 0.1
    op = fp.FractionalLaplacian(grid, s, exterior=lambda x: jnp.log(abs(x)))
    u = fp.steady_state(fp.EvolutionProblem(op, np.zeros(grid.shape))).u
    exact = (scipy.special.digamma(1) - scipy.special.digamma(s)) / 2
    assert error(grid.interpolate(u, 0.0), exact) < 5e-3


def test_a_wave_that_never_ends_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="waves"):
        fp.FractionalLaplacian(INTERVAL, 0.1, exterior=jnp.cos)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [SMALL, ROOM], ids=["interval", "room"])
def test_the_samples_are_the_same_under_transformations(grid):
    def reading(a):
        def g(x, *_):
            return jnp.where(x > 5, a, 0.0) + jnp.tanh(a * x)

        return (
            fp.FractionalPLaplacian(grid, 0.6, 2.5, exterior=g).apply(jnp.zeros(grid.shape)).mean()
        )

    value, slope = jax.jit(jax.value_and_grad(reading))(0.5)
    assert error(value, reading(0.5)) < 1e-5
    assert error(slope, (reading(0.501) - reading(0.499)) / 0.002) < 1e-3
    assert error(jax.vmap(reading)(jnp.array([0.5, 2.0])), [value, reading(2.0)]) < 1e-5
