"""A down-and-out call under the CGMY model, beside a Monte Carlo estimate.

With no interest, and x the logarithm of the spot over the strike, the price solves the backward
equation. It is zero below the barrier, and far above the strike it is the payoff.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gamma

import fracpde as fp

jax.config.update("jax_enable_x64", True)

C, G, M, Y = 0.5, 4.0, 8.0, 0.7
BARRIER, EXPIRY = np.log(0.8), 0.5
#: That which makes the spot a martingale.
DRIFT = -C * gamma(-Y) * ((M - 1) ** Y - M**Y + (G + 1) ** Y - G**Y)


def payoff(x):
    return jnp.maximum(jnp.exp(x) - 1, 0)


def simulated(starts, paths, steps=500, least=2e-3):
    """Jumps longer than `least` are drawn, and the rest is their mean and a Brownian motion.

    Those of the untempered law are thinned to the tempered one. It returns means and their errors.
    """
    rng, dt = np.random.default_rng(0), EXPIRY / steps
    drift = DRIFT + C * (G - M) * least ** (2 - Y) / (2 - Y)
    volatility = np.sqrt(2 * C * least ** (2 - Y) / (2 - Y))
    x, lowest = np.zeros(paths), np.zeros(paths)
    for _ in range(steps):
        owners = rng.integers(paths, size=rng.poisson(2 * C * least**-Y / Y * dt * paths))
        z = rng.choice([-least, least], len(owners)) * rng.random(len(owners)) ** (-1 / Y)
        z *= rng.random(len(z)) < np.exp(-np.where(z > 0, M, G) * abs(z))
        x += (
            np.bincount(owners, z, paths)
            + drift * dt
            + volatility * dt**0.5 * rng.normal(size=paths)
        )
        lowest = np.minimum(lowest, x)
    paid = np.array([np.maximum(np.exp(a + x) - 1, 0) * (a + lowest > BARRIER) for a in starts])
    gain = np.exp(x) - 1  # whose mean is 0, so that it serves as a control variate
    paid -= np.outer(np.cov(paid, gain)[-1, :-1] / gain.var(), gain)
    return paid.mean(axis=1), paid.std(axis=1) / paths**0.5


def main(N=600, paths=200_000, output=Path("output")):
    grid = fp.IntervalGrid(N, BARRIER, 2.5)
    # Backwards, the two temperings change places and the drift turns round.
    jumps = fp.Jumps(grid, Y / 2, tempering=(M, G), exterior=payoff)
    op = -2 * C * gamma(-Y) * np.cos(np.pi * Y / 2) * jumps + fp.Drift(grid, -DRIFT)
    price = fp.solve(fp.EvolutionProblem(op, payoff), EXPIRY).us[0]

    spots = np.linspace(0.82, 1.3, 7)
    found, (estimates, errors) = (
        grid.interpolate(price, np.log(spots)),
        simulated(np.log(spots), paths),
    )
    deviations = np.abs(found - estimates) / errors
    print(
        f"At {len(spots)} spots it is within {deviations.max():.1f} standard errors of the "
        "estimate."
    )

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    x = np.linspace(np.log(0.75), np.log(1.35), 400)
    ax.plot(np.exp(x), payoff(x), ":", label="payoff")
    ax.plot(np.exp(x), grid.interpolate(price, x), label="price")
    ax.errorbar(spots, estimates, 2 * errors, fmt="k.", label="Monte Carlo")
    ax.set(xlabel="spot over strike", ylabel="value over strike")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "barrier_option.png")
    return {"deviations": deviations}


if __name__ == "__main__":
    main()
