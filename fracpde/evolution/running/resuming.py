"""What identifies a call of `solve`, so that a checkpoint is resumed only by the same call."""

import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._core.arrays import as_numbers
from ..._core.systems import operator_list
from ..._core.types import Fields
from ...io.checkpoint import Checkpoint, Identity
from ...io.migrations import with_earlier_defaults
from ...io.operators import registered_class
from ...io.own_operators import image_of
from ...operators.base.description import simple_parts
from ..posing.probes import as_read, event_numbers
from ..posing.problem import EvolutionProblem
from ..stepping.integration import SolveRequest
from .fingerprints import fingerprints, responses

# These may change between attempts, for instance to get past a step limit.
_NO_EFFECT_ON_RESULTS = {"max_steps", "progress_meter", "adjoint", "throw"}


def identity_of(request: SolveRequest, given: dict[str, Any]) -> Identity:
    """The identity of a request that was made with the arguments `given`."""
    problem, functions, settings, _ = request
    named = given | {"solver": settings.solver, "args": problem.args}
    named["breakpoints"] = problem.breakpoints
    if problem.orders is not None:
        named["time_order"] = problem.orders
    summaries = {
        name: _summary(value) for name, value in named.items() if name not in _NO_EFFECT_ON_RESULTS
    }
    if settings.event is not None:
        numbers = event_numbers(settings.event, problem.u0, problem.args)
        summaries["event"] += sorted({f"{np.sum(x):.10g}" for x in numbers} - {"0", "inf", "-inf"})
    problem = as_read(problem, functions)
    legacy, named_numbers = (
        functools.partial(_responses, problem),
        functools.partial(fingerprints, problem, functions),
    )
    return Identity(problem.op, problem.u0, summaries, legacy, named_numbers)


def _responses(problem: EvolutionProblem, start: float, end: float, u: Fields) -> np.ndarray:
    """Those of the source, and one for what each operator of the user's makes of the state."""
    found = list(responses(problem, start, end, u))
    for op, field in zip(operator_list(problem.op), jax.tree.leaves(u), strict=True):
        for part in [] if op is None else simple_parts(op):
            if registered_class(type(part)) is None:
                image = np.nan_to_num(image_of(part, np.asarray(field)), posinf=0, neginf=0)
                found.append(np.sum(problem.grid.tensor.unit_weights() * (abs(image) + image / 2)))
    return np.array(found)


def _summary(value: object) -> list[Any]:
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


def resuming(problem: EvolutionProblem, file: Checkpoint) -> EvolutionProblem:
    """`problem` with the defaults that it had when the checkpoint was begun."""
    if file.saved is None:
        return problem
    began_with_points = problem.point_values is not None and file.began_with(problem.point_values)
    u0 = problem.point_values if began_with_points else problem.u0
    op = with_earlier_defaults(problem.op, file.saved.op)
    return eqx.tree_at(lambda x: (x.op, x.u0), problem, (op, u0))
