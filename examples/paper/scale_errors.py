"""The error of the fractional Laplacian against L, for the paper's three test functions."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
from common import OUTPUT, save
from matplotlib.lines import Line2D
from tqdm.auto import tqdm

import fracpde as fp
from fracpde import plot, reference

FUNCTIONS = {
    "$e^{-r^2}$": (lambda r: np.exp(-(r**2)), reference.gaussian),
    "$(1+r^2)^{-1}$": (lambda r: 1 / (1 + r**2), reference.algebraic),
    "$(1+r^2)^{-2}$": (
        lambda r: 1 / (1 + r**2) ** 2,
        functools.partial(reference.algebraic, power=2),
    ),
}
LARGEST_SCALE = {1: 30, 2: 20, 3: 16}
STYLES = (":", "-.", "--", "-")


def errors(f, exact, dim, N, s, scales):
    grid = fp.Grid(N, dim=dim)
    # Most radii occur many times over, and the closed form is the costly part.
    squares = functools.reduce(np.add.outer, [np.asarray(grid.axes[0]) ** 2] * dim)
    radii, where = np.unique(np.sqrt(squares), return_inverse=True)
    for L in scales:
        with fp.unchecked():  # most of these scales are bad on purpose
            computed = fp.FractionalLaplacian(grid.with_scale(L), s)(f(L * radii)[where])
        yield np.abs(np.asarray(computed) - exact(L * radii, s, dim)[where]).max()


def main(sizes=(16, 32, 64, 128), orders=(0.1, 0.5, 0.9), count=24, dims=(1, 2, 3), output=OUTPUT):
    figure, axes = plt.subplots(
        3, len(dims), figsize=(11, 8), sharey=True, layout="constrained", squeeze=False
    )
    panels = itertools.product(FUNCTIONS.items(), dims)
    for ax, ((name, pair), dim) in zip(tqdm(axes.flat, "error against L"), panels, strict=True):
        scales = np.union1d(np.linspace(0.1**0.5, LARGEST_SCALE[dim] ** 0.5, count) ** 2, [1.0])
        for (N, style), (k, s) in itertools.product(
            zip(sizes, STYLES, strict=False), enumerate(orders)
        ):
            values = list(errors(*pair, dim, N, s, scales))
            plot.error_against_scale(scales, values, ax, color=f"C{k}", ls=style, lw=1)
        ax.set(title=f"{name}, $n = {dim}$", ylim=(1e-15, 1))
    keys = [Line2D([], [], color=f"C{k}", label=f"$s = {s}$") for k, s in enumerate(orders)]
    keys += [
        Line2D([], [], color="k", ls=ls, label=f"$N = {N}$")
        for N, ls in zip(sizes, STYLES, strict=False)
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    save(figure, output, "scale_errors")


if __name__ == "__main__":
    main()
