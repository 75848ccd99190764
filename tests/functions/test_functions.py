"""A user's function is read as it computes now, and only its structure decides what is compiled."""

import dataclasses
import math
import threading
import time
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cachetools import LRUCache
from helpers import LINE, compilations, error, gaussian, linear_problem, lopsided
from jax import lax

import fracpde as fp
from fracpde._core import compilation
from fracpde._core.functions.traced import Traced

A = fp.FractionalLaplacian(fp.Grid(64, L=4.0), 0.5)


def with_slope(r):
    @jax.custom_jvp
    def f(u):
        return u

    f.defjvp(lambda x, dx: (x[0], r * dx[0]))
    return f


# Each is r·u, so that the mass grows like exp(rt).
GROWTHS = {
    "plain": lambda r: lambda u: r * u,
    "where": lambda r: lambda u: jnp.where(u < 9, r, 0) * u,
    "relu": lambda r: lambda u: r * (jax.nn.relu(u + 1) - 1),
    "jit": lambda r: jax.jit(lambda u: r * u),
    "cond": lambda r: lambda u: lax.cond(u[0] < 9, lambda v: r * v, jnp.zeros_like, u),
    "scan": lambda r: lambda u: lax.scan(lambda v, w: (v + r * w, w), 0 * u, u[None])[0],
    "while": lambda r: lambda u: u * lax.while_loop(lambda x: x < r / 2, lambda x: x + r, 0.0),
    "callback": lambda r: lambda u: jax.pure_callback(lambda v: r * np.asarray(v), u, u),
    "NumPy": lambda r: lambda u: r * np.asarray(u),
}


@pytest.mark.parametrize("kind", GROWTHS)
def test_a_new_number_in_a_source_is_used_and_compiles_nothing(kind):
    for k, r in enumerate([0.3, 0.7, 1]):
        f = GROWTHS[kind](r + 0.0 if kind in ("where", "while") else r)
        problem = linear_problem(source=lambda t, u, _, f=f: f(u))
        with compilations() as compiled:
            mass = np.asarray(fp.solve(problem, [0.0, 0.5]).mass)
        assert error(mass[1] / mass[0], np.exp(r / 2)) < 1e-5
        # JAX compiles a user's own new callback whenever that is called outside `jit`.
        assert k == 0 or set(compiled) <= ({"jit(pure_callback)"} if kind == "callback" else set())


def test_a_new_number_in_phi_an_event_or_a_steady_state_compiles_nothing():
    for k, c in enumerate([1.0, 1.2]):
        event = diffrax.Event(lambda t, y, args, c=c, **_: t > 0.105 * c)
        with compilations() as compiled:
            scaled = fp.NonlinearDiffusion(A, lambda u, c=c: c * u)
            sol = fp.solve(
                fp.EvolutionProblem(scaled, gaussian), 1.0, solver=fp.RK4(), dt=0.01, event=event
            )
            guess = fp.EvolutionProblem(
                A, lambda x: 2.2 / (1 + x**2), lambda t, u, _, c=c: c * u**2 - u
            )
            peak = np.asarray(fp.steady_state(guess).u).max()
        assert not (k and compiled)
        assert sol.ts[-1] == pytest.approx(0.105 * c)
        assert error(sol.us[-1], A.propagate(A.grid.sample(gaussian), c * sol.ts[-1])) < 1e-6
        assert peak == pytest.approx(2 / c, rel=2e-2)


def test_a_changed_rule_for_derivatives_is_another_program():
    one, two, again = (Traced(with_slope(r), np.ones(3)).structure for r in (1.5, 2.5, 1.5))
    assert one == again != two


def test_compiled_programs_are_forgotten(monkeypatch):
    monkeypatch.setattr(compilation, "_PROGRAMS", LRUCache(40, compilation._PROGRAMS.getsizeof))
    call, counts = compilation.compiled(lambda f, x: f(x)), []
    for n in range(90):
        assert call(Traced(lambda x, n=n: x**n + 1, np.ones(())), np.ones(())) == 2
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert max(counts[60:]) <= max(counts[:30])


