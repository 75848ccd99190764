"""Seeded problems that cover every pair of features, each with a solution that is manufactured.

`python tests/feature_pairs.py SEED` runs a whole cover. The tests run the first few of one.
"""

import itertools
import sys
import tempfile
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error
from scipy.special import gamma

import fracpde as fp

END = 0.4
GRIDS = {
    "line": lambda: fp.Grid(20, L=2.0),
    "plane": lambda: fp.Grid((10, 11), L=2.0),
    "radial": lambda: fp.RadialGrid(16, L=2.0, dim=3),
    "logarithmic": lambda: fp.LogRadialGrid(24, dim=2, r_max=1e3),
    "interval": lambda: fp.IntervalGrid(20),
    "ball": lambda: fp.BallGrid(16),
    "region": lambda: fp.DomainGrid(10, [(-1, -0.9), (1, -0.6), (0.8, 0.7), (-0.7, 0.9)]),
}
BOUNDED = "interval", "ball", "region"
OPERATORS = {
    "linear": lambda grid, s: fp.FractionalLaplacian(grid, s),
    "slow": lambda grid, s: fp.FractionalPLaplacian(grid, s, 2.6),
    "fast": lambda grid, s: fp.FractionalPLaplacian(grid, s, 1.85),
    "porous": lambda grid, s: fp.NonlinearDiffusion(
        fp.FractionalLaplacian(grid, s), lambda u: u + u**3
    ),
    "medium": lambda grid, s: (1 + bump(grid)) * fp.FractionalLaplacian(grid, s),
    "order": lambda grid, s: fp.VariableOrder(grid, s - 0.2 * bump(grid)),
    "symbol": lambda grid, s: fp.Multiplier(grid, lambda k: (1 + k * k) ** s - 1),
    "regional": lambda grid, s: fp.FractionalLaplacian(grid, s, regional=True),
    "exterior": lambda grid, s: fp.FractionalLaplacian(grid, s, lambda x, *_: 1 / (1 + x * x)),
}


class Case(NamedTuple):
    grid: str
    operator: str
    drift: bool
    varying: str
    time_order: float
    checkpoint: bool
    transformation: str


CHOICES = Case(
    grid=GRIDS,
    operator=OPERATORS,
    drift=(False, True),
    varying=("constant", "coefficient", "switch", "order"),
    time_order=(1.0, 0.6),
    checkpoint=(False, True),
    transformation=("jit", "scan", "vmap", "grad"),
)


def is_served(case):
    if case.grid == "logarithmic" and (case.drift or case.operator in ("order", "symbol")):
        return False
    if case.transformation == "scan" and case.time_order < 1:  # a snapshot is not the state
        return False
    return case.operator not in (("symbol",) if case.grid in BOUNDED else ("regional", "exterior"))


def cover(seed):
    """Cases in which every pair of features that can meet does. Each adds the most that it can."""
    cases = list(filter(is_served, itertools.starmap(Case, itertools.product(*CHOICES))))
    np.random.default_rng(seed).shuffle(cases)
    pairs = {case: set(itertools.combinations(enumerate(case), 2)) for case in cases}
    left = set().union(*pairs.values())
    while left:
        yield (best := max(cases, key=lambda case: len(pairs[case] & left)))
        left -= pairs[best]


def bump(grid):
    x, *others = map(np.asarray, grid.coordinates())
    return np.exp(
        -((x - 0.2 * (grid.dim == len(others) + 1)) ** 2) - 2 * sum(y * y for y in others)
    )


def operator_of(case, grid, s, start, is_reversed):
    def diffusion(t):
        factors = {"coefficient": 1 + t, "switch": jnp.where(t < 0.27, 1.0, 0.3)}
        order = s + 0.2 * t if case.varying == "order" else s
        return factors.get(case.varying, 1.0) * OPERATORS[case.operator](grid, order)

    terms = [
        diffusion(0.0)
        if case.varying == "constant"
        else fp.TimeDependent(lambda t: diffusion(start + t))
    ]
    if case.drift:
        terms.append(fp.Drift(grid, lambda *x: [-0.5 * jnp.tanh(y) for y in x]))
    return sum(terms[::-1] if is_reversed else terms)


def problem_of(case, grid, s, a, u0=None, start=0.0, is_reversed=False):
    """That whose solution is (1 + a t²) times the bump. It fails for a > 3."""
    op, shape, alpha = (
        operator_of(case, grid, s + 0.05 * a, start, is_reversed),
        bump(grid),
        case.time_order,
    )

    def source(t, u, a):
        exact = (1 + a * (start + t) ** 2) * shape
        rate = 2 * a * (start + t) ** (2 - alpha) / gamma(3 - alpha) * shape
        return rate + op.at(t).apply(exact) + (exact - u) * jnp.sqrt(3 - a)

    return fp.EvolutionProblem(op, shape if u0 is None else u0, source, a, time_order=alpha)


@fp.unchecked()
def check(case, s):
    """Raise if any oracle is contradicted."""
    grid = GRIDS[case.grid]()
    shape, tolerance = bump(grid), 2e-3 if case.grid in ("plane", "region") else 1e-4

    def last(a, **options):
        return fp.solve(problem_of(case, grid, s, a, **options), END).us[0]

    assert error(eager := last(1.0), (1 + END**2) * shape) < tolerance, "manufactured"
    if case.drift:
        forwards, backwards = (operator_of(case, grid, s, 0.0, x).at(0.1) for x in (False, True))
        assert error(backwards.apply(shape), forwards.apply(shape)) < 1e-9, "order of the terms"
    if case.checkpoint:
        with tempfile.TemporaryDirectory() as folder:
            for ts in ([0.15], [0.15, END]):
                resumed = fp.solve(
                    problem_of(case, grid, s, 1.0), ts, checkpoint=f"{folder}/run.nc"
                )
        assert error(resumed.us[1], eager) < tolerance, "resumed"
    if case.transformation == "grad":
        slope = jax.jit(jax.grad(lambda a: jnp.sum(shape * last(a))))
        assert error(slope(1.0), END**2 * np.sum(shape**2)) < 10 * tolerance, "derivative"
        with pytest.raises(Exception, match="The solve failed"):
            slope(3.1).block_until_ready()
        return

    def leg(u, start):
        return fp.solve(problem_of(case, grid, s, 1.0, u, start), END / 2).us[0], None

    transformed = {
        "jit": lambda: jax.jit(last)(1.0),
        "vmap": lambda: jax.vmap(last)(jnp.array([0.5, 1.0]))[1],
        "scan": lambda: jax.lax.scan(leg, jnp.asarray(shape), jnp.array([0, END / 2]))[0],
    }
    assert error(transformed[case.transformation](), eager) < tolerance, case.transformation


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    seed = int(sys.argv[1])
    for number, case in enumerate(cover(seed)):
        began, verdict = time.perf_counter(), "right"
        try:
            check(case, np.random.default_rng([seed, number]).uniform(0.55, 0.75))
        except (Exception, pytest.fail.Exception) as failure:
            verdict = f"{type(failure).__name__}: {str(failure)[:300]}"
        print(number, *case, f"[{time.perf_counter() - began:.0f} s]", verdict, flush=True)
        jax.clear_caches()
