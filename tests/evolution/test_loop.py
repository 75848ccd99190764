"""The loop in pieces: what it compiles, how it pauses, and what it refuses."""

import signal
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import (
    LINE,
    compilations,
    error,
    gaussian,
    line_problem,
    linear_problem,
    logistic,
    lopsided,
)

import fracpde as fp
from fracpde._core import memory
from fracpde._core.threads import one_blas_thread
from fracpde.evolution.running import loop


def test_any_number_of_outputs_compiles_nothing_and_takes_the_same_steps():
    problem = line_problem()
    few = fp.solve(problem, [0.25, 0.5])
    with compilations() as compiled:
        many = fp.solve(problem, np.linspace(0, 0.5, 201))
    assert compiled == []
    assert many.stats == few.stats
    np.testing.assert_array_equal(np.asarray(many.us)[[100, 200]], few.us)


def test_the_length_of_the_pieces_changes_nothing(monkeypatch):
    problem, ts = line_problem(source=logistic, args=1.0), np.linspace(0, 0.5, 70)
    usual = fp.solve(problem, ts)
    monkeypatch.setattr(loop, "_PIECE_SECONDS", 0.0)
    np.testing.assert_array_equal(fp.solve(problem, ts).us, usual.us)


def test_integer_args_and_new_lambdas_do_not_recompile():
    def mass(n):
        problem = linear_problem(source=lambda t, u, n: 10**-n * u, args=n)
        return np.asarray(fp.solve(problem, 1.0).mass)

    first = mass(1)
    with compilations() as compiled:
        second = mass(2)
    assert compiled == []
    assert error(first / second, np.exp(0.09)) < 1e-6


def test_integer_args_may_still_count_and_index():
    def source(t, u, args):
        return sum(u for _ in range(args["n"])) * [0.0, 0.1][args["k"]]

    sol = fp.solve(linear_problem(source=source, args={"n": 3, "k": 1}), [0.0, 1.0])
    assert error(sol.mass[1] / sol.mass[0], np.exp(0.3)) < 1e-6


@pytest.mark.parametrize(
    ("breakpoints", "expected"), [(None, [1 / 30] * 3), ([0.02], [0.02, 0.04, 0.04])]
)
def test_fixed_steps_are_even(breakpoints, expected):
    """Euler's method multiplies the mass by 1 + h in each step."""
    problem = linear_problem(0.2, source=lambda t, u, _: u, breakpoints=breakpoints)
    sol = fp.solve(problem, [0.0, 0.1], solver=diffrax.Euler(), dt=0.045)
    assert error(sol.mass[1] / sol.mass[0], np.prod(1 + np.array(expected))) < 1e-13


def test_progress_is_a_bar_in_t(capsys):
    fp.solve(line_problem(), 0.5)
    assert not capsys.readouterr().err
    fp.solve(line_problem(), 0.5, progress=True)
    assert "| t = 0.5 of 0.5" in capsys.readouterr().err.split("\r")[-1]


