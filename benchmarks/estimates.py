"""A seeded sweep of `converge`, and of the same results without it, against closed forms.

python benchmarks/estimates.py [--cases 10] [--seed 0] [--problems ...]

Each case draws a grid, a kind of result, its data, a tolerance and a short `seconds`. An error is
the largest over the peak. Fields in a domain are read within 0.7 of its radius.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special as special
import shapely.affinity
from harness import print_table

import fracpde as fp

WRONG, RIGHT, SLACK = 3e-2, 1e-3, 3.0
DISC = shapely.Point(0, 0).buffer(1, quad_segs=256)
PLACES = np.array([0.0, -0.7, -0.3, 0.4, 0.7])


class Case(NamedTuple):
    words: str
    grid: object
    compute: Callable
    truth: np.ndarray


def lattice(rng, region=DISC):
    return fp.DomainGrid(int(rng.choice([24, 32])), region)


def ball(rng):
    dim = int(rng.integers(1, 4))
    return fp.IntervalGrid(50) if dim == 1 else fp.BallGrid(50, dim=dim)


def along_x(grid, u, x):
    return grid.interpolate(u, x, *[0.0] * (grid.axis_count - 1))


def harmonic(rng, words, grid, s, g, exact, places=PLACES):
    """The u with op(u) = 0, as one value or as a field."""
    x = places[: rng.choice([1, len(places)])]

    def compute(grid):
        op = fp.FractionalLaplacian(grid, s, exterior=g)
        return along_x(grid, op.resolvent(np.zeros(grid.shape), 0), x)

    return Case(f"{words}, s = {s:.2f}", grid, compute, np.array([exact(a) for a in x]))


def pole(rng):
    """|x - a|^(2s-n) is harmonic, for an a beside the domain or in a hole of it."""
    s, kind = rng.uniform(0.15, 0.9), rng.choice(["interval", "disc", "hole"])
    a, n = rng.uniform(1.3, 6), 1 if kind == "interval" else 2
    grid, places = fp.IntervalGrid(50) if n == 1 else lattice(rng), PLACES
    if kind == "hole":
        a, radius, places = rng.uniform(0.2, 0.4), rng.uniform(0.08, 0.3), PLACES[1:3]
        grid = lattice(rng, DISC - shapely.Point(a, 0).buffer(radius, quad_segs=64))

    def g(x, y=0.0):
        return ((x - a) ** 2 + y**2 + 1e-300) ** (s - n / 2)

    return harmonic(rng, f"a pole at {a:.2f}, {kind}", grid, s, g, g, places)


def source(rng):
    """1 on a disc or an interval far away, against Riesz's Poisson kernel."""
    s, a, n = rng.uniform(0.1, 0.9), 10 ** rng.uniform(0.4, 2), int(rng.integers(1, 3))
    radius = rng.uniform(0.02, 0.4) * a
    t, w = np.polynomial.legendre.leggauss(60)
    points, weights = a + radius * t, radius * w
    if n == 2:
        r, angles = radius * (t + 1) / 2, np.linspace(0, 2 * np.pi, 120, endpoint=False)
        points = a + r[:, None] * np.exp(1j * angles)
        weights = (r * w)[:, None] * radius * np.pi / 120

    def exact(x):
        kernel = ((1 - x**2) / (abs(points) ** 2 - 1)) ** s / abs(points - x) ** n
        return np.sin(np.pi * s) / np.pi**n * np.sum(weights * kernel)

    def g(x, y=0.0):
        return 1.0 * ((x - a) ** 2 + y**2 < radius**2)

    grid = fp.IntervalGrid(50) if n == 1 else lattice(rng)
    return harmonic(rng, f"a source of radius {radius:.2g} at {a:.3g}, n = {n}", grid, s, g, exact)


def growth(rng):
    """(x + a)₊^s is a steady state for every p."""
    s, p, a = rng.uniform(0.2, 0.9), rng.uniform(1.6, 5), rng.uniform(1.2, 3)

    def g(x):
        return jnp.maximum(x + a, 0) ** s

    def compute(grid):
        op = fp.FractionalPLaplacian(grid, s, p, exterior=g)
        return along_x(
            grid, fp.steady_state(fp.EvolutionProblem(op, np.ones(grid.shape))).u, PLACES
        )

    return Case(f"growth, s = {s:.2f}, p = {p:.2f}", fp.IntervalGrid(50), compute, g(PLACES))


