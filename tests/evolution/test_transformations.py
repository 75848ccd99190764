"""JAX's transformations and settings, around a solve."""

import gc
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, gaussian, python

import fracpde as fp

LINE, INTERVAL = fp.Grid(16, L=3.0), fp.IntervalGrid(24)
HALF = fp.FractionalLaplacian(LINE, 0.5)
BUMP = gaussian(LINE.axes[0])

pytestmark = pytest.mark.usefixtures("coarse")


def reading(source, a=None, **options):
    return fp.solve(fp.EvolutionProblem(HALF, BUMP, source, a), 0.3, **options).us[0, 8]


def gelfand(a):
    op = fp.FractionalLaplacian(INTERVAL, 0.5)
    problem = fp.EvolutionProblem(op, np.zeros(24), lambda t, u, a: a * jnp.exp(u), a)
    return fp.steady_state(problem).u[12]


def propagated(a):
    op = fp.FractionalLaplacian(INTERVAL, 0.8, regional=True) + fp.Drift(INTERVAL, np.ones(24))
    return op.propagate(np.ones(24), 10.0 ** (6 * a))[12]


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (gelfand, "found none"),
        (propagated, "`propagate`"),
        (lambda a: reading(lambda t, u, a: 9 * a * u * u, a), "The solve failed"),
        (lambda a: HALF.propagate(a * BUMP, 1 - a)[8], "at least 0"),
    ],
    ids=["steady", "long", "solve", "backwards"],
)
@pytest.mark.slow
def test_a_derivative_alone_fails_as_its_value_does(f, message):
    slope = jax.jit(jax.grad(f))
    assert np.isfinite(slope(0.1))
    with pytest.raises((RuntimeError, ValueError), match=message):
        slope(2.0).block_until_ready()


def by_a_solve(u, a):
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(LINE, a), u, lambda t, u, _: u * (1 - u))
    return fp.solve(problem, 0.3).us[0]


def by_a_steady_state(u, a):
    problem = fp.EvolutionProblem(HALF, BUMP, lambda t, v, x: x[0] - v - x[1] * v**3, (u, a))
    return fp.steady_state(problem).u


def by_euler(u, a):
    return u - 0.1 * fp.FractionalPLaplacian(LINE, 0.5, 2 + a)(u + 0.1 * LINE.axes[0] * u)


@pytest.mark.slow
@pytest.mark.parametrize("step", [by_a_solve, by_a_steady_state, by_euler])
def test_a_second_derivative_through_a_scan(step):
    def scanned(a):
        return jax.lax.scan(lambda u, _: (step(u, a), None), BUMP, length=2)[0][8]

    plain = jax.jit(lambda a: step(step(BUMP, a), a)[8])
    differences = (plain(0.62) - 2 * plain(0.6) + plain(0.58)) / 0.02**2
    assert error(jax.jit(jax.hessian(scanned))(0.6), differences) < 2e-3


@pytest.mark.parametrize("form", ["jit", "piecewise", "branches", "ufunc"])
def test_a_function_is_sampled_with_its_present_globals(form):
    settings = {"level": 1.0}

    def level(x):
        return settings["level"] + 0 * x

    def constant():
        return settings["level"]

    g = {
        "jit": jax.jit(level),
        "piecewise": lambda x: jnp.piecewise(x, [x < 0], [level, level]),
        "branches": jnp.vectorize(lambda x: jax.lax.cond(x < 0, constant, constant)),
        "ufunc": jnp.frompyfunc(level, 1, 1),
    }[form]
    for settings["level"] in (1.0, 3.0):
        op = fp.FractionalLaplacian(INTERVAL, 0.5, exterior=g)
        assert error(op.resolvent(np.zeros(24), 0), settings["level"]) < 1e-9
        assert error(INTERVAL.sample(g), settings["level"]) == 0


@pytest.mark.parametrize("part", ["source", "function"])
def test_a_checkpoint_sees_the_globals_of_a_jitted_function(part, tmp_path):
    settings = {"rate": 1.0}
    rate = jax.jit(lambda t: settings["rate"] * t)
    if part == "source":
        problem = fp.EvolutionProblem(HALF, BUMP, lambda t, u, _: rate(t) * u)
    else:
        problem = fp.EvolutionProblem(fp.TimeDependent(lambda t: rate(t) * HALF), BUMP)
    fp.solve(problem, [0.1], checkpoint=tmp_path / "run.nc")
    fp.solve(problem, [0.1, 0.2], checkpoint=tmp_path / "run.nc")
    settings["rate"] = 2.0
    with pytest.raises(ValueError, match=f"`{part}` differs"):
        fp.solve(problem, [0.1, 0.2, 0.3], checkpoint=tmp_path / "run.nc")


