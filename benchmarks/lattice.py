"""The operators on a lattice, beside those of release feaa32c.

python benchmarks/lattice.py [application growth picture linear eigenpairs]
"""

import functools
import sys

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
import shapely
from harness import (
    best_times,
    duration,
    in_fresh_process,
    lopsided,
    peak_gigabytes,
    print_table,
    release,
    seconds,
)

import fracpde as fp

DISC = shapely.Point(0, 0).buffer(1, quad_segs=256)


def applied(N, p, scheme=None):
    """One application to a lopsided bump: its values within r = 0.8, its time, and the memory."""
    grid = fp.DomainGrid(N, DISC)
    x, y = grid.nodes
    u, op = (
        (1 - x**2 - y**2) ** 0.6 * lopsided(x, y),
        fp.FractionalPLaplacian(grid, 0.6, p, scheme).assemble(),
    )
    image = np.asarray(op(u))[np.hypot(x, y) < 0.8]
    return image, np.nan if scheme else best_times(lambda: op(u), repeats=2)[0], peak_gigabytes()


def application():
    def row(p):
        with release("feaa32c"):
            old, before, _ = in_fresh_process(applied, 256, p)
        (new, after, _), truth = applied(256, p), applied(256, p, "monotone")[0]
        errors = (f"{np.abs(x - truth).max() / np.abs(truth).max():.1e}" for x in (new, old))
        return p, duration(after), f"{before / after:.1f}", *errors

    print_table(["p", "N = 256", "speed-up", "error", "error before"], map(row, (3.0, 1.6, 2.5)))


def growth():
    square = jnp.ones((1500, 1500))
    rate = 2 * 1500**3 / best_times(lambda: square @ square)[0]

    def row(N):
        _, time, memory = in_fresh_process(applied, N, 2.5)
        M = np.pi / 4 * N**2
        # 152 near offsets of some 25 operations, and 50 for each level, at each point of the box.
        share = N**2 * (152 * 25 + 50 * 8 * max(7, round(2 * N**0.25))) / time / rate
        return (
            N,
            duration(time),
            f"{1e9 * time / (M * np.log2(M)):.0f} ns",
            f"{share:.0%}",
            f"{memory:.2f} GB",
        )

    columns = ["N", "time", "over M log₂ M", "of the matrix-product rate", "memory"]
    print_table(columns, map(row, (128, 256, 512, 1024)))


def smoothed(is_whole):
    """A noisy picture of 512²: the time of the whole run, or of one application."""
    N = 512
    x, y = (np.indices((N, N)) + 0.5) / N
    noisy = 0.7 * (np.hypot(x - 0.4, y - 0.6) < 0.25) + 0.15 * np.random.default_rng(
        0
    ).standard_normal((N, N))
    op = fp.FractionalPLaplacian(fp.DomainGrid(N, shapely.box(0, 0, N, N)), 0.7, 1.3)
    with fp.unchecked():
        if not is_whole:
            assembled = op.assemble()
            assembled(noisy)
            return seconds(lambda: assembled(noisy))
        return seconds(lambda: fp.solve(fp.EvolutionProblem(op, noisy), 0.22, rtol=3e-3).us)


def picture():
    """The run would take the release very long, so one application is compared."""
    with release("feaa32c"):
        before = in_fresh_process(smoothed, False)
    after = smoothed(False)
    row = duration(smoothed(True)), duration(after), f"{before / after:.0f}"
    print_table(["the run", "one application", "its speed-up"], [row])


def linear():
    """One application of each linear operator, over M log₂ M."""
    operators = {
        "restricted": lambda grid: fp.FractionalLaplacian(grid, 0.6),
        "regional": lambda grid: fp.FractionalLaplacian(grid, 0.6, regional=True),
        "s = 1": lambda grid: fp.FractionalLaplacian(grid, 1.0),
        "drift": lambda grid: fp.Drift(grid, lambda x, y: (y, -x)),
        "variable order": lambda grid: fp.VariableOrder(grid, lambda x, y: 0.5 + 0.3 * x),
    }

    def row(N):
        grid = fp.DomainGrid(N, DISC)
        u = jnp.asarray(lopsided(*grid.nodes))
        ops = [make(grid).assemble() for make in operators.values()]
        call = eqx.filter_jit(lambda op, u: op.apply(u))
        times = best_times(*(functools.partial(call, op, u) for op in ops), repeats=9)
        return N, *(f"{1e9 * x / (grid.size * np.log2(grid.size)):.1f} ns" for x in times)

    print_table(["N", *operators], map(row, (64, 128, 256, 512)))


def eigenpairs():
    grid = fp.DomainGrid(128, DISC)
    op = fp.FractionalLaplacian(grid, 0.75)
    matrix = scipy.sparse.linalg.LinearOperator((grid.size,) * 2, op.assemble().apply, dtype=float)
    own, arpack = best_times(
        lambda: fp.eigenpairs(op, 6).values,
        lambda: scipy.sparse.linalg.eigsh(matrix, 6, which="SA", tol=1e-8)[0],
        repeats=1,
    )
    print_table(["six eigenpairs", "over ARPACK's"], [(duration(own), f"{own / arpack:.2f}")])


if __name__ == "__main__":
    for name in sys.argv[1:] or ["application", "growth", "picture", "linear", "eigenpairs"]:
        globals()[name]()
