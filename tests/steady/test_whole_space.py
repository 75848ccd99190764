"""Steady states, spectra and potentials on the whole space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from helpers import central_difference, error, gaussian, mesh_of

import fracpde as fp

LINE = fp.Grid(200, L=5.0)
X = np.asarray(LINE.axes[0])


def ground_state(op, guess, power=2.0):
    return fp.steady_state(
        fp.EvolutionProblem(op, guess, lambda t, u, m: jnp.abs(u) ** m - u, power)
    )


def test_the_benjamin_ono_soliton_stays_where_it_is_put():
    op = fp.FractionalLaplacian(LINE, 0.5)
    found = ground_state(op, lambda x: 2 * gaussian(x / 1.5))
    assert error(found.u, 2 / (1 + X**2)) < 1e-8
    assert found.residual < 1e-9
    moved = ground_state(op, lambda x: 2.2 / (1 + 1.3 * (x - 0.7) ** 2))
    centre = -np.polyfit(X[95:125], 2 / np.asarray(moved.u)[95:125], 2)[1] / 2
    assert abs(centre - 0.7) < 0.02
    assert error(moved.u, 2 / (1 + (X - centre) ** 2)) < 1e-5


@pytest.mark.parametrize(
    ("grid", "limit"),
    [(fp.RadialGrid(200, 5.0, 2), 1e-8), (fp.Grid(64, 4.0, 2), 1e-5)],
    ids=["dense", "matrix-free"],
)
def test_the_townes_soliton(grid, limit):
    found = ground_state(fp.FractionalLaplacian(grid, 1.0), 2.3 * grid.sample(gaussian) ** 0.7, 3.0)
    assert abs(grid.interpolate(found.u, *[0.0] * len(grid.shape)) - 2.2062008646507) < limit


def test_a_layer_between_two_levels():
    problem = fp.EvolutionProblem(
        fp.FractionalLaplacian(LINE, 0.5), jnp.tanh, lambda t, u, _: jnp.sin(jnp.pi * u) / jnp.pi
    )
    assert error(fp.steady_state(problem).u, 2 / np.pi * np.arctan(X)) < 1e-3


@pytest.mark.parametrize("p", [1.7, 2.5])
def test_pohozaevs_identity(p):
    """For op(u) + u^(p-1) = u^(q-1): (n - sp) energy = n ∫ u^q/q - u^p/p."""
    grid, s, q = fp.RadialGrid(200, 5.0, 2), 0.8, p + 1
    op = fp.FractionalPLaplacian(grid, s, p)

    def source(t, u, p):
        return jnp.sign(u) * (jnp.abs(u) ** p - jnp.abs(u) ** (p - 1))

    u = fp.steady_state(fp.EvolutionProblem(op, lambda r: 2.6 * (1 + r**2 / 2) ** -2, source, p)).u
    scale = grid.integrate(u**p)
    assert abs((2 - s * p) * op.energy(u) - 2 * grid.integrate(u**q / q - u**p / p)) < 1e-4 * scale


def test_a_drift_keeps_the_mass_of_the_guess():
    op = fp.FractionalLaplacian(LINE, 0.5) + fp.Drift(LINE, lambda x: -x)
    found = fp.steady_state(fp.EvolutionProblem(op, lambda x: 3 * gaussian(x - 1)))
    assert error(found.u, 3 / np.sqrt(np.pi) / (1 + X**2)) < 1e-8


@pytest.mark.slow
def test_a_system_and_the_derivative_in_s():
    def height(x):
        ops = fp.FractionalLaplacian(LINE, x[0]), None
        guess = 2 / (1 + X**2), 2 * np.exp(-(X**2) / 2)
        problem = fp.EvolutionProblem(
            ops, guess, lambda t, u, _: (u[0] * u[1] - u[0], x[1] * u[0] - u[1])
        )
        return fp.steady_state(problem).u[1][100]

    assert error(height(np.array([0.5, 1.0])), 2 / (1 + X[100] ** 2)) < 1e-8
    x = np.array([0.6, 1.2])
    assert np.abs(jax.grad(height)(x) - central_difference(height, x, 1e-4)).max() < 1e-6


def test_a_guess_that_falls_to_zero_is_raised():
    op = fp.FractionalLaplacian(LINE, 0.5)
    for height in (0.2, 1e-6):
        assert error(ground_state(op, height * gaussian(X)).u, 2 / (1 + X**2)) < 1e-8

    def peak(c):
        """The soliton of op(u) + c u = u² is 2c/(1 + c²x²)."""
        problem = fp.EvolutionProblem(op, 0.2 * gaussian(X), lambda t, u, c: u**2 - c * u, c)
        return LINE.interpolate(fp.steady_state(problem).u, 0.0)

    assert error(jax.value_and_grad(peak)(1.0), [2, 2]) < 1e-7
    with pytest.warns(fp.AccuracyWarning, match="fallen to u = 0.*outside jit"):
        jax.jit(peak)(1.0).block_until_ready()


def test_zero_is_the_answer_where_no_height_balances():
    """Logistic growth persists just if its rate is above the first eigenvalue, 1.1578."""
    op = fp.FractionalLaplacian(fp.IntervalGrid(50), 0.5)

    def peak(rate):
        problem = fp.EvolutionProblem(op, np.full(50, 1e-3), lambda t, u, r: r * u * (1 - u), rate)
        return fp.steady_state(problem).u.max()

    assert abs(peak(1.1)) < 1e-10 < 0.05 < peak(1.25)


def test_failure_is_reported():
    op = fp.FractionalLaplacian(LINE, 0.5)
    for source in (lambda t, u, _: 1 + u**2, lambda t, u, _: jnp.exp(-(X**2))):
        with pytest.raises(fp.SolverError, match="no steady state"):
            fp.steady_state(fp.EvolutionProblem(op, gaussian, source))


def test_the_levels_of_the_massless_oscillator():
    zeros, turning_points, *_ = scipy.special.ai_zeros(3)
    found = fp.eigenpairs(fp.FractionalLaplacian(LINE, 0.5), 6, lambda x: x**2)
    assert np.abs(found.values + np.c_[turning_points, zeros].ravel()).max() < 1e-8


def test_the_oscillator_in_the_plane_without_a_matrix():
    grid = fp.Grid(48, 4.0, 2)

    def values(k):
        return fp.eigenpairs(
            fp.FractionalLaplacian(grid, 1.0), 3, lambda x, y: k * (x**2 + y**2)
        ).values

    found, slopes = jax.jvp(values, (1.0,), (1.0,))
    assert error([found, 2 * slopes], [[2, 4, 4]] * 2) < 1e-6


def test_the_continuous_spectrum_is_refused():
    def well(x):
        return -6 / jnp.cosh(x) ** 2

    op = fp.FractionalLaplacian(LINE, 1.0)
    with pytest.raises(ValueError, match="continuous spectrum"):
        fp.eigenpairs(op)
    with pytest.raises(ValueError, match="Only 2 of these 3.*continuous.*`k=2`"):
        fp.eigenpairs(op, 3, well)
    assert error(fp.eigenpairs(op, 2, well).values, [-4, -1]) < 1e-9


def weakly_bound(grid, k=1):
    """The well -ν(ν+1) sech²x has the levels -(ν - j)² for j < ν. Here ν is 0.05."""
    op = fp.FractionalLaplacian(grid, 1.0)
    return fp.eigenpairs(op, k, lambda x: -0.0525 / jnp.cosh(x) ** 2).values


def test_converge_passes_grids_on_which_a_weakly_bound_state_is_refused():
    small = fp.Grid(50, L=0.5)
    with pytest.raises(ValueError, match="continuous.*raise L"):
        weakly_bound(small)
    found = fp.converge(weakly_bound, small, 1e-3, progress=False)
    assert error(found.value, -(0.05**2)) < 1e-3


def test_converge_refuses_what_is_refused_on_its_best_grid():
    with pytest.raises(ValueError, match="continuous spectrum"):
        fp.converge(lambda grid: weakly_bound(grid, 2), LINE, progress=False, seconds=1e-3)


def test_a_nonlinear_eigenpair_in_a_well():
    """The virial identity: sp² energy = 2 ∫ x² u^p."""
    for p in (1.6, 3.0):
        op = fp.FractionalPLaplacian(LINE, 0.7, p)
        u = fp.eigenpairs(op, potential=X**2).functions[0]
        assert error(0.7 * p * p * op.energy(u), 2 * LINE.integrate(X**2 * u**p)) < 2e-3


@pytest.mark.parametrize(("dim", "s"), [(1, 0.25), (1, 0.45), (2, 0.5), (3, 0.8), (3, 1.2)])
def test_the_riesz_potential_of_a_gaussian(dim, s):
    grid = LINE if dim == 1 else fp.RadialGrid(200, 5.0, dim)
    r = np.asarray(grid.axes[0])
    exact = (
        4**-s
        * scipy.special.poch(dim / 2, -s)
        * scipy.special.hyp1f1(dim / 2 - s, dim / 2, -(r**2))
    )
    op, f = fp.FractionalLaplacian(grid, s), grid.sample(gaussian)
    assert error(op.resolvent(f, 0), exact) < 1e-5
    assert error(fp.steady_state(fp.EvolutionProblem(op, 0 * f, lambda t, u, _: f)).u, exact) < 1e-5


def test_the_riesz_potential_off_centre_in_the_plane():
    grid = fp.Grid((40, 41), (3.0, 4.0))
    x, y = mesh_of(grid)
    squares = (x - 0.4) ** 2 + y**2
    exact = np.sqrt(np.pi) / 2 * scipy.special.i0e(squares / 2)
    assert error(fp.FractionalLaplacian(grid, 0.5).resolvent(np.exp(-squares), 0), exact) < 1e-3


@pytest.mark.parametrize(("dim", "s"), [(1, 0.25), (1, 0.75), (2, 0.5)])
def test_small_shifts(dim, s):
    grid = LINE if dim == 1 else fp.RadialGrid(200, 5.0, dim)
    k = np.exp(np.arange(-80, 3, 0.05))
    for shift in (1e-2, 1e-4, 1e-8):
        u = fp.FractionalLaplacian(grid, s).resolvent(grid.sample(gaussian), shift)
        integral = 0.05 * np.sum(k**dim * np.exp(-(k**2) / 4) / (shift + k ** (2 * s)))
        exact = integral * 2 ** (1 - dim) / scipy.special.gamma(dim / 2)
        assert error(grid.interpolate(u, 0.0), exact) < 5e-5, shift


def test_where_there_is_no_riesz_potential():
    with pytest.raises(ValueError, match="no Riesz potential.*would not decay"):
        fp.FractionalLaplacian(LINE, 0.5).resolvent(np.exp(-(X**2)), 0)
    with pytest.raises(ValueError, match="must decay"):
        fp.FractionalLaplacian(LINE, 0.25).resolvent(np.ones(200), 0)
    with pytest.raises(ValueError, match="Only for sums of such powers"):
        fp.Multiplier(LINE, lambda k: k**0.5).resolvent(np.exp(-(X**2)), 0)


def test_the_morse_potential_overflows_far_out_and_does_no_harm():
    op = fp.FractionalLaplacian(LINE.with_scale(3.0), 1.0)
    found = fp.eigenpairs(op, 2, lambda x: 9 * jnp.exp(-x) * (jnp.exp(-x) - 2))
    assert error(found.values, [-6.25, -2.25]) < 1e-6


def test_a_state_at_which_both_terms_vanish():
    def exchange(t, u, args):
        return u[1] - u[0], u[0] - u[1]

    well = fp.FractionalLaplacian(LINE, 0.5) + fp.Drift(LINE, lambda x: -x)
    found = fp.steady_state(fp.EvolutionProblem((well, well), (gaussian, 0 * X), exchange))
    assert error(found.u, [0.5 / np.sqrt(np.pi) / (1 + X**2)] * 2) < 1e-8