@pytest.mark.slow
def test_a_complex_numpy_source_need_not_be_holomorphic():
    def height(xp, amplitude):
        u0 = amplitude * (1 + 0.5j) * LINE.sample(lopsided)
        problem = linear_problem(u0=u0, source=lambda t, u, _: 1j * xp.abs(u) ** 2 * u)
        return fp.solve(problem, 0.3, solver=fp.RK4(), dt=0.05).us[0, 16].real

    slope = jax.grad(lambda amplitude: height(np, amplitude))(1.3)
    assert error(slope, (height(jnp, 1.30001) - height(jnp, 1.29999)) / 2e-5) < 1e-6


def test_a_jitted_source_is_not_taken_to_depend_on_t():
    sol = fp.solve(linear_problem(source=jax.jit(lambda t, u, _: 0.3 * u)), [0.0, 0.5])
    assert error(sol.mass[1] / sol.mass[0], np.exp(0.15)) < 1e-5


@pytest.mark.parametrize(
    "source",
    [
        lambda t, u, a: u * u - u,
        lambda t, u, a: u * u - u + a * u,
        lambda t, u, a: np.square(u) - u,
    ],
    ids=["unused", "constant", "NumPy"],
)
def test_a_soliton_stays_in_its_place_whatever_args_holds(source):
    def guess(x):
        return 2.2 / (1 + (x - 0.7) ** 2)

    plain = fp.steady_state(fp.EvolutionProblem(A, guess, lambda t, u, a: u * u - u))
    assert (
        error(fp.steady_state(fp.EvolutionProblem(A, guess, source, np.zeros(64))).u, plain.u)
        < 1e-7
    )


def slowly(f):
    def slow(x):
        time.sleep(2e-4)
        return f(float(x))

    return slow


def test_neither_values_nor_warnings_depend_on_the_speed_of_a_function():
    def hat(x):
        return max(0, 0.1 - (x - 2) ** 2)

    grid, slow_hat = fp.Grid(300, 4.0), np.vectorize(slowly(hat))
    exact = [0.3 * hat(x) for x in np.asarray(grid.axes[0])]
    np.testing.assert_allclose(grid.sample(lambda x: 0.3 * slow_hat(x)), exact)
    with pytest.warns(fp.AccuracyWarning, match="does not resolve `u0`"):
        linear_problem(u0=slowly(lambda x: math.exp(-x * x) + math.exp(-((x - 40) ** 2))))


def test_sampling_in_threads_leaves_the_filters_of_warnings_alone():
    def sample():
        for _ in range(20):
            LINE.sample(lambda x: time.sleep(1e-4) or np.exp(-x * x))

    sample()
    before, threads = list(warnings.filters), [threading.Thread(target=sample) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == before


def test_reading_a_function_retraces_no_other():
    traces = []
    unrelated = jax.jit(lambda x: traces.append(x) or x)
    unrelated(1.0)
    Traced(lambda u: 2 * u, np.ones(3))
    unrelated(1.0)
    assert len(traces) == 1


@pytest.mark.slow
def test_a_numpy_source_keeps_its_pulse_whichever_branch_its_traced_arguments_take():
    bump = np.asarray(LINE.sample(gaussian))

    def source(t, u, case):
        return 0.0 if case == 1 else 20 * math.exp(-(((t - 0.6) / 0.005) ** 2)) * bump

    masses = jax.jit(
        lambda case: fp.solve(linear_problem(u0=bump, source=source, args=case), [0, 1.0]).mass
    )
    for case, gain in [(1.0, 0.0), (2.0, 0.1 * np.sqrt(np.pi))]:
        assert error(masses(case)[1] / masses(case)[0], 1 + gain) < 1e-5


def test_a_loop_at_each_node():
    def halved(x):
        return lax.while_loop(lambda y: y > 0.3, lambda y: y / 2, x)

    x = np.array([0.2, 0.5, 2.0])
    np.testing.assert_array_equal(Traced(jax.vmap(halved), x)(x), [0.2, 0.25, 0.25])


@dataclasses.dataclass
class Unhashable:
    rate: float

    def __call__(self, t, u, args):
        return self.rate * np.asarray(u)


def test_a_numpy_source_need_not_be_hashable():
    problem = linear_problem(source=Unhashable(0.5))
    u = diffrax.diffeqsolve(problem.term, diffrax.Euler(), 0.0, 0.01, 0.01, problem.u0).ys[0]
    assert error(LINE.integrate(u) / LINE.integrate(problem.u0), 1.005) < 1e-12
