"""The operators on a `DomainGrid`, against closed forms, a `BallGrid` and their own identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import shapely.affinity
from helpers import DISC, ROOM, central_difference, error

import fracpde as fp
from fracpde.operators.base.resolvent import solved

SQUARE = shapely.box(-1, -1, 1, 1)
BUMP = np.asarray(
    ROOM.sample(lambda x, y: jnp.exp(-3 * (x - 0.613) ** 2 - 2.07 * (y - 0.829) ** 2))
)
ONES = np.ones(ROOM.shape)


def test_the_torsion_function_of_the_disc(heavy):
    """Getoor's."""
    grid = fp.DomainGrid(64, DISC)
    r = np.hypot(*grid.nodes)
    for s in (0.2, 0.5, 0.9):
        u = fp.FractionalLaplacian(grid, s).resolvent(np.ones(grid.shape), 0)
        errors = np.abs(u * 4**s * scipy.special.gamma(1 + s) ** 2 - (1 - r**2) ** s)
        assert errors[r < 0.8].max() < 1e-3
        assert errors.max() < 5e-3


@pytest.mark.parametrize(
    ("region", "value", "tolerance"),
    [(DISC, 2.00612, 1e-4), (shapely.affinity.rotate(SQUARE, 25), 1.8343, 2e-4)],
    ids=["disc", "tilted square"],
)
def test_first_eigenvalues(region, value, tolerance, heavy):
    """The square's is the limit of our grids, and within the error of PyNucleus's."""
    found = fp.eigenpairs(fp.FractionalLaplacian(fp.DomainGrid(64, region), 0.5), 3)
    assert float(found.values[0]) == pytest.approx(value, rel=tolerance)
    assert error(found.values[1], found.values[2]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "N"), [("monotone", 32), ("levels", 64)])
def test_the_energy_of_a_ball_grids_eigenfunction(scheme, N, heavy):
    grid = fp.DomainGrid(N, DISC)
    for s, p in [(0.7, 1.5), (0.5, 3.0), (0.2, 4.0)]:
        with fp.unchecked():
            ball = fp.eigenpairs(fp.FractionalPLaplacian(fp.BallGrid(200), s, p))
        u = ball.grid.interpolate(ball.functions[0], np.hypot(*grid.nodes))
        quotient = p * fp.FractionalPLaplacian(grid, s, p, scheme).energy(u) / grid.integrate(u**p)
        assert error(quotient, ball.values[0]) < 5e-4 * (64 / N) ** 2


def test_the_count_of_iterations_stays_level(heavy):
    def count(N):
        grid = fp.DomainGrid(N, DISC)
        op, f = fp.FractionalLaplacian(grid, 0.9)._discretised(), np.ones(grid.shape)
        return solved(op, grid.preconditioner(None), True, False, np.zeros(()), f).iterations

    assert count(192) < 1.4 * count(24) < 30


@pytest.mark.slow
def test_p_2_is_the_linear_operator_and_sums_add_up():
    A, B = fp.FractionalLaplacian(ROOM, 0.3), fp.FractionalLaplacian(ROOM, 0.8)
    for scheme in ("monotone", "levels"):
        assert error(fp.FractionalPLaplacian(ROOM, 0.3, 2.0, scheme)(BUMP), A(BUMP)) < 1e-9
    assert error((2 * A + B)(BUMP), 2 * A(BUMP) + B(BUMP)) < 1e-12
    assert error((2 * A + B).jacobian(BUMP) @ BUMP, 2 * A(BUMP) + B(BUMP)) < 1e-12
    for op, shift in [(2 * A + B, 0.7), (A + 1j * B, 0.5j)]:
        u = op.resolvent(BUMP, shift)
        assert error(shift * u + op.assemble()(u), BUMP) < 1e-8


@pytest.mark.parametrize("p", [1.6, 3.5])
@pytest.mark.parametrize(("scheme", "limit"), [("monotone", 1e-7), ("corrected", 2e-3)])
def test_it_is_the_gradient_of_its_energy_and_has_that_jacobian(p, scheme, limit):
    """A rounded Φ has that gradient only to the accuracy of the scheme."""
    op = fp.FractionalPLaplacian(ROOM, 0.6, p, scheme).assemble()
    assert error(jax.grad(op.energy)(BUMP), ROOM.weights * op(BUMP)) < limit
    change = np.random.default_rng(0).standard_normal(ROOM.shape)
    differences = (op(BUMP + 1e-8 * change) - op(BUMP - 1e-8 * change)) / 2e-8
    assert error(op.jacobian(BUMP) @ change, differences) < 1e-5


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_nothing_has_a_unit(factor):
    moved = fp.DomainGrid(16, shapely.transform(ROOM.region, lambda xy: factor * (xy + 5)))
    image = fp.FractionalPLaplacian(ROOM, 0.6, 2.5)(BUMP)
    scaled = fp.FractionalPLaplacian(moved, 0.6, 2.5)(BUMP * factor**2)
    assert error(scaled, image * factor**1.5) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["monotone", "levels"])
