"""Nonlinear diffusion, drifts and systems, against closed forms and independent solvers."""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import xarray
from helpers import LINE, error, fourier, gaussian, lopsided, mesh_of

import fracpde as fp

WELL = fp.Grid(200, L=4.0)
WIDE = fp.Grid(400, L=20.0)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_huangs_solution(dim):
    grid = fp.RadialGrid(120, L=8.0, dim=dim)
    for s in (0.45, 0.75):
        m = (dim + 2 - 2 * s) / (dim + 2 * s)
        beta = 1 / (dim * (m - 1) + 2 * s)
        base = 2 ** (2 * s - 1) * math.gamma(dim / 2 + s) / beta / math.gamma(dim / 2 + 1 - s)
        t, r = np.array([[1.0], [2.0]]), np.asarray(grid.axes[0])
        u = (
            base ** (1 / (1 - m))
            * t ** (-dim * beta)
            * (1 + r**2 * t ** (-2 * beta)) ** (-dim / 2 - s)
        )
        op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, s), Power(np.asarray(m)))
        assert error(fp.solve(fp.EvolutionProblem(op, u[0]), 1.0, rtol=1e-7).us[0], u[1]) < 1e-5, s


class Power(eqx.Module):
    m: np.ndarray

    def __call__(self, u):
        return u**self.m


def test_a_slope_of_zero_or_infinity_is_safe():
    A = fp.FractionalLaplacian(WELL, 0.6)
    for m in (0.5, 3.0):
        problem = fp.EvolutionProblem(fp.NonlinearDiffusion(A, Power(np.asarray(m))), gaussian)
        sol = fp.solve(problem, [0.0, 0.3], max_steps=300)
        assert error(sol.mass[1], sol.mass[0]) < 1e-11
        assert -1e-6 < sol.us[1].min() < sol.us[1].max() < 0.9
    # Below the latent heat nothing moves.
    stefan = fp.NonlinearDiffusion(A, lambda u: jnp.maximum(u - 1.5, 0))
    sol = fp.solve(fp.EvolutionProblem(stefan, gaussian), [0.0, 1.0])
    assert error(sol.us[1], sol.us[0]) < 1e-14


@pytest.mark.parametrize("s", [0.5, 0.75])
def test_levy_flights_in_a_well(s):
    grid = WELL.with_center(30.0)
    op = fp.FractionalLaplacian(grid, s) + fp.Drift(grid, lambda x: 30.0 - x)
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: gaussian(x - 31) / np.sqrt(np.pi)), [0, 100])
    x = np.array([-3.0, 0.0, 0.5, 2.0])
    exact = [
        scipy.integrate.quad(
            lambda k: np.exp(-(k ** (2 * s)) / (2 * s)), 0, 50, weight="cos", wvar=a
        )[0]
        / np.pi
        for a in x
    ]
    assert error(grid.interpolate(sol.us[1], 30 + x), exact) < 1e-4
    assert error(sol.mass[1], sol.mass[0]) < 1e-10


def test_a_tail_too_heavy_for_a_drift_is_warned_of():
    op = fp.FractionalLaplacian(WELL, 0.3) + fp.Drift(WELL, lambda x: -x)
    with pytest.warns(fp.AccuracyWarning, match="too heavy"):
        fp.solve(fp.EvolutionProblem(op, gaussian), 100)


@pytest.mark.parametrize(
    "grid", [fp.Grid(48, 4.0, 2), fp.RadialGrid(48, 4.0, 2)], ids=["tensor", "radial"]
)
def test_the_well_in_the_plane(grid):
    """A Cauchy density of width a(t) = 1 + exp(-t), whose centre relaxes like exp(-t)."""

    def exact(t):
        centre = 0.5 * math.exp(-t) * isinstance(grid, fp.Grid)
        x, *y = mesh_of(grid)
        return fp.reference.heat_kernel(
            np.sqrt((x - centre) ** 2 + sum(a**2 for a in y)), 1 + math.exp(-t), 2
        )

    drift = fp.Drift(grid, lambda *x: [-a for a in x] if len(x) > 1 else -x[0])
    sol = fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5) + drift, exact(0)), [0, 2])
    assert error(sol.us[1], exact(2)) < 3e-3
    assert error(sol.mass[1], sol.mass[0]) < 1e-10


