"""Fractional Fisher-KPP, u_t + (-Δ)^s u = u(1-u): the front runs away exponentially fast."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def growth(t, u, rate):
    return rate * u * (1 - u)


def main(N=1024, L=40.0, t_end=12.0, output=Path("output")):
    s, grid = 0.5, fp.Grid(N, L)
    op = fp.FractionalLaplacian(grid, s)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2)), source=growth, args=1.0)
    sol = fp.solve(problem, np.linspace(t_end / 6, t_end, 6))

    x = np.asarray(grid.axes[0])
    fronts = np.array([np.interp(-0.25, -u[x > 0], x[x > 0]) for u in np.asarray(sol.us)])
    rate = np.log(fronts[-1] / fronts[-2]) / (sol.ts[-1] - sol.ts[-2])
    print(f"The front grows at the rate {rate:.4f}; the theory's limit is {1 / (1 + 2 * s):.4f}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(sol, left).set_title(f"Solved by {sol.stats['solver']}")
    right.semilogy(sol.ts, fronts, "o", label="where $u = 1/4$")
    right.semilogy(
        sol.ts, fronts[-1] * np.exp((sol.ts - t_end) / (1 + 2 * s)), label="$e^{t/(1+2s)}$"
    )
    right.set(xlabel="$t$", ylabel="$x$")
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "fisher_kpp.png")
    return {"rate": rate}


if __name__ == "__main__":
    main()
