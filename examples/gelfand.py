"""Gelfand's problem, (-Δ)_p^s u = a exp(u) on (-1, 1): beyond a fold there is no steady state."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import fracpde as fp

jax.config.update("jax_enable_x64", True)

PANELS = [(0.3, 2.0), (0.5, 2.0), (0.9, 2.0)], [(0.7, 1.6), (0.7, 2.0), (0.7, 3.0)]


def gelfand(op):
    guess = jnp.zeros(op.grid.shape)
    return lambda a: fp.EvolutionProblem(op, guess, lambda t, u, _: a * jnp.exp(u))


def main(N=200, panels=PANELS, output=Path("output")):
    grid, folds = fp.IntervalGrid(N), {}
    figure, axes = plt.subplots(1, len(panels), figsize=(8, 3.4), layout="constrained")
    for ax, orders in zip(axes, panels, strict=True):
        for s, p in orders:
            curve = fp.branch(gelfand(fp.FractionalPLaplacian(grid, s, p)), 0.05, 3.0)
            folds[s, p] = curve.bifurcations[0].parameter
            print(f"For s = {s} and p = {p} it folds at a = {folds[s, p]:.5f}. {curve.reason}")
            fp.plot.branch(curve, ax, label=f"$s$ = {s}, $p$ = {p}")
        ax.set(xlabel="$a$", ylim=(0, 6))
        ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "gelfand.png")
    return folds


if __name__ == "__main__":
    main()
