"""The four integrators as plain Diffrax solvers: orders, dense output and stability."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from helpers import LINE, error, line_problem, linear_problem, logistic, lopsided, orders

import fracpde as fp
from fracpde.solvers.etdrk4 import phi_functions

# The first two stay a third of a step from a step's end however often the step is halved.
TS = 0.5 * jnp.array([4 / 30, 14 / 30, 1.0])
ORDERS = [(fp.RK4(), 4), (fp.Rosenbrock(), 4), (fp.RKC(), 2)]


def name(value):
    return value if isinstance(value, int) else type(value).__name__


def bare(term, solver, y0, ts, dt=None, **options):
    dt = None if dt is None else jnp.asarray(dt)
    saveat = diffrax.SaveAt(ts=ts)
    return diffrax.diffeqsolve(term, solver, 0, ts[-1], dt, y0, saveat=saveat, **options)


def measured_order(term, solver, y0, exact, counts):
    errors = [error(bare(term, solver, y0, TS, 0.5 / n).ys, exact) for n in counts]
    return orders(errors).mean()


def accurately(problem):
    """By SciPy's Dopri8, which shares no time stepping with the package."""
    field = eqx.filter_jit(problem.term.vf)
    return scipy.integrate.solve_ivp(
        lambda t, u: field(jnp.asarray(t), u, None),
        (0, 0.5),
        problem.u0,
        "DOP853",
        np.asarray(TS),
        rtol=1e-13,
        atol=1e-14,
    ).y.T


@pytest.mark.parametrize(("solver", "order"), ORDERS, ids=name)
def test_order_on_the_p_laplacian_with_a_source(solver, order):
    """With p = 4 the vector field is smooth, as the order conditions assume."""
    problem = line_problem(0.4, 4.0, source=logistic, args=1.0)
    measured = measured_order(
        problem.term, solver, problem.u0, accurately(problem), (20, 40, 80, 160)
    )
    makes_up = isinstance(solver, fp.RKC)  # for most of its leading error, but not for all
    assert order - 0.35 < measured < order + makes_up + 0.35


def test_the_errors_of_rkc_do_not_add_up():
    problem = line_problem(0.7, 4.0, source=logistic, args=1.0)
    exact = accurately(problem)
    for rtol in (1e-5, 1e-7):
        assert error(fp.solve(problem, TS, solver=fp.RKC(), rtol=rtol).us, exact) < 2 * rtol


def test_rkc_is_stable_on_the_whole_negative_axis():
    rates = np.geomspace(0.1, 3e3, 400)
    term = diffrax.ODETerm(lambda t, y, args: -rates * y)
    ys = bare(term, fp.RKC(), jnp.ones(400), jnp.arange(1.0, 301), 1.0).ys
    assert jnp.abs(ys).max() < 1
    assert jnp.abs(ys[-1]).max() < 1e-4


def test_order_of_etdrk4():
    problem = linear_problem(source=logistic, args=1.0)
    measured = measured_order(
        problem.term, fp.ETDRK4(), problem.u0, accurately(problem), (10, 20, 40, 80)
    )
    assert measured == pytest.approx(4, abs=0.35)


def kaps(t, y, stiffness):
    """Kaps' problem, whose solution is (exp(-2t), exp(-t)) for any stiffness."""
    return jnp.array([-(stiffness + 2) * y[0] + stiffness * y[1] ** 2, y[0] - y[1] - y[1] ** 2])


@pytest.mark.parametrize(
    ("solver", "order", "stiffness", "counts"),
    [
        (fp.RK4(), 4, 10.0, (16, 32, 64)),
        (fp.Rosenbrock(), 4, 1e8, (2, 4, 8)),
        (fp.RKC(), 2, 1e4, (8, 16, 32)),
    ],
)
def test_order_on_the_problem_of_kaps(solver, order, stiffness, counts):
    term, end = diffrax.ODETerm(kaps), jnp.ones(1)
    ends = [bare(term, solver, jnp.ones(2), end, 1 / n, args=stiffness).ys for n in counts]
    assert orders([error(y, np.exp([-2, -1])) for y in ends]).min() > order - 0.3


def test_order_of_etdrk4_on_a_stiff_problem():
    """Prothero and Robinson's construction, with the exact solution cos(t) v and hλ up to 700."""
    op = fp.FractionalLaplacian(LINE.with_scale(0.3), 1.0)
    v = lopsided(LINE.axes[0] / 3)
    problem = fp.EvolutionProblem(op, v, lambda t, u, Av: jnp.cos(t) * Av - jnp.sin(t) * v, op(v))
    ends = [bare(problem.term, fp.ETDRK4(), v, jnp.ones(1), 1 / n).ys for n in (8, 16, 32)]
    assert orders([error(y, np.cos(1) * v) for y in ends]).min() > 3.3


def test_rosenbrock_is_l_stable_and_bounded_between_steps():
    term = diffrax.ODETerm(lambda t, y, args: -1e9 * y)
    ys = bare(term, fp.Rosenbrock(), jnp.ones(()), jnp.linspace(0.1, 1, 10), 1.0).ys
    assert abs(ys[-1]) < 1e-7
    assert jnp.abs(ys).max() < 1.2  # a cubic through the slopes would reach 1e8


@pytest.mark.parametrize("solver", [fp.RK4(), fp.Rosenbrock(), fp.RKC()], ids=name)
def test_backwards_in_time_on_a_pytree(solver):
    term = diffrax.ODETerm(lambda t, y, args: {"a": t * y["a"]})
    end = diffrax.diffeqsolve(term, solver, 1.0, 0.0, -0.007, {"a": jnp.exp(0.5)}).ys["a"]
    assert error(end, 1.0) < (1e-4 if isinstance(solver, fp.RKC) else 1e-9)


