"""The worst error against the defining integral, over a sweep of s and p.

The error is the largest at a few nodes, over the largest true value there. On one axis they are
the nodes nearest 0.3, 0.7 and 1.5. An argument keeps only the cases whose name contains it.
"""

import itertools
import math
import sys

import numpy as np
from harness import print_table

import fracpde as fp
from fracpde import reference

ORDERS = (0.1, 0.3, 0.5, 0.65, 0.8)
POWERS = (1.4, 1.6, 1.8, 1.97, 2.03, 2.2, 2.5, 3.0, 4.0, 6.0)
ALL = list(itertools.product(ORDERS, POWERS))
BELOW, ABOVE = [x for x in ALL if math.prod(x) <= 2], [x for x in ALL if math.prod(x) > 2]
EXTREME = [(0.95, p) for p in (1.4, 2.1, 4.0)] + [(s, 1.15) for s in (0.3, 0.8)]
PLANE = list(itertools.product((0.2, 0.5, 0.8), (1.7, 1.85, 1.99, 2.2, 2.6)))
CENTRE, TARGETS = (0.3, -0.2), [(0.8, -0.2), (1.0, 0.5), (-1.0, 0.4), (0.2, -1.3), (0.3, 0.5)]


def bell(x):
    return np.exp(-(x**2))


def on_axis(grid, f):
    x = np.asarray(grid.axes[0])
    nodes = np.array([np.abs(x - point).argmin() for point in (0.3, 0.7, 1.5)])

    def exact(s, p):
        if isinstance(grid, fp.Grid):
            return reference.line_integral(f, x[nodes], s, p)
        return reference.radial_integral(f, x[nodes], s, p, grid.dim)

    return grid, f(x), nodes, exact


def in_plane(N):
    """A bump that is radial about a point off the origin, so the grid sees no symmetry."""
    grid = fp.Grid(N, L=4.0, dim=2)
    x = np.asarray(grid.axes[0])
    r = np.hypot(x[:, None] - CENTRE[0], x - CENTRE[1])
    nodes = tuple(np.abs(x - np.transpose(TARGETS)[..., None]).argmin(axis=2))
    return grid, bell(r), nodes, lambda s, p: reference.radial_integral(bell, r[nodes], s, p, 2)


def row(name, case, exponents):
    grid, u, nodes, exact = case
    errors = {"corrected": [], "monotone": [], "collocation": []}
    for s, p in exponents:
        truth = exact(s, p)
        for scheme, values in errors.items():
            at_pole = abs(s * p / 2 - round(s * p / 2)) < 1e-9
            if not (scheme == "collocation" and at_pole):
                computed = np.asarray(fp.FractionalPLaplacian(grid, s, p, scheme).apply(u))[nodes]
                values.append((np.abs(computed - truth).max() / np.abs(truth).max(), s, p))
    return name, *("{:.1e} ({}, {})".format(*max(values)) for values in errors.values())


def cases():
    line = fp.Grid(2000, L=10.0)
    yield "line, Gaussian, sp ≤ 2", on_axis(line, bell), BELOW
    yield "line, Gaussian, sp > 2", on_axis(line, bell), ABOVE
    yield "line, off-centre Gaussian", on_axis(line, lambda x: bell(x + 0.45)), ALL
    yield "line, 1/(1+x²)", on_axis(line, lambda x: 1 / (1 + x**2)), ALL
    yield "line, s = 0.95 or p = 1.15", on_axis(line, bell), EXTREME
    for dim in (2, 3):
        yield f"radial, n = {dim}, sp ≤ 2", on_axis(fp.RadialGrid(400, 4.0, dim), bell), BELOW
    for N in (32, 64, 128):
        yield f"plane, {N}², p from 1.7 to 2.6", in_plane(N), PLANE
    yield "plane, 128², p = 1.4", in_plane(128), [(0.5, 1.4), (0.8, 1.4)]
    yield "plane, 128², p from 3 to 6", in_plane(128), [(0.5, 4.5), (0.8, 3), (0.8, 3.3), (0.8, 6)]


if __name__ == "__main__":
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    print_table(
        ["case", "corrected (at s, p)", "monotone", "collocation"],
        (row(*case) for case in cases() if wanted in case[0]),
    )