def test_derivatives_in_s_p_L_u_and_the_exterior(scheme):
    def f(x):
        s, p, L, power, slope = x
        op = fp.FractionalPLaplacian(
            ROOM.with_scale(L), s, p, scheme, exterior=lambda x, y: 0.3 * jnp.tanh(slope * x)
        )
        return op.assemble()(BUMP**power) @ BUMP

    x = np.array([0.6, 2.6, 1.0, 1.2, 0.7])
    assert error(jax.jit(jax.grad(f))(x), central_difference(f, x)) < 1e-3


@pytest.mark.slow
def test_the_derivative_of_a_resolvent():
    def f(x):
        return fp.FractionalLaplacian(ROOM, x[0]).resolvent(BUMP, x[1]) @ ONES

    x = np.array([0.6, 0.4])
    assert error(jax.jit(jax.grad(f))(x), central_difference(f, x)) < 1e-6


@pytest.mark.parametrize("solver", [None, fp.RKC()], ids=["default", "RKC"])
def test_an_evolution_against_the_matrix_exponential(solver):
    op = fp.FractionalLaplacian(ROOM, 0.7)
    exact = scipy.linalg.expm(-0.2 * np.asarray(op.jacobian(BUMP))) @ BUMP
    assert error(fp.solve(fp.EvolutionProblem(op, BUMP), 0.2, solver=solver).us[0], exact) < 1e-4


def test_a_wave_on_a_large_lattice_keeps_its_norm(heavy):
    grid = fp.DomainGrid(32, SQUARE)
    op = 1j * fp.FractionalLaplacian(grid, 0.5)
    problem = fp.EvolutionProblem(op, lambda x, y: (1 - x**2) ** 2 * (1 - y**2) ** 2)
    (u,) = fp.solve(problem, 0.5).us
    assert np.linalg.norm(u) == pytest.approx(np.linalg.norm(problem.u0), rel=1e-4)


@pytest.mark.slow
def test_the_separable_solution_for_p_above_2():
    """If op(F) = F/(p-2), then u = F (1+t)^(-1/(p-2))."""
    op = fp.FractionalPLaplacian(ROOM, 0.5, 3.0)
    guess = fp.FractionalLaplacian(ROOM, 0.5).resolvent(ONES, 0)
    F = fp.steady_state(fp.EvolutionProblem(op, guess, lambda t, u, _: u)).u
    assert F.min() > 0
    assert error(fp.solve(fp.EvolutionProblem(op, F), 9.0).us[0], F / 10) < 2e-4


@pytest.mark.slow
def test_a_system_with_nonlinear_diffusion_by_gmres(heavy):
    grid = fp.DomainGrid(32, SQUARE)
    A = fp.FractionalLaplacian(grid, 0.6, exterior=1.0)
    ops, ones = (A, fp.NonlinearDiffusion(A, lambda u: u**2)), np.ones(grid.shape)
    problem = fp.EvolutionProblem(ops, (ones, ones), lambda t, u, _: (-u[0] * u[1], u[0]))
    u, v = fp.steady_state(problem).u
    assert error(A(u), -u * v) < 1e-7
    assert error(A(v**2), u) < 1e-7


def test_modes_that_the_lattice_does_not_resolve_are_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="Eigenvalue.*Raise N"):
        fp.eigenpairs(fp.FractionalLaplacian(ROOM, 0.5), 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "limit"), [(fp.DomainGrid(24, SQUARE), 1.83431), (ROOM, 2.4327)], ids=["square", "L"]
)
def test_converge_is_honest_at_corners(grid, limit, heavy):
    """The limits are those of our grids up to N = 512, and within the errors of PyNucleus's."""
    found = fp.converge(
        lambda grid: fp.eigenpairs(fp.FractionalLaplacian(grid, 0.5)).values,
        grid,
        3e-3,
        progress=False,
    )
    assert found.error / 10 < abs(found.value[0] / limit - 1) < found.error
