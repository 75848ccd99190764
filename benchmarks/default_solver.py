"""The default solver beside each that could be named, over a seeded sweep.

python benchmarks/default_solver.py [--cases 28] [--seed 0]

Each named solver is given four times the default's time. Its `rtol` is lowered until its error is
within three times the default's, or the default `rtol`. The truth has a hundredth of that `rtol`.
"""

import argparse
import time

import diffrax
import jax.numpy as jnp
import numpy as np
import shapely
from harness import duration, lopsided, print_table

import fracpde as fp

DISC = shapely.Point(0, 0).buffer(1, quad_segs=64)
GRIDS = [
    lambda L: fp.Grid(256, L=L),
    lambda L: fp.Grid(24, L=L, dim=2),
    lambda L: fp.DomainGrid(26, DISC).with_scale(L),
    lambda L: fp.Grid(600, L=L),
    lambda L: fp.RadialGrid(100, L=L, dim=3),
    lambda L: fp.IntervalGrid(200, -L, L),
    lambda L: fp.LogRadialGrid(250, L=L / 5, dim=2, r_max=1e6),
]
SOLVERS = fp.BDF(), fp.Rosenbrock(), fp.RKC(), fp.ETDRK4(), diffrax.Tsit5()


def logistic(t, u, args):
    return u * (1 - u)


def timed(problem, t, **options):
    fp.solve(problem, 1e-9 * t, **options) if options else fp.solve(problem, t)
    times = []
    while len(times) < 3 and sum(times) < 1:
        began = time.perf_counter()
        sol = fp.solve(problem, t, **options)
        times.append(time.perf_counter() - began)
    return min(times), sol


def case(rng, make_grid):
    grid = make_grid(round(rng.uniform(1.5, 6), 1))
    s, t = round(rng.uniform(0.1, 0.9), 2), round(10 ** rng.uniform(-0.7, 0.5), 2)
    p = 2.0 if rng.random() < 0.25 else round(1 + 0.35 * 7 ** rng.random(), 2)
    op = fp.FractionalLaplacian(grid, s) if p == 2 else fp.FractionalPLaplacian(grid, s, p)
    problem = fp.EvolutionProblem(op, lopsided, logistic if rng.random() < 0.4 else None)
    own, sol = timed(problem, t)
    rtol = float(op._properties.default_rtol)
    truth = fp.solve(problem, t, rtol=rtol / 100).us

    def error(us):
        return float(jnp.abs(us - truth).max() / jnp.abs(truth).max())

    best = np.inf, ""
    for solver in SOLVERS:
        try:
            pace = timed(problem, t, solver=solver, max_steps=5, throw=False)[0] / 5
        except TypeError:  # ETDRK4 needs a linear part
            continue
        for tighter in (None, rtol / 10):
            options = {"max_steps": int(min(4 * own, best[0]) / pace * 8) + 9, "throw": False}
            seconds, other = timed(problem, t, solver=solver, rtol=tighter, **options)
            if not other.stats["success"] or seconds > best[0]:
                break
            if error(other.us) <= 3 * max(error(sol.us), rtol):
                best = seconds, type(solver).__name__
                break
    words = f"{grid!r}, s = {s}, p = {p}, t = {t}{', a source' * (problem.source is not None)}"
    return words, sol.stats["solver"], duration(own), best[1], f"{own / best[0]:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=28)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with fp.unchecked():
        rows = (case(rng, GRIDS[k % len(GRIDS)]) for k in range(options.cases))
        print_table(["case", "the default", "its time", "the best named", "over that"], rows)
