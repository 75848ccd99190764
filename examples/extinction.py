"""For p < 2, a solution on an interval dies out in finite time.

Near that time T it is ((2-p)(T-t))^(1/(2-p)) U, where op(U) = U. So, in the norm of L², ‖u‖^(2-p)
ends as a straight line of slope -(2-p) ‖U‖^(2-p).
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp
from fracpde import plot

jax.config.update("jax_enable_x64", True)


def main(N=200, s=0.5, p=1.5, output=Path("output")):
    grid = fp.IntervalGrid(N, -1.0, 1.0)
    op = fp.FractionalPLaplacian(grid, s, p)

    def size(u):
        return float(grid.integrate(u**2)) ** (1 - p / 2)

    problem = fp.EvolutionProblem(op, lambda x: (1 - x**2) * jnp.exp(-4 * (x - 0.4) ** 2))
    sol = fp.solve(problem, np.linspace(0, 1.5, 31))
    ts, sizes = np.asarray(sol.ts), np.array([size(u) for u in sol.us])
    last = np.flatnonzero(sizes > 0.05 * sizes[0])[-1]
    slope = (sizes[last] - sizes[last - 1]) / (ts[last] - ts[last - 1])
    end = ts[last] - sizes[last] / slope
    remainder = np.abs(sol.us[-1]).max()

    U = fp.steady_state(fp.EvolutionProblem(op, lambda x: 2 * (1 - x**2) ** s, lambda t, u, _: u)).u
    predicted = -(2 - p) * size(U)
    print(f"It dies out at t = {end:.4f}; at t = {ts[-1]} at most {remainder:.0e} is left.")
    print(f"The last slope is {slope:.5f}, and the predicted one {predicted:.5f}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    plot.snapshots(list(sol)[:last:3], left).set_title(f"$s = {s}$, $p = {p}$")
    right.plot(ts, sizes, "o", ms=4)
    right.plot([0, end], [-predicted * end, 0], "k:", label="the predicted slope")
    right.set(xlabel="$t$", ylabel=r"$\|u\|_2^{2-p}$", title=f"Extinct at $t = {end:.3f}$")
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "extinction.png")
    return {"time": end, "remainder": remainder, "slope": slope, "predicted slope": predicted}


if __name__ == "__main__":
    main()
