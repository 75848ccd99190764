"""Steady states, eigenvalues and potentials on 200 nodes: their errors, and their warm times."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from harness import best_times, duration, gaussian, print_table

import fracpde as fp

INTERVAL, LINE, PLANE = fp.IntervalGrid(200), fp.Grid(200, 5.0), fp.RadialGrid(200, 5.0, 2)
KWASNICKI = np.array([1.1577738837, 2.754754, 4.316801])


def eigenvalues(grid, s, p, k=1, potential=None):
    return lambda: fp.eigenpairs(fp.FractionalPLaplacian(grid, s, p), k, potential).values


def torsion():
    """Getoor's, away from the last percent of the radius."""
    r, errors = np.linspace(0, 0.99, 100), []
    for n, grid in enumerate([INTERVAL, fp.BallGrid(200, dim=2), fp.BallGrid(200, dim=3)], 1):
        for s in (0.2, 0.35, 0.5, 0.65, 0.8):
            u = fp.FractionalLaplacian(grid, s).resolvent(np.ones(200), 0)
            u *= 4**s * math.gamma(1 + s) * math.gamma(n / 2 + s) / math.gamma(n / 2)
            errors.append(grid.interpolate(u, r) - (1 - r**2) ** s)
    return np.array(errors)


def colasuonno():
    """On 201 nodes, so that one is at the origin."""
    grid = fp.IntervalGrid(201)
    base = 1 - np.abs(grid.axes[0]) ** 1.5
    ops = (fp.FractionalPLaplacian(grid, s, 3, normalized=False) for s in (0.2, 0.4, 0.5))
    return np.array([op(base ** float(op.s))[100] for op in ops])


def focusing(t, u, powers):
    return jnp.sign(u) * (jnp.abs(u) ** powers[0] - jnp.abs(u) ** powers[1])


def ground_state(op, guess, powers):
    return fp.steady_state(fp.EvolutionProblem(op, guess, focusing, powers)).u


def soliton():
    return ground_state(
        fp.FractionalLaplacian(LINE, 0.5), lambda x: 2 * gaussian(x / 1.5), (2.0, 1.0)
    )


def townes():
    u = ground_state(
        fp.FractionalLaplacian(PLANE, 1.0), lambda r: 2.3 * gaussian(r) ** 0.7, (3.0, 1.0)
    )
    return PLANE.interpolate(u, 0.0)


def pohozaev(p, s=0.8):
    op, q = fp.FractionalPLaplacian(PLANE, s, p), p + 1
    u = ground_state(op, lambda r: 2.6 * (1 + r**2 / 2) ** -2, (p, p - 1))
    left = (2 - s * p) * op.energy(u) - 2 * PLANE.integrate(u**q / q - u**p / p)
    return left / PLANE.integrate(u**p)


def riesz():
    return fp.FractionalLaplacian(PLANE, 0.5).resolvent(PLANE.sample(gaussian), 0)


def cases():
    x, r = np.asarray(LINE.axes[0]), np.asarray(PLANE.axes[0])
    zeros, turning_points, *_ = scipy.special.ai_zeros(3)
    yield "Kwaśnicki's first eigenvalue, s = 1/2", eigenvalues(INTERVAL, 0.5, 2), KWASNICKI[0]
    yield "the first three", eigenvalues(INTERVAL, 0.5, 2, 3), KWASNICKI
    yield "the first in the ball of R³", eigenvalues(fp.BallGrid(200, dim=3), 0.5, 2), KWASNICKI[1]
    yield "the first for s = 1/2, p = 3", eigenvalues(INTERVAL, 0.5, 3), 0.994894
    yield "the first for s = 0.7, p = 1.6", eigenvalues(INTERVAL, 0.7, 1.6), 1.392692
    yield "Getoor's torsion function, n ≤ 3, five s from 0.2 to 0.8", torsion, 0
    published = np.array([3.425313071878, 1.991051669816, 1.848392481493])
    yield "three integrals of Colasuonno, Ferrari, Gervasio and Quarteroni", colasuonno, published
    yield "Q = 2/(1+x²)", soliton, 2 / (1 + x**2)
    yield "the height of the Townes soliton", townes, 2.2062008646507
    levels = -np.c_[turning_points, zeros].ravel()
    yield "six levels of √-Δ + x²", eigenvalues(LINE, 0.5, 2, 6, x**2), levels
    for p in (1.7, 2.5):
        yield f"Pohozaev's identity, n = 2, p = {p}", lambda p=p: pohozaev(p), 0
    yield (
        "the Riesz potential of a Gaussian, n = 2",
        riesz,
        np.sqrt(np.pi) / 2 * scipy.special.i0e(r**2 / 2),
    )


def row(name, compute, exact):
    matrix = np.cov(np.random.default_rng(0).standard_normal((200, 400)))
    ours, dense = best_times(compute, lambda: scipy.linalg.eigh(matrix))
    return name, f"{np.abs(compute() - exact).max():.0e}", duration(ours), f"{ours / dense:.0f}"


if __name__ == "__main__":
    print_table(["case", "error", "time", "ratio"], (row(*case) for case in cases()))
