"""The user's own time steps, as the control run of `converge` makes them finer."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import numpy as np

from ..._core.arrays import namespace, on_device, on_host
from ..._core.warnings import controlled, is_control_run, note_error
from ...solvers.base import AbstractStiffIntegrator, innermost

#: Either lowers the error of any solver at least fourfold.
FOR_TOLERANCES, FOR_STEPS = 1 / 30, 1 / 4


def controlled_solver(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver`, with less `smoothing` in a control run."""
    inner = innermost(solver)
    if not isinstance(inner, AbstractStiffIntegrator) or inner.smoothing is None:
        return solver
    smoothing = controlled("smoothing", inner.smoothing, FOR_TOLERANCES)
    return eqx.tree_at(lambda x: innermost(x).smoothing, solver, smoothing)


def controlled_steps(controller: diffrax.AbstractStepSizeController) -> Any:
    """A user's `stepsize_controller`, with shorter steps in a control run."""
    if isinstance(controller, diffrax.ClipStepSizeController):
        inner = controlled_steps(controller.controller)
        return eqx.tree_at(lambda x: x.controller, controller, inner)
    if isinstance(controller, diffrax.PIDController):
        names = ["rtol", "atol"] if controller.dtmin is None else ["rtol", "atol", "dtmin"]
        finer = [controlled(x, getattr(controller, x), FOR_TOLERANCES) for x in names]
        return eqx.tree_at(lambda x: [getattr(x, name) for name in names], controller, finer)
    if isinstance(controller, diffrax.StepTo):
        ts = on_host(controller.ts)
        controlled("dt", ts[1:] - ts[:-1], FOR_STEPS)
        if is_control_run():
            places = np.arange(0, len(ts) - 1 + FOR_STEPS / 2, FOR_STEPS)
            finer = namespace(ts).interp(places, np.arange(len(ts)), ts)
            return dataclasses.replace(controller, ts=on_device(finer.astype(ts.dtype)))
    elif controller is not None:
        advice = "It cannot refine the steps of your `stepsize_controller`: pass `rtol` or `dt`."
        note_error("steps", np.inf, advice)
    return controller
