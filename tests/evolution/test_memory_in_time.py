"""Caputo's derivative, against Mittag-Leffler's function and manufactured solutions."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optimistix
import pytest
import xarray
from helpers import LINE, ROOM, central_difference, error, lopsided
from scipy.special import gamma

import fracpde as fp

INTERVAL = fp.IntervalGrid(40)
LINEAR = fp.FractionalLaplacian(INTERVAL, 0.6)
NONLINEAR = fp.FractionalPLaplacian(LINE, 0.6, 2.6)
TIMES = np.array([0.0, 1e-9, 1e-3, 1.0, 100.0])


def by_mpmath(x, alpha):
    """E_α(-x), by Talbot's inversion of its Laplace transform."""
    return float(
        mpmath.invertlaplace(lambda z: z ** (alpha - 1) / (z**alpha + x), 1, method="talbot")
    )


@functools.cache
def first_mode(op=0):
    found = fp.eigenpairs(fp.FractionalLaplacian([INTERVAL, ROOM][op], 0.6))
    return float(found.values[0]), np.asarray(found.functions[0])


def relaxed(rate, alpha, mode, ts=TIMES):
    return np.outer([by_mpmath(rate * t**alpha, alpha) for t in ts], mode)


def decay(t, u, rate):
    return -rate * u


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 0.999])
def test_the_reference_function(alpha):
    x = np.array([0.0, 1e-6, 0.3, 1.0, 7.0, 1e4])
    found = fp.reference.mittag_leffler(-x, alpha)
    np.testing.assert_allclose(found, [by_mpmath(a, alpha) for a in x], 1e-9)
    series = sum(0.8**k / gamma(alpha * k + 1) for k in range(160))
    assert error(fp.reference.mittag_leffler(0.8, alpha), series) < 1e-10


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.99])
def test_without_a_source_it_takes_no_steps(alpha):
    value, mode = first_mode()
    sol = fp.solve(fp.EvolutionProblem(LINEAR, mode, time_order=alpha), TIMES)
    assert sol.stats["solver"] == "exact"
    assert error(sol.us, relaxed(value, alpha, mode)) < 1e-8


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.99])
def test_with_a_linear_source(alpha):
    value, mode = first_mode()
    sol = fp.solve(fp.EvolutionProblem(LINEAR, mode, decay, 0.7, time_order=alpha), TIMES)
    exact = relaxed(value + 0.7, alpha, mode)
    assert max(map(error, sol.us, exact)) < 1e-5


@pytest.mark.slow
def test_a_lattice_by_resolvents_and_by_iterative_steps(monkeypatch):
    value, mode = first_mode(1)
    op, ts = fp.FractionalLaplacian(ROOM, 0.6, exterior=2.0), [0.0, 0.1, 2.0]
    problem, exact = (
        fp.EvolutionProblem(op, 2 + mode, time_order=0.7),
        2 + relaxed(value, 0.7, mode, ts),
    )
    sol = fp.solve(problem, ts)
    assert sol.stats["solver"] == "exact"
    assert error(sol.us, exact) < 1e-8
    monkeypatch.setattr("fracpde.evolution.stepping.history._is_dense", lambda _: False)
    assert error(fp.solve(problem, ts, solver=fp.Rosenbrock()).us, exact) < 1e-5


@pytest.mark.slow
def test_a_mode_that_grows_is_stepped(coarse):
    op = fp.Multiplier(LINE, lambda k: k - 2)
    sol = fp.solve(fp.EvolutionProblem(op, np.ones(33), time_order=0.5), 1.0)
    assert sol.stats["solver"] == "Rosenbrock"
    assert error(sol.us, fp.reference.mittag_leffler(2.0, 0.5)) < 1e-5


@pytest.mark.slow
def test_a_known_value_for_p_other_than_2():
    op = fp.FractionalPLaplacian(fp.IntervalGrid(100), 0.6, 2.6)
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: 1 - x**2, time_order=0.6), 2.0)
    assert error(op.grid.interpolate(sol.us[0], 0.0), 0.398651) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "p", "start"), [(0.3, 3.0, 1.0), (0.8, 1.6, 1.0), (0.5, 2.5, 0.0)]
)
def test_a_solution_that_starts_like_a_power(alpha, p, start, coarse):
    op, shape = fp.FractionalPLaplacian(LINE, 0.6, p), LINE.sample(lopsided)

    def source(t, u, args):
        image, alpha, p, start = args
        return jax.scipy.special.gamma(1 + alpha) * shape + (start + t**alpha) ** (p - 1) * image

    problem = fp.EvolutionProblem(
        op, start * shape, source, (op(shape), alpha, p, start), time_order=alpha
    )
    assert (
        error(
            fp.solve(problem, [0.01, 1.0]).us, np.outer(start + np.array([0.01, 1]) ** alpha, shape)
        )
        < 1e-4
    )


