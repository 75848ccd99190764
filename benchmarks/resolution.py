"""The check of resolution and `converge`, on problems with known answers.

python benchmarks/resolution.py [sweep unseen regridded escaping carried cost converge] [seed]

An error is the largest difference between the result and the truth, at the nodes and, interpolated,
on points that cover the solution, over the truth's peak.
"""

import collections
import sys
import timeit
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
import shapely.affinity
from harness import duration, lopsided, print_table

import fracpde as fp
from fracpde import reference

WRONG, RIGHT = 3e-2, 1e-3
COLUMNS = (
    "problems",
    "cases",
    "off by over 3%",
    "of those, silent",
    "within 1e-3",
    "of those, warned",
)
#: A good L is about three widths, so the last is off centre by thirty.
BAD_STARTS = [{"scale": 30.0}, {"scale": 1 / 30}, {"shift": 10.0}]


class Case(NamedTuple):
    """A computation on a grid, its truth, and `points` that cover it.

    `width` is a good L, about `centre`.
    """

    compute: Callable
    truth: Callable
    points: list
    width: float
    centre: float = 0.0
    dim: int = 1
    radial: bool = False


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def window(centre, reach):
    return centre + reach * np.sinh(np.linspace(-3, 3, 161)) / np.sinh(3)


def evolved(s, u0, t, source=None, args=None, c=1.0):
    def compute(grid):
        op = c * fp.FractionalLaplacian(grid, s)
        return fp.solve(fp.EvolutionProblem(op, u0, source, args), t).us[0]

    return compute


def fourier_gaussian(multiplier, x):
    """A multiplier on exp(-x²), by the trapezoid rule in log k, on a ray where exp(ikx) decays."""
    k = np.exp(np.arange(-32, 3, 0.05) + 1j * np.pi / 8)
    weights = multiplier(k) * np.exp(-k * k / 4) * k * 0.05 / np.sqrt(np.pi)
    return (np.exp(1j * np.outer(np.abs(x), k)) @ weights).real


def diffused(s, t, x):
    return fourier_gaussian(lambda k: np.exp(-t * k ** (2 * s)), x)


def translated(rng):
    """Two bumps, anywhere from together to far apart."""
    s, t, apart = rng.uniform(0.3, 1), between(rng, 0.1, 3), between(rng, 1, 150)
    return Case(
        evolved(s, lambda x: np.exp(-(x**2)) + np.exp(-((x - apart) ** 2)), t),
        lambda x: diffused(s, t, x) + diffused(s, t, x - apart),
        *([np.r_[window(0, 8), window(apart, 8)]], 3 + apart / 2, apart / 2),
    )


def widened(rng):
    """A Gaussian that spreads, by a little or by a great deal."""
    s, width = rng.uniform(0.25, 1), between(rng, 0.3, 100)
    t, x = width ** (2 * s), window(0, 5 * (1 + width))
    compute = evolved(s, lambda x: np.exp(-(x**2)), t)
    return Case(compute, lambda x: diffused(s, t, x), [x], 3 * np.sqrt(1 + width))


def heavy_tailed(rng):
    """The kernel for s = 1/2, in one to three dimensions."""
    dim, t = int(rng.integers(1, 4)), between(rng, 0.1, 100)
    return Case(
        evolved(0.5, lambda r: reference.heat_kernel(r, 1.0, dim), t),
        lambda r: reference.heat_kernel(r, 1 + t, dim),
        *([np.abs(window(0, 6 * (1 + t)))], 2 * np.sqrt(1 + t), 0, dim, True),
    )


def oscillating(rng):
    """A wave packet under Schrödinger's equation, by `propagate` or by `solve`."""
    k, t, by_solve = between(rng, 0.5, 10), between(rng, 0.05, 5), rng.random() < 0.5

    def packet(x, t=0.0):
        return np.exp((-(x**2) + 1j * k * x - 1j * k * k * t) / (1 + 4j * t)) / np.sqrt(1 + 4j * t)

    def propagated(grid):
        return fp.FractionalLaplacian(grid, 1.0).propagate(grid.sample(packet), 1j * t)

    compute = evolved(1.0, packet, t, c=1j) if by_solve else propagated
    x = window(2 * k * t, 4 * np.hypot(1, 4 * t))
    return Case(compute, lambda x: packet(x, t), [x], 3 + (k + 6) * t, k * t)


