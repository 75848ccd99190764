"""Gray-Scott spots divide in the plane, with an order of diffusion for each species."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def reaction(t, w, rates):
    feed, kill = rates
    growth = w["u"] * w["v"] ** 2
    return {"u": feed * (1 - w["u"]) - growth, "v": growth - (feed + kill) * w["v"]}


def seed(x, y):
    return jnp.exp(-((x / 6) ** 2) - (y / 4) ** 2)


def main(N=192, L=40.0, t_end=2000.0, output=Path("output")):
    grid = fp.Grid(N, L, dim=2)
    ops = {
        "u": 0.4 * fp.FractionalLaplacian(grid, 0.85),
        "v": 0.2 * fp.FractionalLaplacian(grid, 0.95),
    }
    u0 = {"u": lambda x, y: 1 - 0.6 * seed(x, y), "v": lambda x, y: 0.4 * seed(x, y)}
    problem = fp.EvolutionProblem(ops, u0, reaction, args=(0.03, 0.067))
    sol = fp.solve(problem, np.linspace(0, t_end, 5), rtol=1e-4)

    spots = [scipy.ndimage.label(v > v.max() / 2)[1] for v in np.asarray(sol.us["v"])]
    print(f"Spots at t = {np.asarray(sol.ts).tolist()}: {spots}")

    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
    plot.fields(sol, axes)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "gray_scott.png")
    return {"spots": spots}


if __name__ == "__main__":
    main()
