"""The calls of wide.py. Each takes a generator of random numbers, and a factor on its unknowns."""

import io
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import scipy
import shapely
import xarray
from matplotlib import pyplot
from wide_scripts import (
    by_arnoldi,
    by_bdf,
    by_explicit_steps,
    by_integrating_factor,
    by_newton,
    matrix_of,
    smoothed,
    sum_over_pairs,
    with_memory,
)

import fracpde as fp

matplotlib.use("agg")
CASES = {}
DISC = shapely.Point(0, 0).buffer(1, quad_segs=64)


class Case(NamedTuple):
    """`call(data)` beside `script()`, which `agrees_to` that share, or only does as much work."""

    call: Callable
    data: Any
    script: Callable
    size: int
    agrees_to: float = 0.0
    is_traceable: bool = True


def case(make):
    CASES[make.__name__.replace("_", " ")] = make
    return make


def bump(rng, xp=jnp, sharpness=1.0):
    centre, width = rng.uniform(-0.3, 0.3, 2), rng.uniform(0.8, 1.2) / sharpness
    return lambda *x: xp.exp(-sum((a - c) ** 2 for a, c in zip(x, centre, strict=False)) / width**2)


def line(rng, factor):
    grid = fp.Grid(128 * factor, L=rng.uniform(4, 6))
    return grid, np.asarray(grid.sample(bump(rng))), rng.uniform(0.4, 0.8)


def plane(rng, factor, N=48):
    grid = fp.Grid(round(N * factor**0.5), L=rng.uniform(2.5, 3.5), dim=2)
    return grid, np.asarray(grid.sample(bump(rng))), rng.uniform(0.4, 0.8)


def room(rng, factor, N=20):
    grid = fp.DomainGrid(2 * round(N * factor**0.5 / 2), DISC)
    return grid, np.asarray(grid.sample(bump(rng, sharpness=2.0))), rng.uniform(0.5, 0.8)


def logistic(t, u, args):
    return u * (1 - u)


def evolved(op, ts, source=None, **options):
    return lambda u: fp.solve(fp.EvolutionProblem(op, u, source, **options), ts).us


def two_products(rng, u, size=None):
    left = rng.normal(size=(size or len(u), len(u)))
    return lambda: left @ u @ left.T


# Functions on a grid


@case
def sample(rng, factor):
    grid, _, s = plane(rng, factor)
    x, y = map(np.asarray, np.ix_(*grid.axes))

    def call(a):
        return grid.sample(lambda x, y: jnp.exp(-a * (x * x + y * y)))

    return Case(call, s, lambda: np.exp(-s * (x * x + y * y)), grid.size, 1e-12)


@case
def integrate(rng, factor):
    grid, u, _ = plane(rng, factor)
    weights = np.asarray(grid.weights)
    return Case(grid.integrate, u, lambda: np.sum(weights * u), grid.size, 1e-12)


@case
def interpolate_on_the_line(rng, factor):
    grid, u, _ = line(rng, factor)
    x, k = rng.normal(size=1000 * factor), np.arange(grid.size)

    def script():
        modes = scipy.fft.dct(u) / len(u) / (1 + (k == 0))
        return np.cos(np.outer(np.pi / 2 + np.arctan(x / float(grid.scales()[0])), k)) @ modes

    return Case(lambda u: grid.interpolate(u, x), u, script, grid.size, 1e-10)


@case
def interpolate_onto_a_mesh(rng, factor):
    grid, u, _ = plane(rng, factor, 128)
    x = np.linspace(-5, 5, round(1000 * factor**0.5))
    mesh, k = np.meshgrid(x, x, indexing="ij"), np.arange(len(u))

    def script():
        waves = np.cos(np.outer(np.pi / 2 + np.arctan(x / float(grid.scales()[0])), k)) / (
            1 + (k == 0)
        )
        return waves @ (scipy.fft.dctn(u) / u.size) @ waves.T

    return Case(lambda u: grid.interpolate(u, *mesh), u, script, grid.size, 1e-10)


@case
def resample(rng, factor):
    grid, _, _ = line(rng, factor)
    x, nodes = np.linspace(-8, 8, 400 * factor), np.asarray(grid.axes[0])
    values = bump(rng, np)(x)

    def script():
        return np.nan_to_num(scipy.interpolate.CubicSpline(x, values, extrapolate=False)(nodes))

    return Case(lambda v: grid.resample(x, v), values, script, grid.size, 1e-5, False)