def nagumo(t, u, a):
    return u * (1 - u) * (u - a)


def front(x):
    return (1 - np.tanh(x / np.sqrt(8))) / 2


def travelling(rng):
    """The front of Nagumo's equation."""
    a, t = rng.uniform(0.1, 0.4), between(rng, 1, 100)
    moved, compute = (1 - 2 * a) / np.sqrt(2) * t, evolved(1.0, front, t, nagumo, a)
    return Case(compute, lambda x: front(x - moved), [window(moved, 15)], 8 + moved / 2, moved / 2)


def applied(rng):
    """op(u), for a Gaussian or an algebraic bump."""
    s, kind = rng.uniform(0.1, 1), rng.integers(2)
    f = [lambda x: np.exp(-(x**2)), lambda x: 1 / (1 + x**2)][kind]
    return Case(
        lambda grid: fp.FractionalLaplacian(grid, s)(grid.sample(f)),
        lambda x: [reference.gaussian, reference.algebraic][kind](x, s),
        *([window(0, 6)], 3),
    )


def inverted(rng):
    """The resolvent of a Gaussian."""
    s, shift = rng.uniform(0.3, 1), between(rng, 1e-3, 10)

    def compute(grid):
        f = grid.sample(lambda x: np.exp(-(x**2)))
        return fp.FractionalLaplacian(grid, s).resolvent(f, shift)

    def truth(x):
        return fourier_gaussian(lambda k: 1 / (shift + k ** (2 * s)), x)

    return Case(compute, truth, [window(0, 10)], 4)


def in_the_plane(rng):
    """The kernel for s = 1/2 on a tensor grid."""
    t = between(rng, 0.1, 20)
    x = window(0, 5 * (1 + t))[::4]
    return Case(
        evolved(0.5, lambda x, y: reference.heat_kernel(np.hypot(x, y), 1.0, 2), t),
        lambda x, y: reference.heat_kernel(np.hypot(x, y), 1 + t, 2),
        *([x[:, None], x[None]], 2 * np.sqrt(1 + t), 0, 2),
    )


def nonlinear(rng, dim=1, radial=False):
    """The self-similar solution for p ≠ 2."""
    (s, p), t = [(0.8, 1.8), (0.7, 2.6)][rng.integers(2)], between(rng, 0.2, 30)
    radii = np.r_[0, np.geomspace(1e-3, 1e7, 4000)]
    table = np.log(fp.barenblatt_profile(dim, s, p)(radii))
    stretch = (1 + t) ** fp.SelfSimilarity(dim, s, p).beta

    def profile(*x):
        return np.exp(np.interp(np.sqrt(sum(np.square(a) for a in x)), radii, table))

    def compute(grid):
        return fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), profile), t).us[0]

    def truth(*x):
        return profile(*(a / stretch for a in x)) / stretch**dim

    x = window(0, 6 * stretch)
    points = [np.abs(x)] if radial else [x] if dim == 1 else [x[::4, None], x[None, ::4]]
    return Case(compute, truth, points, 2.5 * np.sqrt(stretch), 0, dim, radial)


FAMILIES = [
    translated,
    widened,
    heavy_tailed,
    oscillating,
    travelling,
    applied,
    inverted,
    in_the_plane,
    nonlinear,
]


