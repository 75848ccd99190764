"""The length of river in which a population persists, though a current carries it downstream.

The model is u_t + (-Δ)^s u + (bu)_x = u(1 - u), and what leaves the reach is lost. For s = 1 the
least length is 2π/√(4 - b²), so from b = 2 on no river is long enough (Speirs and Gurney, 2001).
Long jumps upstream make up for a faster current.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)

CURRENTS, LONGEST = np.linspace(0.0, 2.4, 9), 16.0


def river(N, s, current):
    def problem(length):
        grid = fp.IntervalGrid(N).with_scale(length / 2)
        op = fp.FractionalLaplacian(grid, s) + fp.Drift(grid, current)
        return fp.EvolutionProblem(op, jnp.zeros(N), lambda t, u, _: u * (1 - u))

    return problem


def least_length(problem):
    found = fp.branch(problem, 1.0, LONGEST).bifurcations
    return found[0].parameter if found else np.nan


def main(N=200, orders=(0.6, 0.8, 1.0), currents=CURRENTS, output=Path("output")):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    lengths = {}
    for k, s in enumerate(orders):
        problem = river(N, s, 1.0)
        empty = fp.branch(problem, 1.0, 6.0)
        living = fp.branch(problem, 1.0, 6.0, at=empty.bifurcations[0])
        fp.plot.branch(living, left, color=f"C{k}", label=f"$s$ = {s}")
        lengths[s] = np.array([least_length(river(N, s, b)) for b in currents])
        right.plot(currents, lengths[s], "o-")
        print(f"For s = {s} and b = 1 it needs a length of {empty.bifurcations[0].parameter:.4f}.")
    b = np.linspace(0, 1.96, 100)
    right.plot(b, 2 * np.pi / np.sqrt(4 - b**2), "k:", label=r"$2\pi/\sqrt{4 - b^2}$")
    left.set(xlabel="length, for $b$ = 1")
    right.set(xlabel="current $b$", ylabel="least length")
    left.legend()
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "persistence.png")
    return lengths


if __name__ == "__main__":
    main()
