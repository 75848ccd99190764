"""What the tests share. Compilation takes most of their time, so they reuse a few grid shapes."""

import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import shapely

import fracpde as fp

ROOT = Path(__file__).parent.parent

LINE = fp.Grid(33, L=3.0)
PLANE = fp.Grid((9, 12), L=(2.0, 1.5))
RADIAL = fp.RadialGrid(24, L=3.0, dim=2)
ROOM = fp.DomainGrid(16, [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
DISC = shapely.Point(0, 0).buffer(1, quad_segs=256)


def gaussian(*x):
    return jnp.exp(-sum(a**2 for a in x))


def lopsided(x, y=0.0, z=0.0):
    return jnp.exp(-((x - 0.3) ** 2) - 2 * (y + 0.1) ** 2 - 0.5 * (z + 0.2) ** 2 - 0.4 * x * y)


def mesh_of(grid):
    return np.meshgrid(*grid.axes, indexing="ij")


def radius_of(grid):
    return np.sqrt(sum(x**2 for x in mesh_of(grid)))


def error(computed, exact):
    """The largest difference, over the largest exact value."""
    exact = np.asarray(exact)
    return np.abs(np.asarray(computed) - exact).max() / np.abs(exact).max()


def worst(errors):
    """The largest of some errors, or NaN if any is. Python's `max` would drop that."""
    return np.max(list(errors))


def fourier(multiplier, x):
    """A Fourier multiplier on exp(-x²), at points of the line, by quadrature."""

    def integrand(k, a):
        return multiplier(k) * np.exp(-k * k / 4) * np.cos(k * a) / np.sqrt(np.pi)

    return np.array(
        [scipy.integrate.quad(integrand, 0, 14, (a,), epsabs=1e-12, limit=200)[0] for a in x]
    )


def orders(errors):
    """The orders that errors show when the step is halved each time."""
    return -np.diff(np.log2(errors))


def central_difference(f, x, step=1e-5):
    x = np.asarray(x, float)
    return np.array([(f(x + step * e) - f(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def line_problem(s=0.7, p=1.8, u0=lopsided, L=3.0, **options):
    return fp.EvolutionProblem(fp.FractionalPLaplacian(LINE.with_scale(L), s, p), u0, **options)


def linear_problem(s=0.7, u0=lopsided, grid=LINE, **options):
    return fp.EvolutionProblem(fp.FractionalLaplacian(grid, s), u0, **options)


def logistic(t, u, rate):
    return rate * u * (1 - u) * (1 + jnp.sin(3 * t))


@contextlib.contextmanager
def compilations():
    """The names of the functions that are compiled meanwhile."""
    names = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def python(code, *arguments):
    """Run code in a fresh interpreter."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
