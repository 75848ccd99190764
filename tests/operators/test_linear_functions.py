"""`propagate` and `resolvent` where there is no eigenbasis, on grids too large for a matrix too."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import DISC, LINE, central_difference, error, gaussian
from operator_cases import OPERATORS, data, drift, laplacian, medium
from own_operators import Well

import fracpde as fp
from fracpde import reference
from fracpde.linalg import policy

SQUARE, LATTICE = fp.Grid((16, 14), L=3.0), fp.DomainGrid(16, DISC)
LARGE = {
    "drift": lambda: 0.05 * laplacian(SQUARE) + 3 * drift(SQUARE),
    "order": lambda: OPERATORS["order"](SQUARE),
    "negative well": lambda: laplacian(SQUARE) - Well(SQUARE, jnp.asarray(0.4)),
    "heated": lambda: OPERATORS["heated"](LATTICE),
    "wave": lambda: 1j * laplacian(LATTICE),
}


@pytest.fixture
def no_matrices(monkeypatch):
    monkeypatch.setattr(policy.DenseLimit, "allows", lambda *_, **__: False)


@pytest.mark.parametrize("name", LARGE)
def test_without_a_matrix(name, no_matrices, coarse):
    op = LARGE[name]()
    u = data(op.grid)
    matrix, forcing = np.asarray(op.jacobian(u)), np.ravel(op(0 * u))
    extended = np.pad(np.c_[matrix, forcing], [(0, 1), (0, 0)])
    for t in (0.0, 1e-6, 0.3, 8.0):
        exact = (scipy.linalg.expm(-t * extended) @ np.append(u, 1.0))[:-1]
        assert error(op.propagate(u, t).ravel(), exact) < 1e-8
    exact = np.linalg.solve(matrix + 0.7 * np.eye(u.size), u.ravel() - forcing)
    assert error(op.resolvent(u, 0.7).ravel(), exact) < 1e-8


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_long_decay_keeps_its_digits(is_dense, monkeypatch, coarse):
    monkeypatch.setattr(policy.DenseLimit, "allows", lambda *_, **__: is_dense)
    op, u = laplacian(LATTICE), data(LATTICE)
    root = np.sqrt(LATTICE.weights)
    values, vectors = np.linalg.eigh(root[:, None] * op.jacobian(u) / root[None])
    exact = vectors @ (np.exp(-40 * values) * ((root * u) @ vectors)) / root
    assert exact.max() < 1e-40
    assert error(op.propagate(u, 40.0), exact) < 1e-8


def test_the_slow_modes_of_a_graded_grid_are_kept():
    """The rates span 13 decades. A medium of ones takes the general way."""
    grid = fp.IntervalGrid(200)
    op, u = fp.FractionalLaplacian(grid, 0.9), grid.sample(lambda x: 1 - x**2)
    assert error((np.ones(200) * op).propagate(u, 0.5), op.propagate(u, 0.5)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("is_dense", [True, False])
def test_derivatives_in_both_modes_where_the_data_is_zero(is_dense, monkeypatch, coarse):
    monkeypatch.setattr(policy.DenseLimit, "allows", lambda *_, **__: is_dense)
    u, a = data(LINE), medium(LINE)

    def f(x):
        op = a * fp.FractionalLaplacian(LINE, x[0])
        return (op.propagate(x[1] * u, x[2]) + op.resolvent(x[1] * u, 1 + x[2])) @ u

    for mode in (jax.jit(jax.jacfwd(f)), jax.jit(jax.jacrev(f))):
        for x in np.array([[0.6, 1.0, 0.4], [0.6, 0.0, 0.4]]):
            assert error(mode(x), central_difference(f, x)) < 1e-6


def test_the_fractional_laplacian_on_a_logarithmic_grid():
    grid = fp.LogRadialGrid(300, dim=3, r_max=1e8)
    op, (r,), u = fp.FractionalLaplacian(grid, 0.5), grid.axes, grid.sample(gaussian)
    errors = np.abs(op(u) - reference.gaussian(r, 0.5, 3)) / op(u)[0]
    assert errors[0] < 1e-2  # in three dimensions, the first node is the least accurate
    assert errors[1:].max() < 1e-3
    assert error(op(u), fp.FractionalPLaplacian(grid, 0.5, 2.0).assemble()(u)) < 1e-10
    start, end = (reference.heat_kernel(r, t, 3) for t in (1.0, 3.0))
    assert error(op.propagate(start, 2.0), end) < 1e-3
    assert error(fp.solve(fp.EvolutionProblem(op, start), 2.0).us[0], end) < 1e-3
    potential = scipy.special.dawsn(r) / (np.sqrt(np.pi) * r)  # Riesz's, of the Gaussian
    np.testing.assert_allclose(op.resolvent(u, 0)[:250], potential[:250], 1e-2)


def test_a_potential_that_outlasts_a_logarithmic_grid_is_warned_of():
    grid = fp.LogRadialGrid(200, r_max=1e6)
    with pytest.warns(fp.AccuracyWarning, match="Raise `r_max`"):
        fp.FractionalLaplacian(grid, 0.45).resolvent(grid.sample(gaussian), 0)


@pytest.mark.parametrize("options", [{}, {"scheme": "monotone"}, {"normalized": False}])
def test_the_p_laplacian_is_linear_at_two_under_jit_too(options, coarse):
    u = data(LINE)

    def solved(s, p):
        return fp.FractionalPLaplacian(LINE, s, p, **options).resolvent(u, 1j)

    op = fp.FractionalPLaplacian(LINE, 0.6, 2.0, **options)
    exact = np.linalg.solve(op.jacobian(u) + 1j * np.eye(len(u)), u)
    assert error([solved(0.6, 2.0), jax.jit(solved)(0.6, 2.0)], exact) < 1e-9
    with pytest.raises(RuntimeError, match="derivative in p"):
        jax.grad(lambda p: solved(0.6, p).real.sum())(2.0)


INTERVAL, U = fp.IntervalGrid(33), np.exp(-(np.asarray(LINE.axes[0]) ** 2))


def two_exponents(p):
    op = fp.FractionalPLaplacian(INTERVAL, 0.5, p) + fp.FractionalLaplacian(INTERVAL, 0.3)
    return fp.eigenpairs(op).values


def two_exteriors(g):
    return (laplacian(INTERVAL, exterior=g) + laplacian(INTERVAL, exterior=1.0))(U)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (two_exponents, "no sum with different p"),
        (
            lambda p: fp.eigenpairs(fp.FractionalPLaplacian(INTERVAL, 0.5, p), 2).values,
            "only the first",
        ),
        (two_exteriors, "differ in their `exterior`"),
        (lambda L: (laplacian(LINE.with_scale(L)) + laplacian(LINE))(U), "share one grid"),
        (lambda c: (-c * laplacian(LINE)).propagate(U, 1.0), "negative diffusivity"),
        (
            lambda c: (-c * (medium(LINE) * laplacian(LINE))).propagate(U, 1.0),
            "negative diffusivity",
        ),
        (lambda p: fp.FractionalPLaplacian(LINE, 0.5, p).propagate(U, 1.0), "use `solve`"),
        (lambda c: (c * medium(LINE) * laplacian(LINE)).resolvent(U, 0.0), "singular"),
        (lambda c: (laplacian(LINE) + c * drift(LINE)).resolvent(U, 0.0), "must be positive"),
    ],
)
def test_the_same_refusal_eagerly_and_under_jit_and_grad(call, message, coarse):
    def total(x):
        return jnp.sum(call(x))

    for f in (total, jax.jit(total), jax.grad(total)):
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            jax.block_until_ready(f(2.5))


@pytest.mark.usefixtures("coarse")
def test_a_long_time_gives_the_equilibrium_or_is_refused():
    op, u = laplacian(LINE) + fp.Drift(LINE, lambda x: -jnp.tanh(x)), LINE.sample(gaussian)
    found = []
    for t in 10.0 ** np.arange(4, 20):
        with contextlib.suppress(fp.SolverError):
            found.append(LINE.integrate(op.propagate(u, t)))
    assert 2 <= len(found) < 8
    assert error(found, LINE.integrate(u)) < 1e-6


def test_a_refusal_names_what_the_user_gave():
    u = LINE.sample(gaussian)
    with pytest.raises(ValueError, match="`t` must be real"):
        (laplacian(LINE) + drift(LINE)).propagate(u, 0.5j)
    with pytest.raises(ValueError, match="received -1"):
        (-((1 + u) * laplacian(LINE))).propagate(u, 0.1)


def test_an_image_that_is_not_finite_is_refused():
    with pytest.raises(fp.SolverError, match="not finite"):
        Well(LINE, jnp.asarray(np.nan))(LINE.sample(gaussian))
