"""One population, with logistic growth, in a closed and in an open habitat.

In the open one every jump across the boundary is fatal, and the population dies out if it grows
more slowly than the first eigenvalue. In the closed one it always fills the habitat.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def logistic(t, u, rate):
    return rate * u * (1 - u)


def main(N=200, output=Path("output")):
    grid, ts, found = fp.IntervalGrid(N), np.linspace(0, 20, 81), {}
    figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for name in ("closed", "open"):
        op = fp.FractionalLaplacian(grid, 0.6, regional=name == "closed")
        problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-8 * (x - 0.3) ** 2), logistic, 0.8)
        density = fp.solve(problem, ts).mass / 2
        found[name] = float(density[-1])
        print(f"{name}: the first eigenvalue is {abs(fp.eigenpairs(op).values[0]):.3f}")
        ax.plot(ts, density, label=name)
    ax.set(xlabel="t", ylabel="mean density")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "habitats.png")
    return found


if __name__ == "__main__":
    main()
