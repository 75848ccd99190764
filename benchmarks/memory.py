"""Caputo's derivative: the cost of long runs, and work against precision beside other methods.

python benchmarks/memory.py

The problem is D^α u + (-Δ)^0.6 u = -u on 100 nodes of an interval, with α = 0.6. Its truth is
Mittag-Leffler's function of the matrix. pycaputo is used if it is installed.
"""

import importlib.util

import numpy as np
import scipy.linalg
from harness import best_times, duration, print_table, seconds
from scipy.special import gamma

import fracpde as fp
from fracpde.solvers.memory import lattice_of_rates

ALPHA, GRID = 0.6, fp.IntervalGrid(100)
OP = fp.FractionalLaplacian(GRID, 0.6)
PROBLEM = fp.EvolutionProblem(OP, lambda x: 1 - x**2, lambda t, u, args: -u, time_order=ALPHA)
U0 = np.asarray(PROBLEM.u0)
MATRIX = np.asarray(OP.jacobian(U0)) + np.eye(100)


def error(u, t=1.0):
    root = np.sqrt(np.asarray(GRID.weights))
    inverse, vectors = np.linalg.eigh(np.linalg.inv(root[:, None] * MATRIX / root))
    factors = fp.reference.mittag_leffler(-(t**ALPHA) / np.abs(inverse), ALPHA)
    truth = vectors @ (factors * (vectors.T @ (root * U0))) / root
    return f"{np.abs(u - truth).max() / truth.max():.1e}"


def by_l1(count):
    """The L1 scheme, on the mesh that is graded for its full order of 2 - α."""
    ts, changes, u = (
        np.linspace(0, 1, count + 1) ** ((2 - ALPHA) / ALPHA),
        np.zeros((count, 100)),
        U0,
    )
    for n in range(count):
        weights = -np.diff((ts[n + 1] - ts[: n + 2]) ** (1 - ALPHA)) / np.diff(ts[: n + 2])
        weights /= gamma(2 - ALPHA)
        factors = scipy.linalg.lu_factor(MATRIX + weights[-1] * np.eye(100), check_finite=False)
        changes[n] = scipy.linalg.lu_solve(factors, -MATRIX @ u - weights[:-1] @ changes[:n])
        u = u + changes[n]
    return u


def by_pycaputo(count):
    """Its implicit product trapezoidal rule, on a graded mesh."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    class Linear(Trapezoidal):
        def solve(self, t, y0, c, r):
            return np.linalg.solve(np.eye(100) + c[:, None] * MATRIX, r)

    method = Linear(
        ds=(CaputoDerivative(ALPHA),) * 100,
        control=make_graded_controller(0.0, 1.0, nsteps=count, r=2 / ALPHA),
        source=lambda t, u: -MATRIX @ u,
        source_jac=None,
        y0=(U0,),
    )
    *_, last = evolve(method, dtinit=count ** (-2 / ALPHA))
    return last.y, last.t


def long_runs():
    ends = 1.0, 1e3, 1e6
    times = best_times(*(lambda t=t: fp.solve(PROBLEM, [1.0, 1.5 * t]).us for t in ends))
    counts = (len(lattice_of_rates(1e-6, np.ones(()), np.asarray(1.5 * t))) + 2 for t in ends)
    rows = zip(ends, (f"{x / times[0]:.1f}" for x in times), counts, strict=True)
    print_table(["length of the run", "time, over the first", "exponentials"], rows)


def precision():
    rows, (own,) = [], best_times(lambda: fp.solve(PROBLEM, 1.0).us)

    def add(name, compute, repeats=1):
        found = []
        time = min(seconds(lambda: found.append(compute())) for _ in range(repeats))
        rows.append((name, error(*found[0]), duration(time), f"{time / own:.1f}"))

    for rtol in (1e-4, 5e-6, 1e-6, 1e-8):
        add(
            f"fracpde, `rtol` = {rtol:g}", lambda x=rtol: (fp.solve(PROBLEM, 1.0, rtol=x).us[0],), 3
        )
    for count in (400, 1600, 6400, 12800):
        add(f"L1, {count} steps", lambda n=count: (by_l1(n),))
    for count in (100, 400, 1000) * bool(importlib.util.find_spec("pycaputo")):
        add(f"pycaputo, {count} steps", lambda n=count: by_pycaputo(n))
    print_table(["method", "error", "time", "over fracpde's default"], rows)


if __name__ == "__main__":
    long_runs()
    precision()
