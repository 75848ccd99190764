"""A tracer passes a station below an absorbing inlet. Its law is fitted to noisy, made-up samples.

The model is c_t + (vc)_x = D ∂^α c/∂x^α, with Riemann and Liouville's derivative from upstream.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import fracpde as fp

jax.config.update("jax_enable_x64", True)

NAMES, TRUTH, GUESS = ("α", "D", "v"), np.array([1.6, 0.25, 1.0]), np.array([1.8, 0.4, 0.8])
STATION, TIMES, NOISE = 5.0, np.linspace(0.5, 8.0, 31), 0.003


def curve(law, grid):
    alpha, D, v = law
    jumps = D * abs(jnp.cos(jnp.pi * alpha / 2)) * fp.Jumps(grid, alpha / 2, skew=1.0)
    op = jumps + fp.Drift(grid, v)
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-4 * (x - 1.5) ** 2)), TIMES)
    return jax.vmap(lambda c: grid.interpolate(c, STATION))(sol.us)


def main(N=160, output=Path("output")):
    grid = fp.IntervalGrid(N, 0.0, 10.0)
    measured = curve(TRUTH, grid) + NOISE * np.random.default_rng(0).standard_normal(len(TIMES))
    fit = scipy.optimize.least_squares(
        lambda law: np.asarray(curve(law, grid) - measured),
        GUESS,
        lambda law: np.asarray(jax.jacfwd(curve)(law, grid)),
        bounds=([1.2, 0.05, 0.1], [1.98, 2.0, 3.0]),
        xtol=1e-5,
    )
    variance = 2 * fit.cost / (len(TIMES) - len(NAMES))
    deviations = np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    found = [f"{x} = {y:.3f} ± {z:.3f}" for x, y, z in zip(NAMES, fit.x, deviations, strict=True)]
    print(*(f"{text}, truly {value}" for text, value in zip(found, TRUTH, strict=True)), sep="\n")

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    ax.errorbar(TIMES, measured, NOISE, fmt="k.", label="samples")
    ax.plot(TIMES, curve(GUESS, grid), ":", label="first guess")
    ax.plot(TIMES, curve(fit.x, grid), label="\n".join(found))
    ax.set(xlabel="$t$", ylabel=f"$c$ at $x$ = {STATION:g}")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "breakthrough.png")
    return {"errors": fit.x - TRUTH, "deviations": deviations}


if __name__ == "__main__":
    main()
