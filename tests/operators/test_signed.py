"""Symbols of signed wave numbers, against Fourier integrals, a soliton and a published price."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import LINE, PLANE, RADIAL, ROOT, central_difference, error, gaussian, lopsided

import fracpde as fp

WIDE = fp.Grid(256, L=6.0)


def signed(grid, symbol):
    return fp.Multiplier(grid, symbol, radial=False)


def stable(alpha, beta):
    return lambda k: abs(k) ** alpha * (1 + 1j * beta * jnp.tan(jnp.pi * alpha / 2) * jnp.sign(k))


FOR_LENGTHS = (
    lambda k: k,
    lambda k: 2.0,
    lambda k: k**3 + k,
    lambda k: 1j * k**2,
    lambda k: k**1.5,
    lambda k: (1 + 1j) * k**1.5,
    lambda k, s=0.3: k ** (2 * s),
    lambda k: jnp.sqrt(k**2 + 1) - 1,
    lambda k: (k - 1) ** 2,
    lambda k: 1 / (1 + k),
    lambda k: 1 - jnp.exp(-k),
    lambda k: k * jnp.log(k),
    lambda k: jnp.minimum(k, 5.0),
    lambda k: jnp.where(k < 1, k**2, k),
    lambda *args: jnp.tanh(*args),
    math.sqrt,
)


def half_line_rule():
    """Gauss's rule in the fourth root of k, in which a power of |k| is smooth enough."""
    t, w = np.polynomial.legendre.leggauss(400)
    return 14 * ((1 + t) / 2) ** 4, 28 * ((1 + t) / 2) ** 3 * w


def from_gaussian(multiplier, x):
    k, dk = half_line_rule()
    waves = np.exp(1j * np.outer(x, k)) * np.asarray(multiplier(k))[None]
    return waves.real @ (dk * np.exp(-k * k / 4)) / np.sqrt(np.pi)


@pytest.mark.parametrize(
    ("alpha", "bound"), [(0.5, 3e-5), (0.8, 3e-5), (1.1, 1e-7), (1.5, 1e-7), (1.9, 1e-7)]
)
def test_skewed_stable_densities(alpha, bound, heavy):
    symbol = stable(alpha, 0.5)
    op, x = signed(WIDE, symbol), np.linspace(-8, 8, 33)
    sol = fp.solve(fp.EvolutionProblem(op, gaussian), 1.0)
    assert sol.us.dtype == float
    exact = from_gaussian(lambda k: np.exp(-symbol(k)), x)
    assert np.abs(WIDE.interpolate(sol.us[0], x) - exact).max() < bound
    assert error(sol.mass, np.sqrt(np.pi)) < 1e-8
    assert np.linalg.eigvals(op.jacobian(sol.us[0])).real.min() > -1e-9


@pytest.mark.slow
def test_an_anisotropic_symbol_in_the_plane(heavy):
    across, along = stable(1.5, 0.6), stable(1.8, -1.0)
    grid, x = fp.Grid(64, L=4.0, dim=2), np.linspace(-4, 4, 9)
    op = signed(grid, lambda kx, ky: across(kx) + along(ky))
    exact = np.outer(*(from_gaussian(lambda k, m=m: np.exp(-m(k) / 2), x) for m in (across, along)))
    for solver in (None, fp.ETDRK4()):
        sol = fp.solve(fp.EvolutionProblem(op, gaussian), 0.5, solver=solver)
        assert np.abs(grid.interpolate(sol.us[0], x[:, None], x[None]) - exact).max() < 1e-5


def test_derivatives_and_the_hilbert_and_riesz_transforms():
    x = WIDE.axes[0]
    hilbert = signed(WIDE, lambda k: -1j * jnp.sign(k)).assemble()
    assert error(hilbert(x / (1 + x**2) ** 2), (x**2 - 1) / (2 * (1 + x**2) ** 2)) < 1e-6
    assert error(hilbert(1 / (1 + x**2)), x / (1 + x**2)) < 1e-2
    grid = fp.Grid((48, 49), L=4.0)
    u, (x, y) = grid.sample(gaussian), grid.coordinates()
    mixed = signed(grid, lambda a, b: -a * b + 2j * b)
    assert error(mixed(u), (4 * x * y - 4 * y) * u) < 1e-6
    riesz = signed(grid, lambda a, b: -1j * a / jnp.hypot(a, b)).assemble()
    assert error(riesz(fp.FractionalLaplacian(grid, 0.5)(u)), 2 * x * u) < 1e-4


