"""Solver × controller × adjoint × transformation: each cell is right, or is refused with a reason.

The equation is u_t + op(u) = c u (1 + 2t), and its answer is exp(c (t + t²)) exp(-t op) u0, with c
a number that the source closes over. Every refusal is tried. Of the cells that run, each of which
compiles, a sample is tried in which every value of every factor occurs. Set FRACPDE_MATRIX=k to
try every k-th as well; 1 is all of them, and takes over an hour of one core.
"""

import itertools
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from helpers import LINE, error, linear_problem, lopsided

import fracpde as fp
from fracpde.evolution.stepping.integration import SolveRequest

C, TS = 0.4, np.array([0.07, 0.2])
SOLVERS = {
    "default": None,
    "ETDRK4": fp.ETDRK4(),
    "RK4": fp.RK4(),
    "RKC": fp.RKC(),
    "BDF": fp.BDF(),
    "Rosenbrock": fp.Rosenbrock(),
    "Tsit5": diffrax.Tsit5(),
    "Kvaerno3": diffrax.Kvaerno3(),
    "KenCarp4": diffrax.KenCarp4(),
    "EulerHeun": diffrax.EulerHeun(),
}
CONTROLLERS = {
    "relative": {"rtol": 1e-7},
    "even": {"dt": 0.002},
    "PID": {"stepsize_controller": diffrax.PIDController(1e-7, 1e-10, pcoeff=0.3)},
    "clipped": {"stepsize_controller": diffrax.PIDController(1e-7, 1e-10, jump_ts=[0.1])},
    "StepTo": {"stepsize_controller": diffrax.StepTo(np.linspace(0, 0.2, 101))},
}
ADJOINTS = {
    "default": {},
    "checkpoint": {"adjoint": diffrax.RecursiveCheckpointAdjoint(8)},
    "forward": {"adjoint": diffrax.ForwardMode()},
    "direct": {"adjoint": diffrax.DirectAdjoint(), "max_steps": 256},
    "backsolve": {"adjoint": diffrax.BacksolveAdjoint()},
    "implicit": {"adjoint": diffrax.ImplicitAdjoint()},
}
# With the order of the derivative that each takes.
TRANSFORMATIONS = {
    "none": (lambda f: f, 0),
    "jit": (jax.jit, 0),
    "vmap": (lambda f: lambda c: jax.vmap(f)(jnp.array([2 * c, c]))[1], 0),
    "grad": (jax.grad, 1),
    "jacfwd": (jax.jacfwd, 1),
    "jacfwd of jit": (lambda f: jax.jacfwd(jax.jit(f)), 1),
    "vmap of grad": (lambda f: lambda c: jax.vmap(jax.grad(f))(jnp.array([2 * c, c]))[1], 1),
    "hessian": (jax.hessian, 2),
}
CELLS = list(itertools.product(SOLVERS, CONTROLLERS, ADJOINTS, TRANSFORMATIONS))
SAMPLE = [
    ("default", "relative", "default", "hessian"),
    ("ETDRK4", "clipped", "forward", "jacfwd"),
    ("RK4", "StepTo", "direct", "grad"),
    ("RK4", "PID", "checkpoint", "vmap of grad"),
    ("RKC", "PID", "default", "vmap"),
    ("Rosenbrock", "even", "checkpoint", "jit"),
    ("BDF", "relative", "default", "hessian"),
    ("BDF", "clipped", "checkpoint", "vmap of grad"),
    ("Tsit5", "relative", "default", "jacfwd of jit"),
    ("Kvaerno3", "even", "default", "none"),
    ("KenCarp4", "relative", "default", "none"),
]


def refusal(solver, controller, adjoint, transformation):
    if solver == "EulerHeun":
        return "stochastic"
    if (solver, controller) == ("RK4", "relative"):
        return "pass `dt`"
    if adjoint in ("backsolve", "implicit"):
        return {"backsolve": "diffusion backwards", "implicit": "steady state"}[adjoint]
    if adjoint == "forward" and transformation in ("grad", "vmap of grad", "hessian"):
        return "no reverse mode"
    return None