@case
def gradient_and_divergence(rng, factor):
    grid, u, _ = plane(rng, factor)
    D = rng.normal(size=u.shape)
    return Case(
        lambda u: grid.divergence(grid.gradient(u)), u, lambda: D @ (D @ u) + u @ D @ D, grid.size
    )


# Operators


def linear_on_the_line(name, make):
    def made(rng, factor):
        grid, u, s = line(rng, factor)
        op = make(grid, s).assemble()
        matrix = matrix_of(op)
        return Case(op, u, lambda: matrix @ u, grid.size, 1e-6)

    CASES[name] = made


linear_on_the_line("FractionalLaplacian", fp.FractionalLaplacian)
linear_on_the_line("Multiplier", lambda grid, s: fp.Multiplier(grid, lambda k: (1 + k * k) ** s))
linear_on_the_line("Drift", lambda grid, s: fp.Drift(grid, lambda x: -s * jnp.tanh(x)))
linear_on_the_line(
    "VariableOrder", lambda grid, s: fp.VariableOrder(grid, lambda x: s + jnp.tanh(x) / 10)
)


@case
def NonlinearDiffusion_in_the_plane(rng, factor):
    grid, u, s = plane(rng, factor)
    op, transform = (
        fp.NonlinearDiffusion(fp.FractionalLaplacian(grid, s), jnp.square),
        two_products(rng, u),
    )
    return Case(op.assemble(), u, lambda: (transform(), transform()), grid.size)


def p_laplacian(name, space, call):
    def made(rng, factor):
        grid, u, s = space(rng, factor)
        p, kernel = rng.uniform(1.6, 2.8), rng.random((64, grid.size))
        op = fp.FractionalPLaplacian(grid, s, p)
        return Case(call(op), u, lambda: sum_over_pairs(kernel, p, u), grid.size)

    CASES[name] = made


p_laplacian("FractionalPLaplacian on the line", line, lambda op: op.assemble())
p_laplacian("FractionalPLaplacian on the line, not assembled", line, lambda op: op)
p_laplacian("FractionalPLaplacian in the plane", plane, lambda op: op.assemble())
p_laplacian("FractionalPLaplacian on a disc", room, lambda op: op.assemble())
p_laplacian("jacobian", line, lambda op: op.assemble().jacobian)
p_laplacian("energy", line, lambda op: op.assemble().energy)


def river(rng, N):
    grid, speed = fp.IntervalGrid(N), rng.uniform(0.7, 1.2)
    op = 0.1 * fp.FractionalLaplacian(grid, 0.6) + fp.Drift(grid, lambda x: speed + 0 * x)
    return op, np.asarray(grid.sample(bump(rng, sharpness=7.0)))


@case
def resolvent_of_Jumps(rng, factor):
    """The script fills a matrix with the kernel, and solves with the true one."""
    grid, law = fp.IntervalGrid(200 * factor), (rng.uniform(0.6, 0.9), 0.5, (1.0, 2.0))
    op, x, u = fp.Jumps(grid, *law), np.asarray(grid.axes[0]), np.ones(grid.shape)
    matrix = matrix_of(op)

    def script():
        apart = abs(x[:, None] - x[None]) + 1e-9
        np.exp(-apart) * apart ** (-1 - 2 * law[0])
        return np.linalg.solve(matrix, u)

    return Case(lambda u: op.resolvent(u, 0.0), u, script, u.size, 1e-6)


@case
def propagate_in_the_plane(rng, factor):
    grid, u, s = plane(rng, factor)
    op, transform = fp.FractionalLaplacian(grid, s), two_products(rng, u)
    return Case(
        lambda u: op.propagate(u, 0.5), u, lambda: (transform(), transform(), np.exp(u)), grid.size
    )


@case
def propagate_with_a_drift(rng, factor):
    op, u = river(rng, 100 * factor)
    op = op.assemble()
    matrix = matrix_of(op)
    return Case(
        lambda u: op.propagate(u, 0.5),
        u,
        lambda: scipy.linalg.expm(-0.5 * matrix) @ u,
        u.size,
        1e-4,
    )


