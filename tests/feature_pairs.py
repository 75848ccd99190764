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
    "half-line": lambda: fp.IntervalGrid(24, -1.0, np.inf),
    "ball": lambda: fp.BallGrid(16),
    "region": lambda: fp.DomainGrid(10, [(-1, -0.9), (1, -0.6), (0.8, 0.7), (-0.7, 0.9)]),
    "ring": lambda: fp.BoxGrid(20, -3.0, 3.0, walls="periodic"),
    "box": lambda: fp.BoxGrid((10, 11), -2.5, 2.5, walls=("periodic", "neumann")),
}
BOUNDED = "interval", "half-line", "ball", "region"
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
    "jumps": lambda grid, s: fp.Jumps(grid, s, 0.2, (0.5, 1.0)),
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
    if case.operator == "jumps" and case.grid not in ("line", "interval", "half-line", "ring"):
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
    with jax.ensure_compile_time_eval():
        x, *others = map(np.asarray, grid.coordinates())
    centre = 0.2 * (grid.dim == len(others) + 1)
    return np.exp(-((x - centre) ** 2) - 2 * sum(y * y for y in others))


class Manufactured:
    """a·op(t) u is balanced by b times a source, so for a = b, u is (1 + t²) times the bump."""

    def __init__(self, case, s):
        self.case, self.s, self.grid = case, s, GRIDS[case.grid]()
        self.bump = bump(self.grid)
        # It must not cross the walls of a box.
        inwards = (lambda x: jnp.sin(np.pi * x / 2.5)) if case.grid == "box" else jnp.tanh
        self.drifts = (
            [fp.Drift(self.grid, lambda *x: [-inwards(y) / 2 for y in x])] if case.drift else []
        )
        # The image of u is a polynomial in t, to far within the tolerance.
        times = END * (1 + np.polynomial.chebyshev.chebpts1(7)) / 2
        images = np.array([self.images(t) for t in times])
        self.polynomials = np.polyfit(times, images.reshape(7, -1), 6)

    def images(self, t):
        """Under the diffusion, and under the drift with the boundary that it has beside that."""
        op, u = self.diffusion(t), jnp.asarray(self.exact(t))
        return op.apply(u), sum([0 * op, *self.drifts]).apply(u)

    def exact(self, t):
        return (1 + t * t) * self.bump

    def diffusion(self, t):
        s = self.s + 0.2 * t if self.case.varying == "order" else self.s
        return OPERATORS[self.case.operator](self.grid, s)

    def coefficient(self, t):
        return {"coefficient": 1 + t, "switch": jnp.where(t < 0.27, 1.0, 0.3)}.get(
            self.case.varying, 1.0
        )

    def terms(self, start=0.0):
        if self.case.varying == "constant":
            return [self.diffusion(0.0), *self.drifts]
        varying = fp.TimeDependent(
            lambda t: self.coefficient(start + t) * self.diffusion(start + t)
        )
        return [varying, *self.drifts]

    def problem(self, a=1.0, b=1.0, u0=None, start=0.0):
        """It fails for b > 3."""
        alpha = self.case.time_order

        def source(t, u, b):
            t = start + t
            diffused, carried = (t ** np.arange(6, -1, -1) @ self.polynomials).reshape(2, *u.shape)
            image = self.coefficient(t) * diffused + carried
            rate = 2 * t ** (2 - alpha) / gamma(3 - alpha) * self.bump
            return rate + b * image + jnp.sqrt(3 - b) * (self.exact(t) - u)

        op, u0 = a * sum(self.terms(start)), self.bump if u0 is None else u0
        return fp.EvolutionProblem(op, u0, source, b, time_order=alpha)

    def last(self, a=1.0, b=1.0):
        return fp.solve(self.problem(a, b), END).us[0]


@fp.unchecked()
def check(case, s):
    """Raise if any oracle is contradicted."""
    made, tolerance = (
        Manufactured(case, s),
        2e-3 if case.grid in ("plane", "region", "box") else 1e-4,
    )
    eager = made.last()
    assert error(eager, made.exact(END)) < tolerance, "manufactured"
    if case.drift:
        forwards, backwards = (sum(made.terms()[::k]).at(0.1).apply(eager) for k in (1, -1))
        assert error(backwards, forwards) < 1e-9, "order of the terms"
    if case.checkpoint:
        with tempfile.TemporaryDirectory() as folder:
            for ts in ([0.15], [0.15, END]):
                resumed = fp.solve(made.problem(), ts, checkpoint=f"{folder}/run.nc")
        assert error(resumed.us[1], eager) < tolerance, "resumed"
    if case.transformation == "grad":
        slope = jax.jit(jax.grad(lambda a, b: jnp.sum(made.bump * made.last(a, b))))
        # Along a = b the solution stays as it is.
        in_b = np.sum(made.bump * (made.last(b=1.05) - made.last(b=0.95))) / 0.1
        assert error(-slope(1.0, 1.0), in_b) < 2e-2, "derivative"
        with pytest.raises(Exception, match="The solve failed"):
            slope(1.0, 3.1).block_until_ready()
        return

    def leg(u, start):
        return fp.solve(made.problem(u0=u, start=start), END / 2).us[0], None

    transformed = {
        "jit": lambda: jax.jit(made.last)(1.0, 1.0),
        "vmap": lambda: jax.vmap(made.last)(*[jnp.array([0.5, 2.0])] * 2)[1],
        "scan": lambda: jax.lax.scan(leg, jnp.asarray(made.bump), jnp.array([0, END / 2]))[0],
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
        if number % 8 == 7:
            jax.clear_caches()
