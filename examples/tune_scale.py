"""Tuning L without a reference, with the optimiser's path drawn over the true error."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot, reference

jax.config.update("jax_enable_x64", True)


def gaussian(x):
    return jnp.exp(-(x**2))


def main(N=64, s=0.7, output=Path("output")):
    grid, x = fp.Grid(N, L=0.1), np.sinh(np.linspace(-5, 5, 801))
    exact = reference.gaussian(x, s)

    def true_error(L):
        op = fp.FractionalLaplacian(grid.with_scale(L), s)
        with fp.unchecked():  # most of these scales are bad on purpose
            computed = op(op.grid.sample(gaussian))
        return np.abs(op.grid.interpolate(computed, x) - exact).max()

    tuned = fp.tune_scale(fp.FractionalLaplacian(grid, s), gaussian)
    scales = np.geomspace(0.3, 30, 300)
    error, errors = true_error(tuned.L), [true_error(L) for L in scales]
    print(f"L = {tuned.L:.3f}: estimated error {tuned.error:.1e}, true {error:.1e}")
    print(f"The least true error of any L is {min(errors):.1e}.")

    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    plot.error_against_scale(scales, errors, ax, label="true error")
    plot.error_against_scale(tuned, ax=ax).set_title(f"Gaussian, N = {N}, s = {s}")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "tune_scale.png")
    return {"estimated error": tuned.error, "true error": error, "least error": min(errors)}


if __name__ == "__main__":
    main()
