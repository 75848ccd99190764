"""The time for each pair of nodes, and the memory, as a grid in the plane grows."""

import jax
from harness import best_times, in_fresh_process, lopsided, peak_gigabytes, print_table

import fracpde as fp

SIDES = (72, 101, 143, 201, 240)
BUDGET = 1e9


def measure(N):
    grid = fp.Grid(N, L=4.0, dim=2)
    op = fp.FractionalPLaplacian(grid, 0.8, 2.2, "corrected", memory_budget=BUDGET).assemble()
    u = grid.sample(lopsided)
    (time,) = best_times(jax.tree_util.Partial(op, u), repeats=2)
    return op.storage, time / grid.size**2, peak_gigabytes()


def rows():
    first = None
    for N in SIDES:
        storage, per_pair, peak = in_fresh_process(measure, N)
        first = first or per_pair
        ratio = f"{per_pair / first:.2f}"
        yield f"{N}²", N * N, storage, f"{1e9 * per_pair:.2f} ns", ratio, f"{peak:.2f} GB"


if __name__ == "__main__":
    print_table(["grid", "M", "kernel", "time / M²", "over the first", "peak memory"], rows())
