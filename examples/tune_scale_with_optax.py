"""Tuning L for an evolution with p ≠ 2, by a plain optax loop over `scale_loss`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def gaussian(x):
    return jnp.exp(-(x**2))


def main(N=64, s=0.4, p=1.7, t=1.0, start=6.0, steps=40, output=Path("output")):
    op = fp.FractionalPLaplacian(fp.Grid(N), s, p)
    loss = fp.scale_loss(op, gaussian, t, points=np.linspace(-8, 8, 161))

    # The minimum is a cusp, so the steps must shrink. They are taken in log L.
    optimizer = optax.adam(optax.exponential_decay(0.3, steps, 0.02), b1=0.5, b2=0.9)

    @jax.jit
    def update(log_scale, state):
        value, gradient = jax.value_and_grad(lambda x: loss(jnp.exp(x)))(log_scale)
        change, state = optimizer.update(gradient, state)
        return log_scale + change, state, value

    log_scale, path = jnp.log(np.array(start)), []
    state = optimizer.init(log_scale)
    for _ in range(steps):
        following, state, value = update(log_scale, state)
        path.append(np.exp([log_scale, value]))
        log_scale = following
    visited, errors = np.transpose(path)
    print(f"L = {start}: error {errors[0]:.1e}")
    print(f"L = {visited[errors.argmin()]:.3f}: error {errors.min():.1e}")

    scales = np.geomspace(0.3, 12, 60)
    scanned = np.exp([loss(L) for L in scales])
    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    plot.error_against_scale(scales, scanned, ax, label="a scan of the loss")
    ax.plot(visited, errors, "o", markersize=4, label="Adam's steps")
    ax.set_title(f"The error on [-8, 8] at t = {t:g}, for s = {s} and p = {p}")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "tune_scale_with_optax.png")
    return {"first error": errors[0], "tuned error": errors.min(), "least error": scanned.min()}


if __name__ == "__main__":
    main()