def test_phi_functions_have_no_cancellation():
    z = np.array([0.0, -1e-12, -1e-4, -0.99, -1.01, -30.0, -1e9])
    for k, computed in enumerate(phi_functions(jnp.asarray(z)), start=1):
        exact = [float(mpmath.hyp1f1(1, k + 1, x) / mpmath.factorial(k)) for x in z]
        np.testing.assert_allclose(computed, exact, rtol=1e-14)


def test_rosenbrock_where_the_factorisation_must_swap_rows():
    A = np.array([[-1.0, 300.0, 0.0], [0.0, -2.0, 200.0], [0.0, 0.0, -3.0]])
    term = diffrax.ODETerm(lambda t, y, args: A @ y)
    end = bare(term, fp.Rosenbrock(), jnp.ones(3), jnp.ones(1), 0.05).ys[0]
    assert error(end, scipy.linalg.expm(A) @ np.ones(3)) < 1e-5


@pytest.mark.parametrize("solver", [fp.RK4(), fp.Rosenbrock(), fp.RKC(), fp.ETDRK4()], ids=name)
def test_a_multi_term_is_the_sum_of_its_terms(solver):
    problem = linear_problem()
    term = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: 2 * t * y), problem.term)
    end = bare(term, solver, problem.u0, TS[-1:], 0.005).ys[0]
    assert error(end, np.exp(0.25) * problem.op.propagate(problem.u0, 0.5)) < 1e-5


@pytest.mark.parametrize("solver", [fp.RK4(), fp.Rosenbrock(), fp.RKC()], ids=name)
def test_the_backsolve_adjoint(solver):
    """The mass grows like exp(rate·t), whatever the operator."""
    problem = linear_problem(0.3, source=lambda t, u, rate: rate * u, args=0.5)
    term, adjoint = problem.term, diffrax.BacksolveAdjoint()

    def mass(rate):
        sol = diffrax.diffeqsolve(term, solver, 0, 0.2, 0.01, problem.u0, rate, adjoint=adjoint)
        return LINE.integrate(sol.ys[0]) / LINE.integrate(problem.u0)

    assert error(jax.grad(mass)(jnp.array(0.5)), 0.2 * np.exp(0.1)) < 1e-5


def test_a_controlled_equation_is_refused():
    path = diffrax.LinearInterpolation(jnp.arange(2.0), jnp.arange(2.0))
    with pytest.raises(TypeError, match="ordinary differential equations"):
        bare(diffrax.ControlTerm(lambda t, y, args: y, path), fp.RK4(), 1.0, TS, 0.1)


def test_the_error_estimate_of_rk4_is_that_of_its_embedded_method():
    """For y' = y the two differ by h⁴/72 - h⁵/144."""
    term, solver, h, y = diffrax.ODETerm(lambda t, y, args: y), fp.RK4(), 0.1, jnp.ones(1)
    estimate = solver.step(term, 0.0, h, y, None, solver.init(term, 0.0, h, y, None), False)[1]
    assert error(estimate, h**4 / 72 - h**5 / 144) < 1e-8


def test_rosenbrock_follows_a_wave_to_its_order():
    op = (0.3 + 1j) * fp.FractionalLaplacian(LINE, 0.5)
    problem = fp.EvolutionProblem(op, lopsided)
    with fp.unchecked():
        sol = fp.solve(problem, 0.2, solver=fp.Rosenbrock(), dt=0.02)
        assert error(sol.us[0], op.propagate(problem.u0, 0.2)) < 1e-7


class Decay(diffrax.AbstractTerm):
    """dy = -y d(clock(t))."""

    clock: object

    def vf(self, t, y, args):
        return -y

    def contr(self, t0, t1, **_):
        return self.clock(t1) - self.clock(t0)

    def prod(self, vf, control):
        return vf * control


@pytest.mark.parametrize("solver", [fp.RK4(), fp.Rosenbrock(), fp.RKC()], ids=type)
@pytest.mark.parametrize("clock", [jnp.square, jnp.floor, lambda t: t + jnp.maximum(t - 1.5, 0)])
def test_a_control_that_is_not_linear_in_time_is_refused(solver, clock):
    with pytest.raises(ValueError, match="same slope at all times"):
        diffrax.diffeqsolve(Decay(clock), solver, 0.0, 2.0, 0.01, jnp.ones(2))


def test_each_linear_control_keeps_its_own_slope():
    terms = diffrax.MultiTerm(Decay(lambda t: 3 * t + 1), diffrax.ODETerm(lambda t, y, args: y))
    sol = diffrax.diffeqsolve(terms, fp.RK4(), 0.0, 1.0, 0.01, jnp.ones(2))
    assert error(sol.ys[0], np.exp(-2.0)) < 1e-7


@pytest.mark.usefixtures("coarse")
def test_an_imex_solver_in_a_bare_diffeqsolve():
    op, u0 = fp.FractionalLaplacian(LINE, 0.7), LINE.sample(lopsided)
    problem = fp.EvolutionProblem(op, u0, lambda t, u, rate: rate * t * u, 3.0)
    steps = diffrax.PIDController(1e-7, 1e-10)
    sol = diffrax.diffeqsolve(
        problem.imex_term, diffrax.KenCarp4(), 0.0, 0.5, None, u0, stepsize_controller=steps
    )
    assert error(sol.ys[0], np.exp(3.0 * 0.5**2 / 2) * op.propagate(u0, 0.5)) < 1e-6
