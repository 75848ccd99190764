"""What the package assumes of JAX, Equinox and Diffrax beyond their promises.

Each test fails when one assumption does, and names the module that rests on it. `make wheel` runs
them on the newest JAX too.
"""

import threading

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import fracpde as fp
from fracpde._core import unstable, warnings
from fracpde._core.functions.switches import Switches
from fracpde._core.functions.traced import Traced
from fracpde.evolution.stepping.arguments import make_settings

X = np.linspace(0.0, 1.0, 5)
FACTOR = 2.0


def with_loops(x):
    scanned = jax.lax.scan(lambda total, y: (total + x[0] * y + 1, total), 0.5, x)[1]
    doubled = jax.lax.while_loop(lambda y: y.sum() < 9 + x[1], lambda y: 2 * y + x[2], x)
    return scanned + jax.lax.cond(x[3] > 0.5, jnp.sin, jnp.cos, doubled)


def test_program_reads_the_parameters_of_branches_and_loops():
    traced = Traced(with_loops, X)
    opened = {x.primitive.name for x in traced.structure.program.operations if x.bodies}
    assert opened == {"scan", "while", "cond"}
    np.testing.assert_allclose(traced(X / 2), with_loops(jnp.asarray(X / 2)), 1e-14)


def test_traced_gets_a_new_trace_under_a_new_axis():
    global FACTOR
    scaled = jax.jit(lambda x: FACTOR * x)
    for FACTOR in (2.0, 3.0):
        np.testing.assert_allclose(Traced(lambda x: scaled(x), X)(X), FACTOR * X)


def test_switches_finds_the_condition_of_a_check_and_the_comparison_of_a_user():
    def checked(t):
        return jnp.where(t > 0.5, 1.0, 0.0) + eqx.error_if(t, t < -1.0, "too early")

    t = np.zeros(())
    assert [name for name, _ in Switches(Traced(checked, t), t, [0]).names] == ["gt"]


def test_warnings_knows_the_threads_of_xla_by_their_names():
    caller, seen = threading.current_thread(), []

    def note():
        seen.append(threading.current_thread() is caller or warnings._is_foreign())

    @jax.jit
    def long_enough_to_leave_the_caller(matrix):
        jax.debug.callback(note)
        return matrix @ matrix

    long_enough_to_leave_the_caller(jnp.ones((300, 300)))
    jax.effects_barrier()
    assert seen == [True]
    assert not warnings._is_foreign()


@pytest.mark.parametrize(("own", "expected"), [(False, 1e-5), (True, 1e-3)])
def test_arguments_tells_an_open_tolerance_of_a_root_finder_by_its_identity(own, expected):
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(fp.Grid(8), 0.5), np.ones(8))
    given = {"root_finder": optimistix.Newton(1e-3, 1e-3)} if own else {}
    settings = make_settings(problem, diffrax.Kvaerno3(**given), None, 1e-5, None, {})
    assert float(settings.solver.root_finder.rtol) == expected


def test_unstable_tells_the_top_level_from_any_transformation():
    seen = []

    def f(x):
        seen.append(unstable.is_at_top_level())
        return x

    for transform in (lambda g: g, jax.jit, jax.grad):
        transform(f)(1.0)
    assert seen == [True, False, False]


def test_unstable_finds_the_term_that_diffeqsolve_has_wrapped():
    term, seen = diffrax.ODETerm(lambda t, y, args: -y), []

    class Watched(diffrax.Euler):
        def init(self, terms, *rest):
            seen.append(type(unstable.unwrapped(terms)))

    diffrax.diffeqsolve(term, Watched(), 0.0, 1.0, 0.5, 1.0)
    assert set(seen) == {diffrax.ODETerm}
