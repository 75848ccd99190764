"""An operator of your own: jumps no longer than a horizon δ, beside the Laplacian and Lévy flights.

The kernel is scaled so that the operator tends to -u'' as δ falls. Its Fourier symbol is known in
closed form, and that checks the result.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.special

import fracpde as fp

jax.config.update("jax_enable_x64", True)


class FiniteHorizon(fp.AbstractOperator):
    """∫ γ(x - y) (u(x) - u(y)) dy, with γ(z) proportional to (1 - z²/δ²)⁴ within the horizon δ."""

    grid: fp.Grid
    horizon: jax.Array
    is_linear = is_symmetric = conserves_mass = True

    def apply(self, u):
        (x,), delta = self.grid.axes, self.horizon
        shape = jnp.maximum(1 - ((x[:, None] - x[None]) / delta) ** 2, 0) ** 4
        kernel = 3465 / (128 * delta**3) * shape * self.grid.weights[None]
        return kernel.sum(axis=1) * u - kernel @ u


def symbol(k, delta):
    return 22 / delta**2 * (1 - scipy.special.hyp0f1(5.5, -((np.asarray(k) * delta) ** 2) / 4))


def main(N=400, horizon=3.0, t=0.5, output=Path("output")):
    grid = fp.Grid(N, L=10.0)
    op, u0 = FiniteHorizon(grid, jnp.asarray(horizon)), grid.sample(lambda x: jnp.exp(-4 * x**2))
    fp.check_operator(op)

    u = fp.solve(fp.EvolutionProblem(op, u0), t).us[0]
    exact = fp.Multiplier(grid, lambda k: symbol(k, horizon)).propagate(u0, t)
    error = np.abs(u - exact).max() / exact.max()
    print(f"Against the symbol, the error is {error:.1e} of the peak.")

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.semilogy(grid.axes[0], np.abs(u), label=f"a horizon of {horizon:g}")
    for s, label in ((1.0, "the Laplacian"), (0.5, "Lévy flights, s = 1/2")):
        ax.semilogy(
            grid.axes[0], np.abs(fp.FractionalLaplacian(grid, s).propagate(u0, t)), label=label
        )
    ax.set(xlim=(-12, 12), ylim=(1e-7, 1), xlabel="$x$", ylabel=f"$u(x, {t:g})$")
    ax.legend(loc="lower center")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "finite_horizon.png")
    return {"error": error, "mass drift": abs(grid.integrate(u - u0))}


if __name__ == "__main__":
    main()
