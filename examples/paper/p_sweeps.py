"""The p-Laplacian of a Gaussian as p varies, with s = 0.8: collocation beside the other schemes."""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import OUTPUT, gaussian, save
from tqdm.auto import tqdm

import fracpde as fp
from fracpde import plot, reference

S = 0.8
SCHEMES = ("collocation", "corrected")


def apply(grid, p, scheme):
    return fp.FractionalPLaplacian(grid, S, p, scheme)(grid.sample(gaussian))


def on_the_line(N, count, output):
    grid = fp.Grid(N, L=20.0)
    x = np.asarray(grid.axes[0])
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharey="col", layout="constrained")
    node, ps = np.abs(x - 0.3).argmin(), np.linspace(1.013, 9.987, count)
    marks = np.linspace(1.1, 9.9, 12)
    exact = [reference.line_integral(lambda y: np.exp(-y * y), x[node], S, p) for p in marks]
    for (sweep, *profiles), scheme in zip(axes, SCHEMES, strict=True):
        sweep.plot(ps, [apply(grid, p, scheme)[node] for p in tqdm(ps, f"p, {scheme}")], ".", ms=3)
        sweep.plot(marks, exact, "kx", label="the integral")
        sweep.set(xlabel="$p$", ylabel=f"{scheme}, at $x = {x[node]:.2f}$", ylim=(-1.5, 3))
        sweep.legend()
        for ax, values in zip(profiles, ((1.7, 1.8, 1.95), (2.05, 2.25, 2.45)), strict=True):
            for p in values:
                ax.plot(x, apply(grid, p, scheme), label=f"$p = {p}$")
            ax.set(xlim=(-3, 3), xlabel="$x$", ylabel=scheme)
            ax.legend()
    save(figure, output, "p_sweeps")


def in_the_plane(N, output):
    """The tensor grid's three schemes, and the radial grid, which is by far the most accurate."""
    tensor, radial = fp.Grid(N, L=4.0, dim=2), fp.RadialGrid(2 * N, L=4.0, dim=2)
    cases = [(tensor, scheme) for scheme in (*SCHEMES, "levels")] + [(radial, "corrected")]
    figure, axes = plt.subplots(2, 4, figsize=(13.6, 5.2), layout="constrained")
    panels = itertools.product((1.1, 2.4), cases)
    for ax, (p, (grid, scheme)) in zip(tqdm(axes.flat, "the plane"), panels, strict=True):
        # For p = 1.1 the operator is infinite at the origin, which must not set the view.
        values = np.minimum(apply(grid, p, scheme), 3.0)
        plot.plane(fp.Snapshot(0.0, values, grid), ax, vmin=-0.8, vmax=3.0)
        ax.set(
            title=f"{type(grid).__name__}, {scheme}, $p = {p}$", xlim=(-2.5, 2.5), ylim=(-2.5, 2.5)
        )
        ax.collections[0].colorbar.set_label(r"$(-\Delta)_p^s u$")
    save(figure, output, "p_plane")


def main(N=2000, count=180, N_plane=128, output=OUTPUT):
    on_the_line(N, count, output)
    with warnings.catch_warnings():
        # The figure is there to show the errors that this warning is about.
        warnings.filterwarnings("ignore", ".*converges slowly", fp.AccuracyWarning)
        in_the_plane(N_plane, output)


if __name__ == "__main__":
    main()
