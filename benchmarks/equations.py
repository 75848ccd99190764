"""Nonlinear diffusion, drifts, symbols and waves, against closed forms."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special
from harness import gaussian, print_table
from resolution import fourier_gaussian

import fracpde as fp


def error(computed, exact):
    return np.abs(np.asarray(computed) - exact).max() / np.abs(exact).max()


def huang(dim, s):
    """m is above 1 for s < 1/2, and below it for s > 1/2."""
    grid, m = fp.RadialGrid(120, 8.0, dim), (dim + 2 - 2 * s) / (dim + 2 * s)
    beta, r = 1 / (dim * (m - 1) + 2 * s), np.asarray(grid.axes[0])
    base = 2 ** (2 * s - 1) * math.gamma(dim / 2 + s) / beta / math.gamma(dim / 2 + 1 - s)
    start, end = (
        base ** (1 / (1 - m)) * t ** (-dim * beta) * (1 + (r / t**beta) ** 2) ** (-dim / 2 - s)
        for t in (1.0, 2.0)
    )
    op = fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, s), lambda u: u**m)
    return error(fp.solve(fp.EvolutionProblem(op, start), 1.0).us[0], end)


def well(grid, s):
    """From off the centre to the stable density, near the origin."""
    drift = fp.Drift(grid, lambda *x: [-a for a in x])
    problem = fp.EvolutionProblem(
        fp.FractionalLaplacian(grid, s) + drift,
        lambda x, y=0.0: gaussian(x - 1, y) / np.pi ** (grid.dim / 2),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.AccuracyWarning)
        sol = fp.solve(problem, [0.0, 100.0])
    x, root = np.linspace(-4, 4, 17), np.linspace(0, 3 / s, 200_001)[:, None]
    k = root**2
    waves = np.cos(k * x) / np.pi if grid.dim == 1 else k * scipy.special.j0(k * x) / (2 * np.pi)
    exact = scipy.integrate.simpson(
        2 * root * np.exp(-(k ** (2 * s)) / (2 * s)) * waves, x=root, axis=0
    )
    found = error(grid.interpolate(sol.us[1], x, *[0.0] * (grid.dim - 1)), exact)
    return f"{found:.1e}; mass {error(*sol.mass):.0e}" + "; warns" * bool(caught)


def rows():
    for s, name in ((0.4, "m > 1"), (0.75, "m < 1")):
        worst = max(huang(dim, s) for dim in (1, 2, 3))
        yield f"Huang's solution, {name}, n = 1, 2 and 3", "120, radial", f"{worst:.1e}"
    for s in (0.5, 0.75, 0.3):
        yield f"Lévy flights in a well, s = {s}, t = 100", 200, well(fp.Grid(200, 4.0), s)
    for s, N, L in ((0.75, 64, 8.0), (0.5, 64, 4.0), (0.5, 240, 20.0)):
        yield f"the same in the plane, s = {s}", f"{N}²", well(fp.Grid(N, L, 2), s)
    grid = fp.Grid(400, 20.0)
    A, x = fp.FractionalLaplacian(grid, 0.75), np.asarray(grid.axes[0])
    for name, op, symbol in (
        (
            "a sum of two orders",
            A + 0.3 * fp.FractionalLaplacian(grid, 1),
            lambda k: k**1.5 + 0.3 * k**2,
        ),
        ("a tempered symbol", None, lambda k: (k**2 + 1) ** 0.6 - 1),
    ):
        sol = fp.solve(fp.EvolutionProblem(op or fp.Multiplier(grid, symbol), gaussian), 1.0)
        exact = fourier_gaussian(lambda k, symbol=symbol: np.exp(-symbol(k)), x)
        yield name, 400, f"{error(sol.us[0], exact):.1e}"
    problem = fp.EvolutionProblem(
        1j * A, lambda x: 1.2 / jnp.cosh(x), lambda t, u, _: 1j * jnp.abs(u) ** 2 * u
    )
    us = np.asarray(fp.solve(problem, [0.0, 1.0]).us)
    mass = error(*(grid.integrate(np.abs(u) ** 2) for u in us))
    energy = error(*(A.energy(u) - grid.integrate(np.abs(u) ** 4) / 4 for u in us))
    yield "cubic NLS, to t = 1", 400, f"mass {mass:.0e}; energy {energy:.0e}"


if __name__ == "__main__":
    print_table(["problem", "nodes", "error"], rows())
