"""Running the chosen solver under a transformation, where the choice itself may be traced.

Then every candidate is compiled, and all but one are allowed no steps. Unlike a branch, that costs
nothing under `vmap` either, and leaves each its own rule for derivatives.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import is_traced, stop_gradient
from ..._core.types import Numbers
from .choice import Choice
from .integration import SolveRequest
from .settings import Settings
from .stepper import Status


def run_the_best(
    request: SolveRequest, choice: Choice, ts: Array
) -> tuple[list[Settings], Numbers | None, Any]:
    """The settings that may have served, which of them did, and its `in_one_call`."""

    def run(settings: Settings, is_active: Any = None) -> tuple[Any, Any]:
        settings = dataclasses.replace(settings, is_active=is_active)
        found = request._replace(settings=settings).in_one_call(ts)
        return found, stop_gradient(found[0].status) >= Status.STEP_LIMIT

    safe, others = choice.candidates[0], list(enumerate(choice.candidates))[1:]
    if not is_traced(choice.best):
        best = choice.candidates[int(choice.best)]
        found, has_failed = run(best)
        if not best.is_on_trial or not (is_traced(has_failed) or has_failed):
            return [best], None, found
        if not is_traced(has_failed):
            return [safe], None, run(safe)[0]
        others, runs, index = [(1, best)], [found], jnp.where(has_failed, 0, 1)
    else:
        runs, index = [], jnp.asarray(choice.best)
        for k, settings in others:
            found, has_failed = run(settings, choice.best == k)
            index = jnp.where((index == k) & has_failed & settings.is_on_trial, 0, index)
            runs.append(found)
    *outcome, scan = run(safe, index == 0)[0]
    for (k, _), (*other, _) in zip(others, runs, strict=True):
        outcome = jax.tree.map(lambda a, b, k=k: jnp.where(index == k, a, b), other, outcome)
    return [safe, *(settings for _, settings in others)], index, (*outcome, scan)
