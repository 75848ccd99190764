"""The check of resolution in boxes: python benchmarks/resolution_in_boxes.py [seed] [count].

Bumps lie anywhere, so many of them do not fit their walls. An error is the largest at the nodes,
over the truth's peak. Linear problems on one axis have their series by quadrature, and the others
a closed form or a far finer grid.
"""

import sys

import jax.numpy as jnp
import numpy as np
from resolution import between, counted, with_warnings

import fracpde as fp

WALLS = "periodic", "dirichlet", "neumann"
SIZES = 16, 33, 64, 128


def bump(rng, dim=1):
    centre, width = rng.uniform(0.1, 0.9, dim), between(rng, 0.015, 0.3)
    return lambda *x: jnp.exp(-sum((y - c) ** 2 for y, c in zip(x, centre, strict=True)) / width**2)


def by_series(f, multiplier, grid):
    """On the unit interval, from 2000 modes. The last are tapered, for data that does not fit."""
    fine, n = (np.arange(8000) + 0.5) / 8000, np.arange(2000)
    is_sine = {"neumann": 0 * n, "dirichlet": 0 * n + 1, "periodic": n % 2}[grid.walls[0]]
    k = np.pi * (n + is_sine)
    there, here = (np.cos(np.outer(x, k) - np.pi / 2 * is_sine) for x in (fine, grid.axes[0]))
    coefficients = np.where(k > 0, 2, 1) * (np.asarray(f(fine)) @ there) / len(fine)
    return here @ (coefficients * multiplier(k) * np.exp(-36 * (n / len(n)) ** 8))


def line(rng, walls=WALLS):
    return fp.BoxGrid(int(rng.choice(SIZES)), walls=str(rng.choice(walls)))


def diffused(rng):
    grid, f, s, width = line(rng), bump(rng), rng.uniform(0.2, 1.2), between(rng, 0.003, 0.2)
    op, t = fp.FractionalLaplacian(grid, s), width ** (2 * s)
    exact = by_series(f, lambda k: np.exp(-t * k ** (2 * s)), grid)
    return lambda: fp.solve(fp.EvolutionProblem(op, f), t).us[0], exact


def applied(rng):
    grid, f, s = line(rng), bump(rng), rng.uniform(0.2, 1.0)
    op = fp.FractionalLaplacian(grid, s)
    return lambda: op(grid.sample(f)), by_series(f, lambda k: k ** (2 * s), grid)


def inverted(rng):
    grid, f, s, shift = line(rng), bump(rng), rng.uniform(0.2, 1.0), between(rng, 0.1, 100)
    exact = by_series(f, lambda k: 1 / (shift + k ** (2 * s)), grid)
    return lambda: fp.FractionalLaplacian(grid, s).resolvent(grid.sample(f), shift), exact


def travelling(rng):
    """Benjamin's periodic wave."""
    grid, gamma, t = (
        line(rng, WALLS[:1]).with_scale(np.pi),
        between(rng, 0.15, 2),
        between(rng, 0.1, 2),
    )

    def wave(x):
        return jnp.sinh(gamma) / (jnp.cosh(gamma) - jnp.cos(x))

    def compute():
        op = fp.Multiplier(grid, lambda k: -1j * k * abs(k), radial=False)
        problem = fp.EvolutionProblem(op, wave, lambda t, u, _: -grid.divergence(u**2))
        return fp.solve(problem, t).us[0]

    return compute, wave(grid.axes[0] - t / np.tanh(gamma))


def against_a_finer(grid, N, compute):
    fine = grid.refined(N / grid.shape[0])
    with fp.unchecked():
        return lambda: compute(grid), fine.interpolate(compute(fine), *grid.coordinates())


def reacting(rng):
    """Allen and Cahn's fronts in the plane."""
    grid = fp.BoxGrid(int(rng.choice([24, 48])), walls=tuple(rng.choice(WALLS, 2)))
    s, width, f = rng.uniform(0.5, 1.0), between(rng, 0.008, 0.06), bump(rng, 2)

    def compute(grid):
        op = width ** (2 * s) * fp.FractionalLaplacian(grid, s)
        problem = fp.EvolutionProblem(op, lambda x, y: f(x, y) - 0.1, lambda t, u, _: u - u**3)
        return fp.solve(problem, 3.0, rtol=1e-4).us[0]

    return against_a_finer(grid, 192, compute)


def carried(rng):
    """A drift through Dirichlet walls."""
    grid, f = line(rng, WALLS[1:2]), bump(rng)
    s, D, t = rng.uniform(0.55, 1.0), between(rng, 0.01, 0.5), between(rng, 0.05, 0.6)

    def compute(grid):
        op = D * fp.FractionalLaplacian(grid, s) + fp.Drift(grid, jnp.ones_like)
        return fp.solve(fp.EvolutionProblem(op, f), t).us[0]

    return against_a_finer(grid, 768, compute)


def nonlinear(rng):
    grid, f = line(rng, WALLS[::2]), bump(rng)
    s, p, width = rng.uniform(0.3, 0.9), rng.uniform(1.5, 4.0), between(rng, 0.02, 0.2)

    def compute(grid):
        problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), f)
        return fp.solve(problem, width ** (s * p), solver=fp.BDF(), rtol=1e-5).us[0]

    return against_a_finer(grid, 512, compute)


def outcome(family, rng):
    compute, exact = family(rng)
    try:
        found, messages = with_warnings(compute)
    except fp.SolverError:  # which is not silent either
        return np.inf, 1
    return float(np.abs(found - exact).max() / np.abs(exact).max()), len(messages)


if __name__ == "__main__":
    seed, count = [*map(int, sys.argv[1:]), *(0, 40)[len(sys.argv) - 1 :]]
    rng = np.random.default_rng(seed)
    families = diffused, applied, inverted, travelling, reacting, carried, nonlinear
    counted({f.__name__: [outcome(f, rng) for _ in range(count)] for f in families})
