"""Regions of the plane: python benchmarks/domains.py [torsion] [eigenvalues] [exterior] [speed].

Errors of functions are over the peak, and "inside" is within 0.8 of the centre of the unit disc.
"""

import sys

import numpy as np
import scipy.integrate
import scipy.special
import shapely.affinity
from harness import best_times, duration, in_fresh_process, peak_gigabytes, print_table

import fracpde as fp
from fracpde.operators.base.resolvent import solved

DISC = shapely.Point(0, 0).buffer(1, quad_segs=1024)
SQUARE = shapely.box(-1, -1, 1, 1)
L_SHAPE = SQUARE - shapely.box(0, 0, 1, 1)
#: Its errors inside, at commit 547fa40, with linear elements on its graded mesh of 10,056 unknowns.
#: They were measured once, with assemblies of two to four minutes, and are not run here.
PYNUCLEUS = {0.25: "1.2e-03", 0.5: "9e-04", 0.75: "1e-03"}


def torsion_errors(grid, s):
    r = np.hypot(*grid.nodes)
    u = fp.FractionalLaplacian(grid, s).resolvent(np.ones(grid.shape), 0)
    errors = np.abs(u * 4**s * scipy.special.gamma(1 + s) ** 2 - (1 - r**2) ** s)
    return errors[r < 0.8].max(), errors.max()


def torsion():
    """The worst of three positions of the lattice, which N, N - 1 and N + 2 cells give."""
    grids = [[fp.DomainGrid(N + k, DISC) for k in (0, -1, 2)] for N in (64, 128)]

    def row(s):
        coarse, fine = (np.max([torsion_errors(g, s) for g in some], axis=0) for some in grids)
        return s, *(f"{x:.1e}" for x in (coarse[0], *fine)), PYNUCLEUS.get(s, "")

    columns = ["s", "inside, N = 64", "inside, N = 128", "all nodes, N = 128", "PyNucleus, inside"]
    print_table(columns, map(row, (0.2, 0.25, 0.5, 0.75, 0.9)))


def first(op):
    return float(fp.eigenpairs(op, progress=False).values[0])


def eigenvalues():
    regions = {
        "the unit disc": DISC,
        "(-1, 1)²": SQUARE,
        "that, tilted by 25°": shapely.affinity.rotate(SQUARE, 25),
        "that, less a quadrant": L_SHAPE,
    }
    sizes = (32, 64, 128, 256, 512)
    rows = (
        (name, *(f"{first(fp.FractionalLaplacian(fp.DomainGrid(N, x), 0.5)):.5f}" for N in sizes))
        for name, x in regions.items()
    )
    print_table(["s = 1/2", *(f"N = {N}" for N in sizes)], rows)

    def against_a_ball(s, p):
        grids = fp.DomainGrid(64, DISC), fp.BallGrid(400)
        found, exact = (first(fp.FractionalPLaplacian(grid, s, p)) for grid in grids)
        return f"{abs(found / exact - 1):.1e}"

    rows = ((s, *(against_a_ball(s, p) for p in (1.5, 2.5, 4.0))) for s in (0.2, 0.5, 0.9))
    print_table(["s, on the disc with N = 64", "p = 1.5", "p = 2.5", "p = 4"], rows)


def bump(x, y):
    return np.exp(-((x - 1.2) ** 2) - (y - 0.4) ** 2)


def door(x, y):
    return 1.0 * (x > 1.1)


def riesz(s, g, x, y):
    """The Poisson integral for the unit disc, at some points."""
    nodes, weights = np.polynomial.legendre.leggauss(300)

    def integrand(v):
        r = 1 + np.exp(v)
        opening = np.arccos(min(1.1 / r, 1)) if g is door else np.pi  # beyond which g is zero
        a, b = r * np.cos(opening * nodes), r * np.sin(opening * nodes)
        terms = g(a, b) / ((a - x[:, None]) ** 2 + (b - y[:, None]) ** 2)
        means = terms @ weights * opening / (2 * np.pi)
        return np.exp(v) * ((1 - x**2 - y**2) / (np.exp(v) * (r + 1))) ** s * r * means

    found = scipy.integrate.quad_vec(
        integrand, -200, 60, 1e-6, limit=200, points=[-20, np.log(0.1), 0, 5]
    )
    return 2 * np.sin(np.pi * s) / np.pi * found[0]


def exterior():
    grid = fp.DomainGrid(128, DISC)
    x, y = map(np.asarray, grid.nodes)
    chosen = np.flatnonzero(np.abs(np.hypot(x, y) - 0.79) < 0.01)[::20]  # errors are largest there

    def error(s, g):
        u = np.asarray(fp.FractionalLaplacian(grid, s, g).resolvent(0 * x, 0))
        return f"{np.abs(u[chosen] - riesz(s, g, x[chosen], y[chosen])).max() / u.max():.1e}"

    rows = ((g.__name__, *(error(s, g) for s in (0.25, 0.5, 0.75, 0.9))) for g in (bump, door))
    print_table(["g, with N = 128", "s = 0.25", "0.5", "0.75", "0.9"], rows)


def costs(N):
    grid = fp.DomainGrid(N, DISC)
    op, ones = fp.FractionalLaplacian(grid, 0.75), np.ones(grid.shape)
    linear, preconditioner = op.assemble(), grid.preconditioner(None)
    u = solved(op._discretised(), preconditioner, True, False, np.zeros(()), ones)
    times = best_times(lambda: linear(u.x), lambda: op.resolvent(ones, 0), repeats=2)
    return grid.size, int(u.iterations), peak_gigabytes(), *times


def speed():
    def row(N):
        M, iterations, memory, one, whole = in_fresh_process(costs, N)
        torsion = f"{duration(whole)}, {whole / one:.0f}×"
        return N, M, duration(one), torsion, iterations, f"{memory:.2f} GB"

    columns = ["N", "M", "op(u)", "torsion", "its iterations", "memory"]
    print_table(columns, map(row, (64, 128, 256, 512)))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (torsion, eigenvalues, exterior, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