def grid_for(case, N, scale=1.0, shift=0.0):
    if case.radial:
        return fp.RadialGrid(N // 2, scale * case.width, case.dim)
    return fp.Grid(N // case.dim, scale * case.width, case.dim, case.centre + shift * case.width)


def error(case, grid, u):
    truth, nodes = case.truth(*case.points), np.meshgrid(*grid.axes, indexing="ij")
    between = np.asarray(grid.interpolate(u, *case.points)) - truth
    at_nodes = np.asarray(u) - case.truth(*nodes)
    return max(np.abs(between).max(), np.abs(at_nodes).max()) / np.abs(truth).max()


def trials(count, families=FAMILIES, sizes=(64, 200), seed=0):
    """For `count` cases of each family: its name, the grid, the error, and the warnings."""
    for family in families:
        rng = np.random.default_rng(seed + FAMILIES.index(family))
        for _ in range(count):
            case = family(rng)
            scale = between(rng, 1 / 40, 40) if rng.random() < 0.6 else between(rng, 0.5, 2)
            shift = between(rng, 0.1, 20) * (rng.random() < 0.3)
            grid = grid_for(case, int(rng.choice(sizes)), scale, shift)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", fp.AccuracyWarning)
                try:
                    found = error(case, grid, case.compute(grid))
                except (fp.SolverError, ValueError) as failure:  # a bump's flank is refused
                    found = np.inf
                    print(family.__name__, grid, str(failure)[:40], file=sys.stderr)
                    warnings.warn(str(failure), fp.AccuracyWarning, stacklevel=1)
            yield (
                family.__name__,
                grid,
                found,
                [str(x.message) for x in caught if x.category is fp.AccuracyWarning],
            )


def sweep(seed=0):
    counts = collections.defaultdict(lambda: np.zeros(5, int))
    for name, grid, found, messages in trials(80, seed=seed):
        wrong, right = not found <= WRONG, found <= RIGHT
        row = [1, wrong, wrong and not messages, right, right and bool(messages)]
        counts[name.replace("_", " ")] += row
        if row[2] or row[4]:
            print(name, grid.shape, grid.L, grid.center, f"{found:.1e}", messages, file=sys.stderr)
    counts["all"] = sum(counts.values())
    print_table(COLUMNS, ([name, *row] for name, row in counts.items()))


def unseen():
    """The sweep with other seeds, to which the limits of the check were not fitted."""
    sweep(1000)


def with_warnings(compute):
    """The result, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.AccuracyWarning)
        return compute(), [str(x.message) for x in caught if x.category is fp.AccuracyWarning]


def bell(*x):
    return np.exp(-sum(a**2 for a in x))


def counted(families):
    """A table, from the error of each case of each family and whether it had a warning."""

    def row(name, outcomes):
        errors, warned = np.transpose(outcomes)
        wrong, right, warned = ~(errors <= WRONG), errors <= RIGHT, warned > 0
        counts = [len(errors), *map(np.sum, (wrong, wrong & ~warned, right, right & warned))]
        return name, *counts, f"{errors[~warned].max(initial=0):.1%}"

    print_table([*COLUMNS, "largest silent error"], (row(*x) for x in families.items()))


def regridded(seed=0, count=40):
    """Long runs in the plane, for p from 1.5 to 3, against a `LogRadialGrid`."""
    rng = np.random.default_rng(seed)

    def outcome():
        p = 1.5 + 1.5 * rng.random() ** 2
        s = rng.uniform(max(0.3, 4 / p - 2 + 0.15), 0.95)  # so that mass is kept
        t = between(rng, 3, 3000) ** (1 / fp.SelfSimilarity(2, s, p).beta)
        grid = fp.Grid(int(rng.choice([40, 48, 64])), between(rng, 1.5, 4), 2)

        def last(grid):
            problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), bell)
            return fp.solve(problem, t, regrid=True)[0]

        found, messages = with_warnings(lambda: last(grid))
        fine = with_warnings(lambda: last(fp.LogRadialGrid(300, 0.5, 2, 1e16)))[0]
        truth = fine.grid.interpolate(fine.u, np.hypot(*found.grid.coordinates()))
        error = float(np.abs(found.u - truth).max() / truth.max())
        print(f"{s:.2f} {p:.2f} {t:.3g} {grid} {error:.1e}", len(messages), file=sys.stderr)
        return error, len(messages)

    counted({"long runs in the plane": [outcome() for _ in range(count)]})


def escaping(seed=0, count=40):
    """The mass where it leaves through infinity, against a `LogRadialGrid`."""
    rng = np.random.default_rng(seed)

    def outcome():
        dim, s, L = int(rng.integers(1, 4)), rng.uniform(0.2, 0.8), between(rng, 2, 6)
        p = 1.15 + (2 * dim / (dim + s) - 1.15) * rng.uniform(0, 0.95)
        grids = [fp.RadialGrid(64, L, dim), *[fp.Grid(128 if dim == 1 else 48, L, dim)] * (dim < 3)]
        grid, t = grids[rng.integers(len(grids))], between(rng, 0.03, 0.6)

        def mass(grid):
            problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), bell)
            return float(fp.solve(problem, t).mass[0])

        found, messages = with_warnings(lambda: mass(grid))
        truth = with_warnings(lambda: mass(fp.LogRadialGrid(240, 1.0, dim, 1e24)))[0]
        error = abs(found - truth) / (truth or 1.0)
        print(f"{s:.2f} {p:.2f} {t:.3g} {grid} {error:.1e}", len(messages), file=sys.stderr)
        return error, len(messages)

    counted({"mass that escapes": [outcome() for _ in range(count)]})


def carried(seed=0, count=60):
    """Puffs, fronts and layers at closed walls that a drift carries, against closed forms."""
    rng = np.random.default_rng(seed)

    def region():
        sides = shapely.box(-1, -1, 1, rng.uniform(0.6, 1))
        return shapely.affinity.rotate(sides, rng.choice([0, rng.uniform(0, 90)]))

    def with_drift(grid, D, b, **boundary):
        drift = fp.Drift(grid, lambda *x: [c + 0 * y for c, y in zip(b, x, strict=True)])
        return D * fp.FractionalLaplacian(grid, 1.0, **boundary) + drift

    def puff(grid):
        width, angle, way = between(rng, 0.04, 0.16), rng.uniform(0, 7), between(rng, 0.1, 0.7)
        b, D = way * np.array([np.cos(angle), np.sin(angle)]), between(rng, 1e-5, 2e-3)

        def truth(t, *x):
            squares, variance = (
                sum((y - (t - 0.5) * c) ** 2 for y, c in zip(x, b, strict=False)),
                width**2 + 4 * D * t,
            )
            return (width**2 / variance) ** (grid.dim / 2) * np.exp(-squares / variance)

        u0, exact = (truth(t, *grid.coordinates()) for t in (0, 1))
        return fp.solve(fp.EvolutionProblem(with_drift(grid, D, b[: grid.dim]), u0), 1.0).us[
            0
        ], exact

    def front():
        """That of Ogata and Banks, behind an inlet."""
        grid = fp.IntervalGrid(int(between(rng, 24, 200)), 0.0, 1.0)
        (x,), b, D = map(np.asarray, grid.axes), rng.uniform(0.1, 0.6), between(rng, 2e-5, 3e-3)
        op, w = with_drift(grid, D, [b], exterior=lambda x: 1.0 * (x < 0.5)), 2 * np.sqrt(D)
        reflected = np.exp(-(((x - b) / w) ** 2)) * scipy.special.erfcx((x + b) / w)
        found = fp.solve(fp.EvolutionProblem(op, 0 * x), 1.0).us[0]
        return found, (scipy.special.erfc((x - b) / w) + reflected) / 2

    def layer():
        grid, b = fp.DomainGrid(int(rng.choice([24, 32, 48])), region()), between(rng, 0.5, 15)
        problem = fp.EvolutionProblem(
            with_drift(grid, 1.0, [b, 0], regional=True), np.ones(grid.shape)
        )
        exact = np.exp(b * grid.nodes[0])
        return fp.steady_state(problem).u, exact * grid.integrate(problem.u0) / grid.integrate(
            exact
        )

    families = {
        "puffs on the line": lambda: puff(
            fp.Grid(int(between(rng, 24, 200)), between(rng, 0.2, 2))
        ),
        "puffs on an interval": lambda: puff(fp.IntervalGrid(int(between(rng, 40, 300)))),
        "puffs in a region": lambda: puff(
            fp.DomainGrid(int(rng.choice([32, 48, 64, 96])), region())
        ),
        "fronts": front,
        "layers at closed walls": layer,
    }

    def outcome(family):
        (found, exact), messages = with_warnings(family)
        return float(np.abs(found - exact).max() / exact.max()), len(messages)

    counted({name: [outcome(f) for _ in range(count)] for name, f in families.items()})


def cost():
    """The check beside the work, once all is compiled."""

    def row(name, work):
        def plain():
            with fp.unchecked():
                return work()

        def seconds(f):
            return timeit.timeit(lambda: jax.block_until_ready(f()), number=1)

        checked, unchecked = np.min([(seconds(work), seconds(plain)) for _ in range(25)], axis=0)
        added = checked - unchecked
        return name, duration(unchecked), f"{1e3 * added:.1f} ms", f"{added / unchecked:.0%}"

    def solving(op, source=None):
        problem = fp.EvolutionProblem(op, lopsided, source, 0.2)
        return lambda: fp.solve(problem, [0.5, 1, 2]).us

    line, plane, wide = fp.Grid(256, 10.0), fp.Grid(64, 3.0, 2), fp.Grid(256, 5.0, 2)
    linear, nonlinear = fp.FractionalLaplacian(wide, 0.7), fp.FractionalPLaplacian(plane, 0.7, 2.4)
    short, u, v, w = (
        fp.FractionalLaplacian(line, 0.7),
        *(g.sample(lopsided) for g in (wide, plane, line)),
    )
    square = fp.DomainGrid(64, [(0, 0), (1, 0), (1, 1), (0, 1)])
    interval, in_square = (fp.FractionalLaplacian(x, 0.7) for x in (fp.IntervalGrid(200), square))
    cases = {
        "solve, p = 1.8, N = 256": solving(fp.FractionalPLaplacian(line, 0.8, 1.8)),
        "solve, p = 2.4, 64²": solving(nonlinear),
        "solve, a reaction, N = 256": solving(short, nagumo),
        "solve, exact, N = 256": solving(short),
        "solve, exact, 256²": solving(linear),
        "op(u), p = 2.4, 64²": lambda: nonlinear(v),
        "op(u), linear, 256²": lambda: linear(u),
        "op(u), linear, N = 256": lambda: short(w),
        "three eigenpairs, 200 nodes": lambda: fp.eigenpairs(interval, 3).values,
        "forty, which take two more grids": lambda: fp.eigenpairs(interval, 40).values,
        "three in a square, N = 64": lambda: fp.eigenpairs(in_square, 3).values,
        "a resolvent there, with a function outside": lambda: fp.FractionalLaplacian(
            square, 0.7, lopsided
        ).resolvent(np.zeros(square.shape), 0),
        "a problem from a function, N = 256": lambda: fp.EvolutionProblem(short, lopsided).u0,
        "a problem from a function, 256²": lambda: fp.EvolutionProblem(linear, lopsided).u0,
    }
    print_table(
        ["call", "unchecked", "the check adds", "share"], (row(*case) for case in cases.items())
    )


def converged(name, case, tol, N=64):
    """The worst of three bad starts."""
    starts = BAD_STARTS[: 3 - case.radial]
    errors, ratios, nodes = [], [], []
    for start in starts:
        found = fp.converge(case.compute, grid_for(case, N, **start), tol, progress=False)
        errors.append(error(case, found.grid, found.value))
        ratios.append(errors[-1] / found.error if found.limit is None else np.inf)
        nodes.append(found.grid.shape[0])
    return (name, f"{tol:.0e}", f"{max(errors):.1e}", f"{max(ratios):.2f}", max(nodes))


def converge():
    def rng():
        return np.random.default_rng(5)

    cases = [(f.__name__.replace("_", " "), f(rng()), 1e-4) for f in FAMILIES[:-1]]
    cases += [
        ("p ≠ 2, line", nonlinear(rng()), 1e-3),
        ("p ≠ 2, radial", nonlinear(rng(), 2, True), 1e-3),
        ("p ≠ 2, plane", nonlinear(rng(), 2), 5e-3),
    ]
    columns = ["problem", "`tol`", "true error", "over the estimate", "N"]
    print_table(columns, (converged(*case) for case in cases))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sweep, unseen, regridded, escaping, carried, cost, converge)}
    seeds = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for part in [word for word in sys.argv[1:] if not word.isdigit()] or parts:
        parts[part](*seeds)
