"""The check of a compiled solve, against that which runs on the host."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOM, linear_problem

import fracpde as fp
from fracpde.evolution.running import review
from fracpde.spaces.monitor import limits
from fracpde.spaces.monitor.damping import Carried
from fracpde.spaces.monitor.history import FieldMonitor, FieldProperties, glance

GRIDS = [
    fp.Grid(40, L=2.0),
    fp.Grid((20, 30), L=2.0),
    fp.RadialGrid(24, L=2.0, dim=2),
    fp.IntervalGrid(40),
    ROOM,
]


@pytest.mark.parametrize("has_drift", [False, True])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda x: type(x).__name__)
def test_a_glance_misses_nothing_that_a_look_finds(grid, has_drift):
    rng, carried, outcomes = np.random.default_rng(5), None, set()
    if has_drift and grid.outside.has_boundary:
        carried = Carried(np.ones((grid.axis_count, *grid.shape)), True, 0.0, np.asarray(0.01))
    traits = FieldProperties(
        "u", False, np.asarray(False), has_drift, True, not has_drift, carried, has_drift
    )
    compiled = jax.jit(lambda u0, u: glance(grid, u0, traits, jnp.asarray(0.05), u))

    def drawn():
        width, tail = 10 ** rng.uniform(-1.2, 0.6), rng.uniform(0.4, 4)
        squares = sum((np.asarray(x) - rng.uniform(0, 0.3)) ** 2 for x in grid.coordinates())
        return (1 + squares / width**2) ** -tail - rng.choice([0, 0, 0.05])

    for _ in range(60):
        u0, u = drawn(), drawn()
        monitor = FieldMonitor(grid, u0, traits)
        share, (quick, may_find) = monitor.look(0.05, u, grid, True), compiled(u0, u)
        outcomes.add(bool(may_find))
        if not may_find:
            assert monitor.first is None
            assert quick == pytest.approx(share, rel=1e-6, abs=1e-14)
        assert may_find or share <= limits.RESULT
    assert outcomes == {False, True}


@pytest.mark.parametrize("batched", [False, True])
def test_a_compiled_solve_calls_back_only_with_news(batched, monkeypatch):
    calls, on_the_host, problem = [], review._review, linear_problem(grid=fp.Grid(64, L=4.0))
    monkeypatch.setattr(review, "_review", lambda run: calls.append(1) or on_the_host(run))

    def mass(t):
        return fp.solve(problem, t).mass

    solved = jax.jit((lambda t: jax.vmap(mass)(jnp.stack([t, 0.1]))) if batched else mass)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solved(0.5).block_until_ready()
        assert (calls, seen) == ([], [])
        solved(1e5).block_until_ready()
    assert ["outrun its grid" in str(x.message) for x in seen] == [True]


def test_a_traced_u0_that_is_a_spike_is_warned_of():
    op = fp.FractionalLaplacian(fp.Grid(32, L=3.0), 0.75)

    @jax.jit
    def resolution(width):
        return fp.solve(
            fp.EvolutionProblem(op, lambda x: jnp.exp(-((x / width) ** 2))), 1.0
        ).resolution

    assert resolution(1.0) < 1e-2
    with pytest.warns(fp.AccuracyWarning, match="does not resolve `u0`"):
        assert resolution(0.1) > 0.1
