"""Coefficients and orders that vary in space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import LINE, ROOM, central_difference, error, gaussian, lopsided, radius_of

import fracpde as fp

X, A = LINE.axes[0], fp.FractionalLaplacian(LINE, 0.7)
FIELD = np.asarray(1.5 + jnp.tanh(X))


def order(x, y=0.0):
    return 0.6 + 0.3 * jnp.tanh(x - 0.5 * y)


@pytest.mark.parametrize(
    "grid",
    [fp.Grid(500, L=30.0), fp.Grid(160, L=10.0, dim=2), fp.RadialGrid(100, L=10.0, dim=2)],
    ids=["line", "plane", "radial"],
)
def test_a_gaussian_against_its_closed_form(grid):
    s, half, r = np.asarray(grid.sample(order)), grid.dim / 2, radius_of(grid)
    exact = 4**s * scipy.special.poch(half, s) * scipy.special.hyp1f1(s + half, half, -(r**2))
    found = np.asarray(fp.VariableOrder(grid, order)(grid.sample(gaussian)))
    assert error(found[r < 10], exact[r < 10]) < 1e-7


@pytest.mark.parametrize("L", [1e-20, 3.0, 1e20])
def test_each_node_has_the_value_of_its_own_order(L, coarse):
    grid, s = LINE.with_scale(L), np.where(X > 0, 1.0, 0.05)
    u = LINE.sample(lopsided)
    left, right = (fp.FractionalLaplacian(grid, x)(u) for x in (0.05, 1.0))
    np.testing.assert_allclose(fp.VariableOrder(grid, s)(u), np.where(X > 0, right, left), 1e-6)


def test_a_coefficient_keeps_another_integral_and_no_check_minds():
    problem = fp.EvolutionProblem(FIELD * A, gaussian)
    sol = fp.solve(problem, 0.3)
    exact = scipy.linalg.expm(-0.3 * FIELD[:, None] * A.jacobian(X)) @ problem.u0
    assert error(sol.us[0], exact) < 1e-5
    assert error(LINE.integrate(sol.us[0] / FIELD), LINE.integrate(problem.u0 / FIELD)) < 1e-9
    assert error(sol.mass, np.sqrt(np.pi)) > 1e-3


@pytest.mark.slow
def test_steady_states_keep_their_level_and_work_on_a_region():
    grid = fp.Grid(128, L=5.0)
    a, linear, u = grid.sample(order), fp.FractionalLaplacian(grid, 0.7), grid.sample(lopsided)
    for op in (a * linear, fp.VariableOrder(grid, order)):
        problem = fp.EvolutionProblem(op, 2 + 0 * u, lambda t, v, f: f, op(u))
        assert error(fp.steady_state(problem).u, 2 + u) < 1e-7
    a, heated = 1 + ROOM.nodes[0], fp.FractionalLaplacian(ROOM, 0.7, exterior=1.0)
    found = fp.steady_state(fp.EvolutionProblem(a * heated, 0 * a, lambda t, u, _: 1 + 0 * u))
    assert error(found.u, heated.resolvent(1 / a, 0)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, fp.RKC()], ids=["default", "RKC"])
def test_a_stiff_system_on_a_large_grid(heavy, solver):
    grid = fp.Grid(32, L=3.0, dim=2)
    plain = fp.FractionalLaplacian(grid, 0.8)
    ops = fp.VariableOrder(grid, 0.8), np.full(grid.shape, 2.0) * plain
    sol = fp.solve(fp.EvolutionProblem(ops, (lopsided, lopsided)), 0.2, solver=solver)
    for us, t in zip(sol.us, (0.2, 0.4), strict=True):
        assert error(us[0], plain.propagate(grid.sample(lopsided), t)) < 1e-5


@pytest.mark.slow
def test_derivatives_in_both_fields(coarse):
    def f(x):
        op = (1 + x[0] * gaussian(X)) * fp.VariableOrder(LINE, 0.6 + x[1] * jnp.tanh(X))
        return fp.solve(fp.EvolutionProblem(op, lopsided), 0.3, dt=0.05).us[0] @ gaussian(X - 1)

    gradient = jax.jit(jax.grad(f))
    for x in np.array([[0.5, 0.2], [0.0, 0.0]]):
        assert error(gradient(x), central_difference(f, x)) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.VariableOrder(LINE, lambda x: 0.5 + 0.1 * x), "at every node"),
        (lambda: np.ones(5) * A, "grid's shape"),
        (lambda: 1j * FIELD * A, "real"),
        (lambda: fp.EvolutionProblem(X * A, gaussian), "at least 0"),
        (lambda: (FIELD * A).energy(X), "medium that varies"),
        (lambda: fp.tune_scale(FIELD * A, gaussian), "converge"),
        (
            lambda: fp.solve(fp.EvolutionProblem(FIELD * A, gaussian), 1.0, regrid=True),
            "everywhere",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