INTERRUPTED = """
import signal, jax, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
jax.config.update("jax_enable_x64", True)
import fracpde as fp
problem = fp.EvolutionProblem(fp.FractionalLaplacian(fp.Grid(33, 3.0), 0.5), lambda x: np.exp(-x*x))
fp.solve(problem, 1e-8, solver=fp.RK4(), dt=1e-9)
try:
    print("running", flush=True)
    fp.solve(problem, 0.9, solver=fp.RK4(), dt=1e-9)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_of_a_billion_steps():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == b"stopped\n"
        finally:
            child.kill()


def test_overlapping_threads_restore_blas():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    entered, release = threading.Event(), threading.Event()

    def outlast():
        with one_blas_thread(10):
            entered.set()
            release.wait(60)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = counts(), threading.Thread(target=outlast)
        with one_blas_thread(10):
            thread.start()
            entered.wait(60)
            assert counts() != before
        release.set()
        thread.join()
        assert counts() == before


def test_jobs_that_cannot_fit_are_refused_by_their_need(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 16e9)
    plane = linear_problem(u0=gaussian, grid=fp.Grid(200, 4.0, 2))
    with pytest.raises(MemoryError, match="1000000 snapshots.*320 GB.*fewer times"):
        fp.solve(plane, np.linspace(0, 1, 10**6))
    with pytest.raises(MemoryError, match="`Rosenbrock`.*19600 unknowns.*RKC"):
        fp.solve(linear_problem(u0=gaussian, grid=fp.Grid(140, 4.0, 2)), 1, solver=fp.Rosenbrock())
    with pytest.raises(MemoryError, match="16 dimensions needs about 143 GB"):
        fp.Grid(3, dim=16)


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_counts_for_its_steps(line, limit, tmp_path, monkeypatch):
    (own := tmp_path / "own").write_text(f"3:cpu,cpuacct:/other\n{line}\n")
    (step := (job := tmp_path / limit).parent / "step").mkdir(parents=True)
    job.write_text("1000000\n")
    (step / job.name).write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", own)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.machine_bytes.__wrapped__() == 1e6


def test_a_failure_under_grad_is_a_solver_error():
    def f(rate):
        problem = linear_problem(source=lambda t, u, rate: rate * u**2, args=rate)
        return fp.solve(problem, 1.0).us.sum()

    with pytest.raises(fp.SolverError, match=r"at t = 0\.0[56].*blow up"):
        jax.jvp(f, (20.0,), (1.0,))


def test_a_global_in_a_named_branch_or_a_jitted_function_is_read_afresh():
    settings = {}

    def grow(u):
        return settings["rate"] * u

    jitted = jax.jit(grow)
    problem = None
    for settings["rate"] in (0.1, 0.2):
        problem = problem or linear_problem(
            source=lambda t, u, _: jax.lax.cond(u[0] < 9, grow, jnp.zeros_like, u) + jitted(u)
        )
        sol = fp.solve(problem, 1.0)
        assert error(sol.mass / LINE.integrate(problem.u0), np.exp(2 * settings["rate"])) < 1e-6


@pytest.mark.filterwarnings("ignore:.*outrun")
@pytest.mark.parametrize("p", [1.2, 1.3])
@pytest.mark.parametrize("centre", [None, 0.3])
def test_a_start_from_rest_close_to_p_1(p, centre):
    bump = LINE.sample(lopsided)

    def source(t, u, centre):
        return bump * (1.0 if centre is None else 30 * (abs(t - centre) < 0.05))

    problem = line_problem(p=p, u0=0 * bump, source=source, args=centre)
    sol = fp.solve(problem, 0.35, max_steps=3000)
    assert error(sol.mass / LINE.integrate(bump), 0.35 if centre is None else 3.0) < 1e-5
    almost = fp.solve(line_problem(p=p, u0=1e-6 * bump, source=source, args=centre), 0.35)
    assert error(sol.us, almost.us) < 1e-3


def test_integer_args_keep_their_meaning():
    for rate in (lambda n: 1.0 * isinstance(n, int), lambda n: (n * 6364136223846793005 + 1) % 7):
        sol = fp.solve(linear_problem(source=lambda t, u, n, f=rate: f(n) * u, args=7), [0.0, 1.0])
        assert error(sol.mass[1] / sol.mass[0], np.e) < 1e-5


def test_derivatives_in_the_first_time_and_in_a_closed_over_zero():
    def mass(t, height):
        def source(t, u, args):
            return 0.01 * t * u + height * u * jnp.exp(-(((t - 0.6) / 0.02) ** 2)) - u

        return fp.solve(linear_problem(source=source), jnp.array([t, 1.0])).mass

    masses, slopes = jax.jvp(mass, (0.0, 0.0), (1.0, 1.0))
    assert error(slopes / masses, [-1, 0.02 * np.sqrt(np.pi)]) < 1e-5
