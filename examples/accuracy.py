"""The three schemes against the defining integral, as the line is refined."""

import math
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import reference

jax.config.update("jax_enable_x64", True)

STYLES = {"collocation": "s-", "monotone": "o-", "corrected": "x--"}


def gaussian(x):
    return math.exp(-(x**2))


def main(sizes=(125, 250, 500, 1000, 2000), s=0.8, output=Path("output")):
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    found = {}
    for ax, p in zip(axes, (1.6, 2.0, 2.4, 4.0), strict=True):
        found[p] = errors = {scheme: [] for scheme in STYLES}
        for N in sizes:
            grid = fp.Grid(N, L=10.0)
            x, u = np.asarray(grid.axes[0]), grid.sample(gaussian)
            nodes = np.array([np.abs(x - point).argmin() for point in (0.3, 0.7, 1.5)])
            exact = reference.line_integral(gaussian, x[nodes], s, p)
            for scheme, values in errors.items():
                computed = fp.FractionalPLaplacian(grid, s, p, scheme)(u)[nodes]
                values.append(np.abs(computed - exact).max() / np.abs(exact).max())
        for scheme, values in errors.items():
            ax.loglog(sizes, values, STYLES[scheme], label=scheme)
            print(f"p = {p}, {scheme:>11}: error {values[-1]:.1e} with N = {sizes[-1]}")
        ax.set(xlabel="$N$", title=f"$s = {s}$, $p = {p:g}$")
        ax.set_xticks(sizes, labels=sizes)
        ax.minorticks_off()
    axes[0].set_ylabel("relative error")
    axes[0].legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "accuracy.png")
    return found


if __name__ == "__main__":
    main()
