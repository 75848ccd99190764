"""A soliton of the fractional Schrödinger equation, i u_t = (-Δ)^s u - |u|² u.

The ground state Q of (-Δ)^s Q + Q = Q³ gives the standing wave exp(it) Q. A taller start breathes.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def main(N=400, L=20.0, s=0.8, t_end=5.0, output=Path("output")):
    grid = fp.Grid(N, L)
    op = fp.FractionalLaplacian(grid, s)
    Q = fp.steady_state(
        fp.EvolutionProblem(op, lambda x: 1.4 / jnp.cosh(x), lambda t, u, _: u**3 - u)
    ).u

    def focusing(t, u, _):
        return 1j * jnp.abs(u) ** 2 * u

    ts = np.linspace(0, t_end, 51)
    standing, taller = (
        fp.solve(fp.EvolutionProblem(1j * op, u0, focusing), ts) for u0 in (Q, 1.05 * Q)
    )

    error = np.abs(standing.us - np.outer(np.exp(1j * ts), Q)).max() / Q.max()
    us = np.asarray(taller.us)
    mass = np.array([grid.integrate(np.abs(u) ** 2) for u in us])
    energy = np.array([op.energy(u) - grid.integrate(np.abs(u) ** 4) / 4 for u in us])
    mass_drift, energy_drift = (np.abs(x / x[0] - 1).max() for x in (mass, energy))
    print(f"The standing wave is exp(it) Q to {error:.1e} of its peak.")
    print(f"From 1.05 Q, the mass drifts by {mass_drift:.1e} and the energy by {energy_drift:.1e}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(list(taller)[::25], left).set_title(f"From $1.05\\,Q$, with $s = {s}$")
    for sol, label in ((standing, "from $Q$"), (taller, r"from $1.05\,Q$")):
        right.plot(ts, [abs(grid.interpolate(u, 0.0)) for u in sol.us], label=label)
    right.set(xlabel="$t$", ylabel="$|u(0, t)|$")
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "nls_soliton.png")
    return {"error": error, "mass drift": mass_drift, "energy drift": energy_drift}


if __name__ == "__main__":
    main()
