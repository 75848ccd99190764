"""The ground states of (-Δ)^s Q + Q = Q² on the line, as s varies. Each starts the next."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


CLOSED_FORMS = {1.0: lambda x: 1.5 / np.cosh(x / 2) ** 2, 0.5: lambda x: 2 / (1 + x**2)}


def main(N=400, orders=(1.0, 0.8, 0.65, 0.5, 0.4), output=Path("output")):
    grid = fp.Grid(N, L=5.0)
    Q, x = grid.sample(lambda x: 1.5 * jnp.exp(-(x**2) / 5)), np.linspace(-20, 20, 401)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    errors, defects = {}, {}
    print("   s      Q(0)  Pohozaev  closed form")
    for s in orders:
        op = fp.FractionalLaplacian(grid, s)
        Q = fp.steady_state(fp.EvolutionProblem(op, Q, lambda t, u, _: u**2 - u)).u

        # Pohozaev's identity, with the equation itself, gives ∫Q² = (1 - 1/6s) ∫Q³.
        defects[s] = abs(grid.integrate(Q**2) / grid.integrate(Q**3) / (1 - 1 / (6 * s)) - 1)
        row = f"{s:4}  {grid.interpolate(Q, 0.0):8.6f}  {defects[s]:8.1e}"
        if s in CLOSED_FORMS:
            errors[s] = np.abs(grid.interpolate(Q, x) - CLOSED_FORMS[s](x)).max()
            row += f"  {errors[s]:11.1e}"
        print(row)
        for ax in (left, right):
            ax.plot(grid.axes[0], Q, label=f"$s = {s:g}$")

    left.set(xlim=(-6, 6), xlabel="$x$", ylabel="$Q$")
    right.set(xlim=(0.1, 100), ylim=(1e-6, 5), xscale="log", yscale="log", xlabel="$x$")
    right.set_title("For $s < 1$ the tail is $x^{-1-2s}$")
    left.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "ground_states.png")
    return {"errors": errors, "Pohozaev defects": defects}


if __name__ == "__main__":
    main()
