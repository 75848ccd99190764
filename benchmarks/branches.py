"""Stability and branches: python benchmarks/branches.py [values] [cost] [modes] [sweep [seed]].

`values` has errors against known values. `cost` sets a point of a branch, with its stability and
its share of the bifurcations, against a warm `steady_state` from the point before. `modes` sets six
eigenpairs of a drift on a disc against ARPACK, which is given our compiled operator. `sweep` draws
uniform states, whose dispersion relations give every bifurcation.
"""

import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from harness import best_times, duration, in_fresh_process, peak_gigabytes, print_table

import fracpde as fp

TESTS = Path(__file__).parent.parent / "tests"
CIRCLE = np.exp(2j * np.pi * np.arange(720) / 720)
DISC = np.c_[CIRCLE.real, CIRCLE.imag]


def gelfand(op, guess=None):
    u0 = np.zeros(op.grid.shape) if guess is None else guess
    return lambda a: fp.EvolutionProblem(op, u0, lambda t, u, a: a * jnp.exp(u), a)


def fold(grid, s, stop):
    curve = fp.branch(gelfand(fp.FractionalLaplacian(grid, s)), 0.0, stop, 45, progress=False)
    return curve.bifurcations[0].parameter


def carried(grid, *b):
    return fp.eigenpairs(fp.FractionalLaplacian(grid, 1.0) + fp.Drift(grid, b), 3).values


def floquet():
    op = fp.FractionalLaplacian(fp.IntervalGrid(200), 0.5)
    problem = fp.EvolutionProblem(
        fp.TimeDependent(lambda t: (1 + jnp.cos(t) / 2) * op), np.zeros(200)
    )
    return fp.stability(problem, 0.0, 3, 2 * np.pi, progress=False).rates


def values():
    square, n = fp.DomainGrid(64, [(0, 0), (1, 0), (1, 1), (0, 1)]), np.arange(1, 4)
    cases = {
        "Gelfand's fold, s = 1/2, 200 nodes": (fold(fp.IntervalGrid(200), 0.5, 1.0), 0.416069),
        "the same, s = 1, 200 nodes": (fold(fp.IntervalGrid(200), 1.0, 1.5), 0.878458),
        "the same on 800": (fold(fp.IntervalGrid(800), 1.0, 1.5), 0.878458),
        "the same on a disc, N = 64": (fold(fp.DomainGrid(64, DISC), 1.0, 3.0), 2.0),
        "three values of -u'' + 6u', 1500 nodes": (
            carried(fp.IntervalGrid(1500, 0.0, 1.0), 6.0),
            (n * np.pi) ** 2 + 9,
        ),
        "those of a drift on a square, N = 64": (
            carried(square, 3.0, 1.0),
            np.pi**2 * np.array([2, 5, 5]) + 2.5,
        ),
        "three of Floquet's exponents, 200 nodes": (
            floquet(),
            [-1.1577739, -2.7547547, -4.3168011],
        ),
    }
    rows = (
        (x, f"{abs(found / np.array(true) - 1).max():.0e}") for x, (found, true) in cases.items()
    )
    print_table(["case", "relative error"], rows)


def cost_of(name):
    grid = {"interval": fp.IntervalGrid(200), "finer": fp.IntervalGrid(1000)}.get(
        name.split(",")[0]
    )
    op = fp.FractionalPLaplacian(
        grid or fp.DomainGrid(64, DISC), 0.7, 3.0 if "p = 3" in name else 2.0
    )
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(1) if "backend_compile" in event else None
    )

    def follow(count=30):
        return fp.branch(gelfand(op), 0.2, 2.0, count, progress=False)

    follow(3)
    before, curve = len(compiled), follow()
    later, k = len(compiled) - before, len(curve) // 4
    problem = gelfand(op, curve.us[k - 1])(float(curve.parameters[k]))
    whole, steady = best_times(follow, lambda: fp.steady_state(problem).u, repeats=2)
    point = whole / len(curve)
    return (
        name,
        grid.size if grid else op.grid.size,
        later,
        duration(point),
        f"{point / steady:.1f}",
    )


def cost():
    names = "interval", "interval, p = 3", "finer", "disc"
    columns = ["Gelfand's problem", "nodes", "compilations after the third point", "a point"]
    print_table([*columns, "over `steady_state`"], (in_fresh_process(cost_of, x) for x in names))


def modes_of(N, s):
    grid = fp.DomainGrid(N, DISC)
    op = fp.FractionalLaplacian(grid, s) + fp.Drift(grid, (1.0, 0.5))
    assembled = op.assemble()
    apply = jax.jit(lambda op, v: op.apply(v))
    A = scipy.sparse.linalg.LinearOperator(
        (grid.size,) * 2, lambda v: np.asarray(apply(assembled, v)), dtype=float
    )

    def ours():
        return fp.eigenpairs(op, 6, progress=False).values

    def arpack():
        return scipy.sparse.linalg.eigs(A, 6, which="SR", tol=1e-8, v0=np.ones(grid.size))[0]

    found, memory = ours(), peak_gigabytes()
    assert np.allclose(np.sort(found.real), np.sort(arpack().real), rtol=1e-6)
    own, theirs = best_times(ours, arpack, repeats=1)
    return N, grid.size, s, duration(own), f"{own / theirs:.2f}", f"{memory:.2f} GB"


def modes():
    cases = (128, 0.5), (128, 0.75), (128, 1.0), (256, 0.6)
    columns = ["N", "M", "s", "six eigenpairs, checked", "over ARPACK's time", "memory"]
    print_table(columns, (in_fresh_process(modes_of, *x) for x in cases))


def sweep(seed=0, count=8):
    states, rng = runpy.run_path(TESTS / "uniform_states.py"), np.random.default_rng(seed)

    def row(grid):
        cases = (states["drawn"](rng, grid) for _ in range(count))
        curves, *counts, errors = zip(*map(states["compared"], cases), strict=True)
        doubles = sum(x.multiplicity > 1 for curve in curves for x in curve.bifurcations)
        true, missed, invented = map(sum, counts)
        return grid, count, true, doubles, missed, invented, f"{max(errors):.0e}"

    columns = [
        "box",
        "branches",
        "bifurcations",
        "multiple ones",
        "missed",
        "invented",
        "largest error",
    ]
    print_table(columns, map(row, states["GRIDS"]))


if __name__ == "__main__":
    for part in (values, cost, modes, sweep):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part(*[int(x) for x in sys.argv[1:] if x.isdigit() and part is sweep])