def test_the_soliton_of_benjamin_and_ono(heavy):
    grid = fp.Grid(256, L=5.0)
    op, x = signed(grid, lambda k: -1j * k * abs(k)), grid.axes[0]
    problem = fp.EvolutionProblem(
        op, 4 / (1 + (x + 2.5) ** 2), lambda t, u, _: -grid.divergence(u**2 / 2)
    )
    assert error(fp.solve(problem, 5.0).us[0], 4 / (1 + (x - 2.5) ** 2)) < 1e-5


@pytest.mark.slow
def test_the_cgmy_call_of_fang_and_oosterlee(heavy):
    """Their value for C = 1, G = M = 5, Y = 1.5, r = 0.1, S = K = 100 and T = 1, from the put."""

    def exponent(k):
        return scipy.special.gamma(-1.5) * ((5 - 1j * k) ** 1.5 + (5 + 1j * k) ** 1.5 - 2 * 5**1.5)

    grid, drift = fp.Grid(500, L=1.0), 0.1 - exponent(-1j).real
    op = signed(grid, lambda k: 0.1 - 1j * drift * k - exponent(k))
    put = grid.sample(lambda x: 100 * jnp.maximum(1 - jnp.exp(x), 0))
    value = grid.interpolate(fp.solve(fp.EvolutionProblem(op, put), 1.0).us[0], 0.0)
    assert abs(value + 100 - 100 * np.exp(-0.1) - 49.790905) < 1e-4


@pytest.mark.parametrize("grid", [LINE, PLANE, RADIAL], ids=["line", "plane", "radial"])
@pytest.mark.parametrize(
    "symbol",
    [
        lambda k: 1j * k,
        lambda k: -1j * jnp.sign(k),
        lambda k: -1j * k**3,
        lambda k: (1j * k) ** 1.5,
        lambda k: 1j * (1j * k) ** 1.5,
        lambda k: k**1.5 + 0.3j * k,
        lambda k: k**2 + 1j * (k + 0.5),
        lambda k: jnp.exp(-1j * k),
        lambda k: k * abs(k) + k**2,
        lambda k: 1 + abs(k) ** 1.5 + k / 2,
        lambda k: 1.0 * (k > 0),
        stable(1.5, 1),
        jnp.sign,
        np.sign,
    ],
)
def test_a_symbol_that_looks_signed_is_refused_until_radial_is_given(grid, symbol):
    with pytest.raises(ValueError, match="`radial=False`.*`radial=True`"):
        fp.Multiplier(grid, symbol)
    assert fp.Multiplier(grid, symbol, radial=True).radial


def test_each_answer_to_that_question_has_its_own_value():
    x = WIDE.axes[0]
    assert error(signed(WIDE, lambda k: 1j * k)(gaussian(x)), -2 * x * gaussian(x)) < 1e-9
    of_length = fp.Multiplier(WIDE, lambda k: 1j * k, radial=True)
    assert error(of_length(1 / (1 + x**2)), 1j * (1 - x**2) / (1 + x**2) ** 2) < 1e-6


def test_a_function_of_each_component_is_refused_too():
    for symbol in (lambda kx, ky: abs(kx) + ky**2, lambda *k: sum(abs(x) ** 1.5 for x in k)):
        with pytest.raises(ValueError, match="`radial=False`"):
            fp.Multiplier(PLANE, symbol)


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.grad, lambda f: jax.jit(jax.grad(f)), lambda f: lambda x: jax.vmap(f)(x[None])],
    ids=["jit", "grad", "both", "vmap"],
)
def test_it_is_refused_under_a_transformation(transform):
    def peak(grid, symbol):
        return fp.Multiplier(grid, symbol).assemble()(LINE.weights**-2).real.max()

    for f in (
        lambda x: x * peak(LINE, lambda k: 1j * k),
        lambda x: peak(LINE, lambda k: k**2 + 1j * x * k),
        lambda x: peak(LINE.with_scale(x), lambda k: k * abs(k)),
    ):
        with pytest.raises((ValueError, RuntimeError), match="`radial=False`"):
            jax.block_until_ready(transform(f)(jnp.asarray(0.5)))
    assert np.isfinite(transform(lambda s: peak(LINE, lambda k: k ** (2 * s)))(jnp.asarray(0.5)))


def test_a_symbol_whose_leaves_turn_it_signed_is_refused_then():
    op = fp.Multiplier(LINE, jax.tree_util.Partial(lambda v, k: k**2 + 1j * v * k, jnp.zeros(())))
    with pytest.raises(ValueError, match="`radial=False`"):
        jax.tree.map(lambda x: x + 1, op).assemble()


