"""Each kind of operator on each kind of grid. Those that release feaa32c had come first."""

import jax.numpy as jnp
import numpy as np
from helpers import LINE, PLANE, RADIAL, ROOM, lopsided

import fracpde as fp

GRIDS = {
    "line": LINE,
    "plane": PLANE,
    "radial": RADIAL,
    "log": fp.LogRadialGrid(40, dim=2, r_max=1e5),
    "interval": fp.IntervalGrid(33),
    "half-line": fp.IntervalGrid(33, -np.inf, 1.0),
    "ball": fp.BallGrid(24, dim=3),
    "region": ROOM,
    "ring": fp.BoxGrid(33, -3.0, 3.0, walls="periodic"),
    "channel": fp.BoxGrid((9, 12), -2.0, 2.0, walls=("periodic", "dirichlet")),
    "torus": fp.BoxGrid((9, 12), -2.0, 2.0, walls="periodic"),
    "slab": fp.BoxGrid(33, -3.0, 3.0, walls="neumann"),
}


def medium(grid):
    return 1.5 + jnp.tanh(grid.sample(lambda x, *_: x))


def drift(grid):
    return fp.Drift(grid, lambda *x: [-jnp.tanh(y) for y in x])


def laplacian(grid, **options):
    return fp.FractionalLaplacian(grid, 0.7, **options)


OPERATORS = {
    "laplacian": laplacian,
    "p-laplacian": lambda grid: fp.FractionalPLaplacian(grid, 0.6, 2.5),
    "sum": lambda grid: 0.5 * laplacian(grid) + fp.FractionalLaplacian(grid, 0.3),
    "wave": lambda grid: laplacian(grid) + 1j * fp.FractionalLaplacian(grid, 0.3),
    "medium": lambda grid: medium(grid) * laplacian(grid),
    "porous": lambda grid: fp.NonlinearDiffusion(laplacian(grid), lambda u: u + u**3),
    "heated": lambda grid: medium(grid) * laplacian(grid, exterior=lambda x, *_: jnp.tanh(x)),
    "tempered": lambda grid: fp.Multiplier(grid, lambda k: (k**2 + 1) ** 0.6 - 0.5),
    "skewed": lambda grid: fp.Multiplier(
        grid, lambda *k: sum(x**2 for x in k) ** 0.6 + 0.5j * k[0], radial=False
    ),
    "jumps": lambda grid: fp.Jumps(grid, 0.7, 0.6, (0.5, 1.0)),
    "paid jumps": lambda grid: fp.Jumps(grid, 0.3, -0.5, 2.0, exterior=jnp.exp) + drift(grid),
    "drift": lambda grid: laplacian(grid) + drift(grid),
    "order": lambda grid: fp.VariableOrder(grid, lambda x, *_: 0.6 + 0.3 * jnp.tanh(x)),
    "regional": lambda grid: laplacian(grid, regional=True),
    "regional p-laplacian": lambda grid: fp.FractionalPLaplacian(grid, 0.6, 2.5, regional=True),
    "closed drift": lambda grid: laplacian(grid, regional=True) + drift(grid),
    "heated drift": lambda grid: laplacian(grid, exterior=lambda x, *_: jnp.tanh(x)) + drift(grid),
}


def data(grid):
    with fp.unchecked():
        return np.asarray(grid.sample(lopsided))


def reading(op):
    """One number that depends on all of op(u)."""
    u = data(op.grid)
    image = np.asarray(op.assemble()(u))
    return float(op.grid.integrate(u**2 * (image.real + 0.7 * image.imag)))