def with_bend(bend):
    """The identity, with a rule that gives it the slope 1 and this second derivative."""
    slope = jax.custom_jvp(lambda a: 1 + 0 * a)
    slope.defjvps(lambda da, _, a: bend * da)
    identity = jax.custom_jvp(lambda a: a)
    identity.defjvps(lambda da, _, a: slope(a) * da)
    return identity


@pytest.mark.slow
def test_two_sources_that_differ_in_a_rule_within_a_rule():
    def hessian(bend):
        identity = with_bend(bend)
        return jax.hessian(lambda a: reading(lambda t, u, a: identity(a) + 0 * u, a))(0.5)

    assert [hessian(1.0), hessian(2.0)] == pytest.approx([0.3, 0.6], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, fp.Rosenbrock()], ids=["default", "stiff"])
def test_a_source_with_a_rule_for_reverse_mode(solver):
    square = jax.custom_vjp(lambda u: u * u)
    square.defvjp(lambda u: (u * u, u), lambda u, weight: (2 * u * weight,))
    found, plain = (
        jax.grad(lambda a, f=f: reading(lambda t, u, a: a * f(u), a, solver=solver))(0.5)
        for f in (square, jnp.square)
    )
    assert error(found, plain) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.numpy_dtype_promotion("strict")])
def test_a_users_settings_change_nothing(setting):
    def compute():
        op = fp.FractionalPLaplacian(fp.IntervalGrid(24), 0.5, 2.5, exterior=lambda x: 1 / x)
        problem = fp.EvolutionProblem(op, lambda x: jnp.where(x > 0, 1.0, 0.0))
        linear = fp.FractionalLaplacian(fp.IntervalGrid(24), 0.5)
        return [
            fp.solve(problem, 0.1).us[0, 8],
            op(problem.u0)[8],
            linear.resolvent(problem.u0, 1.0)[8],
            fp.eigenpairs(linear).values[0],
            jax.grad(lambda a: reading(lambda t, u, a: a * u, a))(0.5),
        ]

    with setting():
        found = compute()
    assert error(np.array(found), np.array(compute())) < 1e-12


def test_a_source_draws_the_random_bits_that_it_asked_for():
    def noise():
        with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
            return jax.random.normal(jax.random.key(0), (16,))

    found = reading(lambda t, u, _: noise())
    assert error(found, reading(lambda t, u, f: f, noise())) < 1e-12


IN_FLOAT32 = """
import json, jax, numpy as np, fracpde as fp

def reading(a):
    op = fp.FractionalLaplacian(fp.Grid(200, L=3.0), 0.5)
    u0, source = lambda x: np.exp(-x * x), lambda t, u, a: -a * np.asarray(u)
    return fp.solve(fp.EvolutionProblem(op, u0, source, a), 0.3).us[0, 100]

single = [float(x) for x in jax.value_and_grad(reading)(1.0)]
with jax.enable_x64():
    print(json.dumps([single, float(reading(1.0)), float(jax.jit(reading)(1.0))]))
"""


@pytest.mark.slow
def test_a_source_in_numpy_in_float32_and_in_a_block_of_float64():
    result = python(IN_FLOAT32)
    assert result.returncode == 0, result.stderr
    (value, slope), eager, jitted = json.loads(result.stdout)
    assert slope == pytest.approx(-0.3 * value, rel=1e-3)
    assert jitted == pytest.approx(eager, rel=1e-10)


@pytest.mark.slow
def test_a_jitted_computation_tells_converge_and_not_the_user():
    @jax.jit
    def compute(grid):
        problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), lambda x: 1 / (1 + x * x))
        return fp.solve(problem, 30.0).us[0]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fp.converge(compute, fp.Grid(200, L=0.1), 1e-3, progress=False)
        jax.effects_barrier()
    assert not caught
    assert found.grid.interpolate(found.value, 0.0) == pytest.approx(1 / 31, rel=1e-3)


def test_repeated_solves_leave_nothing_behind():
    problem = fp.EvolutionProblem(fp.TimeDependent(lambda t: (1 + t) * HALF), BUMP)
    counts = []
    for _ in range(3):
        for _ in range(5):
            fp.solve(problem, 0.5)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[2] - counts[1] < 100
