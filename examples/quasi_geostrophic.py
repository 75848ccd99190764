"""The surface quasi-geostrophic equation, θ_t + div(vθ) + κ (-Δ)^(1/2) θ = 0, draws out a front.

The velocity is v = (-ψ_y, ψ_x), with (-Δ)^(1/2) ψ = θ. The initial saddle is that of Constantin,
Majda and Tabak (1994).
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def saddle(x, y):
    return jnp.sin(x) * jnp.sin(y) + jnp.cos(y)


def main(N=256, kappa=0.02, t_end=6.0, output=Path("output")):
    grid = fp.BoxGrid(N, b=2 * np.pi, dim=2, walls="periodic")
    root = fp.FractionalLaplacian(grid, 0.5)

    def advection(t, theta, args):
        psi_x, psi_y = grid.gradient(root.resolvent(theta, 0))
        return -grid.divergence((-psi_y * theta, psi_x * theta))

    problem = fp.EvolutionProblem(kappa * root, saddle, advection)
    sol = fp.solve(problem, np.linspace(0, t_end, 13), rtol=1e-4)

    # The flow keeps ∫θ², so only the diffusion lowers it.
    first, last = (grid.integrate(sol.us[k] ** 2) for k in (0, -1))
    lost = scipy.integrate.simpson([4 * kappa * root.energy(u) for u in sol.us], x=sol.ts)
    defect = float(abs(first - last - lost) / lost)
    print(f"∫θ² falls by {1 - last / first:.1%}, which is its dissipation to {defect:.0e}.")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for ax, k in zip(axes, (0, 8, 12), strict=True):
        fp.plot.plane(sol[k], ax, cmap="RdBu_r")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "quasi_geostrophic.png")
    steepest = [float(jnp.hypot(*grid.gradient(sol.us[k])).max()) for k in (0, -1)]
    return {"defect": defect, "steepening": steepest[1] / steepest[0]}


if __name__ == "__main__":
    main()
