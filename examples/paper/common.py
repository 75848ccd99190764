"""What the paper's experiments share. Importing this switches on float64."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

jax.config.update("jax_enable_x64", True)

OUTPUT = Path("output/paper")


def gaussian(*x):
    return jnp.exp(-sum(a**2 for a in x))


def save(figure, output, name):
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / f"{name}.png", dpi=80)
    plt.close(figure)
