"""What `solve` costs beside the integration: other outputs, and checkpoints.

Each measurement is made in a fresh process, and set against a baseline from the same run.
"""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from harness import gaussian, in_fresh_process, peak_gigabytes, print_table, seconds
from waiting import bare_diffrax

import fracpde as fp

sys.path.insert(0, str(Path(__file__).parent.parent / "examples/paper"))
from evolutions import RUNS, resolved


def other_outputs():
    """A solve with 50 outputs after one with 3, and how many compilations it made."""
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(fp.Grid(256, L=10.0), 0.8, 1.8), gaussian)
    fp.solve(problem, [0.5, 1.0, 2.0])
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    elapsed = seconds(lambda: fp.solve(problem, np.linspace(0.04, 2, 50)).us)
    return elapsed, sum(name.endswith("backend_compile_duration") for name in events)


def checkpointed(count):
    """The time, and the peak memory less the data, for `count` outputs on 100²."""
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(fp.Grid(100, 5.0, 2), 0.7), gaussian)
    with tempfile.TemporaryDirectory() as folder:
        fp.solve(problem, [0.1, 0.2], checkpoint=f"{folder}/warm.nc")
        start = time.perf_counter()
        sol = fp.solve(problem, np.linspace(0, 1, count), checkpoint=f"{folder}/run.nc")
        return time.perf_counter() - start, peak_gigabytes() - sol.us.nbytes / 1e9


def twelve_runs():
    return seconds(lambda: [resolved(run).us for run in RUNS])


def rows():
    bare = min(in_fresh_process(seconds, bare_diffrax) for _ in range(3))
    elapsed, compiled = in_fresh_process(other_outputs)
    yield "50 outputs after a solve with 3", f"{elapsed:.2f} s", f"{compiled} compilations"
    (few, small), (many, large) = (in_fresh_process(checkpointed, count) for count in (100, 1000))
    yield "1000 checkpointed outputs", f"{many:.1f} s", f"{many / few:.1f} × 100 outputs"
    yield "their memory, less the data", f"{large:.2f} GB", f"{large / small:.2f} × 100 outputs"
    twelve = in_fresh_process(twelve_runs)
    yield (
        "the paper's twelve runs",
        f"{twelve:.0f} s",
        f"{twelve / bare:.0f} × a bare Diffrax solve",
    )


if __name__ == "__main__":
    print_table(["case", "measured", "against the baseline"], rows())
