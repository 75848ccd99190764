"""The mean time that a Lévy flight needs to leave (-1, 1), from a well and without one.

With the drift b it is the T with op(T) - b·∇T = 1, the backward equation. Since `Drift(-b)` is
-b·∇T - T div b, the last term moves to the source.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def exit_time(grid, s, b):
    op = fp.FractionalLaplacian(grid, s) + fp.Drift(grid, -b)
    problem = fp.EvolutionProblem(
        op, np.zeros(grid.shape), lambda t, T, div: 1 - div * T, grid.divergence(b)
    )
    return fp.steady_state(problem).u


def main(N=200, output=Path("output")):
    grid, found = fp.IntervalGrid(N), {}
    (x,) = grid.axes
    figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for name, b in {"free": 0 * x, "in the well": -2 * x}.items():
        T = exit_time(grid, 0.5, b)
        found[name] = float(grid.interpolate(T, 0.0))
        print(f"{name}: from the middle it takes {found[name]:.4f}")
        ax.plot(x, T, label=name)
    ax.set(xlabel="start", ylabel="mean exit time")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "exit_time.png")
    return found


if __name__ == "__main__":
    main()
