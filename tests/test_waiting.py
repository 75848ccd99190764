"""What keeps the wait for a first answer short. The times themselves are in benchmarks/."""

import ast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, compilations, error, gaussian, line_problem, python

import fracpde as fp

CACHED = """
import sys, warnings
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import diffrax, jax.numpy as jnp
before = dict(jax.config.values)
import fracpde as fp
unneeded = {"optax", "mpmath", "shapely", "matplotlib", "scipy.special", "scipy.linalg"}
assert not unneeded & set(sys.modules)
warnings.simplefilter("ignore")

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: events.append(name.rpartition("/")[2])
)
rate = float(sys.argv[2])
bump, line = lambda *x: jnp.exp(-sum(y**2 for y in x)), fp.Grid(16, 2.0)
linear = fp.FractionalLaplacian(line, rate)
growth = fp.EvolutionProblem(linear, bump, lambda t, u, _: rate * u * (1 - u))
fp.solve(growth, 0.1)
plane = fp.FractionalPLaplacian(fp.Grid(8, 2.0, 2), rate, 2.5)
fp.solve(fp.EvolutionProblem(plane, bump), 0.1, solver=fp.RKC())
fp.eigenpairs(fp.FractionalPLaplacian(fp.IntervalGrid(16), rate, 2.2))
jax.grad(lambda c: fp.solve(fp.EvolutionProblem(c * linear, bump), 0.1).us.max())(rate)
assert dict(jax.config.values) == before
print((events.count("backend_compile_duration"), events.count("cache_hits")))
"""


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_cache(tmp_path):
    """It has other numbers, too. Neither process may change a setting of JAX's."""
    runs = [python(CACHED, tmp_path, rate) for rate in (0.6, 0.7)]
    assert [run.returncode for run in runs] == [0, 0], runs[0].stderr
    (first, _), (second, found) = (ast.literal_eval(run.stdout) for run in runs)
    assert first == second == found > 0


def test_progress_says_when_it_is_compiling(capsys, monkeypatch):
    def slowly(work, waiting):
        waiting()
        return work()

    monkeypatch.setattr("fracpde._core.compilation.interruptibly", slowly)
    monkeypatch.setattr("fracpde._core.progress._REDRAWN_AFTER", 0.0)
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(fp.Grid(61, L=4.0), 0.5), gaussian)
    for is_first in (True, False):
        fp.solve(problem, 0.1, progress=True)
        assert ("compiling" in capsys.readouterr().err) == is_first


def test_a_kernel_on_one_axis_is_built_without_compiling():
    with compilations() as names:
        fp.FractionalPLaplacian(fp.Grid(59, L=4.0), 0.7, 1.95).assemble()
        fp.FractionalPLaplacian(fp.BallGrid(37, dim=3), 0.7, 3.0).assemble()
    assert names == []


@pytest.mark.parametrize("p", [1.95, 3.3])
def test_kernels_are_the_same_on_the_host_and_compiled(p, coarse):
    for grid in (LINE, fp.BallGrid(20, dim=3)):
        u = grid.sample(gaussian)

        def image(s, p, grid=grid, u=u):
            return fp.FractionalPLaplacian(grid, s, p)(u)

        assert error(image(0.7, p), jax.jit(image)(0.7, p)) < 1e-10


@pytest.mark.slow
def test_a_gradient_in_few_numbers_equals_that_by_reverse_mode():
    def loss(x, **options):
        return jnp.sum(fp.solve(line_problem(x[0], x[1]), 0.2, dt=0.05, **options).us ** 2)

    x, adjoint = np.array([0.6, 2.5]), diffrax.RecursiveCheckpointAdjoint()
    assert error(jax.grad(loss)(x), jax.grad(loss)(x, adjoint=adjoint)) < 1e-9
