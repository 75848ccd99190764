"""Lévy flights in a harmonic well, u_t + (-Δ)^s u = div(xu), settle into a stable density."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def main(N=200, s=0.75, output=Path("output")):
    grid = fp.Grid(N, L=4.0)
    op = fp.FractionalLaplacian(grid, s) + fp.Drift(grid, lambda x: -x)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-((x - 3) ** 2)) / np.sqrt(np.pi))
    sol = fp.solve(problem, [0.0, 0.3, 1.0, 20.0])

    # Its Fourier transform is exp(-|k|^(2s)/2s).
    stable = scipy.stats.levy_stable(2 * s, 0.0, scale=(2 * s) ** (-1 / (2 * s)))
    x = np.linspace(-20, 20, 81)
    exact = stable.pdf(x)
    error = np.abs(grid.interpolate(sol.us[-1], x) - exact).max() / exact.max()
    drift = np.abs(sol.mass / sol.mass[0] - 1).max()
    print(f"Against the stable density: {error:.1e} of the peak. Mass drift {drift:.1e}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(sol, left).set_title(f"$s = {s}$")
    plot.snapshots(sol, right, log=True).set_title("Dots: the stable density")
    for ax in (left, right):
        ax.plot(x, exact, "k.", ms=3)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "levy_flights.png")
    return {"error": error, "mass drift": drift}


if __name__ == "__main__":
    main()
