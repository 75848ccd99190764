"""Seeded uniform states of a reaction with two fields, whose bifurcations are known.

For each eigenvalue λ of -Δ, the rates are those of J - diag(D λ^s). A zero of its determinant is a
branch point, and one of its trace, where the determinant is positive, is Hopf's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

import fracpde as fp

GRIDS = {
    "slab": lambda: fp.BoxGrid(48, b=1.0, walls="neumann"),
    "ring": lambda: fp.BoxGrid(96, b=2.0, walls="periodic"),
    "square": lambda: fp.BoxGrid(14, b=1.0, dim=2, walls="neumann"),
}
RANGES = {"b": (0.4, 1.25), "size": (0.5, 1.7), "s": (0.7, 1.3)}


class Numbers(NamedTuple):
    """Those of the Brusselator, with the diffusivities 1 and `ratio`, in a box of this `size`."""

    a: float
    b: float
    ratio: float
    s: float
    size: float


class Case(NamedTuple):
    """The number that `moves` is multiplied by the parameter."""

    grid: str
    numbers: Numbers
    moves: str
    start: float
    stop: float

    def at(self, factor):
        return self.numbers._replace(**{self.moves: factor * getattr(self.numbers, self.moves)})

    def problem(self, factor):
        (a, b, ratio, s, size), grid = self.at(factor), GRIDS[self.grid]()

        def reaction(t, fields, _):
            u, v = fields
            return a - (b + 1) * u + u * u * v, b * u - u * u * v

        op, ones = fp.FractionalLaplacian(grid.with_scale(size * grid.L), s), jnp.ones(grid.shape)
        return fp.EvolutionProblem((op, ratio * op), (a * ones, b / a * ones), reaction)


def drawn(rng, grid=None, moves=None):
    grid, moves = grid or str(rng.choice(list(GRIDS))), moves or str(rng.choice(list(RANGES)))
    a, ratio = rng.uniform(1.0, 2.5), rng.uniform(4.0, 12.0)
    b = (1 + a * a) * rng.uniform(0.9, 1.1)
    size = rng.uniform(3.0, 5.0) if grid == "square" else rng.uniform(5.0, 12.0)
    numbers = Numbers(a, b, ratio, rng.uniform(0.6, 0.9), size)
    return Case(grid, numbers, moves, *rng.permutation(RANGES[moves]))


def exact(case):
    """The kind, the parameter and the multiplicity of each, in their order along the branch."""
    n = np.arange(40)
    squares = {"slab": n**2, "ring": np.r_[n, n[1:]] ** 2, "square": n[:, None] ** 2 + n[None] ** 2}
    factors, found = np.linspace(case.start, case.stop, 4001), []
    for square, count in zip(*np.unique(squares[case.grid], return_counts=True), strict=True):

        def invariant(factor, k, square=square):
            a, b, ratio, s, size = case.at(factor)
            mu = (square * (np.pi / size) ** 2) ** s
            first, second = b - 1 - mu, -a * a - ratio * mu
            return (first * second + a * a * b, first + second)[k] + 0 * factor

        for k, kind in enumerate(["branch point", "hopf"]):
            for j in np.flatnonzero(np.diff(np.sign(invariant(factors, k)))):
                root = scipy.optimize.brentq(invariant, *factors[j : j + 2], (k,), xtol=1e-14)
                if kind != "hopf" or invariant(root, 0) > 0:
                    found.append((kind, root, int(count)))
    return sorted(found, key=lambda x: x[1] * (case.stop - case.start))


def compared(case):
    """Its branch; the count of true bifurcations; those missed and invented; the worst error."""
    curve, truth = fp.branch(case.problem, case.start, case.stop, 400, progress=False), exact(case)
    left, errors = list(curve.bifurcations), [0.0]
    for kind, root, count in truth:
        alike = (x for x in left if (x.kind, x.multiplicity) == (kind, count))
        best = min(alike, key=lambda x, root=root: abs(x.parameter - root), default=None)
        if best is not None and abs(best.parameter - root) < 1e-4:
            errors.append(abs(best.parameter - root))
            left = [x for x in left if x is not best]
    return curve, len(truth), len(truth) + 1 - len(errors), len(left), max(errors)