@pytest.mark.parametrize("grid", [WELL, fp.RadialGrid(100, 4.0, 3)], ids=["line", "radial"])
def test_a_drift_has_no_growing_mode(grid):
    A = fp.FractionalLaplacian(grid, 0.5)
    for velocity in (
        lambda x: -x,
        lambda x: x,
        lambda x: -(x**3) / (1 + x**2),
        jnp.tanh,
        lambda x: 1,
    ):
        J = np.asarray((A + fp.Drift(grid, velocity)).jacobian(np.zeros(grid.shape)))
        assert np.linalg.eigvals(J).real.min() > -1e-8


def test_gradient_and_divergence_are_right_and_are_negative_adjoints():
    grid = fp.Grid((40, 41), L=(3.0, 4.0), center=(0.5, 0.0))
    (x, y), u = mesh_of(grid), grid.sample(gaussian)
    assert error(grid.gradient(u), [-2 * x * u, -2 * y * u]) < 1e-4
    assert error(grid.divergence((x * u, y * u)), 2 * (1 - x**2 - y**2) * u) < 1e-3
    F = np.random.default_rng(0).standard_normal((2, 40, 41)) * np.asarray(grid.sample(lopsided))
    pairing = grid.integrate(np.sum(F * np.array(grid.gradient(u)), axis=0))
    assert error(-grid.integrate(u * grid.divergence(F)), pairing) < 1e-12
    ball = fp.RadialGrid(100, 4.0, 3)
    r, u = ball.axes[0], ball.sample(gaussian)
    assert error(ball.divergence(ball.gradient(u)), (4 * r**2 - 6) * u) < 1e-8


def by_fft(rates, fields, t, points):
    """An independent solution on a wide periodic box. `rates` maps transforms to transforms."""
    x = np.linspace(-400, 400, 2**13, endpoint=False)
    k = 2 * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
    start = np.fft.rfft([f(x) for f in fields])
    end = scipy.integrate.solve_ivp(
        lambda _, y: np.ravel(rates(k, y.reshape(start.shape))),
        (0, t),
        start.ravel(),
        rtol=1e-8,
        atol=1e-8,
        t_eval=[t],
    ).y.reshape(start.shape)
    return x[points], np.fft.irfft(end)[:, points]


NEAR = 2**12 + np.arange(-40, 41, 8)


def test_burgers_against_fft():
    def rates(k, U):
        return -0.3 * k**1.5 * U - 0.5j * k * np.fft.rfft(np.fft.irfft(U) ** 2)

    x, exact = by_fft(rates, [lambda x: np.exp(-(x**2))], 1.0, NEAR)
    op = 0.3 * fp.FractionalLaplacian(WIDE, 0.75)
    sol = fp.solve(
        fp.EvolutionProblem(op, gaussian, lambda t, u, _: -WIDE.divergence(u**2 / 2)), 1.0
    )
    assert error(WIDE.interpolate(sol.us[0], x), exact[0]) < 1e-5


def gray_scott(t, w, args):
    reaction = w["u"] * w["v"] ** 2
    return {"u": 0.04 * (1 - w["u"]) - reaction, "v": reaction - 0.1 * w["v"]}


