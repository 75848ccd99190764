"""A room whose right wall is heated periodically. The swing fades and lags with the distance."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)

PLACES = 1.7, 1.0, 0.4


def main(N=24, periods=2, output=Path("output")):
    room = fp.DomainGrid(N, [(0, 0), (2, 0), (2, 1), (0, 1)])

    def heated(t):
        def outside(x, y):
            return (1 - jnp.cos(2 * jnp.pi * t)) / 2 * jnp.where(x > 2, 1.0, 0.0)

        return fp.FractionalLaplacian(room, 0.75, exterior=outside)

    ts = np.linspace(0, periods, 24 * periods + 1)
    problem = fp.EvolutionProblem(fp.TimeDependent(heated), np.zeros(room.shape))
    sol = fp.solve(problem, ts, rtol=1e-3)
    readings = np.array([room.interpolate(u, np.array(PLACES), 0.5) for u in sol.us])

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
    fp.plot.plane(sol, left, index=len(ts) - 11)
    right.plot(ts, readings, label=[f"x = {x}" for x in PLACES])
    right.set(xlabel="t", ylabel="u")
    right.legend()
    output.mkdir(exist_ok=True)
    figure.savefig(output / "heated_wall.png")
    swings = np.ptp(readings[-24:], axis=0)
    print("The swings are", swings.round(3))
    return {"swings": swings}


if __name__ == "__main__":
    main()
