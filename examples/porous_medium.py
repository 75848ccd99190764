"""The fractional porous medium equation, u_t + (-Δ)^s u^m = 0, against Huang's solution."""

import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def huang(r, t, n, s):
    """The solution for m = (n+2-2s)/(n+2s), from a point mass at t = 0."""
    m = (n + 2 - 2 * s) / (n + 2 * s)
    beta = 1 / (n * (m - 1) + 2 * s)
    base = 2 ** (2 * s - 1) * math.gamma(n / 2 + s) / (beta * math.gamma(n / 2 + 1 - s))
    return base ** (1 / (1 - m)) * t ** (-n * beta) * (1 + (r / t**beta) ** 2) ** (-n / 2 - s)


def main(N=200, n=2, s=0.4, output=Path("output")):
    grid, m = fp.RadialGrid(N, L=10.0, dim=n), (n + 2 - 2 * s) / (n + 2 * s)
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, s), lambda u: u**m)
    # Its clock starts at Huang's t = 1.
    problem = fp.EvolutionProblem(op, lambda r: huang(r, 1.0, n, s))
    sol = fp.solve(problem, [0.0, 0.5, 1.5, 3.0], rtol=1e-7)

    r = np.asarray(grid.axes[0])
    exact = np.array([huang(r, 1 + float(t), n, s) for t in sol.ts])
    error = (np.abs(sol.us - exact).max(axis=1) / exact.max(axis=1)).max()
    drift = np.abs(sol.mass / sol.mass[0] - 1).max()
    print(f"m = {m:.4f}: error {error:.1e} of the peak, mass drift {drift:.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(sol, left).set_title(f"$n = {n}$, $s = {s}$, $m = {m:.3f}$")
    plot.snapshots(sol, right, log="loglog").set_title("Dotted: Huang's solution")
    for ax in (left, right):
        ax.plot(r, exact.T, "k:")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "porous_medium.png")
    return {"error": error, "mass drift": drift}


if __name__ == "__main__":
    main()
