"""du + ((-Δ)^(1/2) u + u) dt = exp(-x²) dW from rest, by a bare `diffrax.diffeqsolve`.

`solve` is for ordinary equations, but `problem.term` joins any term of Diffrax's. The steps are
explicit, and nothing checks them or the grid. The variance is compared with Itô's isometry.
"""

from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main(N=64, paths=2000, output=Path("output")):
    grid, end, dt = fp.Grid(N, L=4.0), 2.0, 0.01
    op, forced = fp.Multiplier(grid, lambda k: k + 1), grid.sample(lambda x: jnp.exp(-(x**2)))
    drift = fp.EvolutionProblem(op, 0 * forced).term

    def path(key):
        noise = diffrax.ControlTerm(lambda t, u, args: forced, diffrax.UnsafeBrownianPath((), key))
        terms, adjoint = diffrax.MultiTerm(drift, noise), diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            terms, diffrax.Heun(), 0, end, dt, 0 * forced, adjoint=adjoint
        ).ys[0]

    us = jax.vmap(path)(jax.random.split(jax.random.key(0), paths))
    times, weights = np.polynomial.legendre.leggauss(16)
    responses = np.array([op.propagate(forced, end * (1 + t) / 2) for t in times])
    exact, sampled = end / 2 * weights @ responses**2, np.var(us, axis=0)
    error = float(np.abs(sampled - exact).max() / exact.max())
    print(f"From {paths} paths, the variance is off by {error:.1%}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(grid.axes[0], us[:8].T)
    right.plot(grid.axes[0], exact, label="Itô's isometry")
    right.plot(grid.axes[0], sampled, "k.", label=f"{paths} paths")
    left.set(xlim=(-5, 5), xlabel="$x$", ylabel="$u$", title=f"Eight paths at $t = {end:g}$")
    right.set(xlim=(-5, 5), xlabel="$x$", title="The variance")
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "additive_noise.png")
    return {"error": error}


if __name__ == "__main__":
    main()