@pytest.mark.slow
def test_a_system_has_an_order_for_each_field_and_keeps_its_mass(coarse):
    fields = {"slow": NONLINEAR, "plain": NONLINEAR}
    problem = fp.EvolutionProblem(
        fields, dict.fromkeys(fields, lopsided), time_order={"slow": 0.5, "plain": 1}
    )
    sol = fp.solve(problem, [0.1, 3.0])
    for name, alpha in problem.time_order.items():
        alone = fp.solve(fp.EvolutionProblem(NONLINEAR, lopsided, time_order=alpha), sol.ts)
        assert error(sol.us[name], alone.us) < 1e-5
        assert error(sol.mass[name], LINE.integrate(problem.u0[name])) < 1e-10


@pytest.mark.slow
def test_an_event_and_a_dose():
    value, mode = first_mode()
    halved = diffrax.Event(
        lambda t, y, args, **_: y.max() - mode.max() / 2, optimistix.Newton(1e-9, 1e-9)
    )
    t = fp.solve(fp.EvolutionProblem(LINEAR, mode, time_order=0.6), 9.0, event=halved).ts[-1]
    assert error(by_mpmath(value * float(t) ** 0.6, 0.6), 0.5) < 1e-5

    def dose(t, u, args):
        return jnp.where(t > 1, value * mode, 0.0)

    problem = fp.EvolutionProblem(LINEAR, 0 * mode, dose, breakpoints=[1.0], time_order=0.3)
    assert (
        error(
            fp.solve(problem, [1.001, 2.0]).us, mode[None] - relaxed(value, 0.3, mode, [0.001, 1])
        )
        < 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("op", [LINEAR, NONLINEAR], ids=["exact", "steps"])
def test_derivatives_in_the_order(op, coarse):
    def reading(x):
        sol = fp.solve(fp.EvolutionProblem(x[1] * op, lopsided, time_order=x[0]), [0.0, 0.5, 2.0])
        return jnp.sum(sol.us**2)

    at = np.array([0.6, 1.2])
    assert error(jax.jit(jax.grad(reading))(at), central_difference(reading, at, 1e-3)) < 1e-3


@pytest.mark.slow
def test_a_resumed_run_remembers_also_when_it_is_extended(tmp_path, coarse):
    def problem(alpha=0.6):
        return fp.EvolutionProblem(NONLINEAR, lopsided, time_order=alpha)

    path, ts = tmp_path / "run.nc", [0.1, 0.5, 1.0, 2.0, 1e4]
    fp.solve(problem(), ts[:3], checkpoint=path)
    xarray.load_dataset(path).isel(t=slice(2)).to_netcdf(tmp_path / "cut.nc")
    with pytest.raises(ValueError, match="does not hold the memory"):
        fp.solve(problem(), ts, checkpoint=tmp_path / "cut.nc")
    for alpha in (0.7, 1):
        with pytest.raises(ValueError, match="different problem"):
            fp.solve(problem(alpha), ts, checkpoint=path)
    resumed, unbroken = fp.solve(problem(), ts, checkpoint=path), fp.solve(problem(), ts)
    assert max(map(error, resumed.us, unbroken.us)) < 1e-5


def test_the_closed_form_is_resumed_from_the_start(tmp_path):
    value, mode = first_mode()
    problem = fp.EvolutionProblem(LINEAR, mode, time_order=0.6)
    fp.solve(problem, TIMES[:3], checkpoint=tmp_path / "run.nc")
    assert (
        error(
            fp.solve(problem, TIMES, checkpoint=tmp_path / "run.nc").us, relaxed(value, 0.6, mode)
        )
        < 1e-8
    )


def test_what_cannot_remember_is_refused(monkeypatch):
    problem = fp.EvolutionProblem(NONLINEAR, lopsided, time_order=0.5)
    assert fp.EvolutionProblem(NONLINEAR, lopsided, time_order=1.0).orders is None
    for order in (0, 1.5, np.nan, [0.5, 0.5], np.ones(2)):
        with pytest.raises(ValueError, match="`time_order` must"):
            fp.EvolutionProblem(NONLINEAR, lopsided, time_order=order)
    for call, message in [
        (lambda: fp.solve(problem, 1.0, solver=fp.RKC()), "pass `Rosenbrock"),
        (lambda: fp.solve(problem, 1.0, regrid=True), "cannot move the memory"),
        (lambda: problem.term, "Use `solve`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    monkeypatch.setattr("fracpde.solvers.caputo.COPIES", 10**12)
    with pytest.raises(MemoryError, match="A memory of"):
        fp.solve(problem, 1.0)


def with_a_pole(beta, alpha, **options):
    """With closed walls u stays level, and is 1 + (t - 1)^(α-β) / Γ(1+α-β)."""

    def source(t, u, _):
        return jnp.where(t > 1, jnp.abs(t - 1) ** -beta, 0.0) / gamma(1 - beta)

    op = fp.FractionalLaplacian(fp.IntervalGrid(16), 0.6, regional=True)
    return fp.EvolutionProblem(op, np.ones(16), source, time_order=alpha, **options)


@pytest.mark.parametrize(
    ("beta", "alpha"), [(0.5, 0.5), (0.6, 0.6), (0.8, 0.8), (0.95, 0.95), (0.2, 0.7), (0.7, 0.4)]
)
def test_a_source_with_a_pole_at_a_breakpoint(beta, alpha):
    ts = np.array([1.001, 2.0])
    exact = 1 + (ts - 1) ** (alpha - beta) / gamma(1 + alpha - beta)
    for options in ({"breakpoints": [1.0]}, {}):
        assert error(fp.solve(with_a_pole(beta, alpha, **options), ts).us[:, 5], exact) < 1e-4


def test_a_pole_that_has_no_integral_is_refused():
    with pytest.raises(fp.SolverError, match="failed at t = 1"):
        fp.solve(with_a_pole(1.2, 0.6), 2.0)


@pytest.mark.slow
def test_a_run_goes_on_to_any_later_time(tmp_path):
    op = fp.FractionalPLaplacian(fp.IntervalGrid(32), 0.6, 2.8)
    problem = fp.EvolutionProblem(op, lambda x: 1 - x * x, time_order=0.6)
    for k, later in enumerate([0.5001, 1.0, 3.0, 12.0, 70.0, 1e4]):
        fp.solve(problem, [0.5], checkpoint=(path := tmp_path / f"{k}.nc"))
        resumed = fp.solve(problem, [0.5, later], checkpoint=path)
        assert error(resumed.us, fp.solve(problem, [0.5, later]).us) < 1e-5
    assert fp.load(path).time_order == 0.6


@pytest.mark.parametrize("grid", [fp.IntervalGrid(24), fp.Grid(24, L=3.0)], ids=repr)
def test_nabers_schroedinger_equation(grid, coarse):
    """D^α u = (-i)^α A u, whose coefficient lies on the edge of the sector that is well posed."""
    A, alpha = fp.FractionalLaplacian(grid, 0.5), 0.7
    values, vectors = np.linalg.eig(A.jacobian(np.zeros(24)))
    k, c = np.argsort(values.real)[2], -((-1j) ** alpha)
    exact = sum((-c * values[k]) ** n / gamma(1 + alpha * n) for n in range(150))
    for op in (c * A, fp.TimeDependent(lambda t: c * A)):
        sol = fp.solve(fp.EvolutionProblem(op, vectors[:, k], time_order=alpha), 1.0)
        assert error(sol.us[0], exact * vectors[:, k]) < 1e-4
    for op, order in ((c * A, 0.8), (c * A, 1), (c * A + np.conj(c) * A, alpha)):
        with pytest.raises(ValueError, match="ill-posed"):
            fp.EvolutionProblem(op, vectors[:, k], time_order=order)


@pytest.mark.parametrize("breakpoints", [None, [0.0, 0.5]])
def test_a_source_with_a_pole_at_the_start(breakpoints):
    op = fp.FractionalLaplacian(fp.IntervalGrid(16), 0.6, regional=True)
    for beta in (0.2, 0.6, 0.85):
        problem = fp.EvolutionProblem(
            op, np.ones(16), lambda t, u, b: t**-b, beta, breakpoints, 0.6
        )
        assert error(fp.solve(problem, 1.0).us, 1 + gamma(1 - beta) / gamma(1.6 - beta)) < 1e-4
