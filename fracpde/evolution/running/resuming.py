"""What identifies a call of `solve`, so that a checkpoint is resumed only by the same call."""

import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._fields import field_keys
from ..._runtime.arrays import as_numbers
from ...io.checkpoint import Identity
from ..posing.probes import event_numbers, responses
from ..posing.problem import EvolutionProblem
from ..stepping.settings import Settings

# These may change between attempts, for instance to get past a step limit.
_NO_EFFECT_ON_RESULTS = {"max_steps", "progress_meter", "adjoint", "throw"}


def identity_of(problem: EvolutionProblem, settings: Settings, given: dict[str, Any]) -> Identity:
    """The identity of solving `problem` with the arguments `given`."""
    named = given | {"solver": settings.solver, "args": problem.args}
    named["breakpoints"] = problem.breakpoints
    summaries = {
        name: _summary(value) for name, value in named.items() if name not in _NO_EFFECT_ON_RESULTS
    }
    if settings.event is not None:
        numbers = event_numbers(settings.event, problem.u0, problem.args)
        summaries["event"] += sorted({f"{np.sum(x):.10g}" for x in numbers} - {"0", "inf", "-inf"})
    return Identity(problem.op, problem.u0, summaries, functools.partial(responses, problem))


def resuming(problem: EvolutionProblem, saved: Any) -> EvolutionProblem:
    """`problem` with the defaults that it had when the operator `saved` was written down."""
    if field_keys(problem.op) != [None] or field_keys(saved) != [None]:
        return problem
    return eqx.tree_at(lambda x: x.op, problem, problem.op.resuming(saved))


def _summary(value: Any) -> list[Any]:
    """The classes and the numbers in a setting, in a form that does not depend on the process."""
    summary: list[Any] = [type(value).__name__] if isinstance(value, eqx.Module) else []
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, str):
            summary.append(leaf)
        elif eqx.is_array_like(leaf):
            numbers = as_numbers(leaf).astype(complex) + 0.0
            summary.append(hashlib.sha256(numbers.tobytes()).hexdigest()[:16])
        else:
            summary.append(getattr(leaf, "__name__", type(leaf).__name__))
    return summary
