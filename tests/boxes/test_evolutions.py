"""Evolutions and steady states in a box, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import error, mesh_of, orders

import fracpde as fp

RING = fp.BoxGrid(64, -np.pi, np.pi, walls="periodic")
X = np.asarray(RING.axes[0])


def soliton(x, gamma=0.7):
    """Benjamin's periodic wave. It solves (-Δ)^(1/2) Q + cQ = Q², with c = coth γ."""
    return jnp.sinh(gamma) / (jnp.cosh(gamma) - jnp.cos(x))


def benjamin_ono(grid, u0=soliton):
    dispersion = fp.Multiplier(grid, lambda k: -1j * k * abs(k), radial=False)
    return fp.EvolutionProblem(dispersion, u0, lambda t, u, _: -grid.divergence(u**2))


def test_a_soliton_goes_once_around_a_ring():
    grid, lap = RING.refined(2), 2 * np.pi * np.tanh(0.7)
    sol = fp.solve(benjamin_ono(grid), [lap / 4, lap])
    assert (sol.stats["solver"], sol.us.dtype) == ("ETDRK4", float)
    assert (
        error(sol.us, [soliton(grid.axes[0] - np.pi / 2), soliton(grid.axes[0])]) < 1e-5
    )  # ten times `rtol`
    assert error(sol.mass, 2 * np.pi) < 1e-13


@pytest.mark.filterwarnings("ignore:`dt` is too large")
def test_even_steps_along_it_are_of_fourth_order():
    exact = soliton(X - 0.5 / np.tanh(1.2), 1.2)
    problem = benjamin_ono(RING, soliton(X, 1.2))
    errors = [error(fp.solve(problem, 0.5, dt=dt).us[0], exact) for dt in (4e-3, 2e-3, 1e-3)]
    assert orders(errors) == pytest.approx(4, abs=0.3)


def test_a_plane_wave_of_schrodingers_equation_with_a_real_partner():
    op = fp.FractionalLaplacian(RING, 0.8)

    def source(t, fields, _):
        return 1j * abs(fields[0]) ** 2 * fields[0], abs(fields[0]) ** 2

    problem = fp.EvolutionProblem((1j * op, op), (2 * np.exp(-3j * X), np.cos(X)), source)
    wave, heat = fp.solve(problem, 0.5).us
    assert error(wave[0], 2 * np.exp(-3j * X + 0.5j * (4 - 3**1.6))) < 1e-6
    assert error(heat[0], 2 + np.exp(-0.5) * np.cos(X)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [None, fp.ETDRK4(), fp.BDF(), fp.Rosenbrock(), fp.RKC(), diffrax.Tsit5()]
)
def test_every_solver_in_a_channel(solver):
    grid = fp.BoxGrid((12, 10), b=(2.0, 1.0), walls=("periodic", "dirichlet"))
    x, y = mesh_of(grid)
    mode, rate = np.cos(np.pi * x + 1) * np.sin(2 * np.pi * y), (5 * np.pi**2) ** 0.4

    def source(t, u, _):
        exact = jnp.cos(t) * mode
        return (rate * jnp.cos(t) - jnp.sin(t)) * mode + exact**3 - u**3

    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.4), mode, source)
    assert error(fp.solve(problem, 1.0, solver=solver).us[0], np.cos(1) * mode) < 3e-5


@pytest.mark.parametrize("u0", [np.ones(64), jnp.ones_like], ids=["values", "function"])
def test_a_slab_cools_from_a_constant_with_no_warning(u0):
    grid, k = fp.BoxGrid(64, walls="dirichlet"), np.pi * np.arange(1, 4000, 2)
    op = fp.FractionalLaplacian(grid, 0.75)
    exact = np.sin(np.outer(grid.axes[0], k)) @ (4 / k * np.exp(-0.05 * k**1.5))
    assert error(fp.solve(fp.EvolutionProblem(op, u0), [0.0, 0.05]).us[1], exact) < 3e-4
    assert error(op.propagate(np.ones(64), 0.05), exact) < 3e-4
    torsion = np.sin(np.outer(grid.axes[0], k)) @ (4 / k**2.5)
    assert error(op.resolvent(np.ones(64), 0), torsion) < 2e-3


