"""Derivatives where the solution gives no reason for short steps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import LINE, error, gaussian, line_problem, lopsided

import fracpde as fp
from fracpde.evolution.derivatives import tangents
from fracpde.evolution.stepping import one_call

pytestmark = pytest.mark.usefixtures("coarse")

X, ONES = np.asarray(LINE.axes[0]), np.ones(LINE.shape)
HALF, BUMP = fp.FractionalLaplacian(LINE, 0.5), np.exp(-(X**2))
SOLVERS = [
    None,
    fp.Rosenbrock(),
    *(pytest.param(x, marks=pytest.mark.slow) for x in (fp.BDF(), fp.RKC(), diffrax.Tsit5())),
]


@pytest.fixture(scope="module")
def relaxation():
    """The tangent of u_t + HALF(u) = u(1 - u) at u = 1 is w_t = -relaxation·w."""
    with fp.unchecked():
        return np.asarray(jax.jacfwd(HALF)(BUMP)) + np.eye(len(X))


def forced(relaxation, t):
    """The matrix from a steady forcing of that equation to w(t)."""
    return np.linalg.solve(relaxation, np.eye(len(X)) - scipy.linalg.expm(-t * relaxation))


def harvested(rate, t=10.0, u0=ONES, **options):
    problem = fp.EvolutionProblem(HALF, u0, lambda t, u, rate: u * (1 - u - rate), rate)
    return fp.solve(problem, t, **options).us[-1]


def in_amplitude(**options):
    return jax.jacfwd(lambda a: harvested(a * BUMP, **options))(0.0)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
def test_a_term_that_is_zero_at_a_state_of_rest(solver, relaxation):
    truth = -forced(relaxation, 10.0) @ BUMP
    loose, tight = (error(in_amplitude(solver=solver, rtol=x), truth) for x in (1e-6, 1e-9))
    assert loose < 1e-3
    assert tight < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
def test_the_gradient_in_a_rate_and_a_value_at_each_node(solver, relaxation):
    def reading(rate, u0):
        return harvested(rate, 6.0, u0, solver=solver)[16]

    in_rate, in_u0 = jax.grad(reading, (0, 1))(0 * ONES, ONES)
    assert error(in_rate, -forced(relaxation, 6.0)[16]) < 1e-3
    assert error(in_u0, scipy.linalg.expm(-6 * relaxation)[16]) < 1e-3


@pytest.mark.slow
def test_a_perturbation_is_followed_as_it_decays_under_jit_and_vmap():
    def last(x):
        problem = fp.EvolutionProblem(HALF, 1 + x[0] * BUMP, lambda t, u, _: x[1] * u * (1 - u))
        return fp.solve(problem, 5.0).us[0]

    points = jnp.array([[0.0, 0.5], [0.0, 2.0], [0.0, 4.0]])
    for (_, rate), found in zip(points, jax.jit(jax.vmap(jax.jacrev(last)))(points), strict=True):
        assert error(found[:, 0], np.exp(-5 * rate) * HALF.propagate(BUMP, 5.0)) < 1e-4
        assert np.abs(found[:, 1]).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"adjoint": diffrax.RecursiveCheckpointAdjoint()},
        {"adjoint": diffrax.DirectAdjoint(), "max_steps": 256},
        {"adjoint": diffrax.ForwardMode()},
        {"progress_meter": diffrax.NoProgressMeter()},
        {"stepsize_controller": diffrax.PIDController(1e-6, 1e-9, jump_ts=[3.0])},
    ],
    ids=["checkpoints", "direct", "forward", "meter", "controller"],
)
def test_it_holds_with_the_options_of_diffrax(options, relaxation):
    assert error(in_amplitude(**options), -forced(relaxation, 10.0) @ BUMP) < 1e-3


@pytest.mark.slow
def test_a_number_inside_a_symbol():
    def last(order):
        op = fp.Multiplier(LINE, lambda k: jnp.abs(k) ** order)
        problem = fp.EvolutionProblem(op, BUMP, lambda t, u, _: HALF(BUMP) + 2 * (BUMP - u))
        return fp.solve(problem, 8.0, rtol=1e-6).us[0]

    assert error(jax.jacfwd(last)(1.0), (last(1.001) - last(0.999)) / 0.002) < 1e-3


@pytest.mark.slow
def test_a_tangent_that_is_only_rounding_costs_no_steps():
    def last(x):
        op, u0 = fp.FractionalLaplacian(LINE, x[0]), 0.1 * ONES
        problem = fp.EvolutionProblem(op, u0, lambda t, u, _: x[1] * u * (1 - u))
        sol = fp.solve(problem, 60.0, solver=fp.Rosenbrock())
        return sol.us[0], sol.stats["num_steps"]

    found, steps = jax.jacfwd(last, has_aux=True)(jnp.array([0.7, 1.0]))
    assert np.abs(found).max() < 1e-10
    assert steps < 300


@pytest.mark.parametrize("power", [0, 6])
def test_a_tangent_that_sets_off_late_and_slowly(power):
    def last(a):
        def source(t, u, _):
            return a * jnp.where(t > 1, (t - 1) ** power, 0.0)

        return fp.solve(fp.EvolutionProblem(HALF, ONES, source, breakpoints=[]), 2.0).us[0]

    assert error(jax.jacfwd(last)(0.0), ONES / (power + 1)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 7], ids=["few", "many"])
def test_a_second_derivative_where_the_first_is_zero(count, relaxation):
    found = jax.hessian(lambda a: harvested(jnp.sum(a) ** 2 * BUMP)[16])(jnp.zeros(count))
    assert error(found, -2 * (forced(relaxation, 10.0) @ BUMP)[16]) < 1e-3


@pytest.mark.slow
def test_a_second_derivative_is_right_or_refused():
    def reading(s, p, N=144, shift=0.0, other=0.0):
        def u0(x):
            return gaussian(x - 0.7 - shift) + other * gaussian(1.4 * (x + 1.3))

        op = fp.FractionalPLaplacian(fp.Grid(N, L=3.0), s, p)
        return fp.solve(fp.EvolutionProblem(op, u0), 0.4, rtol=1e-8 if N > 144 else None).us[0]

    slope = jax.jacfwd(reading)
    on_finer_grid = (slope(0.605, 2.4, 432) - slope(0.595, 2.4, 432))[1::3] / 0.01
    assert error(jax.hessian(reading)(0.6, 2.4), on_finer_grid) < 1e-2
    with pytest.raises(fp.SolverError, match="order 2 is singular"):
        jax.hessian(reading)(0.6, 1.8)
    with pytest.raises(fp.SolverError, match="moves an extremum"):
        jax.hessian(reading)(0.6, 2.4, other=0.5)
    with pytest.raises(fp.SolverError, match="moves an extremum"):
        jax.hessian(lambda shift: reading(0.8, 2.1, shift=shift)[72])(0.0)


def test_fixed_steps_that_are_unstable_for_the_tangent_alone_are_warned_of(relaxation):
    assert error(in_amplitude(solver=fp.RK4(), dt=0.02), -forced(relaxation, 10.0) @ BUMP) < 1e-6
    with pytest.warns(fp.AccuracyWarning, match="too long for the derivative"):
        in_amplitude(solver=fp.RK4(), dt=0.5)


def test_steps_beyond_the_plan_are_refused(monkeypatch):
    for module in (tangents, one_call):
        monkeypatch.setattr(module, "MAX_PLANNED_STEPS", 8)
    with pytest.raises(fp.SolverError, match="can be controlled over"):
        jax.jvp(lambda rate: harvested(rate, [1.0, 2.0, 3.0, 4.0, 5.0]), (0 * ONES,), (BUMP,))


def test_the_step_limit_names_the_derivative():
    with pytest.raises(fp.SolverError, match="For the derivative"):
        in_amplitude(max_steps=12)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_with_the_exact_phi_a_derivative_that_parts_ties_is_refused_and_no_other(transform):
    def tilt(t, u, amplitude):
        return amplitude * X * BUMP

    def last(x):
        op = fp.FractionalPLaplacian(LINE, x[0], 1.8, "monotone")
        return fp.solve(fp.EvolutionProblem(op, gaussian, tilt, x[1]), 0.3).us[0]

    symmetric = jnp.array([0.7, 0.0])
    push = transform(lambda x, direction: jax.jvp(last, (x,), (direction,))[1])
    pull = transform(lambda x, weights: jax.vjp(last, x)[1](weights))
    jax.block_until_ready(push(symmetric, jnp.array([1.0, 0.0])))
    jax.block_until_ready(pull(symmetric, BUMP))
    jax.block_until_ready(pull(jnp.array([0.7, 0.2]), lopsided(X)))
    for derivative, vector in ((push, jnp.array([0.0, 1.0])), (pull, lopsided(X))):
        with pytest.raises((RuntimeError, ValueError), match="stay equal.*Leave `scheme` out"):
            jax.block_until_ready(derivative(symmetric, vector))


@pytest.mark.slow
def test_a_gradient_at_a_constant_state_is_refused_for_p_below_two():
    with pytest.raises(fp.SolverError, match="u is constant"):
        jax.grad(lambda u0: fp.solve(line_problem(0.7, 1.8, u0), 0.3).us[0, 16])(ONES)


def test_a_perturbation_that_decays_far_and_returns_is_right_or_refused():
    """The rate has no mean. Halfway, the perturbation is down by exp(-12.5·slope)."""

    def response(slope):
        def last(u0):
            problem = fp.EvolutionProblem(HALF, u0, lambda t, u, k: k * (t - 5) * (u - 1), slope)
            return fp.solve(problem, 10.0).us[0]

        return jax.block_until_ready(jax.jvp(last, (ONES,), (BUMP,))[1])

    for slope in (3.2, 6.0):
        assert error(response(slope), HALF.propagate(BUMP, 10.0)) < 1e-3
    with pytest.raises(fp.SolverError, match="grew again"):
        response(12.0)