def evaluate(solver, controller, adjoint, transformation):
    def f(c):
        problem = linear_problem(0.5, source=lambda t, u, _: c * u * (1 + 2 * t))
        options = CONTROLLERS[controller] | ADJOINTS[adjoint]
        return fp.solve(problem, TS, solver=SOLVERS[solver], **options).us[:, 14].sum()

    return TRANSFORMATIONS[transformation][0](f)(C)


RUNNING = [cell for cell in CELLS if not refusal(*cell)]
STRIDE = int(os.environ.get("FRACPDE_MATRIX", 0))


@pytest.mark.parametrize("cell", SAMPLE + (RUNNING[::STRIDE] if STRIDE else []), ids="-".join)
def test_a_cell_is_right(cell):
    op, growth = fp.FractionalLaplacian(LINE, 0.5), TS + TS**2
    free = np.array([op.propagate(LINE.sample(lopsided), t)[14] for t in TS])
    exact = np.sum(growth ** TRANSFORMATIONS[cell[3]][1] * np.exp(C * growth) * free)
    assert error(evaluate(*cell), exact) < (1e-4 if cell[0] == "RKC" else 1e-5)


def test_the_sample_holds_every_value_that_can_run():
    for k in range(4):
        assert {cell[k] for cell in SAMPLE} == {cell[k] for cell in RUNNING}


def test_the_other_cells_are_refused_before_any_integration(monkeypatch):
    # `solve` refuses these before it looks at the transformation.
    cells = [cell for cell in CELLS if cell[3] == "none" and refusal(*cell)]
    cells += [("RK4", "even", "backsolve", name) for name in TRANSFORMATIONS]
    with monkeypatch.context() as patch:
        patch.setattr(SolveRequest, "integration", lambda *_, **__: pytest.fail("It was started."))
        for cell in cells:
            with pytest.raises((ValueError, TypeError), match=refusal(*cell)):
                evaluate(*cell)
    with pytest.raises(RuntimeError, match="no reverse mode"):
        evaluate("RK4", "even", "forward", "grad")


@pytest.mark.parametrize(
    "cell",
    [("Rosenbrock", "even", "checkpoint"), ("default", "relative", "default")],
    ids="-".join,
)
def test_the_pieces_and_the_single_call_agree_to_rounding(cell):
    assert error(evaluate(*cell, "none"), evaluate(*cell, "jit")) < 1e-13


@pytest.mark.slow
def test_the_time_of_an_event_and_its_derivative():
    def when(c):
        problem = linear_problem(0.5, source=lambda t, u, c: c * u, args=c)
        target = 1.2 * LINE.integrate(problem.u0)
        event = diffrax.Event(
            lambda t, y, args, **_: LINE.integrate(y) - target, optimistix.Newton(1e-10, 1e-10)
        )
        return fp.solve(problem, [0.1, 2.0, 3.0], event=event).ts[1]

    exact = np.log(1.2) / C
    assert error(when(C), exact) < 1e-6
    assert error(jax.jvp(when, (C,), (1.0,)), [exact, -exact / C]) < 1e-6


def test_without_a_root_finder_the_time_of_an_event_has_its_derivative_too():
    """The mass grows like exp(ct), so it reaches 2 at a time that is proportional to 1/c."""

    def run(c):
        problem = linear_problem(0.5, source=lambda t, u, c: c * u, args=c)
        event = diffrax.Event(lambda t, y, args, **_: LINE.integrate(y) > 2)
        sol = fp.solve(problem, [0.1, 3.0], event=event, solver=fp.RK4(), dt=0.01)
        return sol.ts, sol.mass

    (ts, mass), (shifts, growth) = jax.jvp(run, (C,), (1.0,))
    assert error(shifts, [0, -ts[1] / C]) < 1e-6
    assert error(growth, [ts[0] * mass[0], 0]) < 1e-6
    assert error(jax.grad(lambda c: run(c)[0][1])(C), shifts[1]) < 1e-9
