"""What `solve` costs beside the integration: its first answer, other outputs, and checkpoints.

Each measurement is made in a fresh process, and set against a baseline from the same run.
"""

import sys
import tempfile
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import gaussian, in_fresh_process, peak_gigabytes, print_table, seconds

import fracpde as fp

sys.path.insert(0, str(Path(__file__).parent.parent / "examples/paper"))
from evolutions import RUNS, resolved


def bare_diffrax():
    term, controller = diffrax.ODETerm(lambda t, y, args: -y), diffrax.PIDController(1e-6, 1e-9)
    return seconds(
        lambda: (
            diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0.0, 1.0, None, jnp.ones(256), stepsize_controller=controller
            ).ys
        )
    )


def readme(ts=(0.5, 1.0, 2.0)):
    op = fp.FractionalPLaplacian(fp.Grid(256, L=10.0), s=0.8, p=1.8)
    return fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2))), list(ts)).us


def cold_then_other_outputs():
    """The first solve, a second with 50 outputs, and how many compilations that one made."""
    first, events = seconds(readme), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    second = seconds(lambda: readme(np.linspace(0.04, 2, 50)))
    return first, second, sum(name.endswith("backend_compile_duration") for name in events)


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
    rounds = [
        (in_fresh_process(bare_diffrax), *in_fresh_process(cold_then_other_outputs))
        for _ in range(3)
    ]
    bare, first, second, compiled = *np.min(rounds, axis=0)[:3], max(row[3] for row in rounds)
    yield "first solve", f"{first:.1f} s", f"{first / bare:.1f} × a bare Diffrax solve"
    yield "then 50 outputs in place of 3", f"{second:.2f} s", f"{compiled} compilations"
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
