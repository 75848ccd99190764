"""One compiled solve for many values of p, by `vmap`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main(N=100, output=Path("output")):
    grid = fp.RadialGrid(N, L=4.0, dim=1)

    def evolve(p):
        op = fp.FractionalPLaplacian(grid, s=0.8, p=p)
        return fp.solve(fp.EvolutionProblem(op, lambda r: jnp.exp(-(r**2))), 1.0).us[-1]

    ps = jnp.array([1.5, 1.75, 2.0, 2.5, 3.0, 4.0])
    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    centres = {}
    for p, u in zip(ps, jax.vmap(evolve)(ps), strict=True):
        ax.plot(grid.axes[0], u, label=f"$p = {p:g}$")
        centres[float(p)] = grid.interpolate(u, 0.0)
        print(f"p = {p:4}: u(0, 1) = {centres[float(p)]:.6f}")
    ax.set(xlim=(0, 6), xlabel="$|x|$", ylabel="$u$", title="$s = 0.8$, $t = 1$")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "sweep_p.png")
    return centres


if __name__ == "__main__":
    main()
