"""Timing, peak memory and tables. Importing this switches on float64."""

import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def gaussian(*x):
    return jnp.exp(-sum(a**2 for a in x))


def lopsided(x, y=0.0, z=0.0):
    """A bump with no symmetry to use."""
    return jnp.exp(-((x - 0.3) ** 2) - 2 * (y + 0.1) ** 2 - 0.5 * (z + 0.2) ** 2 - 0.4 * x * y)


def seconds(f):
    """The wall time of one call."""
    time.sleep(0.15)  # BLAS threads spin for a while after a call, and would slow the next one
    start = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - start


def best_times(*functions, repeats=3):
    """The best time of each function after a warm-up. They take turns, so noise hits all alike."""
    rounds = [[seconds(f) for f in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def peak_gigabytes():
    """The most memory that this process has held, Python and the compiler included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_table(columns, rows):
    """A Markdown table, printed row by row."""
    for row in (columns, ["---"] * len(columns)):
        print("| " + " | ".join(row) + " |", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def in_fresh_process(f, *args):
    """`f(*args)` in a new interpreter, so that its caches and its peak memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(f, *args).result()


@contextlib.contextmanager
def release(commit):
    """A context in which fresh processes import the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parent.parent
        command = ["git", "-C", root, "archive", commit, "fracpde"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            sys.path.remove(folder)


def duration(t):
    return f"{t:.3g} s" if t >= 0.1 else f"{1e3 * t:.3g} ms"