def test_formulas_for_lengths_are_not():
    grids = LINE, fp.Grid(256, L=0.1), fp.Grid(16, L=30.0, dim=2)
    for grid, symbol in itertools.product(grids, FOR_LENGTHS):
        assert fp.Multiplier(grid, symbol).radial


def test_even_and_complex_symbols_and_sums(coarse):
    u = LINE.sample(lopsided)
    even = signed(LINE, lambda k: abs(k) ** 1.4)
    assert (
        error(even.propagate(u, 1.0), fp.FractionalLaplacian(LINE, 0.7).propagate(u, 1.0)) < 1e-12
    )
    momentum, skewed = signed(LINE, lambda k: k), signed(LINE, stable(1.5, 1))
    assert error(momentum(u), -1j * LINE.gradient(u)) < 1e-8
    total = 2 * skewed - 1j * momentum + even
    assert error(total(u), 2 * skewed(u) - LINE.gradient(u) + even(u)) < 1e-8
    assert error(total.jacobian(u) @ u, total(u)) < 1e-10


@pytest.mark.slow
def test_derivatives_in_the_order_and_the_skewness_from_none(coarse):
    def f(x):
        problem = fp.EvolutionProblem(signed(LINE, stable(*x)), gaussian)
        return fp.solve(problem, 0.5, dt=0.05).us[0] @ LINE.sample(lopsided)

    x = np.array([1.5, 0.0])
    assert error(jax.jit(jax.grad(f))(x), central_difference(f, x, 1e-4)) < 1e-5


def test_a_steady_plume():
    grid = fp.Grid(128, L=3.0)
    op, x = signed(grid, lambda k: abs(k) ** 1.5 + 0.5j * k), grid.axes[0]
    found = fp.steady_state(fp.EvolutionProblem(op, 0 * x, lambda t, u, _: gaussian(x) - u)).u
    exact = from_gaussian(lambda k: 1 / (1 + k**1.5 + 0.5j * k), x[40:-40])
    assert error(found[40:-40], exact) < 1e-6


def mixed_problem():
    a = 2 + jnp.tanh(LINE.axes[0])
    op = a * fp.VariableOrder(LINE, lambda x: 0.7 + 0.1 * jnp.tanh(x)) + signed(
        LINE, stable(1.5, 1)
    )
    return fp.EvolutionProblem(op, gaussian)


def test_they_are_saved_resumed_and_read_from_format_5(tmp_path, coarse):
    problem, path = mixed_problem(), tmp_path / "run.nc"
    fp.solve(problem, [0.1], checkpoint=path)
    sol = fp.solve(problem, [0.1, 0.2], checkpoint=path)
    for loaded in (fp.load(path), fp.load(ROOT / "tests/data/format5.nc")):
        assert error(loaded.us, sol.us) < 1e-5
        assert error(loaded.op(sol.us[0]), problem.op(sol.us[0])) < 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: signed(RADIAL, abs), "needs a `Grid`"),
        (lambda op: signed(LINE, lambda k: k**1.5), "finite.*abs"),
        (lambda op: signed(LINE, lambda k: 1 / abs(k)), "bounded at k = 0"),
        (lambda op: fp.Multiplier(LINE, abs, radial="no"), "True, False or None"),
        (lambda op: fp.EvolutionProblem(-op, gaussian), "negative diffusivity"),
        (lambda op: fp.EvolutionProblem(signed(LINE, lambda k: k**3), gaussian), "negative diffus"),
        (
            lambda op: fp.EvolutionProblem(
                signed(fp.Grid(24, 3, 2), lambda a, b: a**4 - b**2), gaussian
            ),
            "negative diffusivity",
        ),
        (
            lambda op: fp.solve(fp.EvolutionProblem(op, gaussian), 1.0, regrid=True),
            "all directions",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(signed(LINE, stable(1.5, 1)))


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_the_hilbert_transform_of_a_tail_like_one_over_x_has_no_offset(shift):
    grid = fp.Grid(128, L=2.0)
    x, hilbert = grid.axes[0] - shift, signed(grid, lambda k: -1j * jnp.sign(k))
    misfit = (3 * hilbert - hilbert)(x / (1 + x**2)) + 2 / (1 + x**2)
    assert abs(misfit[abs(x) < 10]).max() < 1e-4  # the offset would be 1e-2
