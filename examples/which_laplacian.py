"""One bump spreads under each of the usual fractional Laplacians on (-1, 1)."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def bump(x):
    return jnp.exp(-60 * (x - 0.4) ** 2)


def main(N=300, s=0.6, t=0.4, output=Path("output")):
    interval = fp.IntervalGrid(N, -1.0, 1.0)
    operators = {
        "whole space": fp.FractionalLaplacian(fp.Grid(N, L=1.5), s),
        "restricted": fp.FractionalLaplacian(interval, s),
        "regional": fp.FractionalLaplacian(interval, s, regional=True),
        "spectral, Dirichlet": fp.FractionalLaplacian(fp.BoxGrid(N, -1, 1, walls="dirichlet"), s),
        "spectral, Neumann": fp.FractionalLaplacian(fp.BoxGrid(N, -1, 1, walls="neumann"), s),
        "periodic": fp.FractionalLaplacian(fp.BoxGrid(N, -1, 1, walls="periodic"), s),
    }
    figure, ax = plt.subplots(figsize=(7.2, 3.8), layout="constrained")
    x, kept = np.linspace(-0.9999, 0.9999, 801), {}
    for name, op in operators.items():
        sol = fp.solve(fp.EvolutionProblem(op, bump), t)
        u = op.grid.interpolate(sol.us[0], x)
        kept[name] = float(np.trapezoid(u, x) / np.sqrt(np.pi / 60))
        ax.plot(x, u, label=f"{name}: {kept[name]:.0%}")
    ax.set(xlabel="x", ylabel=f"u(x, {t})", xlim=(-1, 1), ylim=(0, None), title=f"s = {s}")
    ax.legend(title="mass left in (-1, 1)", loc="upper left", bbox_to_anchor=(1, 1))
    output.mkdir(exist_ok=True)
    figure.savefig(output / "which_laplacian.png")
    return kept


if __name__ == "__main__":
    main()
