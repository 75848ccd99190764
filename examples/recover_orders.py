"""The orders α in time and s in space, from three noisy snapshots, by Gauss-Newton steps."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import fracpde as fp

jax.config.update("jax_enable_x64", True)

TRUTH, TIMES, PLACES = np.array([0.7, 0.6]), np.array([0.2, 1.0, 4.0]), np.linspace(-5, 5, 41)


def main(N=128, output=Path("output")):
    grid = fp.Grid(N, L=5.0)
    u0 = grid.sample(lambda x: jnp.exp(-(x**2)))

    def snapshots(orders):
        op = fp.FractionalLaplacian(grid, orders[1])
        with fp.unchecked():  # the search may pass through orders that this grid does not suit
            sol = fp.solve(fp.EvolutionProblem(op, u0, time_order=orders[0]), TIMES)
        return jax.vmap(lambda u: grid.interpolate(u, PLACES))(sol.us).ravel()

    model, slopes = jax.jit(snapshots), jax.jit(jax.jacfwd(snapshots))
    data = model(TRUTH) + 0.003 * np.random.default_rng(0).standard_normal(len(TIMES) * len(PLACES))
    fit = scipy.optimize.least_squares(lambda x: model(x) - data, [0.4, 0.9], slopes, (0.05, 0.99))
    print(f"α = {fit.x[0]:.3f} and s = {fit.x[1]:.3f}; the truth is {TRUTH}")

    figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for t, seen, fitted in zip(
        TIMES, data.reshape(3, -1), model(fit.x).reshape(3, -1), strict=True
    ):
        (line,) = ax.plot(PLACES, fitted, label=f"t = {t:g}")
        ax.plot(PLACES, seen, ".", color=line.get_color())
    ax.set(xlabel="x", ylabel="u", title=f"α = {fit.x[0]:.3f}, s = {fit.x[1]:.3f}")
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "recover_orders.png")
    return {"alpha": fit.x[0], "s": fit.x[1]}


if __name__ == "__main__":
    main()