def torsion(rng):
    """In an ellipse it is a multiple of (1 - x²/a² - y²/b²)^s."""
    s, b, kind = rng.uniform(0.1, 0.9), rng.uniform(0.4, 1), rng.choice(["value", "integral"])
    ellipse = shapely.affinity.scale(DISC, 1, b)
    ellipse = shapely.affinity.rotate(ellipse, rng.choice([0, rng.uniform(0, 90)]))
    angles = np.linspace(0, np.pi, 400, endpoint=False)
    mean = np.mean((np.cos(angles) ** 2 + (np.sin(angles) / b) ** 2) ** s)
    peak = 1 / (4**s * special.gamma(1 + s) ** 2 * mean)

    def compute(grid):
        u = fp.FractionalLaplacian(grid, s).resolvent(np.ones(grid.shape), 0)
        return grid.integrate(u) if kind == "integral" else along_x(grid, u, 0.0)

    truth = peak * (np.pi * b / (1 + s) if kind == "integral" else 1)
    return Case(f"torsion, {kind}, s = {s:.2f}, b = {b:.2f}", lattice(rng, ellipse), compute, truth)


def integral(rng):
    """Of x over a box or a triangle."""
    height = round(rng.uniform(0.3, 1), 2)
    corners = [(0, 0), (1, 0), (1, height), (0, height)][: rng.choice([3, 4])]
    region = shapely.Polygon(corners)

    def compute(grid):
        return grid.integrate(grid.nodes[0])

    words = f"an integral, {len(corners)} corners, height {height}"
    return Case(words, lattice(rng, region), compute, region.area * region.centroid.x)


def radial_spectrum(s, dim, count=160):
    """By Galerkin's method in Jacobi polynomials (Dyda, Kuznetsov and Kwaśnicki, 2017)."""
    n, b = np.arange(count), dim / 2 - 1
    x, w = special.roots_jacobi(count + 1, 2 * s, b)
    values = special.eval_jacobi(n[:, None], s, b, x)
    y, v = special.roots_jacobi(count + 1, s, b)
    norms = special.eval_jacobi(n[:, None], s, b, y) ** 2 @ v
    stiffness = 8**s * special.poch(1 + n, s) * special.poch(dim / 2 + n, s) * norms
    return 1 / scipy.linalg.eigvalsh((values * w) @ values.T, np.diag(stiffness))[::-1]


def eigenvalue(rng):
    """In the unit ball. Up to the last rank that the first grid allows, or on the disc the 30th."""
    s, grid = rng.uniform(0.1, 0.95), ball(rng) if rng.random() < 0.6 else lattice(rng)
    if isinstance(grid, fp.DomainGrid):
        dims, most = [2, *np.repeat(np.arange(4, 30, 2), 2)], 30
    else:
        dims, most = [1, 3] if grid.dim == 1 else [grid.dim], grid.size // 5
    spectrum = np.sort(np.concatenate([radial_spectrum(s, dim)[:40] for dim in dims]))
    k = int(rng.choice([1, most, rng.integers(1, most)]))

    def compute(grid):
        return fp.eigenpairs(fp.FractionalLaplacian(grid, s), k).values[-1]

    return Case(f"eigenvalue {k}, s = {s:.2f}", grid, compute, spectrum[k - 1])


def well(rng):
    """|k| + x² has the zeros of Airy's function and its derivative; -Δ - a/r has Bohr's levels."""
    L, a, is_coulomb = 10 ** rng.uniform(0, 1), rng.uniform(1, 4), rng.random() < 0.5
    k = int(rng.choice([1, 2] if is_coulomb else [1, 5, 12]))
    grid = fp.RadialGrid(64, L=L, dim=3) if is_coulomb else fp.Grid(64, L=L)
    zeros = np.sort(-np.r_[special.ai_zeros(12)[:2]])

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 1.0 if is_coulomb else 0.5)
        return fp.eigenpairs(op, k, lambda x: -a / x if is_coulomb else x**2).values[-1]

    truth = -((a / (2 * k)) ** 2) if is_coulomb else zeros[k - 1]
    return Case(f"level {k} in a well", grid, compute, truth)


