"""ETDRK4 in a periodic box, beside Exponax: python benchmarks/box_peer.py [steps] [runs].

It needs the `peer` extra. Exponax takes its own steppers of order 4. Their dealiasing is switched
off, so that both codes solve the same equations at the same nodes. All is under `jit`, and times
leave out compilation.

`steps` times one even step, from the difference of two runs. Exponax is timed as `exponax.repeat`
calls it, and in a loop that stays in Fourier space. `runs` sets fracpde's default, at two values of
`rtol`, against the fewest even steps of Exponax whose error is as small. The loop in Fourier space
cannot serve there: for Allen-Cahn, rounding grows in modes that no real field has, until it
overflows.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import exponax
import jax
import jax.numpy as jnp
import numpy as np
from harness import best_times, duration, print_table

import fracpde as fp

NO_DEALIASING = {"order": 4, "dealiasing_fraction": 2.0}


class Case(NamedTuple):
    problem: fp.EvolutionProblem
    stepper: Callable  # from dt
    end: float
    dt: float  # for timing a step


def smooth_noise(grid, length, seed):
    """A random field of size 1 that varies over this length."""
    noise = np.random.default_rng(seed).normal(size=grid.shape)
    with fp.unchecked():
        field = fp.FractionalLaplacian(grid, 1.0).propagate(noise - noise.mean(), length**2)
    return field / abs(field).max()


def allen_cahn(height=0.1):
    grid, nu = fp.BoxGrid(256, dim=2, walls="periodic"), 2e-4
    op, u0 = nu * fp.FractionalLaplacian(grid, 1.0), height * smooth_noise(grid, 0.02, 0)

    def stepper(dt):
        return exponax.stepper.reaction.AllenCahn(2, 1.0, 256, dt, diffusivity=nu, **NO_DEALIASING)

    return Case(fp.EvolutionProblem(op, u0, lambda t, u, _: u - u**3), stepper, 100.0, 0.1)


def gray_scott():
    grid = fp.BoxGrid(256, dim=2, walls="periodic")
    op, seeds = (
        fp.FractionalLaplacian(grid, 1.0),
        np.exp(8 * (smooth_noise(grid, 0.04, 1) ** 2 - 1)),
    )

    def reaction(t, fields, _):
        u, v = fields
        return 0.04 * (1 - u) - u * v**2, u * v**2 - 0.1 * v

    def stepper(dt):
        return exponax.stepper.reaction.GrayScott(2, 1.0, 256, dt, **NO_DEALIASING)

    problem = fp.EvolutionProblem((2e-5 * op, 1e-5 * op), (1 - seeds, seeds / 2), reaction)
    return Case(problem, stepper, 500.0, 1.0)


def kuramoto_sivashinsky():
    """That of Kassam and Trefethen (2005), until its chaos has begun."""
    grid = fp.BoxGrid(512, b=32 * np.pi, walls="periodic")
    op = fp.Multiplier(grid, lambda k: k**4 - k**2)

    def u0(x):
        return jnp.cos(x / 16) * (1 + jnp.sin(x / 16))

    def stepper(dt):
        kind = exponax.stepper.KuramotoSivashinskyConservative
        return kind(1, 32 * np.pi, 512, dt, **NO_DEALIASING)

    problem = fp.EvolutionProblem(op, u0, lambda t, u, _: -grid.divergence(u**2) / 2)
    return Case(problem, stepper, 60.0, 0.05)


CASES = {
    "Allen-Cahn, 256²": allen_cahn,
    "Gray-Scott, 256²": gray_scott,
    "Kuramoto-Sivashinsky, 512": kuramoto_sivashinsky,
}


#: In this one a quick start is followed by slow motion, so that its steps can vary.
RUNS = CASES | {
    "Allen-Cahn, from a height of 5": lambda: allen_cahn(5.0)._replace(dt=0.02, end=40.0)
}


def channels(fields):
    return jnp.stack(jax.tree.leaves(fields))


@eqx.filter_jit
def ours(problem, end, **options):
    sol = fp.solve(problem, end, **options)
    return channels(sol.us)[:, 0], sol.stats["num_steps"]


@eqx.filter_jit
def in_fourier_space(stepper, u, steps):
    modes = jax.lax.fori_loop(0, steps, lambda _, v: stepper.step_fourier(v), exponax.fft(u))
    return exponax.ifft(modes, num_points=stepper.num_points)


@eqx.filter_jit
def repeated(stepper, u, steps):
    """As `exponax.repeat`, but one compilation serves any number of steps."""
    return jax.lax.fori_loop(0, steps, lambda _, v: stepper(v), u)


def distance(u, exact):
    return float(abs(u - exact).max() / abs(exact).max())


def one_step(name):
    problem, stepper, _, dt = CASES[name]()
    stepper, u0, few = stepper(dt), channels(problem.u0), 10 if problem.grid.dim > 1 else 500
    codes = (
        lambda n: ours(problem, np.asarray(n * dt), dt=np.asarray(dt))[0],
        lambda n: repeated(stepper, u0, np.asarray(n)),
        lambda n: in_fourier_space(stepper, u0, np.asarray(n)),
    )
    assert all(distance(code(few), codes[0](few)) < 1e-4 for code in codes)
    calls = (lambda code=code, n=n: code(n) for code in codes for n in (few, 5 * few))
    short, long = np.reshape(best_times(*calls, repeats=5), (3, 2)).T
    own, *theirs = (long - short) / (4 * few)
    return name, duration(own), *(f"{x / own:.2f}×" for x in theirs)


def fewest_steps(error_of, wanted, guess):
    """By bisection, to a tenth. A run that is unstable has no error at all."""
    low, high = guess // 2, guess
    while not error_of(high) <= wanted:
        low, high = high, 2 * high
    while high > 1.1 * low:
        middle = round((low * high) ** 0.5)
        low, high = (low, middle) if error_of(middle) <= wanted else (middle, high)
    return high


def whole_runs(name):
    problem, stepper, end, dt = RUNS[name]()
    u0 = channels(problem.u0)

    def theirs(steps):
        made = stepper(end / steps)
        return lambda: repeated(made, u0, np.asarray(steps))

    exact = theirs(round(end / dt) * (2 if problem.grid.dim > 1 else 20))()
    for rtol in (1e-3, 1e-5):

        def own(rtol=rtol):
            return ours(problem, np.asarray(end), rtol=np.asarray(rtol))

        error, steps = distance(own()[0], exact), int(own()[1])
        count = fewest_steps(lambda n: distance(theirs(n)(), exact), error, steps)
        own_time, their_time = best_times(own, theirs(count), repeats=2)
        row = f"{rtol:.0e}", f"{error:.0e}", steps, duration(own_time)
        yield name, *row, count, f"{their_time / own_time:.2f}×"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "`dt` is too large")
    if "steps" in (wanted := sys.argv[1:] or ["steps", "runs"]):
        columns = ["equation", "a step", "speed-up over `repeat`", "over the loop in Fourier space"]
        print_table(columns, map(one_step, CASES))
    if "runs" in wanted:
        columns = ["equation", "`rtol`", "error", "steps", "time", "Exponax's steps", "speed-up"]
        print_table(columns, (row for name in RUNS for row in whole_runs(name)))
