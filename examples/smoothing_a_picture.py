"""A noisy picture, smoothed on its own pixels. With p = 1.3 edges stay; with p = 2 they blur."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)

GREY = 0.2


def drawing(x, y):
    disc, bar = np.hypot(x - 0.35, y - 0.6) < 0.22, (abs(x - 0.72) < 0.1) & (abs(y - 0.4) < 0.28)
    return GREY + 0.7 * disc + 0.4 * bar


def main(N=256, output=Path("output")):
    pixels = fp.DomainGrid(N, [(0, 0), (N, 0), (N, N), (0, N)])
    clean = drawing(*(np.indices((N, N)) + 0.5) / N)
    pictures = {"noisy": clean + 0.15 * np.random.default_rng(0).standard_normal((N, N))}
    for p, t in ((2.0, 0.6), (1.3, 0.22)):
        # A picture needs few digits, and is not meant to be resolved.
        op = fp.FractionalPLaplacian(pixels, 0.7, p, "levels", exterior=GREY)
        with fp.unchecked():
            sol = fp.solve(fp.EvolutionProblem(op, pictures["noisy"]), t, rtol=3e-3)
        pictures[f"p = {p:g}"] = pixels.picture(sol.us[0])

    errors = {name: float(np.std(picture - clean)) for name, picture in pictures.items()}
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
        print(f"{name}: the error is {errors[name]:.3f}")
        ax.imshow(picture.T, origin="lower", cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{name}: error {errors[name]:.3f}", xticks=[], yticks=[])
    output.mkdir(exist_ok=True)
    figure.savefig(output / "smoothing_a_picture.png")
    return errors


if __name__ == "__main__":
    main()
