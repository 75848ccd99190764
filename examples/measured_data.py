"""Fitting the order s and a diffusivity to noisy measurements in a CSV file.

The script first makes the file: a tracer along a channel, in map coordinates, at four times. Then
it reads it as one would read one's own, and fits u_t + D (-Δ)^s u = 0 by least squares.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix
import pandas
import scipy.signal

import fracpde as fp

jax.config.update("jax_enable_x64", True)

SPILL = 512_300.0  # its easting, in metres


def write_measurements(path, s, diffusivity, noise=0.004, seed=0):
    """One row for each time and station, in no order."""
    grid, rng = fp.Grid(512, L=400.0, center=SPILL), np.random.default_rng(seed)
    op = diffusivity * fp.FractionalLaplacian(grid, s)
    problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(((x - SPILL) / 60) ** 2)))
    stations, tables = SPILL + np.arange(-600.0, 601.0, 5.0), []
    for shot in fp.solve(problem, [0.0, 10.0, 30.0, 90.0]):
        read = grid.interpolate(shot.u, stations) + noise * rng.standard_normal(len(stations))
        tables.append(pandas.DataFrame({"minute": float(shot.t), "easting": stations, "c": read}))
    pandas.concat(tables).sample(frac=1, random_state=seed).to_csv(path, index=False)


def fit(table):
    """s, D and the fitted profiles, from a table with one column for each time, the first at 0."""
    stations, first, later = table.index.to_numpy(), table.iloc[:, 0], table.iloc[:, 1:]
    # The grid is centred on the tracer, and the noise is smoothed out before it is interpolated.
    grid = fp.Grid(128, L=250.0, center=first.idxmax())
    u0 = grid.resample(stations, scipy.signal.savgol_filter(first, 15, 4), outside=0.0)

    def profiles(parameters):
        s, log_diffusivity = parameters
        op = jnp.exp(log_diffusivity) * fp.FractionalLaplacian(grid, jax.nn.sigmoid(s))
        states = [op.propagate(u0, minute) for minute in later.columns]
        return jnp.stack([grid.interpolate(u, stations) for u in states], axis=1)

    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    best = optimistix.least_squares(
        lambda parameters, _: profiles(parameters) - later.to_numpy(), solver, jnp.zeros(2)
    ).value
    return float(jax.nn.sigmoid(best[0])), float(jnp.exp(best[1])), profiles(best)


def main(s=0.7, diffusivity=8.0, output=Path("output")):
    output.mkdir(exist_ok=True)
    write_measurements(output / "tracer.csv", s, diffusivity)
    table = pandas.read_csv(output / "tracer.csv").pivot(
        index="easting", columns="minute", values="c"
    )
    found_s, found_diffusivity, fitted = fit(table)
    print(f"s = {found_s:.3f} (truly {s}), D = {found_diffusivity:.2f} (truly {diffusivity})")

    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for minute, column in table.items():
        ax.plot(table.index - SPILL, column, ".", ms=3, label=f"{minute:g} min")
    ax.plot(table.index - SPILL, fitted, "k", lw=1)
    ax.set(xlabel="metres from the spill", ylabel="concentration")
    ax.set_title(f"Fitted: $s = {found_s:.3f}$, $D = {found_diffusivity:.2f}$")
    ax.legend()
    figure.savefig(output / "measured_data.png", dpi=110)
    return found_s, found_diffusivity


if __name__ == "__main__":
    main()