def evolution(rng):
    """Poisson's kernel with a rate of growth that swings, by steps that the user may have fixed."""
    steps = [{}, {"dt": 0.25}, {"rtol": 1e-2, "solver": fp.RKC()}, {"rtol": 1e-3, "atol": 1e-2}]
    options, t = steps[rng.integers(len(steps))], rng.uniform(1, 4)

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 0.5)
        problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2), swinging)
        return along_x(grid, fp.solve(problem, t, **options).us[0], 3 * PLACES)

    truth = np.exp(np.sin(3 * t)) * (1 + t) / ((1 + t) ** 2 + 9 * PLACES**2)
    return Case(f"an evolution, {list(options)}", fp.Grid(64, L=4.0), compute, truth)


def swinging(t, u, args):
    return 3 * jnp.cos(3 * t) * u


def closed(rng):
    """The first mode of a closed box for s = 1, as an eigenvalue or as it decays."""
    height, kind = round(rng.uniform(0.4, 0.95), 2), rng.choice(["eigenvalue", "decay"])
    angle = rng.choice([0, rng.uniform(0, np.pi / 2)])
    box = shapely.affinity.rotate(shapely.box(0, 0, 1, height), angle, (0, 0), use_radians=True)
    turn, place = np.exp(-1j * angle), (0.25 + 0.5j * height) * np.exp(1j * angle)

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 1.0, regional=True)
        if kind == "eigenvalue":
            return fp.eigenpairs(op, 2).values[1]
        problem = fp.EvolutionProblem(op, lambda x, y: np.cos(np.pi * ((x + 1j * y) * turn).real))
        return grid.interpolate(fp.solve(problem, 0.1).us[0], place.real, place.imag)

    truth = np.pi**2 if kind == "eigenvalue" else np.exp(-0.1 * np.pi**2) * 0.5**0.5
    return Case(f"a closed box, {kind}, height {height}", lattice(rng, box), compute, truth)


def drift(rng):
    """(1 - r²)^(s+1) is Dyda's, with a drift along x and on the interval an order that varies."""
    s, b, n = rng.uniform(0.2, 0.9), rng.uniform(-2, 2), int(rng.integers(1, 3))
    swing = 0.1 * (n == 1) * rng.integers(2)

    def f(x, y=0.0):
        r2, order = np.minimum(x**2 + y**2, 1 - 1e-12), s + swing * x
        factor = 4**order * special.gamma(s + 2) * special.gamma(n / 2 + order)
        factor /= special.gamma(s + 2 - order) * special.gamma(n / 2)
        image = factor * special.hyp2f1(n / 2 + order, order - s - 1, n / 2, r2)
        return image - 2 * b * (s + 1) * x * (1 - r2) ** s

    def compute(grid):
        op = (
            fp.VariableOrder(grid, lambda x: s + swing * x)
            if swing
            else fp.FractionalLaplacian(grid, s)
        )
        op += fp.Drift(grid, lambda x, *y: (b + 0 * x, *(0 * a for a in y)))
        return along_x(grid, op.resolvent(grid.sample(f), 0), PLACES)

    grid = fp.IntervalGrid(50) if n == 1 else lattice(rng)
    return Case(f"a drift of {b:.1f}, s = {s:.2f}", grid, compute, (1 - PLACES**2) ** (s + 1))


def in_time(rng):
    """The first mode of an interval, with memory or with a coefficient that swings."""
    s, alpha, t = (
        rng.uniform(0.2, 0.9),
        rng.choice([1.0, rng.uniform(0.2, 0.95)]),
        rng.uniform(0.3, 3),
    )

    def compute(grid):
        op = fp.FractionalLaplacian(grid, s)
        mode = fp.eigenpairs(op).functions[0]
        whole = op if alpha < 1 else fp.TimeDependent(lambda t: (1 + jnp.cos(t)) * op)
        problem = fp.EvolutionProblem(whole, mode, lambda t, u, _: -u, time_order=alpha)
        return fp.solve(problem, t).us.max() / mode.max()

    rate = radial_spectrum(s, 1)[0]
    exponent = (rate + 1) * t**alpha + (alpha == 1) * rate * np.sin(t)
    truth = fp.reference.mittag_leffler(-exponent, alpha)
    return Case(f"α = {alpha:.2f}, s = {s:.2f}", fp.IntervalGrid(50), compute, truth)


