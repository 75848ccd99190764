"""float32 against float64, on random grids, operators and calls.

    python benchmarks/single_precision.py [seed] [cases]

A result in float32 must be within 1e-3 of that in float64, as a share of its largest entry, or be
refused with the line that turns on float64. A case that float64 itself refuses is left out.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import in_fresh_process, print_table

import fracpde as fp

THREE_DIGITS = 1e-3
ROOM = [(-1, -1), (1, -1), (1, 0.5), (0.5, 0.5), (0.5, 1), (-1, 1)]

GRIDS = {
    "line": ((64, 256, 1024), lambda N: fp.Grid(N, L=4.0)),
    "plane": ((32, 48), lambda N: fp.Grid(N, L=3.0, dim=2)),
    "radial": ((48, 256), lambda N: fp.RadialGrid(N, L=3.0, dim=3)),
    "log": ((128,), lambda N: fp.LogRadialGrid(N, dim=2, r_max=1e8)),
    "interval": ((32, 200, 600), fp.IntervalGrid),
    "ball": ((32, 200), lambda N: fp.BallGrid(N, dim=2)),
    "room": ((24, 48), lambda N: fp.DomainGrid(N, ROOM)),
}
BOUNDED, WITH_SYMBOLS = ("interval", "ball", "room"), ("line", "plane", "radial")


def medium(grid):
    return 1.5 + grid.sample(lambda x, *_: jnp.tanh(x))


def drift(grid):
    return fp.Drift(grid, lambda *x: [-jnp.tanh(y) for y in x])


#: For each: the grids that it suits, and the operator of a grid, s and p.
OPERATORS = {
    "laplacian": (GRIDS, lambda grid, s, p: fp.FractionalLaplacian(grid, s)),
    "regional": (BOUNDED, lambda grid, s, p: fp.FractionalLaplacian(grid, s, regional=True)),
    "regional p-laplacian": (
        BOUNDED,
        lambda grid, s, p: fp.FractionalPLaplacian(grid, s, p, regional=True),
    ),
    "heated": (BOUNDED, lambda grid, s, p: fp.FractionalLaplacian(grid, s, exterior=0.5)),
    "tempered": (WITH_SYMBOLS, lambda grid, s, p: fp.Multiplier(grid, lambda k: (k**2 + 1) ** s)),
    "medium": (GRIDS, lambda grid, s, p: medium(grid) * fp.FractionalLaplacian(grid, s)),
    "drift": (
        ("line", "plane", "interval"),
        lambda grid, s, p: fp.FractionalLaplacian(grid, s) + drift(grid),
    ),
    "p-laplacian": (GRIDS, lambda grid, s, p: fp.FractionalPLaplacian(grid, s, p)),
}


def bump(x, y=0.0):
    return jnp.exp(-2 * x**2 - 3 * y**2)


def evolved(op, u, t):
    return fp.solve(fp.EvolutionProblem(op, u, lambda t, u, _: u * (1 - u)), t).us


def steady(op, u, t):
    problem = fp.EvolutionProblem(op, 0.5 * u, lambda t, u, f: f - u - u**3, u)
    return fp.steady_state(problem).u


def eigenvalues(op, u, t):
    potential = None if op.grid.outside.is_bounded else lambda *x: sum(y**2 for y in x)
    return fp.eigenpairs(op, 2 if op.is_linear else 1, potential).values


CALLS = {
    "op(u)": lambda op, u, t: op(u),
    "propagate": lambda op, u, t: op.propagate(u, t),
    "resolvent": lambda op, u, t: op.resolvent(u, 1 / t),
    "solve": evolved,
    "steady_state": steady,
    "eigenpairs": eigenvalues,
}


class Case(NamedTuple):
    grid: str
    N: int
    operator: str
    s: float
    p: float
    t: float
    call: str
    #: Whether the result is the derivative in s of the sum of the squares of what the call gives.
    gradient: bool


def is_served(case):
    """Whether the call is one for this operator, and takes no more than seconds."""
    if case.grid not in OPERATORS[case.operator][0]:
        return False
    if "p-laplacian" in case.operator:
        return case.call not in ("propagate", "resolvent") and case.N <= 256
    if case.call == "solve" and case.s > 1:  # which takes up to a minute
        return False
    if case.call == "eigenpairs":
        return case.operator in ("laplacian", "regional", "tempered")
    return True


def cases(seed, count):
    rng, found = np.random.default_rng(seed), []
    while len(found) < count:
        grid, operator, call = (str(rng.choice(list(x))) for x in (GRIDS, OPERATORS, CALLS))
        highest = 1.0 if grid in BOUNDED else 2.0 if grid in WITH_SYMBOLS else 0.95
        highest = 0.95 if "p-laplacian" in operator else highest
        s = highest if rng.random() < 0.15 else rng.uniform(0.1, min(highest, 1.0))
        numbers = (round(float(x), 2) for x in (s, rng.uniform(1.5, 3.5), 10 ** rng.uniform(-1, 1)))
        gradient = rng.random() < (0.08 if call in ("solve", "steady_state") else 0.25)
        case = Case(grid, int(rng.choice(GRIDS[grid][0])), operator, *numbers, call, bool(gradient))
        if is_served(case):
            found.append(case)
    return found


def outcome(case):
    """The result, or the message with which it was refused."""

    def result(s):
        op = OPERATORS[case.operator][1](grid, s, case.p)
        return CALLS[case.call](op, grid.sample(bump), case.t)

    try:
        with warnings.catch_warnings(action="ignore"):
            grid = GRIDS[case.grid][1](case.N)
            if case.gradient:
                return np.asarray(jax.grad(lambda s: jnp.sum(result(s) ** 2))(case.s))
            return np.asarray(result(case.s))
    except (ValueError, TypeError, RuntimeError) as error:
        return str(error)


def outcomes(chosen, has_float64):
    jax.config.update("jax_enable_x64", has_float64)
    return [outcome(case) for case in chosen]


def verdict(single, double):
    """What became of a case in float32, and its error."""
    if isinstance(single, str):
        return ("refused" if "jax_enable_x64" in single else "failed without the line"), np.nan
    error = np.abs(single - double).max() / (np.abs(double).max() or 1.0)
    return ("right" if error <= THREE_DIGITS else "wrong"), error


def main(seed=2027, count=100):
    chosen = cases(seed, count)
    singles, doubles = (in_fresh_process(outcomes, chosen, x) for x in (False, True))
    counts = collections.defaultdict(collections.Counter)
    kinds = "right", "refused", "failed without the line", "wrong"
    for case, single, double in zip(chosen, singles, doubles, strict=True):
        if not isinstance(double, str):
            kind, error = verdict(single, double)
            for row in ("gradients" if case.gradient else case.call, "all"):
                counts[row][kind] += 1
            if kind != "right":
                print(f"{kind}: {case}, {error:.1e}")
    rows = [*CALLS, "gradients", "all"]
    print_table(["call", *kinds], [[row, *(counts[row][x] for x in kinds)] for row in rows])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
