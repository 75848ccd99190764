"""The scheme "levels".

python benchmarks/levels.py [speed] [split] [values] [evolutions] [derivatives] [large]
"""

import functools
import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    best_times,
    duration,
    in_fresh_process,
    lopsided,
    peak_gigabytes,
    print_table,
    seconds,
)
from scipy.interpolate import CubicSpline
from scipy.ndimage import minimum_filter
from waiting import bare_diffrax

import fracpde as fp
from fracpde import reference
from fracpde.spaces.lattice.schemes.mesh import REACH

CENTRE = (0.31, -0.17, 0.12)


def two_bumps(x, y):
    return np.exp(-((x + 1.2) ** 2) - y**2) + 0.6 * np.exp(-2 * (x - 1.5) ** 2 - 2 * (y - 0.8) ** 2)


def two_signs(x, y):
    return (x + 0.4 * y + 0.2) * np.exp(-((x - 0.1) ** 2) / 1.3 - 0.7 * y**2 - 0.3 * x * y)


RADIAL = {"algebraic": lambda r: (1 + r**2 / 1.5) ** -2, "Gaussian": lambda r: np.exp(-(r**2))}
OTHERS = {"two bumps": two_bumps, "two signs": two_signs}


def distances(grid, centre):
    return np.sqrt(
        sum((np.asarray(x) - c) ** 2 for x, c in zip(grid.coordinates(), centre, strict=False))
    )


def at_radii(grid, values, r):
    nodes = np.asarray(grid.axes[0])
    return CubicSpline(np.r_[-nodes[::-1], nodes], np.r_[values[::-1], values])(
        r.clip(0, nodes[-1])
    )


def error(computed, exact):
    return np.abs(np.asarray(computed) - exact).max() / np.abs(exact).max()


def speed_row(shape, with_pairs):
    grid = fp.Grid(shape, 3.0)
    u, op = grid.sample(lopsided), fp.FractionalPLaplacian(grid, 0.8, 2.2)
    small = fp.FractionalPLaplacian(fp.Grid(128, 3.0, 2), 0.8, 2.2)
    baseline = functools.partial(small.assemble(), small.grid.sample(lopsided))
    if with_pairs:
        baseline = functools.partial(
            fp.FractionalPLaplacian(grid, 0.8, 2.2, "corrected").assemble(), u
        )
    square, assembled = jnp.ones((1500, 1500)), op.assemble()
    ours, theirs, product = best_times(
        lambda: assembled(u), baseline, lambda: jnp.dot(square, square), repeats=7
    )
    # Stored, the two products along the last axis are one.
    work = (
        2 * op.levels * grid.size * (sum(shape) - shape[-1] / 2 * (assembled.storage == "stored"))
    )
    ratio = (
        f'{theirs / ours:.0f} × faster than "corrected"'
        if with_pairs
        else f"{ours / theirs:.0f} × the time on 128²"
    )
    share = work / ours / (2 * 1500**3 / product)
    return "×".join(map(str, shape)), op.levels, duration(ours), ratio, f"{share:.0%}"


def speed():
    cases = [
        ((128, 128), True),
        ((200, 201), True),
        ((32, 32, 32), True),
        ((512, 512), False),
        ((64, 64, 64), False),
    ]
    columns = ["grid", "levels", "one application", "in the same run", "of the matrix-product rate"]
    print_table(columns, (in_fresh_process(speed_row, *case) for case in cases))


def split_row(N):
    grid, square = fp.Grid(N, 3.0, 2), fp.DomainGrid(N, [(-3, -3), (3, -3), (3, 3), (-3, 3)])
    calls = (
        functools.partial(fp.FractionalPLaplacian(x, 0.8, 2.2).assemble(), x.sample(lopsided))
        for x in (grid, square)
    )
    by_levels, by_split = best_times(*calls, repeats=3)
    x, widths = np.asarray(grid.axes[0]), np.gradient(grid.axes[0])
    reach = REACH * np.maximum.outer(widths, widths)
    near = [
        np.sum(np.hypot.outer(x - x[i], x - x[j]) < np.minimum(reach, reach[i, j]))
        for i, j in np.random.default_rng(0).integers(N, size=(200, 2))
    ]
    more = np.mean(near) / (np.pi * REACH**2)
    return f"{N}²", duration(by_levels), f"{by_split / by_levels:.2f}", f"{more:.1f}"


def split():
    """Would the lattice's near pairs and coarse mesh pay on the whole plane?

    They are timed on an even lattice of as many nodes, where they cost least. The mesh needs the
    rest of the kernel to be smooth on the longer side of each cell, so long cells have more pairs.
    """
    columns = ["grid", "levels", "the split on an even lattice, over that", "near pairs, over its"]
    print_table(columns, (in_fresh_process(split_row, N) for N in (128, 256, 512)))


def truths(grid, s, p):
    """For each function: its values, the nodes to compare at, and the integral there."""
    fine, r = fp.RadialGrid(1500, 3.0, 2), distances(grid, CENTRE)
    op, ring = fp.FractionalPLaplacian(fine, s, p).assemble(), (r > 0.4) & (r < 3)
    for f in RADIAL.values():
        yield f(r), ring, at_radii(fine, np.asarray(op(fine.sample(f))), r[ring])
    x, y = map(np.asarray, grid.coordinates())
    for f in OTHERS.values():
        u = f(x, y)
        slope = np.hypot(*np.gradient(u, *grid.axes))
        chosen = (np.hypot(x, y) < 3) & (np.abs(u) > 0.03)
        for k in np.flatnonzero(chosen & (slope == minimum_filter(slope, 5))):
            chosen &= np.hypot(x - x.flat[k], y - y.flat[k]) > 0.4
        nodes = tuple(np.random.default_rng(0).permutation(np.argwhere(chosen))[:30].T)
        yield u, nodes, reference.plane_integral(f, x[nodes], y[nodes], s, p)


