"""The wait for a first answer: python benchmarks/waiting.py [first] [warm] [imports] [programs].

Each first call is made in a fresh process, after the imports, and is set against a bare Diffrax
solve in another. The best of three counts.
"""

import collections
import re
import subprocess
import sys
import tempfile
import timeit

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, gaussian, in_fresh_process, lopsided, print_table, seconds

import fracpde as fp


def bare_diffrax():
    term, controller = diffrax.ODETerm(lambda t, y, args: -y), diffrax.PIDController(1e-6, 1e-9)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 1.0, None, jnp.ones(256), stepsize_controller=controller
    ).ys


def line(s=0.8):
    op = fp.FractionalPLaplacian(fp.Grid(256, L=10.0), s, 1.8)
    return fp.solve(fp.EvolutionProblem(op, gaussian), [0.5, 1.0, 2.0]).us


def plane(s=0.7):
    op = fp.FractionalPLaplacian(fp.Grid((36, 32), L=2.5), s, 1.6)
    return fp.solve(fp.EvolutionProblem(op, lopsided), 0.2).us


def readme():
    def compute(grid):
        op = fp.FractionalPLaplacian(grid, s=0.8, p=1.8)
        return fp.solve(fp.EvolutionProblem(op, gaussian), 1.9).us[0]

    return fp.converge(compute, fp.Grid(64), tol=1e-4, progress=False).value


def line_gradient():
    return jax.grad(lambda s: jnp.sum(line(s) ** 2))(0.8)


def plane_gradient():
    return jax.grad(lambda s: jnp.sum(plane(s) ** 2))(0.7)


CALLS = {
    "a solve on the line, p = 1.8": line,
    "the README's `converge`": readme,
    "a solve on 36×32, p = 1.6": plane,
    "`grad` in s, on the line": line_gradient,
    "`grad` in s, on 36×32": plane_gradient,
}


def first_and_second(call, cache=None):
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return seconds(call), seconds(call)


def first():
    def row(name, call):
        rounds = [
            (in_fresh_process(seconds, bare_diffrax), *in_fresh_process(first_and_second, call))
            for _ in range(3)
        ]
        bare, cold, warm = np.min(rounds, axis=0)
        with tempfile.TemporaryDirectory() as cache:
            _, cached = (in_fresh_process(first_and_second, call, cache)[0] for _ in range(2))
        ratios = f"{cold / bare:.1f}", f"{cached / bare:.1f}"
        return name, f"{cold:.1f} s", *ratios, duration(warm)

    columns = ["call", "first", "over a bare Diffrax solve", "the same, from the cache", "second"]
    print_table(columns, (row(*case) for case in CALLS.items()))


def reaction(t, u, args):
    return u * (1 - u)


def warm():
    """Small solves, with their checks on, against the same call inside `jax.jit`."""

    def row(name, op, source=None):
        problem = fp.EvolutionProblem(op, gaussian, source)

        def plain(problem):
            return fp.solve(problem, [0.5, 1.0]).us

        jitted = eqx.filter_jit(plain)
        calls = lambda: plain(problem), lambda: jitted(problem)
        rounds = [
            [timeit.timeit(lambda f=f: f().block_until_ready(), number=1) for f in calls]
            for _ in range(40)
        ]
        outside, inside = np.min(rounds, axis=0)
        return name, duration(outside), duration(inside), f"{outside / inside:.1f}"

    grid = fp.Grid(64, L=5.0)
    linear = fp.FractionalLaplacian(grid, 0.7)
    rows = [
        ("exact", linear),
        ("with a reaction", linear, reaction),
        ("p = 2.5", fp.FractionalPLaplacian(grid, 0.7, 2.5)),
    ]
    print_table(["a solve on 64 nodes", "warm", "under `jit`", "ratio"], (row(*x) for x in rows))


def imports():
    script = (
        "from time import perf_counter as now; a = now(); import jax, diffrax; b = now(); "
        "import fracpde; print(b - a, now() - b)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(5)]
    theirs, ours = np.array(runs, float).min(axis=0)
    rows = [("`import fracpde`", duration(ours), f"{ours / theirs:.2f}")]
    print_table(["", "adds", "over the import of JAX and Diffrax"], rows)


def compilations(call):
    """The seconds of the call, and those that each program took to be lowered and compiled."""
    programs = collections.defaultdict(lambda: np.zeros(3))

    def note(event, elapsed, fun_name="", **_):
        stage = {"jaxpr_to_mlir_module_duration": 1, "backend_compile_duration": 2}
        if (k := stage.get(event.rpartition("/")[2])) is not None:
            programs[re.sub(r"jit\((.*)\)", r"\1", fun_name)][[0, k]] += (k == 2, elapsed)

    jax.monitoring.register_event_duration_secs_listener(note)
    return seconds(call), dict(programs)


def programs():
    """Where the wait goes."""
    for name, call in CALLS.items():
        total, found = in_fresh_process(compilations, call)
        print(f"\n{name}: {total:.1f} s\n")
        rows = sorted(found.items(), key=lambda item: -item[1][2])
        print_table(
            ["program", "count", "lowering", "compiling"],
            ((program, int(n), duration(a), duration(b)) for program, (n, a, b) in rows),
        )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (first, warm, imports, programs)}
    for part in sys.argv[1:] or ["first", "warm", "imports"]:
        parts[part]()
