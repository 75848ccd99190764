"""First and warm calls beside an earlier release: python benchmarks/releases.py [commit] [word].

A word restricts it to the calls whose names contain that. Both sides take turns in fresh
processes, and the median of three rounds counts.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import waiting
from harness import duration, gaussian, in_fresh_process, lopsided, print_table, release, seconds

import fracpde as fp


def evolved(op, source=None):
    return fp.solve(fp.EvolutionProblem(op, gaussian, source), [0.5, 1.0]).us


def applied(op):
    assembled, u = op.assemble(), op.grid.sample(lopsided)
    return lambda: assembled(u)


def half_laplacian(grid):
    return fp.FractionalLaplacian(grid, 0.5)


def fokker_planck():
    grid = fp.Grid(128, L=5.0)
    return evolved(half_laplacian(grid) + fp.Drift(grid, lambda x: -jnp.tanh(x)))


def variable_order():
    return evolved(fp.VariableOrder(fp.Grid(128, L=5.0), lambda x: 0.7 + 0.2 * jnp.tanh(x)))


def porous_medium():
    return evolved(fp.NonlinearDiffusion(half_laplacian(fp.Grid(128, L=5.0)), lambda u: u * abs(u)))


def river():
    """The Jacobian of 63 samples in five numbers of a skewed symbol with a drift."""
    grid, times = fp.Grid(400, L=10.0), np.linspace(1, 16, 63)

    def samples(order, tilt, spread, speed, loss):
        def symbol(k):
            return spread * abs(k) ** order * (1 + 1j * tilt * jnp.sign(k)) + loss

        op = fp.Multiplier(grid, symbol, radial=False) + fp.Drift(grid, lambda x: speed + 0 * x)
        us = fp.solve(fp.EvolutionProblem(op, lambda x: gaussian(2 * x)), times).us
        return jax.vmap(lambda u: grid.interpolate(u, 8.0))(us)

    jacobian = jax.jit(jax.jacfwd(lambda numbers: samples(*numbers)))
    return lambda: jacobian(jnp.array([1.6, -0.4, 0.2, 1.5, 0.05]))


def soliton():
    op = half_laplacian(fp.Grid(200, L=5.0))
    problem = fp.EvolutionProblem(op, lambda x: 2 * gaussian(x / 1.5), lambda t, u, _: u * u - u)
    return fp.steady_state(problem).u


def torsion():
    op = half_laplacian(fp.DomainGrid(192, [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]))
    return lambda: op.resolvent(np.ones(op.grid.shape), 0.0)


def eigenvalues(p, k):
    return fp.eigenpairs(fp.FractionalPLaplacian(fp.IntervalGrid(200), 0.5, p), k).values


#: Each makes what is timed. What it does before that counts towards the first call alone.
CALLS = {
    "solve: line, p = 1.8": lambda: waiting.line,
    "solve: the same under `jit`, s traced": lambda: partial(jax.jit(waiting.line), 0.8),
    "solve: 36×32, p = 1.6": lambda: waiting.plane,
    "solve: the README's `converge`": lambda: waiting.readme,
    "solve: exact": lambda: lambda: evolved(half_laplacian(fp.Grid(64, L=5.0))),
    "solve: a reaction": lambda: (
        lambda: evolved(half_laplacian(fp.Grid(64, L=5.0)), waiting.reaction)
    ),
    "solve: a drift": lambda: fokker_planck,
    "solve: a variable order": lambda: variable_order,
    "solve: a porous medium": lambda: porous_medium,
    "solve: a river's Jacobian": river,
    "apply: pairs, 64²": lambda: applied(
        fp.FractionalPLaplacian(fp.Grid((64, 64)), 0.8, 2.2, "corrected")
    ),
    "apply: levels, 128²": lambda: applied(
        fp.FractionalPLaplacian(fp.Grid((128, 128)), 0.8, 2.2, "levels")
    ),
    "apply: pairs, 32³": lambda: applied(
        fp.FractionalPLaplacian(fp.Grid((32, 32, 32)), 0.8, 2.2, "corrected")
    ),
    "apply: levels, 32³": lambda: applied(
        fp.FractionalPLaplacian(fp.Grid((32, 32, 32)), 0.8, 2.2, "levels")
    ),
    "apply: linear, 512²": lambda: applied(half_laplacian(fp.Grid((512, 512)))),
    "steady: a soliton": lambda: soliton,
    "steady: three eigenvalues": lambda: lambda: eigenvalues(2, 3),
    "steady: the first for p = 3": lambda: lambda: eigenvalues(3, 1),
    "steady: torsion of an L": torsion,
}


def first_and_warm(name):
    made = []
    first = seconds(lambda: made.append(CALLS[name]()) or made[0]())
    return (first, min(seconds(made[0]) for _ in range(5))), np.asarray(made[0]())


def row(commit, name, rounds=3):
    times = []
    for _ in range(rounds):
        with release(commit):
            before, old_values = in_fresh_process(first_and_warm, name)
        after, values = in_fresh_process(first_and_warm, name)
        times.append([before, after])
    old, new = np.median(times, axis=0)
    ratios = (f"{duration(b)}, {b / a:.2f}×" for a, b in zip(old, new, strict=True))
    if values.shape != old_values.shape:  # `converge` has chosen another grid
        return [name, *ratios, ""]
    return [name, *ratios, f"{np.abs(values - old_values).max() / np.abs(values).max():.0e}"]


if __name__ == "__main__":
    commit, word = [*sys.argv[1:], "f73629b"][0], "".join(sys.argv[2:])
    rows = (row(commit, name) for name in CALLS if word in name)
    print_table(["call", "first", "warm", "change of the values"], rows)
