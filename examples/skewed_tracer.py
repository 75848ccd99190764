"""A pulse of tracer in a river, with its order and skewness fitted to noisy, made-up samples."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import fracpde as fp

jax.config.update("jax_enable_x64", True)

TRUTH = {"order": 1.4, "skewness": 0.8}
STATIONS = np.linspace(-6, 10, 41)


def pulse(grid, order, tilt):
    """At t = 1, under a stable law. Its skewness is `tilt` over tan(π·order/2)."""

    def symbol(k):
        return abs(k) ** order * (1 + 1j * tilt * jnp.sign(k))

    op = fp.Multiplier(grid, symbol, radial=False)
    return fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2))), 1.0, rtol=1e-5).us[0]


def main(N=96, steps=50, output=Path("output")):
    grid, noise = fp.Grid(N, L=5.0), 0.003 * np.random.default_rng(0).standard_normal(41)
    tilt = TRUTH["skewness"] * np.tan(np.pi * TRUTH["order"] / 2)
    measured = grid.interpolate(pulse(grid, TRUTH["order"], tilt), STATIONS) + noise

    @jax.jit
    @jax.grad
    def gradient(law):
        return jnp.sum((grid.interpolate(pulse(grid, **law), STATIONS) - measured) ** 2)

    # The order and the skewness both shift the pulse, so they would make a narrow valley.
    first = law = {"order": jnp.array(1.6), "tilt": jnp.array(0.0)}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.09, steps), b1=0.7, b2=0.9)
    state = optimizer.init(law)
    for _ in range(steps):
        updates, state = optimizer.update(gradient(law), state)
        law = optax.apply_updates(law, updates)
    found = {"order": law["order"], "skewness": law["tilt"] / np.tan(np.pi * law["order"] / 2)}
    print(*(f"{name}: {found[name]:.3f}, truly {value}" for name, value in TRUTH.items()), sep="\n")

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    x = np.linspace(-6, 10, 300)
    ax.plot(STATIONS, measured, "k.", label="samples")
    for label, style, values in (("first guess", ":", first), ("fit", "-", law)):
        ax.plot(x, grid.interpolate(pulse(grid, **values), x), style, label=label)
    ax.set(xlabel="$x$", ylabel="$u$")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "skewed_tracer.png")
    return {name: float(value) for name, value in found.items()}


if __name__ == "__main__":
    main()
