"""A seeded sweep over the whole range of s and p, of four problems on six grids.

python benchmarks/extremes.py [--cases 14] [--seed 0] [--problems ...] [--grids ...]

The data is radial, and the truth is the same problem on a radial grid of one axis with several
times the resolution. An error is the largest at the nodes and between them, over the truth's peak.
In a domain, the last hundredth of the radius is left out.
"""

import argparse
import collections
import signal
import sys
import time
import warnings
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from harness import print_table

import fracpde as fp

WRONG, RIGHT = 3e-2, 1e-3
S_RANGE, P_RANGE = (0.05, 0.97), (1.05, 60.0)
#: An evolution has stalled after so many steps, and any other problem after so many seconds.
STEP_LIMIT, PATIENCE = 20_000, 60
#: Below this range a bump has died out. A grid on the whole space keeps its mass, as a constant.
DEAD = 1e-4
GRIDS = {
    "interval": lambda: fp.IntervalGrid(128),
    "ball": lambda: fp.BallGrid(64, dim=3),
    "line": lambda: fp.Grid(128, L=3.0),
    "radial": lambda: fp.RadialGrid(64, L=3.0, dim=3),
    "logarithmic": lambda: fp.LogRadialGrid(100, L=0.5, dim=2, r_max=1e6),
    "plane": lambda: fp.Grid(40, L=2.5, dim=2),
}


def is_bounded(grid):
    return isinstance(grid, fp.IntervalGrid | fp.BallGrid)


def finer(grid):
    """The grid of the truth."""
    if is_bounded(grid):
        return fp.BallGrid(240, dim=grid.dim)
    return fp.LogRadialGrid(300, L=0.3, dim=grid.dim, r_max=1e8)


def radii(grid):
    return np.sqrt(sum(x**2 for x in np.meshgrid(*map(np.asarray, grid.axes), indexing="ij")))


def bump(grid):
    r = radii(grid)
    return (1 - r**2) ** 2 if is_bounded(grid) else np.exp(-(r**2))


def evolved(op, ts, **options):
    signal.alarm(0)
    return fp.solve(fp.EvolutionProblem(op, bump(op.grid)), ts, max_steps=STEP_LIMIT, **options)


def evolution(fine):
    """A bump, at the time when half of ∫u² would be gone at its first rate."""
    u = bump(fine.grid)
    t = fine.grid.integrate(u * u) / (4 * fine.grid.integrate(u * fine.assemble()(u)))
    return lambda op: evolved(op, t).us


def has_died_out(t, u, args, **_):
    return jnp.ptp(u) < DEAD


def extinction(fine):
    """A bump half way through its life. It must also get past its end."""
    life = evolved(fine, 1e6, event=diffrax.Event(has_died_out)).ts[-1]

    def compute(op):
        with fp.unchecked():
            if op is not fine and not has_died_out(None, evolved(op, 2 * life).us, None):
                raise fp.SolverError("It has not died out.")
        return evolved(op, life / 2).us

    return compute


def forced(t, u, args):
    f, absorption = args
    return f - absorption * u


def torsion(_):
    """op(u) = 1 in a domain, and op(u) + u = exp(-r²) on the whole space."""

    def compute(op):
        u0 = bump(op.grid)
        args = (np.ones_like(u0), np.zeros(())) if is_bounded(op.grid) else (u0, np.ones(()))
        return fp.steady_state(fp.EvolutionProblem(op, u0, forced, args), progress=False).u[None]

    return compute


def eigenvalue(_):
    """The first: in a domain, or in the potential r² on the whole space."""

    def compute(op):
        potential = None if is_bounded(op.grid) else radii(op.grid) ** 2
        return fp.eigenpairs(op, potential=potential, progress=False)

    return compute


#: Each takes the operator of the truth, and returns the computation for any operator.
PROBLEMS = {f.__name__: f for f in (evolution, extinction, torsion, eigenvalue)}


def exponents(rng, problem, grid):
    """s uniformly and p - 1 uniformly in its logarithm. A fifth of each are at the ends."""

    def share():
        return np.clip(rng.uniform(-0.125, 1.125), 0, 1)

    s, (low, high) = S_RANGE[0] + np.ptp(S_RANGE) * share(), P_RANGE
    if problem == "extinction":  # on the whole space it needs p < 2n/(n+s)
        critical = 2.0 if is_bounded(grid) else 2 * grid.dim / (grid.dim + s)
        high = max(low, 1 + 0.8 * (critical - 1))
        s = min(s, 0.8) if grid.dim == 1 and not is_bounded(grid) else s
    return round(float(s), 3), round(float(1 + (low - 1) * ((high - 1) / (low - 1)) ** share()), 3)