def test_gray_scott_against_fft():
    def rates(k, W):
        added = gray_scott(0, dict(zip("uv", np.fft.irfft(W), strict=True)), None)
        return np.fft.rfft([added["u"], added["v"]]) - np.array([0.2 * k**1.8, 0.1 * k**1.5]) * W

    u0 = {"u": lambda x: 1 - 0.5 * np.exp(-(x**2)), "v": lambda x: 0.4 * np.exp(-((x - 0.3) ** 2))}
    x, exact = by_fft(rates, u0.values(), 10.0, NEAR)
    ops = {
        "u": 0.2 * fp.FractionalLaplacian(WIDE, 0.9),
        "v": 0.1 * fp.FractionalLaplacian(WIDE, 0.75),
    }
    sol = fp.solve(fp.EvolutionProblem(ops, u0, gray_scott), 10.0)
    for name, expected in zip("uv", exact, strict=True):
        assert error(WIDE.interpolate(sol.us[name][0], x), expected) < 1e-5


def test_a_linear_system_against_its_fourier_integral_whatever_the_size_of_a_field():
    """a_t + A a = -a and b_t = 1e-12 a, from b = 0."""
    A = fp.FractionalLaplacian(WIDE, 0.75)
    problem = fp.EvolutionProblem(
        (A, None), (gaussian, lambda x: 0), lambda t, u, _: (-u[0], 1e-12 * u[0])
    )
    a, b = fp.solve(problem, 1.0, rtol=1e-7)[0].u
    x = np.array([0.0, 1.5])
    assert error(WIDE.interpolate(a, x), fourier(lambda k: np.exp(-1 - k**1.5), x)) < 1e-6
    exact = fourier(lambda k: -np.expm1(-1 - k**1.5) / (1 + k**1.5), x)
    assert error(WIDE.interpolate(b, x), 1e-12 * exact) < 1e-6


def exchange(t, u, rates):
    flow = rates[0] * u["a"] ** 2 - rates[1] * u["b/c"]
    return {"a": -flow, "b/c": flow}


def random_system(seed):
    c, s, *rates = np.random.default_rng(seed).uniform(0.3, 0.9, 4)
    op = c * fp.FractionalLaplacian(LINE, s) + fp.Drift(LINE, lambda x: -0.3 * jnp.tanh(x))
    return fp.EvolutionProblem(
        {"a": op, "b/c": None}, {"a": lopsided, "b/c": gaussian}, exchange, rates
    )


@pytest.mark.slow
def test_solvers_agree_on_random_systems_and_keep_the_total_mass():
    for seed in range(3):
        problem = random_system(seed)
        first, *others = (
            fp.solve(problem, [0, 0.3], solver=x, rtol=1e-8)
            for x in (None, fp.ETDRK4(), fp.RKC(), diffrax.Tsit5())
        )
        assert error(*(first.mass["a"] + first.mass["b/c"])) < 1e-12
        for sol in others:
            assert error(list(sol.us.values()), list(first.us.values())) < 1e-5


def test_a_system_is_saved_whole_and_resumes(tmp_path):
    problem, path = random_system(0), tmp_path / "run.nc"
    fp.solve(problem, [0.1], checkpoint=path)
    sol, loaded = fp.solve(problem, [0.1, 0.2, 0.3], checkpoint=path), fp.load(path)
    assert eqx.tree_equal(
        (loaded.us, loaded.mass, loaded.resolution), (sol.us, sol.mass, sol.resolution)
    )
    assert (
        error(loaded.op["a"].assemble()(sol.us["a"][0]), problem.op["a"].assemble()(sol.us["a"][0]))
        < 1e-14
    )
    data = xarray.load_dataset(path)
    assert all("long_name" in variable.attrs for variable in data.variables.values())
    assert [data[name].long_name for name in ("u_0", "u_1")] == ["a", "b/c"]
    with pytest.raises(ValueError, match="different problem"):
        fp.solve(random_system(1), [0.1, 0.2, 0.3], checkpoint=path)


