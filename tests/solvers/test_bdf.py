"""`BDF` against closed forms, in `solve` and in a bare `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import LINE, central_difference, error, line_problem, linear_problem, lopsided, orders

import fracpde as fp
from fracpde.linalg.dense import LU, BlockLU
from fracpde.solvers import chord

pytestmark = pytest.mark.usefixtures("coarse")


def bare(f, y0, ts, rtol):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: f(t, y)),
        fp.BDF(),
        0.0,
        ts[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=jnp.asarray(ts)),
        stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol),
    )


@pytest.mark.parametrize("rate", [1.0, 1e8])
def test_prothero_and_robinson_between_the_steps_and_at_a_high_order(rate):
    ts, counts = np.linspace(0.1, 6, 30), []
    for rtol in (jnp.asarray(1e-5), jnp.asarray(1e-10)):
        sol = bare(lambda t, y: -rate * (y - jnp.cos(t)) - jnp.sin(t), jnp.ones(()), ts, rtol)
        assert error(sol.ys, np.cos(ts)) < 10 * rtol
        counts.append(sol.stats["num_steps"])
    assert counts[1] < 10 * counts[0] < 1500  # an order of 4 would take ten times as many


def test_robertsons_reaction_keeps_its_sum():
    """The values at t = 40 are those of Hairer and Wanner."""

    def rates(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([-slow, slow - fast, fast])

    sol = bare(rates, jnp.array([1.0, 0, 0]), [40.0, 1e6], 1e-8)
    np.testing.assert_allclose(sol.ys[0], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)
    assert error(sol.ys.sum(axis=1), 1.0) < 1e-13


def test_backwards_in_time_on_a_complex_pytree():
    term = diffrax.ODETerm(lambda t, y, args: {"a": (t + 1j) * y["a"]})
    steps, start = diffrax.PIDController(1e-9, 1e-12), {"a": jnp.exp(0.5 + 1j)}
    with pytest.warns(UserWarning, match="Complex dtype"):
        sol = diffrax.diffeqsolve(term, fp.BDF(), 1.0, 0.0, -0.01, start, stepsize_controller=steps)
    assert error(sol.ys["a"], 1.0) < 1e-7


def test_even_steps_are_of_order_two():
    problem = linear_problem()
    exact = problem.op.propagate(problem.u0, 0.5)
    found = [fp.solve(problem, 0.5, solver=fp.BDF(), dt=0.5 / n).us[0] for n in (20, 40, 80)]
    assert orders([error(u, exact) for u in found]).min() > 1.8


def test_a_matrix_that_has_become_far_too_large_does_not_freeze_its_unknown():
    """The first unknown is held at a rate that falls by twelve decades, and then left to follow."""

    def rates(t, y):
        return jnp.stack([-1e10 * jnp.exp(-10 * t) * (y[0] - t**3) + 3 * t**2, jnp.cos(5 * t)])

    pushed = bare(
        lambda t, y: rates(t, y).at[0].add(jnp.exp(-((t - 4) ** 2) * 16)), jnp.zeros(2), [6.0], 1e-7
    )
    assert abs(pushed.ys[0, 0] - 216 - np.sqrt(np.pi) / 4) < 1e-3


@pytest.mark.parametrize(("N", "p"), [(71, 1.4), (73, 2.6)])
def test_it_keeps_mass_and_its_matrix(N, p, monkeypatch):
    made, linearised = [], chord.linearised

    def counted(*arguments):
        jax.debug.callback(lambda _: made.append(1), jax.tree.leaves(arguments[3])[0][0])
        return linearised(*arguments)

    monkeypatch.setattr(chord, "linearised", counted)
    grid = fp.Grid(N, L=1.0)  # which no other test has compiled without the count
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.95, p), lopsided)
    sol = fp.solve(problem, [0.3, 1.0], solver=fp.BDF(), regrid=False)
    truth = fp.solve(problem, sol.ts, solver=fp.Rosenbrock(), rtol=1e-8, regrid=False)
    assert error(sol.us, truth.us) < 1e-5
    assert error(sol.mass, grid.integrate(problem.u0)) < 1e-11
    assert p < 2 or 0 < len(made) < sol.stats["num_steps"] / 10


@pytest.mark.slow
def test_its_gradient_in_all_of_u0_and_in_the_orders():
    def reading(u0, orders):
        sol = fp.solve(line_problem(*orders, u0), [0.1, 0.5], solver=fp.BDF(), rtol=1e-8)
        return jnp.sum(sol.us**2)

    u0, at, along = LINE.sample(lopsided), np.array([0.8, 2.4]), np.cos(LINE.axes[0])
    in_u0, in_orders = jax.grad(reading, (0, 1))(u0, at)
    assert error(in_orders, central_difference(lambda x: reading(u0, x), at, 1e-3)) < 1e-4
    moved = central_difference(lambda x: reading(u0 * (1 + x[0] * along), at), [0.0], 1e-3)
    assert error(in_u0 @ (u0 * along), moved) < 1e-4


@pytest.mark.parametrize("size", [1, 37, 450, 811])
def test_factors_in_blocks_solve_as_lapack_does(size):
    rng = np.random.default_rng(size)
    matrix, b = rng.normal(size=(size, size)), jnp.asarray(rng.normal(size=size))

    @jax.jit
    def solved(matrix):
        factors = BlockLU.of(LU.of(matrix))
        return factors.solve(b), factors.solve_transposed(b)

    for found, A in zip(solved(matrix), (matrix, matrix.T), strict=True):
        assert error(found, scipy.linalg.solve(A, b)) < 1e-8
