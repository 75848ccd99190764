"""The rounding of Φ at level crossings, beside the last release without it.

python benchmarks/crossings.py [values] [solves]
"""

import sys

import numpy as np
from harness import best_times, duration, in_fresh_process, print_table, release

import fracpde as fp
from fracpde import reference

BASELINE = "f73629b"
ORDERS, POWERS = (0.3, 0.5, 0.7, 0.85, 0.95), (1.4, 1.6, 1.8, 1.99, 2.2, 2.5, 3.0, 4.0)
#: Each with the place of its one extremum.
BUMPS = [
    (lambda x: 1 / (1 + (x - 0.37) ** 2), 0.37),
    (lambda x: np.exp(-((x + 0.45) ** 2)), -0.45),
    (lambda x: 1 / np.cosh(np.clip(1.3 * (x - 0.11), -700, 700)), 0.11),
]
SIZES, FINEST = (64, 90, 128, 180, 256, 362, 430, 512, 600, 724), 1500


def images():
    """op(u) on 400 nodes, for each s, p and bump."""
    grid = fp.Grid(400, L=3.0)
    us = [f(np.asarray(grid.axes[0])) for f, _ in BUMPS]
    ops = ([fp.FractionalPLaplacian(grid, s, p).assemble() for p in POWERS] for s in ORDERS)
    return np.array([[[op(u) for u in us] for op in row] for row in ops])


def values():
    """The largest error within 3 of the origin and more than 0.4 from the extremum."""
    x, new = np.asarray(fp.Grid(400, L=3.0).axes[0]), images()
    with release(BASELINE):
        old = in_fresh_process(images)

    def cell(i, j):
        errors = []
        for k, (f, peak) in enumerate(BUMPS):
            nodes = np.flatnonzero((abs(x) < 3) & (abs(x - peak) > 0.4))[::7]
            truth = reference.line_integral(f, x[nodes], ORDERS[i], POWERS[j])
            errors.append(
                [abs(a[i, j, k, nodes] - truth).max() / abs(truth).max() for a in (new, old)]
            )
        now, before = np.max(errors, axis=0)
        return f"{now:.1e} ({before / now:.0f}×)"

    rows = ([s, *(cell(i, j) for j in range(len(POWERS)))] for i, s in enumerate(ORDERS))
    print_table(["s", *(f"p = {p:g}" for p in POWERS)], rows)


def evolved(N, s, p, bumps, **options):
    def u0(x):
        return np.exp(-((x - 0.3) ** 2)) + (bumps - 1) * 0.6 * np.exp(-2 * (x + 1.7) ** 2)

    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(fp.Grid(N, L=3.0), s, p), u0)
    return lambda: fp.solve(problem, 0.5, **options).us[0]


def errors(u, truth):
    """Those at the nodes within 3 of the origin."""
    x = np.asarray(fp.Grid(len(u), L=3.0).axes[0])
    found = fp.Grid(FINEST, L=3.0).interpolate(truth, x)
    return abs(np.asarray(u - found))[abs(x) < 3] / truth.max()


def runs(*case):
    """The values and the warm time on each size of grid."""
    with fp.unchecked():
        solves = [evolved(N, *case) for N in SIZES]
        return [np.asarray(solve()) for solve in solves], best_times(*solves)


def solves():
    """The least time in which each release reaches the error that the earlier has on 512 nodes."""

    def row(case):
        truth = np.asarray(evolved(FINEST, *case, rtol=1e-8)())
        with release(BASELINE):
            old = in_fresh_process(runs, *case)
        new, cells = in_fresh_process(runs, *case), []
        for norm in (np.median, np.max):
            (before, old_times), (now, times) = (
                ([norm(errors(u, truth)) for u in us], seconds) for us, seconds in (old, new)
            )
            wanted = before[SIZES.index(512)]
            then, found = (
                min((t for e, t in zip(*x, strict=True) if e <= wanted), default=np.inf)
                for x in ((before, old_times), (now, times))
            )
            cells += [f"{wanted:.0e}", f"{duration(found)}, {then / found:.1f}×"]
        return [*case, *cells]

    cases = [
        (0.6, 1.4, 1),
        (0.8, 1.8, 1),
        (0.6, 1.6, 2),
        (0.5, 2.5, 1),
        (0.9, 2.5, 2),
        (0.7, 3.0, 1),
    ]
    columns = ["s", "p", "bumps", "median error", "time for the median"]
    columns += ["largest error", "time for the largest"]
    print_table(columns, map(row, cases))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (values, solves)}
    for part in sys.argv[1:] or parts:
        parts[part]()
