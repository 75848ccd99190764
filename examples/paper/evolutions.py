"""The paper's twelve evolutions of exp(-|x|²) towards self-similar solutions.

python examples/paper/evolutions.py              # all twelve, resolved
python examples/paper/evolutions.py 4 --paper    # the fourth, as the paper ran it
"""

import argparse
import math
import time
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import OUTPUT, gaussian, save
from tqdm.auto import tqdm

import fracpde as fp
from fracpde import plot


class Run(NamedTuple):
    """A run, with the paper's N, L and dt for it."""

    dim: int
    s: float
    p: float
    t: float
    N: int
    L: float
    dt: float


RUNS = [
    Run(1, 0.2, 1.74, 19, 1001, 2e4, 1e-2),
    Run(1, 0.8, 1.4, 4.9, 501, 10, 1e-5),
    Run(1, 0.2, 1.9, 20, 5001, 500, 0.1),
    Run(1, 0.8, 1.8, 1.9, 501, 10, 1e-3),
    Run(1, 0.2, 2.5, 190, 2001, 10, 1),
    Run(1, 0.8, 2.2, 19, 1501, 10, 5e-4),
    Run(2, 0.2, 1.84, 39, 151, 1e4, 1e-2),
    Run(2, 0.8, 1.6, 4.9, 81, 15, 2e-4),
    Run(2, 0.2, 1.95, 19, 201, 75, 0.1),
    Run(2, 0.8, 1.7, 4.9, 101, 10, 1e-3),
    Run(2, 0.2, 2.5, 90, 201, 3, 1),
    Run(2, 0.8, 2.2, 1.9, 101, 1, 5e-4),
]
NODES = 480


def times(run):
    return run.t * np.array([0.25, 0.5, 1.0])


def resolved(run, N=NODES, further=1.0):
    """On a log grid that grows with the solution, with adaptive stiff steps."""
    grid = fp.LogRadialGrid(N, 0.3, run.dim, r_max=further * (1e30 if run.s < 0.5 else 1e12))
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, run.s, run.p), gaussian)
    return fp.solve(problem, times(run), regrid=True)


def as_in_paper(run):
    """Collocation on the paper's tensor grid, with its RK4 steps. Some of these take hours."""
    op = fp.FractionalPLaplacian(fp.Grid(run.N, run.L, run.dim), run.s, run.p, "collocation")
    problem = fp.EvolutionProblem(op, gaussian)
    return fp.solve(problem, times(run), solver=fp.RK4(), dt=run.dt, progress=True)


def measure(run, sol):
    """u(0, t), the drift of the mass, and the slope of the tail in its outer, trusted part."""
    last = sol[-1]
    centre = float(last.grid.interpolate(last.u, *[0.0] * len(last.grid.shape)))
    drift = np.abs(sol.mass / sol.op.grid.integrate(sol.op.grid.sample(gaussian)) - 1).max()
    x = np.asarray(last.grid.axes[0])
    inner = np.searchsorted(x, x[-1] / (1e3 if isinstance(last.grid, fp.LogRadialGrid) else 30))
    r = x[[inner - 4, inner]]
    u = np.abs(last.grid.interpolate(last.u, r, *[0.0] * (len(last.grid.shape) - 1)))
    return centre, drift, math.log(u[1] / u[0]) / math.log(r[1] / r[0])


def main(numbers=range(1, 13), method=resolved, output=OUTPUT):
    columns = min(len(numbers), 4)
    rows = math.ceil(len(numbers) / columns)
    figure = plt.figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    tqdm.write("run  n    s     p      t     u(0, t)  mass drift  tail slope  theory  seconds")
    for panel, number in enumerate(tqdm(numbers, "evolutions"), start=1):
        run, start = RUNS[number - 1], time.perf_counter()
        sol = method(run)
        elapsed, similarity = time.perf_counter() - start, fp.SelfSimilarity(*run[:3])
        centre, drift, slope = measure(run, sol)
        tqdm.write(
            f"{number:3}  {run.dim}  {run.s}  {run.p:4}  {run.t:5}  {centre:10.4e}  {drift:10.1e}  "
            f"{slope:10.3f}  {-similarity.tail_exponent:6.3f}  {elapsed:7.1f}"
        )
        ax = plot.collapse(sol, figure.add_subplot(rows, columns, panel))
        ax.set_title(
            f"$n = {run.dim}$, $s = {run.s}$, $p = {run.p}$ ({similarity.regime})", fontsize=10
        )
    save(figure, output, "evolutions" if method is not as_in_paper else "evolutions_as_in_paper")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The paper's twelve evolutions.")
    parser.add_argument("runs", nargs="*", type=int, help="numbers from 1 to 12; all by default")
    parser.add_argument("--paper", action="store_true", help="use the paper's N, L, dt and RK4")
    options = parser.parse_args()
    if not all(1 <= number <= len(RUNS) for number in options.runs):
        parser.error("runs are numbered from 1 to 12")
    main(options.runs or range(1, 13), as_in_paper if options.paper else resolved)
