"""Work against precision, beside the periodic FFT code Exponax. It needs the `peer` extra.

python benchmarks/periodic_peer.py [--dims 1 2 3] [--orders 0.25 0.5 0.9] [--figure PATH]

The equation is u_t + (-Δ)^s u = u(1 - u), from exp(-r²) to t = 1. Both codes take even steps of
ETDRK4 under `jit`, on tensor grids, and neither uses the symmetry. Times leave out compilation. An
error is the largest within 4 of the centre along an axis, against a fine radial grid.

Each code's errors in space and in time are first measured apart, on cheap runs. For each target,
the cheapest choice whose errors add up to less than that is then run and timed.
"""

import argparse
import itertools
import timeit
import warnings

import equinox as eqx
import exponax
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
from harness import duration, gaussian, print_table

import fracpde as fp

TARGETS = 10.0 ** -np.arange(2.5, 8.1, 0.75)
STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
POINTS = np.linspace(0, 4, 17)
#: The most nodes times steps that Exponax is given, which take about ten seconds.
MOST_WORK = 6e7


def reaction(t, u, args):
    return u * (1 - u)


class Ours:
    """fracpde, on N nodes along each axis."""

    def __init__(self, dim, s, N, L):
        self.grid = fp.Grid(N, L, dim)
        op = fp.FractionalLaplacian(self.grid, s)
        self.problem = fp.EvolutionProblem(op, self.grid.sample(gaussian), reaction)

    def run(self, steps):
        return _solve(self.problem, np.asarray(1.0 / steps)).block_until_ready()

    def profile(self, u):
        return np.asarray(self.grid.interpolate(u, POINTS, *[0.0] * (self.grid.dim - 1)))


@eqx.filter_jit
def _solve(problem, dt):
    return fp.solve(problem, 1.0, dt=dt, throw=False).us[0]


class Stepper(exponax.BaseStepper):
    s: float

    def __init__(self, dim, s, box, N, dt):
        self.s = s
        super().__init__(dim, box, N, dt, num_channels=1, order=4)

    def _build_linear_operator(self, derivative_operator):
        return 0j - (abs(derivative_operator) ** 2).sum(axis=0, keepdims=True) ** self.s + 1

    def _build_nonlinear_fun(self, derivative_operator):
        # Dealiasing would only cost it modes.
        return exponax.nonlin_fun.PolynomialNonlinearFun(
            self.num_spatial_dims, self.num_points, dealiasing_fraction=2.0, coefficients=[0, 0, -1]
        )


class Theirs:
    """Exponax, on a periodic box about the origin."""

    def __init__(self, dim, s, box, spacing):
        N = scipy.fft.next_fast_len(int(np.ceil(box / spacing)), real=True)
        self.dim, self.s, self.box, self.N, self.steppers = dim, s, N * spacing, N, {}
        x = scipy.fft.fftfreq(N) * self.box
        self.u0 = jax.device_put(np.exp(-sum(y**2 for y in np.ix_(*[x] * dim)))[None])

    def run(self, steps):
        if steps not in self.steppers:
            build = eqx.filter_jit(Stepper) if self.N**self.dim < 10**7 else Stepper
            self.steppers = {
                steps: build(self.dim, self.s, self.box, self.N, np.asarray(1 / steps))
            }
        return _advance(self.steppers[steps], self.u0, np.asarray(steps)).block_until_ready()

    def profile(self, u):
        line = np.asarray(u)[0].reshape(self.N, -1)[:, 0]
        k = 2 * np.pi * scipy.fft.fftfreq(self.N, self.box / self.N)
        return (np.exp(1j * np.outer(POINTS, k)) @ scipy.fft.fft(line)).real / self.N


@eqx.filter_jit
def _advance(stepper, u, steps):
    """It stays in Fourier space between the steps."""
    modes = jax.lax.fori_loop(0, steps, lambda _, v: stepper.step_fourier(v), exponax.fft(u))
    return exponax.ifft(modes, num_points=stepper.num_points)


def profile(code, steps):
    return code.profile(code.run(steps))


def distance(a, b):
    return np.abs(a - b).max()


def errors_of_steps(code):
    exact = profile(code, 4 * STEPS[-1])
    return {steps: distance(profile(code, steps), exact) for steps in STEPS}