class Outcome(NamedTuple):
    """`failure` is "failed", "stalled", "refused" or empty."""

    values: np.ndarray | None
    messages: list[str]
    failure: str = ""


def lose_patience(*_):
    raise TimeoutError


def attempt(compute):
    signal.signal(signal.SIGALRM, lose_patience)
    signal.alarm(PATIENCE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.AccuracyWarning)
        try:
            values = compute()
        except fp.SolverError as error:
            has_stalled = "step limit" in str(error) or "shrank to nothing" in str(error)
            return Outcome(None, [str(error)], "stalled" if has_stalled else "failed")
        except ValueError as error:
            return Outcome(None, [str(error)], "refused")
        except TimeoutError:
            return Outcome(None, [f"It took over {PATIENCE} s."], "stalled")
        finally:
            signal.alarm(0)
    return Outcome(values, [str(x.message) for x in caught if x.category is fp.AccuracyWarning])


def error(grid, values, fine, truth):
    if isinstance(truth, fp.Eigenpairs):
        in_value = float(abs(values.values / truth.values - 1)[0])
        return max(in_value, error(grid, values.functions, fine, truth.functions))
    r, between = radii(grid), np.linspace(0, 0.99 if is_bounded(grid) else 3.0, 200)
    inner, others = r < (0.99 if is_bounded(grid) else np.inf), [0.0] * (len(grid.shape) - 1)
    errors = []
    for u, wanted in zip(np.asarray(values), truth, strict=True):
        found = np.r_[u[inner], grid.interpolate(u, between, *others)]
        differences = found - fine.interpolate(wanted, np.r_[r[inner], between])
        errors.append(np.abs(differences).max() / np.abs(wanted).max())
    return float(max(errors))


def run_case(problem, grid, s, p):
    """The outcome, and its error, which is NaN if it or the truth could not be computed."""
    fine = fp.FractionalPLaplacian(finer(grid), s, p)
    posed = attempt(lambda: PROBLEMS[problem](fine))
    if posed.failure:
        return posed._replace(messages=["On the finer grid:", *posed.messages]), np.nan
    scheme = "monotone" if len(grid.shape) > 1 and s * p > 4 else None  # as the manual advises
    found = attempt(lambda: posed.values(fp.FractionalPLaplacian(grid, s, p, scheme)))
    truth = found if found.failure else attempt(lambda: posed.values(fine))
    if truth.failure and not found.failure:
        return truth._replace(messages=["On the finer grid:", *truth.messages]), np.nan
    if truth.failure:
        return found, np.nan
    return found, error(grid, found.values, fine.grid, truth.values)


COLUMNS = [
    "cases",
    "failed",
    "stalled",
    "refused",
    "off by over 3%",
    "of those, silent",
    "false alarms",
]


def counts_of(problem, name, cases, seed):
    grid, counts = GRIDS[name](), np.zeros(len(COLUMNS), int)
    rng = np.random.default_rng([seed, list(PROBLEMS).index(problem), list(GRIDS).index(name)])
    for _ in range(cases):
        (s, p), began = exponents(rng, problem, grid), time.perf_counter()
        found, size = run_case(problem, grid, s, p)
        is_wrong, warned = size > WRONG, bool(found.messages)
        faults = [found.failure == "failed", found.failure == "stalled"]
        faults += [is_wrong and not warned, size <= RIGHT and warned]
        counts += [1, *faults[:2], found.failure == "refused", is_wrong, *faults[2:]]
        case = (
            f"{problem}, {name}, s = {s}, p = {p}: {size:.1e} [{time.perf_counter() - began:.0f} s]"
        )
        print("FAULT" * any(faults), case, *found.messages, file=sys.stderr, flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=14, help="for each problem on each grid")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS)
    options = parser.parse_args()
    totals = collections.defaultdict(int)
    for name in options.grids:
        for problem in options.problems:
            counts = counts_of(problem, name, options.cases, options.seed)
            for key in (problem, name, "all"):
                totals[key] += counts
    rows = [*options.problems, *options.grids, "all"]
    print_table(["", *COLUMNS], ([key, *totals[key]] for key in rows))