def test_a_run_opens_without_the_functions_of_its_operators(tmp_path):
    A = fp.Multiplier(LINE, lambda k: k**1.5)
    ops = {"heat": fp.NonlinearDiffusion(A, lambda u: u**3), "wave": 1j * A}
    problem = fp.EvolutionProblem(ops, {"heat": gaussian, "wave": gaussian})
    event = diffrax.Event(lambda t, y, args, **_: y["heat"].max() < 0.95)
    sol = fp.solve(problem, 1.0, event=event)
    assert sol.ts[0] < 0.1
    assert error(sol.us["wave"][0], A.propagate(problem.u0["heat"], 1j * sol.ts[0])) < 1e-5
    sol.save(tmp_path / "run.nc")
    loaded = fp.load(tmp_path / "run.nc")
    assert eqx.tree_equal(loaded.us, sol.us)
    assert xarray.load_dataset(tmp_path / "run.nc").wave_imag.dims == ("t", "x")
    loaded.save(tmp_path / "again.nc")
    with pytest.raises(ValueError, match="table of `phi`"):
        loaded.op["heat"](problem.u0["heat"])


def test_nls_keeps_its_mass_and_its_energy():
    A = fp.FractionalLaplacian(WIDE, 0.8)
    problem = fp.EvolutionProblem(
        1j * A, lambda x: 1.2 / jnp.cosh(x), lambda t, u, _: 1j * jnp.abs(u) ** 2 * u
    )
    us = np.asarray(fp.solve(problem, [0.0, 1.0]).us)
    assert error(*(WIDE.integrate(np.abs(u) ** 2) for u in us)) < 1e-6
    assert error(*(A.energy(u) - WIDE.integrate(np.abs(u) ** 4) / 4 for u in us)) < 1e-5


def test_a_stiff_reaction_gets_a_stiff_solver():
    target = LINE.sample(gaussian)
    problem = fp.EvolutionProblem(
        fp.FractionalLaplacian(LINE, 0.7), lopsided, lambda t, u, k: k * (target - u), 1e5
    )
    sol = fp.solve(problem, [0.5, 1.0])
    assert (sol.stats["solver"], sol.stats["num_steps"] < 500) == ("Rosenbrock", True)
    assert error(sol.us[1], problem.op.resolvent(1e5 * target, 1e5)) < 1e-7


A = fp.FractionalLaplacian(LINE, 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": A}, {"b": gaussian}), r"same fields.*\['a'\]"),
        (((A, A), gaussian), "same fields"),
        (((None, None), (gaussian, gaussian)), "At least one"),
        (((A, fp.FractionalLaplacian(WELL, 0.5)), (gaussian, gaussian)), "share one grid"),
        (((A, None), (gaussian, gaussian), lambda t, u, _: u[0]), "`source` must return a tuple"),
        (((A, None), (gaussian, np.ones(3))), r"`u0\[1\]` must have the grid's shape"),
    ],
)
def test_a_bad_system_names_the_field(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.EvolutionProblem(*arguments)


@pytest.mark.parametrize(
    "build",
    [
        lambda c: fp.Multiplier(LINE, lambda k: c * k),
        lambda c: fp.NonlinearDiffusion(A, lambda u: c * u),
        lambda c: 0.01 * A + c * fp.FractionalLaplacian(LINE, 1.0),
    ],
    ids=["symbol", "phi", "sum"],
)
def test_a_negative_diffusivity_is_refused_under_jit_too(build):
    pose = jax.jit(lambda c: fp.EvolutionProblem(build(c), gaussian).u0)
    pose(0.05).block_until_ready()
    with pytest.raises((RuntimeError, ValueError), match="negative diffusivity"):
        pose(-0.05).block_until_ready()


def test_a_wave_cannot_be_regridded():
    with pytest.raises(ValueError, match="a wave keeps its length"):
        fp.solve(fp.EvolutionProblem(1j * A, gaussian), 1.0, regrid=True)


def test_a_u_that_falls_to_where_phi_is_undefined_is_refused():
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(fp.Grid(64, L=4.0), 0.5), lambda u: u**1.5)
    bump = op.grid.sample(gaussian)
    with pytest.raises(ValueError, match="`phi` is undefined or decreasing.*jnp.sign"):
        fp.solve(fp.EvolutionProblem(op, bump, lambda t, u, args: -3 * bump), 1.0)
