"""A long call can be stopped and says what it is doing. One that is too large is refused."""

import signal
import subprocess
import sys

import pytest
from helpers import LINE, compilations, gaussian

import fracpde as fp

INTERRUPTED = """
import signal, sys, threading, jax, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
jax.config.update("jax_enable_x64", True)
import fracpde as fp
import tqdm

def interrupt(self, doing, refresh):
    if doing.startswith(wanted):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

tqdm.tqdm.set_description_str = interrupt
well = fp.FractionalLaplacian(fp.Grid(150, 4.0, dim=2), 0.5)
for wanted, call in [
    ("iteration 2", lambda: fp.eigenpairs(fp.FractionalPLaplacian(fp.IntervalGrid(40), 0.5, 1.6))),
    ("iteration", lambda: fp.eigenpairs(well, 300, lambda x, y: x * x + y * y)),
    ("diagonalising", lambda: fp.eigenpairs(fp.FractionalLaplacian(fp.IntervalGrid(4000), 0.5))),
]:
    try:
        call()
    except KeyboardInterrupt:
        print("stopped", flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It cannot signal a thread.")
def test_eigenpairs_reports_from_within_each_long_part_and_can_be_stopped_there():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as child:
        try:
            assert [child.stdout.readline() for _ in range(3)] == [b"stopped\n"] * 3
        finally:
            child.kill()


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_steady_state_says_how_far_it_has_come(progress, capsys, monkeypatch):
    monkeypatch.setattr("fracpde._core.progress.SILENT_SECONDS", 0.0)
    op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), 0.5)
    problem = fp.EvolutionProblem(op, lambda x: 2.2 / (1 + x**2), lambda t, u, _: u**2 - u)
    fp.steady_state(problem, progress=progress)
    assert ("steady_state: iteration 2" in capsys.readouterr().err) == progress


def test_what_is_too_large_is_refused_before_any_work():
    op, nonlinear = fp.FractionalLaplacian(LINE, 0.5), fp.FractionalPLaplacian(LINE, 0.5, 3)
    large = fp.FractionalLaplacian(fp.Grid(1024, dim=2), 0.5)
    with compilations() as names:
        for call, limit in [
            (lambda: fp.eigenpairs(large, 200_000, gaussian), "at most 400 pairs"),
            (lambda: fp.EvolutionProblem((op,) * 1000, (gaussian,) * 1000), "at most 64 fields"),
            (lambda: sum([nonlinear] * 1000), "at most 64 terms"),
        ]:
            with pytest.raises(MemoryError, match=limit):
                call()
    assert not names


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_python_drops_still_stops_the_solve():
    class Dropped:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def source(t, u, args):
        if is_solving:
            Dropped()
        return -u

    is_solving = False
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(LINE, 0.5), gaussian, source)
    is_solving, before = True, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fp.solve(problem, 0.1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
