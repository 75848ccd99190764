"""`Jumps` and the half-line: python benchmarks/jumps.py [accuracy] [signs].

`accuracy` has the worst errors over eleven skews from -1 to 1. Exit times from (-1, 1) are taken on
200 nodes. So is the potential of exp(-x) on a half-line, which is read for 0.05 < x < 100.
`signs` evolves random positive data, on grids good and bad, and counts the dips below zero.
"""

import sys

import jax.numpy as jnp
import numpy as np
from harness import print_table
from resolution import between, with_warnings
from scipy.special import gamma, hyp1f1

import fracpde as fp

INTERVAL, HALF_LINE = fp.IntervalGrid(200), fp.IntervalGrid(200, 0.0, np.inf)


def errors(s, skew):
    angle = np.arctan(skew * np.tan(np.pi * s)) / np.pi
    (x,), y = np.asarray(INTERVAL.axes), np.geomspace(0.05, 100, 200)
    exit_time = (1 - x) ** (s + angle) * (1 + x) ** (s - angle) / gamma(1 + 2 * s)
    potential = y ** (s + angle) * hyp1f1(1, 1 + s + angle, -y) / gamma(1 + s + angle)
    with fp.unchecked():
        u = fp.Jumps(INTERVAL, s, -skew).resolvent(np.ones(200), 0) / np.cos(np.pi * angle)
        v = fp.Jumps(HALF_LINE, s, skew).resolvent(np.exp(-HALF_LINE.axes[0]), 0)
    on_interval = abs(u - exit_time) / exit_time.max()
    on_half_line = abs(HALF_LINE.interpolate(v, y) / np.cos(np.pi * angle) - potential)
    return on_interval[abs(x) < 0.9].max(), on_half_line.max() / potential.max()


def accuracy():
    def row(s):
        worst = np.max([errors(s, skew) for skew in np.linspace(-1, 1, 11)], axis=0)
        return s, *(f"{x:.0e}" for x in worst)

    orders = 0.1, 0.25, 0.4, 0.4999, 0.5001, 0.6, 0.75, 0.95
    print_table(["s", "exit time, for abs(x) < 0.9", "on a half-line"], map(row, orders))


GRIDS = {
    "interval": lambda N: fp.IntervalGrid(N, 0.0, 8.0),
    "half-line": lambda N: fp.IntervalGrid(N, 0.0, np.inf, L=4.0),
    "ring": lambda N: fp.BoxGrid(N, 0.0, 8.0, walls="periodic"),
    "line": lambda N: fp.Grid(N, L=4.0, center=4.0),
}


def dip(name, rng):
    """The depth of u below zero, over its peak, and whether that came with a warning."""
    s, skew = rng.uniform(0.1, 0.95), rng.choice([-1.0, 1.0, *rng.uniform(-1, 1, 2)])
    op = fp.Jumps(GRIDS[name](rng.choice([64, 200])), s, skew, rng.choice([0.0, 1.0, 10.0], 2))
    width, is_a_slug = between(rng, 0.2, 1.0), rng.random() < 0.4
    t = between(rng, 0.01, 2.0) * abs(np.cos(np.pi * s))

    def u0(x):
        return 1.0 * (abs(x - 4) < width) if is_a_slug else jnp.exp(-(((x - 4) / width) ** 2))

    u, messages = with_warnings(lambda: fp.solve(fp.EvolutionProblem(op, u0), t).us[0])
    return float(-u.min() / u.max()), bool(messages)


def signs(count=60):
    def row(name):
        rng = np.random.default_rng(SEED)
        dips, is_warned = np.array([dip(name, rng) for _ in range(count)]).T
        deepest = max(dips[is_warned == 0].max(), 0.0)
        return name, count, int(is_warned.sum()), f"{deepest:.0e}"

    print_table(["grid", "runs", "warned", "the deepest dip of the others"], map(row, GRIDS))


SEED = 2027

if __name__ == "__main__":
    for part in (accuracy, signs):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
