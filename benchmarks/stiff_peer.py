"""The main job on one axis, beside SciPy's BDF: python benchmarks/stiff_peer.py [N ...].

A Gaussian on `Grid(N, L=5)` evolves with s = 0.8 to t = 1.9, and both get the assembled operator.
SciPy gets it and its Jacobian compiled, and smoothed as our stiff solvers smooth them. Its `atol`
is `rtol`/1000, and that is lowered by factors of √10 until its error is within 1.5 times that of
our default. An error is the largest, over the peak of a run with `rtol` = 1e-9. Times are warm.
"""

import sys

import numpy as np
from harness import best_times, duration, gaussian, print_table
from wide_scripts import by_bdf, smoothed

import fracpde as fp

END = 1.9


def by_scipy(problem, rtol):
    op = smoothed(problem)
    return lambda: by_bdf(op.apply, op.jacobian, problem.u0, [END], rtol)[0]


def row(N, p):
    op = fp.FractionalPLaplacian(fp.Grid(N, L=5.0), 0.8, p).assemble()
    problem = fp.EvolutionProblem(op, gaussian)
    truth = np.asarray(fp.solve(problem, END, rtol=1e-9).us[0])

    def error(u):
        return np.abs(u - truth).max() / truth.max()

    sol = fp.solve(problem, END)
    own, errors = error(sol.us[0]), [np.inf]
    for rtol in 10.0 ** -np.arange(5, 9, 0.5):
        errors.append(error((theirs := by_scipy(problem, rtol))()))
        if errors[-1] <= 1.5 * own:
            break
    ours, peer = best_times(lambda: fp.solve(problem, END).us, theirs, repeats=3 if N < 2000 else 1)
    return (
        N,
        p,
        sol.stats["solver"],
        f"{own:.0e}",
        duration(ours),
        f"{errors[-1]:.0e}",
        f"{peer / ours:.1f}×",
    )


if __name__ == "__main__":
    sizes = [int(x) for x in sys.argv[1:]] or [256, 1000, 2500]
    columns = [
        "N",
        "p",
        "the default",
        "its error",
        "its time",
        "SciPy's error",
        "SciPy's time over ours",
    ]
    print_table(columns, (row(N, p) for N in sizes for p in (1.4, 1.8, 2.5, 4.0)))
