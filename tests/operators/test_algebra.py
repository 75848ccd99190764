"""Sums, multiples and symbols, against Fourier integrals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, RADIAL, central_difference, error, fourier, gaussian, lopsided

import fracpde as fp

WIDE = fp.Grid(400, L=20.0)
POINTS = np.array([0.0, 0.7, 2.5])


def test_a_sum_stays_linear_and_keeps_its_exponential_and_resolvent():
    op = 0.3 * fp.FractionalLaplacian(WIDE, 0.7) + fp.FractionalLaplacian(WIDE, 1.0) / 2
    u = WIDE.sample(gaussian)
    sol = fp.solve(fp.EvolutionProblem(op, u), 0.8)
    assert sol.stats["solver"] == "exact"
    for computed, f in [
        (op(u), lambda m: m),
        (sol.us[0], lambda m: np.exp(-0.8 * m)),
        (op.propagate(u, 0.8), lambda m: np.exp(-0.8 * m)),
        (op.resolvent(u, 2.0), lambda m: 1 / (2 + m)),
    ]:
        exact = fourier(lambda k, f=f: f(0.3 * k**1.4 + k**2 / 2), POINTS)
        assert error(WIDE.interpolate(computed, POINTS), exact) < 1e-6


def test_a_tempered_symbol_and_one_that_is_not_zero_at_zero():
    def tempered(k):
        return 0.4 + (k**2 + 1) ** 0.6 - 1

    problem = fp.EvolutionProblem(fp.Multiplier(WIDE, tempered), gaussian, lambda t, u, _: 0.1 * u)
    sol = fp.solve(problem, 1.0, rtol=1e-8)
    exact = fourier(lambda k: np.exp(0.1 - tempered(k)), POINTS)
    assert sol.stats["solver"] in ("ETDRK4", "Tsit5")
    assert error(WIDE.interpolate(sol.us[0], POINTS), exact) < 1e-6
    level = fp.solve(fp.EvolutionProblem(problem.op, lambda x: 1, problem.source), 1.0, rtol=1e-8)
    assert error(level.us, np.exp(-0.3)) < 1e-6


def test_schroedinger_through_solve():
    sol = fp.solve(fp.EvolutionProblem(1j * fp.FractionalLaplacian(WIDE, 1.0), gaussian), 0.5)
    x = np.asarray(WIDE.axes[0])
    assert error(sol.us[0], np.exp(-(x**2) / (1 + 2j)) / np.sqrt(1 + 2j)) < 1e-9


@pytest.mark.parametrize("grid", [LINE, PLANE, RADIAL], ids=["line", "plane", "radial"])
def test_random_sums_keep_mass_and_know_their_jacobian(grid):
    rng = np.random.default_rng(3)
    for _ in range(3):
        a, b, c, d, s, m = rng.uniform(0.2, 0.9, 6)
        A = fp.FractionalLaplacian(grid, s)
        op = a * A + b * fp.Multiplier(grid, lambda k, m=m: np.log1p(m * k**2))
        op += c * fp.NonlinearDiffusion(A, lambda u: u * jnp.abs(u))
        op -= d * fp.Drift(grid, lambda *x: x if len(x) > 1 else x[0])
        assembled = (op + fp.FractionalPLaplacian(grid, s, 1.5 + m, "corrected")).assemble()
        u = np.asarray(grid.sample(lopsided)) * rng.uniform(0.5, 1.5, grid.shape)
        direction = u * rng.standard_normal(grid.shape)
        image, change = eqx.filter_jit(lambda op, u, v: jax.jvp(op, (u,), (v,)))(
            assembled, u, direction
        )
        assert abs(grid.integrate(image)) < 1e-12 * grid.integrate(np.abs(image))
        assert error(assembled.jacobian(u) @ direction.ravel(), change.ravel()) < 1e-9


@pytest.mark.slow
def test_derivatives_in_a_coefficient_and_in_the_parameters_of_functions():
    def f(x):
        c, mass, power, speed = x
        A = fp.Multiplier(LINE, lambda k: (k**2 + mass**2) ** 0.7 - mass**1.4)
        op = c * fp.NonlinearDiffusion(A, lambda u: u**power) + fp.Drift(LINE, lambda x: -speed * x)
        sol = fp.solve(
            fp.EvolutionProblem(op, LINE.sample(gaussian)), 0.1, solver=fp.RK4(), dt=0.005
        )
        return sol.us[0, 14]

    x = np.array([0.5, 0.8, 1.5, 0.3])
    assert error(jax.grad(f)(x), central_difference(jax.jit(f), x)) < 1e-6


def test_the_leaves_of_a_sum_hold_the_scale_once():
    op = 2 * fp.FractionalLaplacian(LINE, 0.5) + fp.FractionalPLaplacian(LINE, 0.6, 3)
    assert sorted(map(float, jax.tree.leaves(op))) == [0.5, 0.6, 2.0, 3.0, 3.0]


def test_a_negative_term_that_a_higher_one_holds_in_check_is_allowed():
    op = fp.FractionalLaplacian(WIDE, 2.0) - fp.FractionalLaplacian(WIDE, 1.0)
    sol = fp.solve(fp.EvolutionProblem(op, gaussian), 0.5)
    exact = fourier(lambda k: np.exp(0.5 * (k**2 - k**4)), POINTS)
    assert error(WIDE.interpolate(sol.us[0], POINTS), exact) < 1e-6


A, P = fp.FractionalLaplacian(LINE, 0.5), fp.FractionalPLaplacian(LINE, 0.5, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: A + fp.FractionalLaplacian(LINE.with_scale(4), 0.5), "share one grid.*L=4"),
        (lambda: A + fp.FractionalLaplacian(LINE.with_center(1), 0.5), "share one grid"),
        (lambda: A + 1.0, "Multiplier"),
        (lambda: A * A, "only by a number"),
        (lambda: np.ones(5) * A, "grid.s shape"),
        (lambda: 1j * P, "Only a linear"),
        (lambda: 1j * A + P, "cannot join"),
        (lambda: P.propagate(np.ones(33), 1.0), "use `solve`"),
        (lambda: (-A).propagate(np.ones(33), 1.0), "negative diffusivity"),
        (lambda: fp.EvolutionProblem(-0.1 * A, gaussian), "negative diffusivity"),
        (lambda: fp.EvolutionProblem(A - P, gaussian), "negative diffusivity"),
        (
            lambda: fp.EvolutionProblem(A - fp.FractionalLaplacian(LINE, 0.9), gaussian),
            "negative diff",
        ),
        (lambda: fp.EvolutionProblem(fp.Multiplier(LINE, lambda k: -k), gaussian), "negative diff"),
        (lambda: fp.Multiplier(LINE, lambda k: 1 / k), "finite limit"),
        (lambda: fp.Multiplier(fp.IntervalGrid(20), lambda k: k), "eigenbasis"),
        (lambda: fp.Drift(PLANE, lambda x, y: x), "2 component"),
        (lambda: fp.Drift(LINE, lambda x: x).energy(np.ones(33)), "not the gradient"),
        (lambda: fp.EvolutionProblem(A + fp.Drift(LINE, lambda x: 1), jnp.tanh), "must decay"),
        (
            lambda: fp.solve(
                fp.EvolutionProblem(A + fp.Drift(LINE, jnp.tanh), gaussian), 1, regrid=True
            ),
            "`regrid=True`.*`Drift`",
        ),
        (
            lambda: fp.EvolutionProblem(fp.NonlinearDiffusion(A, lambda u: -u), gaussian),
            "increasing",
        ),
        (lambda: fp.EvolutionProblem(fp.NonlinearDiffusion(A, jnp.square), jnp.tanh), "both signs"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_sum_on_an_interval_keeps_both_coefficients():
    grid = fp.IntervalGrid(200)
    A, B = (fp.FractionalLaplacian(grid, s) for s in (0.3, 0.5))
    u = grid.sample(lambda x: (1 - x * x) ** 2)
    assert error((2 * A + 3 * B)(u), 2 * A(u) + 3 * B(u)) < 1e-12


def test_the_energy_of_a_symbol_counts_its_value_at_zero():
    u = WIDE.sample(gaussian)
    # Half of ∫ u'² + 3u², where both ∫ u'² and ∫ u² are √(π/2).
    assert error(fp.Multiplier(WIDE, lambda k: k**2 + 3).energy(u), 2 * np.sqrt(np.pi / 2)) < 1e-10


@pytest.mark.usefixtures("coarse")
def test_a_small_shift_divides_a_constant_background():
    op, f = fp.FractionalLaplacian(LINE, 0.3), LINE.sample(gaussian)
    assert error(op.resolvent(f + 2, 1e-3) - op.resolvent(f, 1e-3), 2e3) < 1e-9


@pytest.mark.usefixtures("coarse")
def test_a_nonlinear_term_keeps_its_coefficient():
    A, P = fp.FractionalLaplacian(LINE, 0.3), fp.FractionalPLaplacian(LINE, 0.5, 3.0)
    u = LINE.sample(lopsided)
    assert error((A + 3 * P)(u), A(u) + 3 * P(u)) < 1e-13
