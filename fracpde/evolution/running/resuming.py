"""What identifies a call of `solve`, so that a checkpoint is resumed only by the same call."""

import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._fields import operator_list
from ..._runtime.arrays import as_numbers
from ...grids.capabilities import HasLattice
from ...io.checkpoint import Checkpoint, Identity
from ...io.operators import registered_class
from ...io.own_operators import image_of
from ...operators.base.composite import simple_parts
from ...operators.p_laplacian import FractionalPLaplacian
from ...schemes.table import DefaultScheme
from ..posing.probes import as_read, event_numbers, responses
from ..posing.problem import EvolutionProblem
from ..stepping.integration import SolveRequest
from .fingerprints import fingerprints

# These may change between attempts, for instance to get past a step limit.
_NO_EFFECT_ON_RESULTS = {"max_steps", "progress_meter", "adjoint", "throw"}
#: A scheme that was once the default on some grids, and that which is now.
_EARLIER_DEFAULTS = {("corrected", "levels"), ("monotone", "corrected")}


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


def _responses(problem: EvolutionProblem, start: float, end: float, u: Any) -> np.ndarray:
    """Those of the source, and one for what each operator of the user's makes of the state."""
    found = list(responses(problem, start, end, u))
    for op, field in zip(operator_list(problem.op), jax.tree.leaves(u), strict=True):
        for part in [] if op is None else simple_parts(op):
            if registered_class(type(part)) is None:
                image = np.nan_to_num(image_of(part, np.asarray(field)), posinf=0, neginf=0)
                found.append(np.sum(problem.grid.tensor.unit_weights() * (abs(image) + image / 2)))
    return np.array(found)


def resuming(problem: EvolutionProblem, file: Checkpoint) -> EvolutionProblem:
    """`problem` with the defaults that it had when the checkpoint was begun."""
    if file.saved is None:
        return problem
    if problem.point_values is not None and file.began_with(problem.point_values):
        problem = eqx.tree_at(lambda x: x.u0, problem, problem.point_values)

    def is_integral(x: Any) -> bool:
        return isinstance(x, FractionalPLaplacian)

    def as_saved(op: Any, old: Any) -> Any:
        """Only what was once the default can have come from this same call."""
        if not is_integral(op) or op._levels is not None:
            return op
        if op.scheme == old.scheme == "levels" and isinstance(op.grid, HasLattice):
            first_default = 8 * max(12, round(0.75 * op.grid.lattice.N / 8))
            return op._replace(_levels=old.levels) if old.levels == first_default else op
        has_changed = (old.scheme, op.scheme) in _EARLIER_DEFAULTS
        is_default = isinstance(op.scheme, DefaultScheme)
        return op._replace(scheme=old.scheme) if is_default and has_changed else op

    parts, structure = jax.tree.flatten(problem.op, is_leaf=is_integral)
    olds = list(filter(is_integral, jax.tree.leaves(file.saved.op, is_leaf=is_integral)))
    if len(olds) != sum(map(is_integral, parts)):
        return problem
    parts = [as_saved(x, olds.pop(0)) if is_integral(x) else x for x in parts]
    return eqx.tree_at(lambda x: x.op, problem, jax.tree.unflatten(structure, parts))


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
