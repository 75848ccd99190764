"""A bump between two media, of the orders 0.9 on the left and 0.4 on the right.

Each side gets the tail r^(-1-2s) of its own order. Such an operator does not keep mass.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main(N=400, output=Path("output")):
    grid = fp.Grid(N, L=8.0)
    op = fp.VariableOrder(grid, lambda x: 0.65 - 0.25 * jnp.tanh(2 * x))
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2))), [0.1, 0.3, 1.0])
    tails = np.asarray(grid.interpolate(sol.us[0], [[-20.0, -40.0], [20.0, 40.0]]))
    powers = np.log2(tails[:, 0] / tails[:, 1])
    print(f"The tails fall like the powers {powers.round(2)}. The masses are {sol.mass.round(3)}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    fp.plot.snapshots(sol, left)
    fp.plot.snapshots(sol, right, log=True)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "two_media.png")
    return {"powers": powers}


if __name__ == "__main__":
    main()
