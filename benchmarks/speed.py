"""fracpde against baselines timed in the same run: `make bench`.

Each case runs in a fresh process. It returns fracpde's first call, which includes set-up and
compilation, the peak memory of the process after it, and the best times of both contenders.
An argument keeps only the cases whose name it matches, as a regular expression.
"""

import re
import sys

import jax
import numpy as np
import scipy.integrate
import threadpoolctl
from harness import (
    best_times,
    duration,
    gaussian,
    in_fresh_process,
    lopsided,
    peak_gigabytes,
    print_table,
    seconds,
)
from paper_algorithm import PaperOperator, eigendecomposition

import fracpde as fp
from fracpde.spaces.whole.cotangent import _spectral_basis

SAMPLED_NODES = 300  # of the paper's loop, in which every node costs the same
SAMPLED_STEPS = 19  # of its 1900 RK4 steps


def first_call(make):
    """What `make()` returns, and the time and memory that it takes to make it and call it once."""
    made = []
    first = seconds(lambda: made.append(make()) or made[0]())
    return made[0], (first, peak_gigabytes())


def application(shape, L, p=2.2, budget="4 GB"):
    grid = fp.Grid(shape, L)
    u = grid.sample(lopsided)
    op = fp.FractionalPLaplacian(grid, 0.8, p, "corrected", memory_budget=budget)
    ours, cost = first_call(lambda: jax.tree_util.Partial(op.assemble(), u))
    paper, v = PaperOperator(grid, 0.8, p), np.asarray(u)
    if grid.dim == 1:
        return *cost, *best_times(ours, lambda: paper.loopless(v))
    nodes = np.random.default_rng(0).integers(0, grid.shape, (SAMPLED_NODES, grid.dim))
    mine, theirs = best_times(ours, lambda: paper.loop(v, nodes))
    return *cost, mine, theirs * grid.size / SAMPLED_NODES


def set_up(N):
    """The baseline is given its matrix; fracpde's time includes building it."""
    ours, cost = first_call(lambda: lambda: _spectral_basis(N))
    Dxx = np.asarray(fp.differentiation_matrices(N)[1])
    return *cost, *best_times(ours, lambda: eigendecomposition(Dxx), repeats=2)


def linear(shape, L, s):
    grid = fp.Grid(shape, L)
    u, op = grid.sample(gaussian), fp.FractionalLaplacian(grid, s)
    ours, cost = first_call(lambda: jax.tree_util.Partial(op.assemble(), u))
    paper, v = PaperOperator(grid, s), np.asarray(u)
    return *cost, *best_times(ours, lambda: paper.linear(v), repeats=10)


def paper_run():
    grid = fp.Grid(501, L=10.0)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.8, 1.8), gaussian)
    ours, cost = first_call(lambda: lambda: fp.solve(problem, 1.9).us)
    paper, u0 = PaperOperator(grid, 0.8, 1.8), np.asarray(problem.u0)
    mine, theirs = best_times(ours, lambda: paper.evolve(u0, SAMPLED_STEPS * 1e-3, 1e-3))
    return *cost, mine, theirs * 1900 / SAMPLED_STEPS


def radial_run(dim, p, t):
    """BDF gets the same compiled operator, Jacobian and tolerances, and its better BLAS setting."""
    op = fp.FractionalPLaplacian(fp.RadialGrid(200, L=4.0, dim=dim), 0.8, p)
    problem, tolerances = fp.EvolutionProblem(op, gaussian), {"rtol": 1e-6, "atol": 1e-9}
    ours, cost = first_call(lambda: lambda: fp.solve(problem, t, **tolerances).us)
    smooth = problem.term.vector_field.smoothed(fp.Rosenbrock.smoothing_per_rtol).operators[0]
    rate, jacobian = jax.jit(lambda u: -smooth.apply(u)), jax.jit(lambda u: -smooth.jacobian(u))

    def bdf():
        with threadpoolctl.threadpool_limits(1, "blas"):
            result = scipy.integrate.solve_ivp(
                lambda _, u: np.asarray(rate(u)),
                (0, t),
                np.asarray(problem.u0),
                "BDF",
                jac=lambda _, u: np.asarray(jacobian(u)),
                **tolerances,
            )
        assert result.success

    return *cost, *best_times(ours, bdf, repeats=5)


CASES = [
    ("line, N = 2000", "paper", application, 2000, 10.0),
    ("line, N = 5000", "paper", application, 5000, 10.0),
    ("101²", "paper", application, (101, 101), 4.0),
    ("101², p = 3", "paper", application, (101, 101), 4.0, 3.0),
    ("200×201", "paper", application, (200, 201), 4.0),
    ("200×201, 1 GB budget", "paper", application, (200, 201), 4.0, 2.2, "1 GB"),
    ("32³, 2 GB budget", "paper", application, (32, 32, 32), 3.0, 2.2, "2 GB"),
    ("linear, 39×40×41×42", "NumPy products", linear, (39, 40, 41, 42), (4.7, 4.8, 4.9, 5), 0.13),
    ("linear, 1024²", "NumPy products", linear, (1024, 1024), 10.0, 0.8),
    ("eigenbasis, N = 2000", "`eig` and inverse", set_up, 2000),
    ("solve, line, N = 501, p = 1.8", "paper, RK4", paper_run),
    ("solve, radial, n = 1, p = 1.4", "SciPy BDF", radial_run, 1, 1.4, 4.9),
    ("solve, radial, n = 1, p = 1.8", "SciPy BDF", radial_run, 1, 1.8, 1.9),
    ("solve, radial, n = 2, p = 1.7", "SciPy BDF", radial_run, 2, 1.7, 4.9),
    ("solve, radial, n = 2, p = 2.2", "SciPy BDF", radial_run, 2, 2.2, 1.9),
]


def row(name, baseline, *case):
    first, peak, mine, theirs = in_fresh_process(*case)
    ratio = f"{theirs / mine:.1f}×"
    return name, baseline, ratio, duration(mine), f"{first:.1f} s", f"{peak:.2f} GB"


if __name__ == "__main__":
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    print_table(
        ["case", "baseline", "speed-up", "time", "first call", "peak memory"],
        (row(*case) for case in CASES if re.search(wanted, case[0])),
    )
