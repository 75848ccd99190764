"""Zero outside an interval or a ball, against closed forms and published values."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import central_difference, error

import fracpde as fp

INTERVAL = fp.IntervalGrid(200)
# Kwaśnicki (2012), for s = 1/2 on (-1, 1).
KWASNICKI = [1.1577738837, 2.754754, 4.316801]


def test_kwasnickis_eigenvalues():
    values = fp.eigenpairs(fp.FractionalLaplacian(INTERVAL, 0.5), 3).values
    assert abs(values[0] - KWASNICKI[0]) < 1e-6
    assert np.abs(values - np.array(KWASNICKI)).max() < 1e-4
    moved = fp.eigenpairs(fp.FractionalLaplacian(fp.IntervalGrid(200, 3, 7), 0.5), 3)
    assert error(2 * moved.values, values) < 1e-10
    assert error(moved.grid.integrate(moved.functions[1] ** 2), 1) < 1e-12
    # The radial eigenvalues of the ball in R³ are the odd ones of the interval.
    ball = fp.eigenpairs(fp.FractionalLaplacian(fp.BallGrid(200, dim=3), 0.5))
    assert abs(ball.values[0] - KWASNICKI[1]) < 1e-4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_getoors_torsion_function(dim):
    grid = INTERVAL if dim == 1 else fp.BallGrid(200, dim=dim)
    r = np.linspace(0, 0.99, 100)
    for s in (0.2, 0.35, 0.5, 0.65, 0.8):
        exact = (
            (1 - r**2) ** s
            * math.gamma(dim / 2)
            / (4**s * math.gamma(1 + s) * math.gamma(dim / 2 + s))
        )
        u = fp.FractionalLaplacian(grid, s).resolvent(np.ones(200), 0)
        assert error(grid.interpolate(u, r), exact) < 1e-4, s
    assert grid.interpolate(u, 1.5) == 0


@pytest.mark.parametrize(("s", "p", "exact"), [(0.5, 3.0, 0.994894), (0.7, 1.6, 1.392692)])
def test_the_first_nonlinear_eigenvalue(s, p, exact):
    """The values are from independent discretisations, extrapolated."""
    op = fp.FractionalPLaplacian(INTERVAL, s, p)
    found = fp.eigenpairs(op)
    assert abs(found.values[0] - exact) < 2e-5
    assert error(p * op.energy(found.functions[0]), found.values[0]) < 1e-7


def test_the_integrals_of_colasuonno_and_others():
    """Colasuonno, Ferrari, Gervasio and Quarteroni: the bare integral at 0, for p = 3."""
    grid = fp.IntervalGrid(201)
    for s, exact in [(0.2, 3.425313071878), (0.4, 1.991051669816), (0.5, 1.848392481493)]:
        op = fp.FractionalPLaplacian(grid, s, 3, normalized=False)
        assert abs(op(grid.sample(lambda x, s=s: (1 - abs(x) ** 1.5) ** s))[100] - exact) < 1e-4


def test_the_torsion_function_for_p_not_2_from_zero():
    """Its energy is ∫u/p, and the source 2^(p-1) doubles it."""
    for p in (1.4, 3.0):
        op = fp.FractionalPLaplacian(INTERVAL, 0.6, p)
        u, doubled = (
            fp.steady_state(fp.EvolutionProblem(op, np.zeros(200), lambda t, u, f: f, f)).u
            for f in (1.0, 2 ** (p - 1))
        )
        assert error(p * op.energy(u), INTERVAL.integrate(u)) < 1e-7
        assert error(doubled, 2 * u) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("p", [2.0, 3.0])
def test_the_derivative_of_an_eigenvalue(p):
    def value(x):
        return fp.eigenpairs(fp.FractionalPLaplacian(INTERVAL.with_scale(x[1]), x[0], p)).values[0]

    x = np.array([0.6, 1.3])
    assert error(jax.grad(value)(x), central_difference(value, x, 1e-4)) < 1e-6


def test_mass_leaves_at_the_rate_of_the_first_eigenvalue(tmp_path):
    grid = fp.IntervalGrid(200, 3, 5)
    op = fp.FractionalLaplacian(grid, 0.5)
    for options in ({}, {"solver": fp.Rosenbrock()}):
        sol = fp.solve(fp.EvolutionProblem(op, lambda x: 1), [6.0, 7.0, 60.0], **options)
        assert abs(np.log(sol.mass[0] / sol.mass[1]) - KWASNICKI[0]) < 1e-5
    sol.save(tmp_path / "run.nc")
    assert eqx.tree_equal(fp.load(tmp_path / "run.nc"), sol)
    with pytest.raises(ValueError, match="whole space, which has no wall"):
        fp.solve(fp.EvolutionProblem(op, lambda x: 1), 1.0, regrid=True)


def growth(t, u, args):
    return u


@pytest.mark.slow
def test_extinction_in_finite_time():
    """If op(φ) = φ, then u = (1 - (2-p) t)^(1/(2-p)) φ, and then 0."""
    op = fp.FractionalPLaplacian(INTERVAL, 0.5, 1.5)
    shape = fp.steady_state(fp.EvolutionProblem(op, lambda x: 2 * (1 - x**2) ** 0.5, growth)).u
    sol = fp.solve(fp.EvolutionProblem(op, shape), [1.0, 4.0], max_steps=1000)
    assert error(sol.us[0], shape / 4) < 1e-5
    assert np.abs(sol.us[1]).max() < 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.IntervalGrid(50, 1, -1), "a < b"),
        (lambda: fp.BallGrid(50, radius=0), "`radius`"),
        (lambda: fp.FractionalLaplacian(INTERVAL, 1.1), "`s`"),
        (lambda: fp.tune_scale(fp.FractionalLaplacian(INTERVAL, 0.5), np.cos), "the domain"),
        (lambda: fp.eigenpairs(fp.FractionalPLaplacian(INTERVAL, 0.5, 3), 2), "only the first"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_from_rest_a_source_of_any_size_finds_its_scale():
    """The problem is homogeneous, so u grows like the source to the power 1/(p-1)."""
    for p, f in [(1.2, 1e-6), (1.3, 1e-8), (8.0, 1e-6), (20.0, 1e-3), (4.0, 1e6)]:
        op = fp.FractionalPLaplacian(INTERVAL, 0.5, p)
        u, scaled = (
            fp.steady_state(fp.EvolutionProblem(op, np.zeros(200), constant, f)).u for f in (1.0, f)
        )
        assert error(scaled, f ** (1 / (p - 1)) * u) < 1e-6, p


def constant(t, u, f):
    return f


def test_what_does_not_balance_is_not_returned():
    capped = fp.NonlinearDiffusion(fp.FractionalLaplacian(INTERVAL, 0.5), jax.numpy.tanh)
    with pytest.raises(fp.SolverError):
        fp.steady_state(fp.EvolutionProblem(capped, np.zeros(200), constant, 3.0))