def our_choices(dim, s, truth):
    """Rows of the work, the expected error, the arguments of the code, and its steps."""
    in_time = errors_of_steps(Ours(dim, s, 16, 3.0))
    for N in (12, 16, 24, 32, 48, 64, 96, 128, 256)[: (9, 8, 6)[dim - 1]]:
        scales = 0.35 * N**0.5 * 1.25 ** np.arange(8)
        error, L = min((distance(profile(Ours(dim, s, N, L), 48), truth), L) for L in scales)
        for steps, added in in_time.items():
            yield steps * N**dim, error + added, (N, L), steps


def their_choices(dim, s, truth):
    """The same. The error from the periodic images falls like box^(-n-2s)."""
    box = (48.0, 24.0, 12.0)[dim - 1]
    fine = Theirs(dim, s, box, 0.2)
    in_time, on_box = errors_of_steps(Theirs(dim, s, box, 0.5)), profile(fine, 24)
    spacings = box / (box / 12 * np.array([16, 20, 24, 30, 36, 40, 48]))
    in_space = {h: distance(profile(Theirs(dim, s, box, h), 24), on_box) for h in spacings}
    for factor, h, steps in itertools.product(1.1 ** np.arange(-10, 140), spacings, STEPS):
        error = distance(on_box, truth) * factor ** (-dim - 2 * s) + in_space[h] + in_time[steps]
        if (work := steps * (factor * box / h) ** dim) <= MOST_WORK:
            yield work, error, (factor * box, h), steps


def front(kind, choices, dim, s, truth):
    """The measured errors and times of the cheapest choices."""
    choices, found = sorted(choices), []
    cheapest = (next((x[2:] for x in choices if x[1] <= target), None) for target in TARGETS)
    for arguments, steps in dict.fromkeys(filter(None, cheapest)):
        code = kind(dim, s, *arguments)
        error, times = distance(profile(code, steps), truth), []
        while len(times) < 30 and sum(times) < 0.5:
            times.append(timeit.timeit(lambda code=code, steps=steps: code.run(steps), number=1))
        found.append((error, min(times)))
    return np.array(sorted(found))


def fronts(dim, s):
    # The tail is heaviest on the line, where this grid agrees with one of twice the size to 1e-8.
    grid = fp.RadialGrid(*{1: (1500, 60.0), 2: (600, 8.0), 3: (300, 8.0)}[dim], dim)
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, s), gaussian, reaction)
    truth = np.asarray(grid.interpolate(fp.solve(problem, 1.0, dt=1 / 256).us[0], POINTS))
    pairs = (Ours, our_choices), (Theirs, their_choices)
    found = [front(kind, choices(dim, s, truth), dim, s, truth) for kind, choices in pairs]
    jax.clear_caches()
    return found


def time_for(points, error):
    """The time for an error, between the measured points, or `None` below them."""
    if error < points[0, 0]:
        return None
    errors, times = np.log(points).T
    return np.exp(np.interp(np.log(error), errors, np.minimum.accumulate(times)))


def cell(ours, theirs, error):
    a, b = time_for(ours, error), time_for(theirs, error)
    if a is None:
        return "neither" if b is None else "only Exponax"
    if b is None:
        return f"{duration(a)}, only fracpde"
    return f"{duration(a)}, {float(f'{b / a:.2g}'):g}×"


def draw(results, path):
    dims = sorted({dim for dim, _ in results})
    figure, axes = plt.subplots(
        1, len(dims), figsize=(3.6 * len(dims), 3.4), layout="constrained", squeeze=False
    )
    for ax, dim in zip(axes[0], dims, strict=True):
        cases = [(s, found) for (n, s), found in results.items() if n == dim]
        for k, (s, (ours, theirs)) in enumerate(cases):
            ax.loglog(*ours.T, "o-", color=f"C{k}", markersize=3, label=f"fracpde, s = {s}")
            ax.loglog(*theirs.T, "s--", color=f"C{k}", markersize=3, label=f"Exponax, s = {s}")
        ax.set(xlabel="error", ylabel="seconds", title=f"n = {dim}")
        ax.invert_xaxis()
    axes[0, 0].legend(fontsize="x-small")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--orders", type=float, nargs="+", default=[0.25, 0.5, 0.9])
    parser.add_argument("--figure")
    options, results, shown = parser.parse_args(), {}, (1e-3, 1e-5, 1e-6, 1e-7)

    def row(case):
        results[case] = fronts(*case)
        return *case, *(cell(*results[case], error) for error in shown)

    warnings.filterwarnings("ignore", "`dt` is too large")  # the longest steps are meant to be
    with fp.unchecked():
        cases = itertools.product(options.dims, options.orders)
        print_table(["n", "s", *(f"error {x:.0e}" for x in shown)], map(row, cases))
    if options.figure:
        draw(results, options.figure)