def skewed_law(rng):
    """s, the skew, and the angle θ/π by which that shifts the powers at the walls."""
    s, skew = rng.uniform(0.1, 0.95), rng.choice([-1.0, 1.0, *rng.uniform(-1, 1, 2)])
    return s, skew, np.arctan(skew * np.tan(np.pi * s)) / np.pi


def passage(rng):
    """The mean time in which skewed jumps leave an interval."""
    s, skew, angle = skewed_law(rng)

    def compute(grid):
        return along_x(grid, fp.Jumps(grid, s, -skew).resolvent(np.ones(grid.shape), 0), PLACES)

    powers = (1 - PLACES) ** (s + angle) * (1 + PLACES) ** (s - angle)
    truth = np.cos(np.pi * angle) * powers / special.gamma(1 + 2 * s)
    grid = fp.IntervalGrid(int(rng.choice([12, 24, 50])))
    return Case(f"s = {s:.2f}, skew {skew:.2f}", grid, compute, truth)


def half_line(rng):
    """Their potential of exp(-x/length), from a scale that may be far from that length."""
    (s, skew, angle), length = skewed_law(rng), 10 ** rng.uniform(-2, 2)
    x, power = 2 * (1 + PLACES), s + angle

    def compute(grid):
        f = grid.sample(lambda x: jnp.exp(-x / length))
        return along_x(grid, fp.Jumps(grid, s, skew).resolvent(f, 0), length * x)

    shape = x**power * special.hyp1f1(1, 1 + power, -x) / special.gamma(1 + power)
    grid = fp.IntervalGrid(int(rng.choice([24, 50])), 0.0, np.inf)
    words = f"s = {s:.2f}, skew {skew:.2f}, length {length:.2g}"
    return Case(words, grid, compute, np.cos(np.pi * angle) * length ** (2 * s) * shape)


KINDS = pole, source, growth, torsion, integral, eigenvalue, well, evolution, closed, drift, in_time
KINDS += passage, half_line
PROBLEMS = {f.__name__: f for f in KINDS}
COLUMNS = ["cases", "successes", "of those, over 3 times `error`", "worst ratio"]
COLUMNS += ["off by 3% on the first grid", "of those, silent", "false alarms"]


def error(value, truth):
    return float(np.abs(np.asarray(value) - truth).max() / np.abs(truth).max())


def counts_of(name, cases, seed):
    rng, counts = np.random.default_rng([seed, list(PROBLEMS).index(name)]), np.zeros(len(COLUMNS))
    for _ in range(cases):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fp.AccuracyWarning)
            case = PROBLEMS[name](rng)
            try:
                plain, is_warned = error(case.compute(case.grid), case.truth), bool(caught)
            except ValueError:  # a weakly bound level is refused on too small a grid
                plain, is_warned = np.inf, True
            tol, seconds = 10 ** rng.uniform(-4, -1.7), rng.choice([1.0, 10.0, 40.0])
            found = fp.converge(case.compute, case.grid, tol, seconds=seconds, progress=False)
        is_done = found.limit is None
        ratio = is_done * error(found.value, case.truth) / found.error
        faults = [ratio > SLACK, plain > WRONG and not is_warned, plain < RIGHT and is_warned]
        counts += [1, is_done, faults[0], 0, plain > WRONG, *faults[1:]]
        counts[3] = max(counts[3], round(ratio, 2))
        first = f"{plain:.1e}{', warned' * is_warned} on {case.grid}"
        last = f"{error(found.value, case.truth):.1e} for {found.error:.1e} on {found.grid}"
        print("FAULT" * any(faults), case.words, first, last, is_done, sep=" | ", file=sys.stderr)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10, help="for each problem")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    options = parser.parse_args()
    rows = ((x, counts_of(x, options.cases, options.seed)) for x in options.problems)
    print_table(["", *COLUMNS], ([name, *(f"{x:g}" for x in row)] for name, row in rows))