@case
def resolvent_with_a_drift(rng, factor):
    op, u = river(rng, 200 * factor)
    op = op.assemble()
    shifted = np.eye(u.size) + matrix_of(op)
    return Case(
        lambda u: op.resolvent(u, 1.0), u, lambda: np.linalg.solve(shifted, u), u.size, 1e-6
    )


# Evolutions


@case
def solve_on_the_line(rng, factor):
    grid, u, s = line(rng, factor)
    op = fp.FractionalPLaplacian(grid, s, rng.uniform(1.6, 2.8)).assemble()
    plain = smoothed(fp.EvolutionProblem(op, u))
    return Case(
        evolved(op, [0.5, 1.0]),
        u,
        lambda: by_bdf(plain.apply, plain.jacobian, u, [0.5, 1.0]),
        u.size,
        1e-4,
    )


@case
def solve_in_the_plane(rng, factor):
    grid, u, s = plane(rng, factor, 36)
    op = fp.FractionalPLaplacian(grid, s, rng.uniform(1.8, 2.8)).assemble()
    plain = smoothed(fp.EvolutionProblem(op, u))
    return Case(
        evolved(op, 0.3),
        u,
        lambda: by_explicit_steps(lambda v: -plain.apply(v), u, 0.3, 1e-4),
        u.size,
        1e-2,
    )


@case
def solve_with_a_reaction(rng, factor):
    grid, u, s = line(rng, factor)
    op = fp.FractionalLaplacian(grid, s)
    matrix = matrix_of(op)

    def script():
        return by_bdf(
            lambda v: matrix @ v - v * (1 - v), lambda v: matrix - np.diag(1 - 2 * v), u, [1.0]
        )

    return Case(evolved(op, 1.0, logistic), u, script, u.size, 1e-4)


@case
def solve_with_a_drift(rng, factor):
    op, u = river(rng, 200 * factor)
    op, ts = op.assemble(), np.linspace(0.1, 1, 10)
    matrix = matrix_of(op)
    return Case(evolved(op, ts), u, lambda: by_arnoldi(matrix, u, ts), u.size, 1e-3)


@case
def solve_with_an_inlet(rng, factor):
    grid, closing = fp.IntervalGrid(round(150 * factor**0.5), 0, 10), rng.uniform(1.5, 2.5)

    def with_inflow(height):
        inlet = fp.FractionalLaplacian(grid, 0.8, exterior=lambda x: jnp.where(x <= 0, height, 0.0))
        return 0.1 * inlet + fp.Drift(grid, lambda x: 1 + 0 * x)

    def script():
        """In two legs, each by `solve`."""
        return evolved(with_inflow(0.0), 5 - closing)(evolved(with_inflow(1.0), closing)(u)[0])

    op, u = (
        fp.TimeDependent(lambda t: with_inflow(jnp.where(t < closing, 1.0, 0.0))),
        np.zeros(grid.shape),
    )
    return Case(evolved(op, 5.0), u, script, u.size, 1e-4, False)


class BoundedKernel(fp.AbstractOperator):
    """A user's p-Laplacian with p = 1.5."""

    grid: fp.Grid

    def apply(self, u):
        x, d = self.grid.axes[0], u[:, None] - u[None]
        return (
            jnp.exp(-((x[:, None] - x[None]) ** 2)) * jnp.sign(d) * abs(d) ** 0.5
        ) @ self.grid.weights