def values():
    grid, worse = fp.Grid(128, 3.0, 2), []

    def row(powers):
        errors = []
        for s, p in itertools.product((0.2, 0.5, 0.8, 0.95), powers):
            ops = [
                fp.FractionalPLaplacian(grid, s, p, x).assemble() for x in ("levels", "corrected")
            ]
            errors.append(
                [
                    [error(np.asarray(op(u))[nodes], exact) for op in ops]
                    for u, nodes, exact in truths(grid, s, p)
                ]
            )
            worse.extend(
                (s, p, f"{a:.1e}", f"{b:.1e}") for a, b in errors[-1] if a > max(5e-4, 3 * b)
            )
        worst = np.max(errors, axis=0)
        return ", ".join(map(str, powers)), *(f"{x:.1e}" for x in (*worst[:, 0], worst[:, 1].max()))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*converges slowly")
        print_table(
            ["p", *RADIAL, *OTHERS, '"corrected"'], map(row, [(1.3,), (1.5, 1.7), (2.3, 3), (4, 6)])
        )
    print('Worse than both 5e-4 and three times "corrected":', worse or "none")


@functools.cache
def radial_solution(dim, s, p, t):
    grid = fp.RadialGrid(500, 3.0, dim)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), RADIAL["Gaussian"])
    return grid, np.asarray(fp.solve(problem, t).us[0])


def evolution(grid, s, p, t, centre=CENTRE):
    """The error of an evolution of a Gaussian, against a radial grid."""
    r = distances(grid, centre)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), np.exp(-(r**2)))
    return error(fp.solve(problem, t).us[0], at_radii(*radial_solution(grid.dim, s, p, t), r))


def evolutions():
    warnings.filterwarnings("ignore", "This grid cannot show the mass")  # only u is compared
    cases = [
        (0.5, 1.5, 0.2),
        (0.8, 1.7, 0.3),
        (0.3, 1.7, 0.5),
        (0.8, 2.2, 0.5),
        (0.8, 3, 1),
        (0.95, 4.2, 1),
    ]
    plane = [fp.Grid(N, 2.5, 2) for N in (48, 96, 256)]

    def row(case):
        runs = [(plane[0], CENTRE), (plane[1], CENTRE), (plane[1], (0, 0)), (plane[2], CENTRE)]
        runs += [(fp.Grid(48, 2.5, 3), CENTRE)]
        errors = (
            f"{evolution(grid, *case, centre):.1e}" if grid.size < 10**4 or case[0] == 0.8 else ""
            for grid, centre in runs
        )
        return *case, *errors

    print_table(["s", "p", "t", "48²", "96²", "96², centred", "256²", "48³"], map(row, cases))


def sensitivities(grid, centre):
    """The derivatives of the peak and of ∫u² in s, p, and the height and the width of u0."""
    r = distances(grid, centre)

    def outputs(parameters, t):
        s, p, height, width = parameters
        u0 = height * jnp.exp(-((r / width) ** 2))
        u = fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), u0), t).us[0]
        return jnp.array([grid.interpolate(u, *centre), grid.integrate(u * u)])

    return jax.jit(jax.jacfwd(outputs))


def derivatives():
    radial = sensitivities(fp.RadialGrid(200, 3.0, 2), (0.0,))
    planes = [sensitivities(fp.Grid(N, 2.5, 2), CENTRE[:2]) for N in (36, 64)]

    def row(case):
        arguments = np.array([*case[:2], 1.0, 1.0]), case[2]
        errors = [np.abs(plane(*arguments) / radial(*arguments) - 1) for plane in planes]
        return *case, *(f"{x:.1%}" for found in errors for x in found.max(axis=1))

    cases = [(0.3, 1.8, 0.5), (0.8, 1.7, 0.3), (0.6, 1.6, 0.3), (0.5, 1.5, 0.2), (0.7, 1.35, 0.1)]
    columns = ["s", "p", "t", "36², the peak", "36², ∫u²", "64², the peak", "64², ∫u²"]
    print_table(columns, map(row, cases))


def large_run(shape, p, rtol=None):
    """The solution, the time of a first call, and the peak memory."""
    u0, found = two_bumps if len(shape) == 2 else lopsided, []
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(fp.Grid(shape, 3.0), 0.7, p), u0)
    elapsed = seconds(lambda: found.append(np.asarray(fp.solve(problem, [0.3, 1.0], rtol=rtol).us)))
    return found[0], elapsed, peak_gigabytes()


def large():
    """First calls. The error in time is against the same run with a tighter tolerance."""
    bare = min(in_fresh_process(seconds, bare_diffrax) for _ in range(3))

    def row(name, shape, p, tighter):
        us, elapsed, memory = in_fresh_process(large_run, shape, p)
        in_time = error(us, in_fresh_process(large_run, shape, p, tighter)[0])
        return (
            name,
            p,
            duration(elapsed),
            f"{elapsed / bare:.0f}",
            f"{in_time:.0e}",
            f"{memory:.2f} GB",
        )

    cases = [
        ("two bumps on 96²", (96, 96), 1.5, 5e-5),
        ("two bumps on 256²", (256, 256), 2.5, 8e-6),
        ("a lopsided bump on 64³", (64,) * 3, 2.5, 3e-5),
    ]
    columns = [
        "s = 0.7, to t = 1",
        "p",
        "time",
        "over a bare Diffrax solve",
        "error in time",
        "memory",
    ]
    print_table(columns, (row(*case) for case in cases))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (speed, split, values, evolutions, derivatives, large)}
    for name in sys.argv[1:] or parts:
        parts[name]()
