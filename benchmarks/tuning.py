"""`tune_scale` against the paper's brute-force scan of L, on its three test functions."""

import itertools
import sys

import jax.numpy as jnp
import numpy as np
from harness import print_table

import fracpde as fp
from fracpde import reference

FUNCTIONS = {
    "exp(-r²)": (lambda *x: jnp.exp(-sum(a**2 for a in x)), reference.gaussian),
    "(1+r²)^-1": (lambda *x: 1 / (1 + sum(a**2 for a in x)), reference.algebraic),
    "(1+r²)^-2": (
        lambda *x: 1 / (1 + sum(a**2 for a in x)) ** 2,
        lambda r, s, dim: reference.algebraic(r, s, dim, power=2),
    ),
}
FLOOR = 1e-12


class Exact:
    """A closed form whose s can change without making it a new function to compile."""

    def __init__(self, formula):
        self.formula, self.s = formula, None

    def __call__(self, *x):
        return self.formula(np.sqrt(sum(np.asarray(a) ** 2 for a in x)), self.s, len(x))


def true_error(op, f, exact):
    with fp.unchecked():  # the scan tries bad grids on purpose
        return max(FLOOR, float(np.abs(op(op.grid.sample(f)) - op.grid.sample(exact)).max()))


def rows(orders):
    for (name, (f, formula)), dim, N in itertools.product(FUNCTIONS.items(), (1, 2), (32, 64)):
        exact, grid, worst, gains = Exact(formula), fp.Grid(N, dim=dim), [0, 0], []
        for exact.s in orders:
            scales = np.arange(1, 301 if dim == 1 else 201) / 10
            operators = {L: fp.FractionalLaplacian(grid.with_scale(L), exact.s) for L in scales}
            best = min(true_error(op, f, exact) for op in operators.values())
            for start, (k, given) in itertools.product((0.1, 25.0), enumerate((exact, None))):
                op = fp.FractionalLaplacian(grid.with_scale(start), exact.s)
                tuned = fp.tune_scale(op, f, reference=given)
                worst[k] = max(worst[k], true_error(tuned.operator, f, exact) / best)
                gains.append(tuned.history.error[0] / tuned.error)
        yield name, dim, N, f"{worst[0]:.2f}", f"{worst[1]:.2f}", f"{np.median(gains):.2f}"


if __name__ == "__main__":
    print_table(
        ["f", "n", "N", "worst error / scan's best, with reference", "without", "gain of optax"],
        rows([float(s) for s in sys.argv[1:]] or [0.2, 0.5, 0.8]),
    )
