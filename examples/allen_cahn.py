"""Two phases separate and coarsen on a torus, by u_t + ε^(sp) (-Δ)_p^s u = u - u³."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def reaction(t, u, args):
    return u - u**3


def main(
    N=96,
    width=0.02,
    ts=(0.0, 4.0, 10.0),
    orders=((0.9, 2), (0.6, 2), (0.7, 1.8), (0.7, 3)),
    output=Path("output"),
):
    grid = fp.BoxGrid(N, dim=2, walls="periodic")
    noise = np.random.default_rng(0).normal(size=grid.shape)
    with fp.unchecked():  # no grid resolves white noise
        u0 = fp.FractionalLaplacian(grid, 1.0).propagate(noise - noise.mean(), (2 * width) ** 2)
    u0 /= abs(u0).max()

    shape, energies = (len(ts) - 1, len(orders)), {}
    figure, axes = plt.subplots(*shape, figsize=(2.2 * shape[1], 4.7), layout="constrained")
    for column, (s, p) in zip(axes.T, orders, strict=True):
        plain = fp.FractionalLaplacian(grid, s) if p == 2 else fp.FractionalPLaplacian(grid, s, p)
        op = width ** (s * p) * plain
        sol = fp.solve(fp.EvolutionProblem(op, u0, reaction), ts, rtol=1e-3)
        energies[s, p] = [float(op.energy(u) + grid.integrate((1 - u**2) ** 2) / 4) for u in sol.us]
        print(f"s = {s}, p = {p}: the energy falls as {np.round(energies[s, p], 4)}")
        for ax, t, u in zip(column, ts[1:], sol.us[1:], strict=True):
            ax.pcolormesh(*grid.axes, u.T, cmap="RdBu_r", vmin=-1, vmax=1)
            ax.set(title=f"s = {s}, p = {p}, t = {t:g}", xticks=[], yticks=[], aspect="equal")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "allen_cahn.png")
    return energies


if __name__ == "__main__":
    main()
