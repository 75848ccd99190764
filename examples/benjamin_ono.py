"""A soliton of Benjamin and Ono's equation, u_t + (u²/2)_x = ∂_x (-Δ)^(1/2) u, keeps its shape."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def soliton(x, t):
    return 4 / (1 + (x + 2.5 - t) ** 2)


def main(N=256, output=Path("output")):
    grid = fp.Grid(N, L=5.0)
    dispersion = fp.Multiplier(grid, lambda k: -1j * k * abs(k), radial=False)
    problem = fp.EvolutionProblem(
        dispersion, lambda x: soliton(x, 0), lambda t, u, _: -grid.divergence(u**2 / 2)
    )
    sol = fp.solve(problem, np.linspace(0, 5, 4))
    error = float(abs(sol.us[-1] - soliton(grid.axes[0], 5)).max() / 4)
    print(f"After five widths the error is {error:.1e} of the peak.")

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    fp.plot.snapshots(sol, ax)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "benjamin_ono.png")
    return {"error": error}


if __name__ == "__main__":
    main()
