"""`tune_scale` against a brute-force scan of L: python benchmarks/tuning.py [linear] [nonlinear].

The true error is that of the interpolant, against closed forms, the defining integral or a far
finer grid. None of those is what `tune_scale` itself compares with, unless a column says so.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, gaussian, print_table, seconds

import fracpde as fp
from fracpde import reference

#: The paper's three functions, and their fractional Laplacians.
FUNCTIONS = {
    "exp(-r²)": (gaussian, reference.gaussian),
    "(1+r²)^-1": (lambda *x: 1 / (1 + sum(a**2 for a in x)), reference.algebraic),
    "(1+r²)^-2": (
        lambda *x: 1 / (1 + sum(a**2 for a in x)) ** 2,
        lambda r, s, dim: reference.algebraic(r, s, dim, power=2),
    ),
}
FLOOR = 1e-12


def everywhere(count):
    """Points that are dense near the origin, and reach out to 150."""
    return np.sinh(np.linspace(-5.7, 5.7, count))


@jax.jit
def largest_error(grid, u, points, truth):
    return jnp.maximum(FLOOR, jnp.abs(grid.interpolate(u, *points) - truth).max())


def result(op, f, t=None, **options):
    with fp.unchecked():  # the scan tries bad grids on purpose
        if t is None:
            return op(op.grid.sample(f))
        return fp.solve(fp.EvolutionProblem(op, f), t, progress=False, **options).us[-1]


def linear_row(name, dim, N):
    """Over three orders and two starts, with the closed form as the reference and without."""
    f, formula = FUNCTIONS[name]
    grid, ratios, estimates = fp.Grid(N, dim=dim), {True: [], False: []}, []
    points = np.meshgrid(*[everywhere(1601 if dim == 1 else 121)] * dim)
    for s in (0.2, 0.5, 0.8):

        def exact(*x, s=s):
            return formula(np.sqrt(sum(np.asarray(a) ** 2 for a in x)), s, dim)

        def true_error(L, s=s, truth=exact(*points)):  # noqa: B008
            op = fp.FractionalLaplacian(grid.with_scale(L), s)
            return float(largest_error(op.grid, result(op, f), points, truth))

        best = min(map(true_error, np.arange(1, 301 if dim == 1 else 201) / 10))
        for start, is_given in itertools.product((0.1, 25.0), ratios):
            op = fp.FractionalLaplacian(grid.with_scale(start), s)
            tuned = fp.tune_scale(op, f, reference=exact if is_given else None, progress=False)
            ratios[is_given].append((error := true_error(tuned.L)) / best)
            estimates.append(max(FLOOR, tuned.error) / error)
    worst = (f"{max(found):.2f}" for found in ratios.values())
    return name, dim, N, *worst, f"{min(estimates):.2f} to {max(estimates):.2f}"


def linear():
    columns = ["f", "n", "N", "true error / scan's best, with a reference", "without"]
    rows = itertools.starmap(linear_row, itertools.product(FUNCTIONS, (1, 2), (32, 64)))
    print_table([*columns, "`error` / true"], rows)


#: Where the error is measured, and whether `tune_scale` is told so.
PLACES = {
    "default": (everywhere(1601), False),
    "default, off the peak": (np.geomspace(0.45, 150, 80), False),
    "[-8, 8]": (np.linspace(-8, 8, 401), True),
    "[0.5, 8]": (np.linspace(0.5, 8, 61), True),  # op(f) is singular at 0
}


@functools.cache
def evolved(s, p, t):
    """The solution on twelve times the nodes."""
    grid = fp.Grid(768, L=6.0)
    return grid, result(fp.FractionalPLaplacian(grid, s, p), gaussian, t, rtol=1e-8)


def nonlinear_row(s, p, t, place):
    points, is_told = PLACES[place]
    if t is None:
        truth = reference.line_integral(lambda x: np.exp(-x * x), points, s, p)
    else:
        fine, u = evolved(s, p, t)
        truth = fine.interpolate(u, points)

    def operator(L):
        return fp.FractionalPLaplacian(fp.Grid(64, L), s, p)

    def true_error(L):
        op = operator(L)
        return float(largest_error(op.grid, result(op, gaussian, t), [points], truth))

    found, options = [], {"t": t, "points": points if is_told else None, "progress": False}
    time = seconds(lambda: found.append(fp.tune_scale(operator(1.0), gaussian, **options)))
    (tuned,), best = found, min(map(true_error, np.geomspace(0.2, 40, 100)))
    error = true_error(tuned.L)
    ratios = f"{error / best:.2f}", f"{tuned.error / error:.2f}"
    return s, p, t or "none", place, f"{tuned.L:.2f}", f"{error:.1e}", *ratios, duration(time)


def nonlinear():
    """A Gaussian on 64 nodes, with no reference. Only the first call of each kind compiles."""
    pairs = (0.3, 1.5), (0.6, 1.5), (0.4, 1.7), (0.8, 1.8), (0.5, 2.5), (0.8, 3.0), (0.3, 4.0)
    kinds = (1.0, "default"), (1.0, "[-8, 8]"), (None, "default, off the peak"), (None, "[0.5, 8]")
    columns = ["s", "p", "t", "points", "L", "true error", "/ scan's best", "`error` / true"]
    rows = (nonlinear_row(*pair, *kind) for kind in kinds for pair in pairs)
    print_table([*columns, "time"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["linear", "nonlinear"]:
        {"linear": linear, "nonlinear": nonlinear}[part]()
