"""No result depends on the units of u, x or t: the scaling laws hold for factors up to 1e±30."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, RADIAL, error, gaussian, worst

import fracpde as fp

GRIDS = {
    "line": LINE,
    "plane": PLANE,
    "radial": RADIAL,
    "log": fp.LogRadialGrid(40, 0.7, 2, 1e6),
    "interval": fp.IntervalGrid(200),
    "ball": fp.BallGrid(30, 1.0, 3),
}
pytestmark = [pytest.mark.usefixtures("coarse"), pytest.mark.parametrize("kind", GRIDS)]


def cases(kind):
    """Seeded s and p, each with the factors of u and of x: first 1, and then extreme ones."""
    rng = np.random.default_rng(list(GRIDS).index(kind))
    for p in (rng.uniform(1.6, 1.9), rng.uniform(2.2, 3.0)):
        exponents = [(0, 0), (30, -30), (-30, 30), rng.uniform(-30, 30, 2)]
        yield rng.uniform(0.4, 0.7), p, 10.0 ** np.array(exponents)


def scaled(kind, s, p, length):
    grid = GRIDS[kind]
    scheme = "corrected" if kind == "plane" else None
    return fp.FractionalPLaplacian(grid.with_scale(length * np.asarray(grid.L)), s, p, scheme)


def assert_all_alike(results, limit):
    assert worst(error(result, results[0]) for result in results[1:]) < limit


def test_an_evolution(kind):
    u0 = np.asarray(GRIDS[kind].sample(gaussian))
    for s, p, factors in cases(kind):
        results = []
        for height, length in factors:
            problem = fp.EvolutionProblem(scaled(kind, s, p, length), height * u0)
            sol = fp.solve(problem, 0.2 * height ** (2 - p) * length ** (s * p))
            results.append(np.asarray(sol.us) / height)
        assert_all_alike(results, 1e-6)


def test_a_steady_state(kind):
    f = np.asarray(GRIDS[kind].sample(gaussian))
    for s, p, factors in cases(kind):
        results = []
        for height, length in factors:
            rate = height ** (p - 2) * length ** (-s * p)
            problem = fp.EvolutionProblem(
                scaled(kind, s, p, length),
                1e5 * height * f,
                lambda t, u, a: a[0] * (a[1] - u),
                (rate, height * f),
            )
            results.append(np.asarray(fp.steady_state(problem).u) / height)
        assert_all_alike(results, 1e-7)


def test_an_eigenvalue(kind):
    V = np.asarray(GRIDS[kind].sample(lambda *x: jnp.tanh(sum(a * a for a in x) / 4)))
    for s, p, factors in cases(kind):
        for degree in (p,) if kind == "log" else (p, 2.0):  # that has no linear operator
            results = []
            for _, length in factors:
                rate = length ** (-s * degree)
                found = fp.eigenpairs(scaled(kind, s, degree, length), potential=20 * rate * V)
                results.append(np.asarray(found.values) / rate)
            assert_all_alike(results, 1e-7)
