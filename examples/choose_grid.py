"""`converge` starts from a grid that misses the data, and ends with an estimate of the error."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def exact(x, t):
    """For s = 1/2, each of these Cauchy densities widens at unit speed."""
    wide, narrow = 1.0 + t, 0.4 + t
    return (wide / (wide**2 + (x - 28) ** 2) + 0.3 * narrow / (narrow**2 + (x - 33) ** 2)) / np.pi


def compute(grid):
    op = fp.FractionalLaplacian(grid, 0.5)
    return fp.solve(fp.EvolutionProblem(op, lambda x: exact(x, 0.0)), [0.0, 0.5, 2.0])


def main(tol=1e-6, output=Path("output")):
    found = fp.converge(compute, fp.Grid(32, L=1.0), tol)

    grid, x = found.grid, np.linspace(0, 60, 601)
    error = np.max(
        [
            np.abs(grid.interpolate(shot.u, x) - exact(x, float(shot.t))).max() / shot.u.max()
            for shot in found.value
        ]
    )
    print(f"N = {grid.size}, L = {grid.L:.3g}, center = {grid.center:.4g}")
    print(
        f"After {len(found.history)} attempts: estimated error {found.error:.1e}, true {error:.1e}"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(found, left).set_title("From 32 nodes about $x = 0$")
    plot.convergence(found, right, tol=tol)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "choose_grid.png")
    return {"estimated error": found.error, "true error": error, "center": grid.center}


if __name__ == "__main__":
    main()
