"""A checkpoint refuses any one change that moves its result, and names it."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, ROOM, lopsided

import fracpde as fp

pytestmark = pytest.mark.usefixtures("coarse")
OP, X = fp.FractionalLaplacian(LINE, 0.6), np.asarray(LINE.axes[0])


def plateau(level):
    op = fp.NonlinearDiffusion(OP, lambda u: u - jnp.clip(u, level, level + 30) + level)
    return fp.EvolutionProblem(op, lambda x: 310 * lopsided(x)), {}


def small_field(rate):
    def source(t, u, args):
        return -1e13 * u[0] / 1e13, -rate * u[1]

    return fp.EvolutionProblem((OP, OP), (lambda x: 1e13 * lopsided(x), lopsided), source), {}


def stopped(condition):
    return fp.EvolutionProblem(OP, lopsided), {
        "event": diffrax.Event(lambda t, y, args, **_: condition(y))
    }


def heated(given):
    op = fp.FractionalLaplacian(fp.IntervalGrid(20), 0.6, exterior=given)
    return fp.EvolutionProblem(op, np.zeros(20)), {}


def changes(rng):
    level, rate, node, place = (
        rng.uniform(180, 230),
        rng.uniform(1, 3),
        rng.integers(18, 22),
        rng.uniform(1, 2),
    )
    return {
        "phi": (plateau, level, level + 40),
        r"source\[1\]": (small_field, rate, 1.01 * rate),
        "event": (lambda k: stopped(lambda y: y[k] > 0.9), int(node), int(node) + 1),
        "event ": (
            lambda zone: stopped(lambda y: jnp.where(zone, y, 0).max() > 0.9),
            place < X,
            -place > X,
        ),
        "event  ": (lambda w: stopped(lambda y: y @ w - 9), 1.0 * (place < X), 1.0 * (-place > X)),
        "u0": (
            lambda c: (fp.EvolutionProblem(OP, c * lopsided(X), time_order=0.5), {}),
            1.0,
            1 + 0j,
        ),
        "time_order": (lambda a: (fp.EvolutionProblem(OP, lopsided, time_order=a), {}), 0.5, 1),
        "exterior": (heated, jnp.tanh, 1.0),
        "exterior ": (heated, jnp.tanh, lambda x: jnp.tanh(place * x)),
    }


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", changes(np.random.default_rng(0)))
def test_a_change_is_refused_by_its_name(name, seed, tmp_path):
    make, first, second = changes(np.random.default_rng(seed))[name]

    def run(value, ts):
        problem, options = make(value)
        return fp.solve(problem, ts, checkpoint=tmp_path / "run.nc", **options)

    run(first, [0.01, 0.02])
    with pytest.raises(ValueError, match=f"different problem.*`{name.strip()}`"):
        run(second, [0.01, 0.02, 0.03])
    assert len(run(first, [0.01, 0.02, 0.03])) == 3


def test_a_region_with_a_repeated_vertex_resumes(tmp_path):
    corners = np.array(ROOM.region.exterior.coords)[[0, 0, 1, 2, 2, 3, 4, 5]]
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(fp.DomainGrid(16, corners), 0.6), lopsided)
    for ts in ([0.1], [0.1, 0.2]):
        assert len(fp.solve(problem, ts, checkpoint=tmp_path / "run.nc")) == len(ts)