def test_memory_with_an_even_symbol_and_an_odd_one():
    op, u0 = fp.FractionalLaplacian(RING, 0.6), np.cos(2 * X)
    carried = op + fp.Multiplier(RING, lambda k: 0.7j * k, radial=False)
    for part, rate in (op, 2**1.2), (carried, 2**1.2 + 1.4j):
        sol = fp.solve(fp.EvolutionProblem(part, u0, time_order=0.5), 1.0)
        assert error(sol.us[0], (scipy.special.erfcx(rate) * np.exp(2j * X)).real) < 1e-5


def test_an_order_and_a_speed_that_change_in_time():
    def op(t):
        flow = fp.Multiplier(RING, lambda k: 1j * t * k, radial=False)
        return fp.FractionalLaplacian(RING, 0.25 + t / 2) + flow

    sol = fp.solve(fp.EvolutionProblem(fp.TimeDependent(op), np.cos(2 * X)), 1.0)
    assert error(sol.us[0], np.exp(-np.sqrt(2) / np.log(2)) * np.cos(2 * X - 1)) < 1e-5


def test_a_drift_along_neumann_walls_ends_at_boltzmanns_density():
    grid = fp.BoxGrid(32, walls="neumann")
    op = 0.5 * fp.FractionalLaplacian(grid, 1.0) + fp.Drift(grid, lambda x: jnp.sin(jnp.pi * x))
    exact = np.exp(-2 / np.pi * np.cos(np.pi * grid.axes[0])) / scipy.special.i0(2 / np.pi)
    problem = fp.EvolutionProblem(op, np.ones(32))
    assert error(fp.solve(problem, 20.0).us[0], exact) < 1e-9
    assert error(fp.steady_state(problem).u, exact) < 1e-9


def test_a_drift_may_cross_dirichlet_walls_but_not_neumann_ones():
    def misfit(N):
        grid = fp.BoxGrid(N, walls="dirichlet")
        op = fp.FractionalLaplacian(grid, 1.0) + fp.Drift(grid, lambda x: 3 + 0 * x)
        mode = np.exp(1.5 * grid.axes[0]) * np.sin(np.pi * grid.axes[0])
        return error(op.propagate(mode, 0.1), np.exp(-0.1 * (np.pi**2 + 2.25)) * mode)

    errors = [misfit(N) for N in (16, 32, 64)]
    assert errors[-1] < 1e-4
    assert orders(errors).min() > 1.8
    grid = fp.BoxGrid(16, walls=("periodic", "neumann"))
    with pytest.raises(ValueError, match="crosses those of y"):
        fp.EvolutionProblem(fp.Drift(grid, lambda x, y: (1.0, 0.1 * y)), np.ones(grid.shape))


def test_a_front_enters_from_a_dirichlet_wall():
    """The closed form is that of Ogata and Banks. The velocity across the walls varies with y."""
    grid, D, t = fp.BoxGrid((96, 8), walls=("dirichlet", "periodic")), 0.01, 0.25
    x, y = mesh_of(grid)
    b, width = 1 + 0.3 * np.sin(2 * np.pi * y), 2 * np.sqrt(D * t)
    along_x = fp.Multiplier(grid, lambda k, q: D * k**2 + 0 * q, radial=False)
    reflected = np.exp(-(((x - b * t) / width) ** 2)) * scipy.special.erfcx((x + b * t) / width)
    exact = 1 - (scipy.special.erfc((x - b * t) / width) + reflected) / 2
    with fp.unchecked():  # the layer at the outflow is as thin as a cell
        found = (along_x + fp.Drift(grid, (b, 0 * b))).propagate(np.ones(grid.shape), t)
    assert error(found[:64], exact[:64]) < 3e-3


