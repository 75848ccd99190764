"""Boxes: python benchmarks/boxes.py [accuracy] [growth].

`accuracy` sets op(u) for p ≠ 2 against quadratures of the periodic kernel, away from the extrema.
`growth` has the time of a step of ETDRK4 for Allen and Cahn's equation, and the memory of the run.
"""

import sys
from pathlib import Path

import equinox as eqx
import numpy as np
from harness import best_times, in_fresh_process, peak_gigabytes, print_table

import fracpde as fp

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from periodic_integrals import on_a_ring, on_a_torus

POWERS = 1.4, 1.8, 1.97, 2.5, 3.0, 4.0
#: A node is away from the extrema if u has this share of its steepest slope there.
STEEP = 0.5


def wave(x):
    return np.exp(0.7 * np.sin(2 * np.pi * x + 1))


def ramp(x):
    return np.exp(0.7 * np.cos(np.pi * x))


def pattern(x, y):
    return wave(x) + 0.8 * np.cos(2 * np.pi * y) + 0.3 * np.sin(2 * np.pi * (x + y))


def error(grid, f, exact, s, p, count):
    u = grid.sample(f)
    image, x = (
        np.ravel(fp.FractionalPLaplacian(grid, s, p)(u)),
        np.reshape(grid.coordinates(), (grid.dim, -1)),
    )
    slopes = np.linalg.norm(np.reshape(grid.gradient(u), x.shape), axis=0)
    steep = np.flatnonzero(slopes > STEEP * slopes.max())
    nodes = np.random.default_rng(0).choice(steep, count, replace=False)
    found = np.array([exact(f, x[:, j], s, p) for j in nodes])
    return np.abs(image[nodes] - found).max() / np.abs(image[steep]).max()


def accuracy():
    def around(period):
        return lambda f, x, s, p: on_a_ring(f, x[0], s, p, period)

    cases = {
        "a ring of 256": (fp.BoxGrid(256, walls="periodic"), wave, around(1.0), 12),
        "Neumann, 256": (fp.BoxGrid(256, walls="neumann"), ramp, around(2.0), 12),
        "a torus of 128²": (
            fp.BoxGrid(128, dim=2, walls="periodic"),
            pattern,
            lambda f, x, s, p: on_a_torus(f, x, s, p, (1.0, 1.0)),
            4,
        ),
    }
    print_table(
        ["box", "s", *(f"p = {p:g}" for p in POWERS)],
        (
            (name, s, *(f"{error(grid, f, exact, s, p, count):.1e}" for p in POWERS))
            for name, (grid, f, exact, count) in cases.items()
            for s in (0.3, 0.8)
        ),
    )


def stepped(N, dim, walls):
    """The time of a step, and the bytes that the run adds to the process."""
    before, grid = peak_gigabytes(), fp.BoxGrid(N, b=N / 4, dim=dim, walls=walls)
    u0 = sum(np.ix_(*[np.cos(8 * np.pi / N * np.asarray(grid.axes[0]))] * dim)) / dim
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.8), u0, lambda t, u, _: u - u**3)
    run = eqx.filter_jit(lambda problem, end: fp.solve(problem, end, dt=0.1).us)
    short, long = best_times(
        *(lambda t=t: run(problem, np.asarray(t)) for t in (0.1, 0.5)), repeats=1
    )
    return (long - short) / 4, 1e9 * (peak_gigabytes() - before)


def growth():
    def row(N, dim):
        cells = []
        for walls in ("periodic", "neumann"):
            time, size = in_fresh_process(stepped, N, dim, walls)
            cells += [f"{1e9 * time / (N**dim * np.log2(N**dim)):.1f} ns", f"{size / N**dim:.0f}"]
        return f"{N}{'²³'[dim - 2]}", *cells

    columns = [
        "nodes",
        "periodic: a step over M log₂ M",
        "bytes a node",
        "Neumann: a step",
        "bytes",
    ]
    print_table(columns, (row(*x) for x in ((512, 2), (1024, 2), (2048, 2), (128, 3), (256, 3))))


if __name__ == "__main__":
    for part in (accuracy, growth):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
