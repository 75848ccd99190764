"""Work against precision in the plane, for the sum over levels and the sum over pairs."""

import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)

S, P, T = 0.8, 2.5, 0.5


def evolve(grid, u0, scheme=None, rtol=None):
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, S, P, scheme), u0)
    return np.asarray(fp.solve(problem, T, rtol=rtol).us[0])


def main(sizes=(40, 56, 80, 112), output=Path("output")):
    radial = fp.RadialGrid(200, L=4.0, dim=2)
    exact = evolve(radial, lambda r: np.exp(-(r**2)))

    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    found = {}
    for scheme, rtol in (("levels", None), ("corrected", 1e-4)):
        errors, seconds = [], []
        for N in sizes:
            grid = fp.Grid(N, L=2.5, dim=2)
            r = np.asarray(grid.sample(lambda x, y: np.hypot(x - 0.31, y + 0.17)))
            evolve(grid, np.exp(-(r**2)), scheme, rtol)  # compiles
            start = time.perf_counter()
            u = evolve(grid, np.exp(-(r**2)), scheme, rtol)
            seconds.append(time.perf_counter() - start)
            errors.append(float(abs(u - radial.interpolate(exact, r)).max() / exact.max()))
            ax.annotate(f" {N}²", (errors[-1], seconds[-1]), fontsize="small")
        ax.loglog(errors, seconds, "o-", label=scheme)
        found[scheme] = errors, seconds
        print(
            f"{scheme:>10}:",
            *(f"{e:.1e} in {t:.2g} s;" for e, t in zip(*found[scheme], strict=True)),
        )
    ax.set(xlabel="error", ylabel="seconds", title=f"An off-centre Gaussian: s = {S}, p = {P}")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "plane_schemes.png")
    return found


if __name__ == "__main__":
    main()