def test_a_wave_that_is_too_sharp_is_blamed_when_aliasing_blows_it_up():
    problem = benjamin_ono(RING.refined(0.5), soliton(X[::2], 0.25))
    with pytest.raises(fp.SolverError, match="too sharp for its grid"):
        fp.solve(problem, 2.0)


def test_porous_media_keep_their_mass_and_follow_a_manufactured_solution():
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(RING, 0.5), jnp.square)

    def source(t, u, _):
        a = jnp.exp(-t)
        return 3 * a * np.cos(X) + a**2 * np.cos(2 * X)

    sol = fp.solve(fp.EvolutionProblem(op, 2 + np.cos(X), source), 1.0)
    assert error(sol.us[0], 2 + np.cos(X) / np.e) < 1e-6
    assert error(sol.mass, 4 * np.pi) < 1e-10


def test_a_stream_function_may_be_found_within_a_source():
    """For a single wave number the nonlinear term of the quasi-geostrophic equation vanishes."""
    grid = fp.BoxGrid(16, b=2 * np.pi, dim=2, walls="periodic")
    (x, y), root = mesh_of(grid), fp.FractionalLaplacian(grid, 0.5)

    def advection(t, theta, _):
        along_x, along_y = grid.gradient(root.resolvent(theta, 0))
        return -grid.divergence((-along_y * theta, along_x * theta))

    theta = np.cos(2 * x + y) + np.sin(x - 2 * y)
    sol = fp.solve(fp.EvolutionProblem(0.1 * root, theta, advection), 1.0)
    assert error(sol.us[0], np.exp(-0.1 * 5**0.5) * theta) < 1e-9


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_steady_state_keeps_its_place_on_a_ring(transform):
    def peak(c):
        def source(t, u, c):
            return u**2 - c * u

        guess = 1.05 * soliton(X - 1.0, 0.9)
        return fp.steady_state(
            fp.EvolutionProblem(fp.FractionalLaplacian(RING, 0.5), guess, source, c)
        ).u

    assert error(transform(peak)(1 / np.tanh(1.0)), soliton(X - 1.0, 1.0)) < 1e-9
    exact = jax.jacfwd(lambda c: soliton(X - 1.0, jnp.arctanh(1 / c)))(1.3)
    assert error(transform(jax.jacfwd(peak))(1.3), exact) < 1e-7


@pytest.mark.slow
def test_stripes_across_a_torus_and_a_source_with_a_derivative():
    grid = fp.BoxGrid(32, b=2 * np.pi, dim=2, walls="periodic")
    (x, y), op = mesh_of(grid), fp.FractionalLaplacian(grid, 0.5)

    def source(t, u, _):
        along_x, along_y = grid.gradient(u)
        return 2**0.5 * (u**2 - u / np.tanh(1.5)) + (along_x - along_y) ** 3

    found = fp.steady_state(fp.EvolutionProblem(op, soliton(x + y - 1, 1.4), source))
    assert error(found.u, soliton(x + y - 1, 1.5)) < 1e-7


def test_the_first_eigenvalue_for_another_p_in_a_well():
    op = fp.FractionalPLaplacian(fp.BoxGrid(64, walls="periodic"), 0.5, 2.5)
    well = 5 - 5 * np.cos(2 * np.pi * op.grid.axes[0] - 1)
    found = fp.eigenpairs(op, potential=well)
    u = found.functions[0]
    assert u.min() > 0
    assert error(op(u) + well * u**1.5, found.values[0] * u**1.5) < 1e-6
    assert fp.eigenpairs(op).values[0] == 0


def test_a_compiled_solve_and_its_gradient():
    def reading(s):
        problem = fp.EvolutionProblem(
            fp.FractionalLaplacian(RING, s), np.cos(2 * X), lambda t, u, _: u
        )
        return fp.solve(problem, 1.0).us[0, 5] / np.cos(2 * X[5])

    value, slope = eqx.filter_jit(jax.value_and_grad(reading))(jnp.asarray(0.5))
    assert error([value, slope], [np.exp(-1), -4 * np.log(2) * np.exp(-1)]) < 1e-6
