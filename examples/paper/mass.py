"""The error in the mass of a Gaussian against L."""

import matplotlib.pyplot as plt
import numpy as np
from common import OUTPUT, gaussian, save
from tqdm.auto import tqdm

import fracpde as fp
from fracpde import plot


def main(sizes=(50, 1000), count=150, output=OUTPUT):
    figure, axes = plt.subplots(1, len(sizes), figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, N in zip(axes, tqdm(sizes, "mass"), strict=True):
        scales = np.geomspace(0.01, N, count)
        for dim in (1, 2):
            grids = (fp.Grid(N, L, dim) for L in scales)
            with fp.unchecked():  # most of these scales are bad on purpose
                masses = np.array([grid.integrate(grid.sample(gaussian)) for grid in grids])
            errors = np.abs(masses - np.pi ** (dim / 2))
            plot.error_against_scale(scales, np.maximum(errors, 1e-16), ax, label=f"$n = {dim}$")
        ax.set(title=f"$N = {N}$", xscale="log")
    save(figure, output, "mass")


if __name__ == "__main__":
    main()
