"""Every public call beside a plain script: python benchmarks/wide.py [--seed 0] [word ...].

Each call of wide_cases.py is timed eagerly and, if it allows them, under `jit`, `vmap` and `grad`.
It is timed at the manual's size, and with ten times the unknowns. Words restrict the calls to those
whose names contain one. The worst ratios come first.

The script of a batch runs once for each entry, and that of a gradient three times, which is about
what an adjoint costs. Each call also checks its input and its result, in up to a few milliseconds.
So calls that take less than `--least` seconds are only counted, since their ratios show just that.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, in_fresh_process, print_table
from wide_cases import CASES

BATCH = 4


def wall_time(f):
    began = time.perf_counter()
    result = jax.block_until_ready(f())
    return time.perf_counter() - began, result


def best_time(f):
    times = []
    while len(times) < 20 and sum(times) < 0.3:
        times.append(wall_time(f)[0])
    return min(times)


def modes_of(case):
    """For each: the call, and the runs of the script that stand for it."""
    f, x = lambda x: case.call(x), case.data  # `jit` cannot hash an operator
    yield "eager", lambda: f(x), 1
    if case.is_traceable:
        x = jnp.asarray(x)
        batch = x * np.linspace(1, 0.7, BATCH).reshape(-1, *[1] * x.ndim)
        compiled, batched = jax.jit(f), jax.jit(jax.vmap(f))
        gradient = jax.jit(jax.grad(lambda factor: jnp.sum(f(factor * x) ** 2)))
        yield "jit", lambda: compiled(x), 1
        yield "vmap", lambda: batched(batch), BATCH
        yield "grad", lambda: gradient(1.0), 3


def measured(name, seed):
    """The rows of one call. A script that solves another problem would be no yardstick."""
    warnings.simplefilter("ignore")
    rows, make = [], CASES[name]
    for factor in (1, 10):
        case = make(np.random.default_rng([seed, factor]), factor)
        once, expected = wall_time(case.script)
        script = once if once > 1 else best_time(case.script)
        for mode, call, runs in modes_of(case):
            first, found = wall_time(call)
            if mode == "eager" and case.agrees_to:
                misfit = np.abs(found - expected).max() / np.abs(expected).max()
                assert misfit < case.agrees_to, (name, factor, misfit)
            warm = best_time(call)
            rows.append((warm / (runs * script), name, case.size, mode, first, warm))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--least", type=float, default=0.02)
    parser.add_argument("--most", type=int, help="the number of rows to print")
    options = parser.parse_args()
    names = [x for x in CASES if not options.words or any(word in x for word in options.words)]
    rows = [row for name in names for row in in_fresh_process(measured, name, options.seed)]
    long = sorted((row for row in rows if row[-1] >= options.least), reverse=True)
    print_table(
        ["call", "unknowns", "mode", "first", "warm", "over the script"],
        (
            (name, size, mode, duration(first), duration(warm), f"{ratio:.2g}")
            for ratio, name, size, mode, first, warm in long[: options.most]
        ),
    )
    print()
    groups = {
        f"under {duration(options.least)}": [row[0] for row in rows if row not in long],
        "longer": [row[0] for row in long],
    }
    print_table(
        ["warm calls", "count", "median ratio", "ratios above 3"],
        (
            (x, len(r), f"{np.median(r):.2g}", np.sum(np.array(r) > 3))
            for x, r in groups.items()
            if r
        ),
    )
