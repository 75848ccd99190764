"""The first eigenfunction of a square as p grows, from a cushion towards a pointed tent."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import fracpde as fp

jax.config.update("jax_enable_x64", True)

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]


def main(N=36, ps=(1.2, 2.0, 4.0, 8.0), output=Path("output")):
    grid, halfway = fp.DomainGrid(N, SQUARE), {}
    figure, axes = plt.subplots(1, len(ps), figsize=(3.3 * len(ps), 2.8), layout="constrained")
    for p, ax in zip(ps, axes, strict=True):
        first = fp.eigenpairs(fp.FractionalPLaplacian(grid, s=0.8, p=p))
        u = first.functions[0] / first.functions[0].max()
        halfway[p] = float(grid.interpolate(u, 0.5, 0.0))
        print(f"p = {p:3}: λ = {first.values[0]:.4f}, u(1/2, 0) = {halfway[p]:.3f}")
        fp.plot.plane(fp.Snapshot(0.0, u, grid), ax, vmin=0, vmax=1).set_title(f"$p = {p:g}$")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "square_in_p.png")
    return {"halfway": halfway}


if __name__ == "__main__":
    main()