@case
def solve_with_a_users_operator(rng, factor):
    grid, u, _ = line(rng, 1 + factor // 5)
    op = BoundedKernel(grid)
    apply = jax.jit(lambda u: -op.apply(u))
    return Case(evolved(op, 1.0), u, lambda: by_explicit_steps(apply, u, 1.0), u.size, 1e-3, False)


@case
def solve_within_closed_walls(rng, factor):
    grid, u, s = room(rng, factor, 10)
    op = fp.FractionalPLaplacian(grid, s, 1.5, regional=True).assemble()
    plain = smoothed(fp.EvolutionProblem(op, u))
    return Case(
        evolved(op, 1e3),
        u,
        lambda: by_bdf(plain.apply, plain.jacobian, u, [1e3]),
        u.size,
        1e-4,
        False,
    )


@case
def solve_with_memory(rng, factor):
    grid, u, s = line(rng, factor)
    op, order = fp.FractionalLaplacian(grid, s), rng.uniform(0.5, 0.9)
    matrix = matrix_of(op)
    call = evolved(op, 1.0, logistic, time_order=order)
    return Case(
        call, u, lambda: with_memory(matrix, lambda v: v * (1 - v), u, order, 1.0), u.size, 1e-2
    )


def box(rng, factor, walls, N=128):
    grid = fp.BoxGrid(N * round(factor**0.5), -4.0, 4.0, 2, walls=walls)
    return grid, np.asarray(grid.sample(bump(rng))), rng.uniform(0.4, 0.8)


@case
def FractionalLaplacian_between_neumann_walls(rng, factor):
    grid, u, s = box(rng, factor, "neumann")
    symbol = np.hypot(*np.ix_(*[np.pi / 8 * np.arange(len(u))] * 2)) ** (2 * s)
    op = fp.FractionalLaplacian(grid, s).assemble()
    return Case(op, u, lambda: scipy.fft.idctn(symbol * scipy.fft.dctn(u)), u.size, 1e-9)


@case
def solve_on_a_torus(rng, factor):
    grid, u, s = box(rng, factor, "periodic")
    k = np.pi / 4 * scipy.fft.fftfreq(len(u), 1 / len(u))
    symbol = np.hypot(k[:, None], k[None, : len(u) // 2 + 1]) ** (2 * s)
    call = evolved(fp.FractionalLaplacian(grid, s), 1.0, logistic)
    return Case(
        call, u, lambda: by_integrating_factor(symbol, lambda v: v * (1 - v), u, 1.0), u.size, 1e-5
    )


p_laplacian(
    "FractionalPLaplacian on a torus", lambda *x: box(*x, "periodic", 48), lambda op: op.assemble()
)


# Steady states and eigenpairs


def steady(op, source, guess, is_traceable=True):
    plain = smoothed(fp.EvolutionProblem(op, guess))

    def call(f):
        return fp.steady_state(
            fp.EvolutionProblem(op, guess, lambda t, u, f: f, f), progress=False
        ).u

    def script():
        return by_newton(lambda u: plain.apply(u) - source, plain.jacobian, guess)

    return Case(call, source, script, guess.size, 1e-4, is_traceable)


@case
def steady_state_on_an_interval(rng, factor):
    grid = fp.IntervalGrid(100 * factor)
    op = fp.FractionalPLaplacian(grid, 0.6, rng.uniform(2.1, 2.9)).assemble()
    return steady(
        op, np.asarray(grid.sample(bump(rng))), (1 - np.asarray(grid.axes[0]) ** 2) ** 0.6
    )


@case
def steady_state_with_an_exterior(rng, factor):
    grid, u, s = room(rng, factor, 16)
    op = fp.FractionalPLaplacian(grid, s, 3.0, exterior=lambda x, y: jnp.tanh(x + y * y / 2))
    return steady(op.assemble(), u, u, is_traceable=False)


@case
def eigenpairs_with_a_drift(rng, factor):
    grid = fp.IntervalGrid(200 * factor)
    op = fp.FractionalLaplacian(grid, rng.uniform(0.6, 0.9)) + fp.Drift(grid, 1.0)
    matrix = matrix_of(op)

    def call(potential):
        return fp.eigenpairs(op, 1, potential=potential, progress=False).values

    def script():
        return scipy.sparse.linalg.eigs(matrix, 1, sigma=0.0)[0].real

    return Case(call, np.zeros(grid.shape), script, grid.size, 1e-5, is_traceable=False)


@case
def eigenpairs_in_a_well(rng, factor):
    grid, _, s = line(rng, factor)
    op, well = fp.FractionalLaplacian(grid, s), np.asarray(grid.axes[0]) ** 2
    root = np.sqrt(np.asarray(grid.weights))
    symmetric = root[:, None] * matrix_of(op) / root + np.diag(well)

    def call(potential):
        return fp.eigenpairs(op, 4, potential=potential, progress=False).values

    return Case(
        call, well, lambda: scipy.linalg.eigh(symmetric, subset_by_index=(0, 3))[0], grid.size, 1e-5
    )


@case
def eigenpairs_on_a_disc(rng, factor):
    grid, _, s = room(rng, factor, 32)
    op = fp.FractionalLaplacian(grid, s).assemble()
    plain = smoothed(fp.EvolutionProblem(op, np.zeros(grid.shape))).op
    action = scipy.sparse.linalg.LinearOperator(
        2 * grid.shape, lambda v: np.array(plain.apply(v)), dtype=float
    )

    def script():
        return np.sort(scipy.sparse.linalg.eigs(action, 4, which="SR", tol=1e-8)[0].real)

    return Case(
        lambda k: fp.eigenpairs(op, k, progress=False).values, 4, script, grid.size, 1e-2, False
    )


# Tools. The script of one that searches is a scan by hand, with the package's own calls.


@case
def converge(rng, factor):
    u0, s = bump(rng), rng.uniform(0.4, 0.8)

    def compute(grid):
        return evolved(fp.FractionalPLaplacian(grid, s, 2.5), 1.0)(u0)[0]

    def call(tol):
        return fp.converge(compute, fp.Grid(64), tol=tol, progress=False)

    last = call(tol := 1e-3 / factor).grid

    def script():
        return [compute(fp.Grid(N, last.L)) for N in (64, last.size // 2, last.size)]

    return Case(lambda tol: call(tol).value, tol, script, last.size, is_traceable=False)


@case
def tune_scale(rng, factor):
    f, s, N = bump(rng), rng.uniform(0.4, 0.8), 48 * factor

    def script():
        grids = (fp.Grid(n, L) for L in np.geomspace(0.5, 50, 30) for n in (N, 2 * N))
        return [
            x.interpolate(fp.FractionalLaplacian(x, s)(x.sample(f)), np.arange(4.0)) for x in grids
        ]

    op = fp.FractionalLaplacian(fp.Grid(N), s)
    return Case(lambda f: fp.tune_scale(op, f, progress=False).L, f, script, N, is_traceable=False)


@case
def check_operator(rng, factor):
    grid, u, _ = line(rng, 1 + factor // 5)
    op = BoundedKernel(grid)
    apply = jax.jit(lambda u: op.apply(u))
    return Case(
        fp.check_operator, op, lambda: [apply(u) for _ in range(30)], u.size, is_traceable=False
    )


@case
def barenblatt_profile(rng, factor):
    """The script is the long evolution that tends to it."""
    s, p, r = rng.uniform(0.5, 0.8), rng.uniform(2.2, 2.8), np.linspace(0, 5, 100 * factor)
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(300, L=1.0, dim=1, r_max=1e8), s, p)
    problem = fp.EvolutionProblem(op, lambda r: jnp.exp(-r * r))

    def call(r):
        return fp.barenblatt_profile(1, s, p + 1e-6 * rng.random())(r)  # which no cache holds

    return Case(call, r, lambda: fp.solve(problem, 1e4).us, r.size, is_traceable=False)


def a_run(rng, factor):
    grid, u, s = plane(rng, factor)
    return fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(grid, s), u), np.linspace(0, 1, 20))


@case
def save_and_load(rng, factor):
    sol, folder = a_run(rng, factor), tempfile.TemporaryDirectory()
    dataset = xarray.Dataset({"u": (("t", "x", "y"), np.asarray(sol.us))})

    def call(sol):
        sol.save(path := Path(folder.name, "ours.nc"))
        return fp.load(path).us

    def script():
        dataset.to_netcdf(path := Path(folder.name, "plain.nc"), engine="h5netcdf")
        return xarray.load_dataset(path, engine="h5netcdf").u.values

    return Case(call, sol, script, sol.us.size, 1e-15, False)


@case
def plot(rng, factor):
    sol = a_run(rng, factor)

    def drawn(*_):
        pyplot.savefig(io.BytesIO())
        pyplot.close("all")

    def script():
        drawn(
            pyplot.colorbar(
                pyplot.pcolormesh(*map(np.asarray, sol.grid.axes), np.asarray(sol.us[-1]))
            )
        )

    return Case(
        lambda sol: drawn(fp.plot.plane(sol[-1])), sol, script, sol.grid.size, is_traceable=False
    )
