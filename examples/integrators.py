"""Swapping integrators on one problem: a figure of work against precision."""

import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import fracpde as fp

jax.config.update("jax_enable_x64", True)

SOLVERS = (fp.Rosenbrock(), fp.RKC(), diffrax.Tsit5())


def main(N=200, solvers=SOLVERS, tolerances=(1e-4, 1e-5, 1e-6, 1e-7), output=Path("output")):
    op = fp.FractionalPLaplacian(fp.RadialGrid(N, L=4.0, dim=2), s=0.8, p=1.8)
    problem = fp.EvolutionProblem(op, lambda r: jnp.exp(-(r**2)))
    exact = fp.solve(problem, 1.0, solver=solvers[0], rtol=1e-11).us

    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    found = {}
    for solver in solvers:
        fp.solve(problem, 1.0, solver=solver, rtol=tolerances[0])  # compiles, once for all rtol
        errors, seconds = [], []
        for rtol in tolerances:
            start = time.perf_counter()
            sol = fp.solve(problem, 1.0, solver=solver, rtol=rtol)
            seconds.append(time.perf_counter() - start)
            errors.append(jnp.abs(sol.us - exact).max() / exact.max())
        ax.loglog(errors, seconds, "o-", label=sol.stats["solver"])
        found[sol.stats["solver"]] = errors
        print(f"{sol.stats['solver']:>10}: errors", *(f"{error:.1e}" for error in errors))
    ax.set(
        xlabel="relative error in time",
        ylabel="seconds",
        title=f"Radial: n = 2, N = {N}, s = 0.8, p = 1.8",
    )
    ax.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "integrators.png")
    return found


if __name__ == "__main__":
    main()
