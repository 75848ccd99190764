"""The first modes of (-Δ)^(1/2) on an L-shaped room, with u = 0 outside."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import fracpde as fp

jax.config.update("jax_enable_x64", True)

ROOM = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def main(N=128, output=Path("output")):
    modes = fp.eigenpairs(fp.FractionalLaplacian(fp.DomainGrid(N, ROOM), s=0.5), 6)
    print("λ =", modes.values.round(4))

    figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), layout="constrained")
    for k, ax in enumerate(axes.flat):
        peak = abs(modes.functions[k]).max()
        fp.plot.plane(modes, ax, index=k, cmap="RdBu_r", vmin=-peak, vmax=peak)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "l_shape.png")
    return {"eigenvalues": modes.values}


if __name__ == "__main__":
    main()
