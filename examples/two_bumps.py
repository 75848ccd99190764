"""Two unequal bumps merge in the plane, where there is no symmetry to use."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def bumps(x, y):
    return jnp.exp(-((x + 1.2) ** 2) - y**2) + 0.6 * jnp.exp(
        -2 * (x - 1.5) ** 2 - 2 * (y - 0.8) ** 2
    )


def count_peaks(u):
    return int(np.sum((u == scipy.ndimage.maximum_filter(u, 3)) & (u > 0.1 * u.max())))


def main(shape=(56, 48), frames=21, output=Path("output")):
    op = fp.FractionalPLaplacian(fp.Grid(shape, L=(3.5, 3.0)), s=0.7, p=2.4)
    ts = 3 * jnp.linspace(0, 1, frames) ** 2
    sol = fp.solve(fp.EvolutionProblem(op, bumps), ts, rtol=1e-4, progress=True)

    peaks = [count_peaks(np.asarray(sol.us[k])) for k in (0, -1)]
    drift = np.abs(sol.mass / sol.mass[0] - 1).max()
    print(f"{peaks[0]} peaks become {peaks[1]}, with a mass drift of {drift:.1e}.")

    figure, axes = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
    for ax, k in zip(axes, (0, frames // 2, -1), strict=True):
        plot.plane(sol[k], ax)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "two_bumps.png")
    plot.animate(sol).save(output / "two_bumps.gif", writer="pillow")
    return {"peaks": peaks, "mass drift": drift}


if __name__ == "__main__":
    main()
