"""The paper's run with n = 1, s = 0.8, p = 1.8, by fixed RK4 steps and by the default solver."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def main(N=501, dt=1e-3, output=Path("output")):
    grid = fp.Grid(N, L=10.0)
    op = fp.FractionalPLaplacian(grid, s=0.8, p=1.8)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2)))
    ts = [0.0, 0.1, 0.4, 1.0, 1.9]

    solutions, centres, drifts = [], [], []
    for options in ({"solver": fp.RK4(), "dt": dt, "progress": True}, {}):
        start = time.perf_counter()
        sol = fp.solve(problem, ts, **options)
        seconds = time.perf_counter() - start
        centres.append(grid.interpolate(sol.us[-1], 0.0))
        drifts.append(jnp.abs(sol.mass / sol.mass[0] - 1).max())
        print(
            f"{sol.stats['solver']:>10}: {sol.stats['num_steps']:4} steps in "
            f"{seconds:4.1f} s with compilation, "
            f"u(0, 1.9) = {centres[-1]:.6f}, "
            f"mass drift {drifts[-1]:.1e}"
        )
        solutions.append(sol)
    difference = jnp.abs(solutions[0].us - solutions[1].us).max()
    print(f"The two agree to {difference:.1e}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(sol, left).set_title("$s = 0.8$, $p = 1.8$")
    plot.collapse(sol, right).set_title("In self-similar variables")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "demo.png")
    print(f"Wrote {output / 'demo.png'}.")
    return {"centres": centres, "mass drifts": drifts, "difference": difference}


if __name__ == "__main__":
    main()
