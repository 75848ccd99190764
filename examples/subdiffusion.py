"""With memory in time, what is left in an interval decays like t^-α, and not exponentially."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main(N=200, output=Path("output")):
    op, ts, slopes = (
        fp.FractionalLaplacian(fp.IntervalGrid(N), 0.6),
        np.geomspace(1e-2, 1e5, 71),
        {},
    )
    figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for alpha in (0.4, 0.7, 0.9, 1.0):
        mass = fp.solve(fp.EvolutionProblem(op, lambda x: 1 - x**2, time_order=alpha), ts).mass
        ax.loglog(ts, mass, label=f"α = {alpha:g}")
        if alpha < 1:
            slopes[alpha] = float(np.log(mass[-1] / mass[-2]) / np.log(ts[-1] / ts[-2]))
            print(f"α = {alpha}: the mass decays like t to the power {slopes[alpha]:.3f}")
    ax.set(xlabel="t", ylabel="mass", ylim=(1e-6, 2))
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "subdiffusion.png")
    return slopes


if __name__ == "__main__":
    main()
