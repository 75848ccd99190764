"""The chance that a Lévy flight which starts at (x, y) lands beyond the right wall of a room.

It is the u with (-Δ)^s u = 0 inside, which outside is 1 beyond that wall and 0 elsewhere. The
pillar absorbs too, but for small s a flight easily jumps over it.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import shapely

import fracpde as fp

jax.config.update("jax_enable_x64", True)

ROOM = shapely.box(0, 0, 3, 2) - shapely.Point(2.0, 1.0).buffer(0.3)


def main(N=120, orders=(0.25, 0.5, 0.9), output=Path("output")):
    grid, behind = fp.DomainGrid(N, ROOM), {}
    figure, axes = plt.subplots(
        1, len(orders), figsize=(4 * len(orders), 2.6), layout="constrained"
    )
    for s, ax in zip(orders, axes, strict=True):
        op = fp.FractionalLaplacian(grid, s, exterior=lambda x, y: np.where(x > 3, 1.0, 0.0))
        chance = fp.steady_state(fp.EvolutionProblem(op, np.zeros(grid.shape)))
        behind[s] = float(grid.interpolate(chance.u, 1.5, 1.0))
        print(f"s = {s:4}: from behind the pillar, the chance is {behind[s]:.4f}")
        fp.plot.plane(chance, ax, vmin=0, vmax=1).set_title(f"$s = {s:g}$")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "leaving_a_room.png")
    return {"behind the pillar": behind}


if __name__ == "__main__":
    main()
