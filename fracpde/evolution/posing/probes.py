"""What has to be found out about a user's source and event, once for each solve."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import arrays_in, float_dtype, is_staging, is_traced, on_host, stop_gradient
from ..._core.compilation import compiled
from ..._core.functions.traced import TRACING_ERRORS, Traced, real_constants
from ..._core.types import Args, Fields, Numbers
from ...linalg.power import power_iteration
from ...operators.base.compatibility import field_properties
from ...spaces.monitor import limits
from ...spaces.monitor.measures import Inspection, Unresolved
from .problem import EvolutionProblem
from .source import GOLDEN_RATIO, SourceTerm, rates_of, read_source

_TIMES_PROBED = 17
_ITERATIONS = 8  # of the power iteration
_NEIGHBOUR_SHARE = (
    0.05  # of the response to a change at one node, that a derivative puts on the next
)
_EVENT_FORM = "`diffrax.Event(lambda t, y, args, **kwargs: ...)`"
_NEGLIGIBLE = 1e-9  # as a share of the largest rate
_NUDGE = 1e-6  # as a share of the peak of u


class Functions(NamedTuple):
    """A problem's source and the conditions of its event, as they compute now."""

    source: SourceTerm | None
    #: The arrays in the problem's `args`. Its other leaves have become part of the functions.
    args: Args
    conditions: tuple[Traced, ...]  # on a plain solver and term


def read_functions(problem: EvolutionProblem, event: diffrax.Event | None) -> Functions:
    """Read the source, and refuse an event that cannot run."""
    if event is not None and not isinstance(event, diffrax.Event):
        raise TypeError(f"`event` must be a {_EVENT_FORM}; received {event!r}.")
    u0, args = problem.u0, problem.args
    return Functions(
        source=None if problem.source is None else read_source(problem.source, u0, args),
        args=arrays_in(args),
        conditions=() if event is None else _trace_conditions(event, u0, args),
    )


def as_read(problem: EvolutionProblem, functions: Functions | None = None) -> EvolutionProblem:
    """`problem` with the source that its steps see, for probes to call.

    The user's own function may hold a jitted one, which would go on with old globals.
    """
    source = (functions or read_functions(problem, None)).source
    if source is None or not isinstance(source.function, Traced):
        return problem
    return eqx.tree_at(lambda x: x.source, problem, source)


def _as_float(x: object) -> np.ndarray:
    return np.asarray(x, float_dtype())


def conditions_of(event: diffrax.Event) -> list[Any]:
    """The functions of an event."""
    return jax.tree.leaves(event.cond_fn, is_leaf=callable)


def event_numbers(event: diffrax.Event, u0: Fields, args: Args) -> list[np.ndarray]:
    """The real constants of the conditions. A plain solver and term keep the operator's out."""
    t, context = _as_float(0), plain_context()
    return [x for f in conditions_of(event) for x in real_constants(f, t, u0, args, **context)]


def plain_context() -> dict[str, Any]:
    """The keyword arguments of a condition, for a solver and a term that hold no numbers."""
    t = _as_float(0)
    context: dict[str, Any] = {"t0": t, "t1": t, "dt0": t, "max_steps": 1}
    context["terms"], context["solver"] = diffrax.ODETerm(lambda t, y, args: y), diffrax.Euler()
    context["saveat"] = diffrax.SaveAt(t1=True)
    context["stepsize_controller"] = diffrax.PIDController(t, t)
    return context


def _trace_conditions(event: diffrax.Event, u0: Fields, args: Args) -> tuple[Traced, ...]:
    t, context = _as_float(0), plain_context()
    try:
        return tuple(Traced(f, t, u0, args, **context) for f in conditions_of(event))
    except TRACING_ERRORS as error:
        raise TypeError(
            "`event` must be written with `jax.numpy`: without NumPy or `math`, and with `&` and "
            "`|` for `and` and `or`."
        ) from error
    except TypeError as error:
        raise TypeError(
            f"`event` must work as a {_EVENT_FORM}; calling it gave: {error}"
        ) from error


def declared_times(problem: EvolutionProblem, start: float, end: float) -> np.ndarray:
    """A time just after each breakpoint, and one halfway to the next: where doses act."""
    if problem.breakpoints is None:
        return np.zeros(0)
    declared = on_host(problem.breakpoints)
    edges = np.unique(np.r_[start, declared[(declared > start) & (declared < end)], end])
    return np.r_[edges[:-1] + 1e-9 * np.diff(edges), edges[:-1] + np.diff(edges) / 2]


def _probe_rates(problem: EvolutionProblem, t: float, pattern: np.ndarray) -> np.ndarray:
    """The source, with a row for each field, on a state that is `pattern` times the size of u0."""
    assert problem.source is not None
    u0, args = on_host(stop_gradient((problem.u0, problem.args)))

    def state(u: np.ndarray) -> np.ndarray:
        return (GOLDEN_RATIO * (np.abs(u).max() or 1.0) * pattern).reshape(u.shape).astype(u.dtype)

    return np.reshape(
        rates_of(problem.source, t, jax.tree.map(state, u0), args), (-1, len(pattern))
    )


def _is_negligible(faults: Any, rates: PyTree) -> bool:
    return not np.abs(faults).max() > _NEGLIGIBLE * np.abs(rates).max()


def treats_nodes_alike(problem: EvolutionProblem, t: float) -> bool:
    """Whether shuffling the values of u among the nodes only shuffles the source."""
    size = problem.grid.size
    order = np.random.default_rng(0).permutation(size)
    uneven = 0.5 + order / size
    patterns = np.ones(size), uneven, uneven[order]
    try:
        level, plain, shuffled = (_probe_rates(problem, t, pattern) for pattern in patterns)
    except (ValueError, RuntimeError):  # it refuses a u that does not decay, as a potential does
        return False
    return _is_negligible([level - level[:, :1], shuffled - plain[:, order]], [level, plain])


def is_local_and_vanishes(problem: EvolutionProblem, t_end: float) -> bool:
    """Whether the source treats all nodes alike, and is zero where u is."""
    if problem.source is None:
        return True
    problem, ones = as_read(problem), np.ones(problem.grid.size)
    evenly = (np.arange(_TIMES_PROBED) + 0.5) / _TIMES_PROBED * t_end
    return all(
        treats_nodes_alike(problem, t)
        and _is_negligible(_probe_rates(problem, t, 0 * ones), _probe_rates(problem, t, ones))
        for t in np.r_[evenly, declared_times(problem, 0, t_end)]
    )


def fails_near(problem: EvolutionProblem, t: float, u: Fields, ahead: float, nudge: float) -> bool:
    """Whether the source is not finite at this state, a little later, or a relative nudge away."""
    if problem.source is None:
        return False
    states = [(t + c * ahead, u) for c in (0.0, 0.5, 1.0)]
    states += [
        (t, jax.tree.map(lambda v, h=h: v + h * np.abs(v).max(), u)) for h in (nudge, -nudge)
    ]
    source: Any = as_read(problem).source
    return not all(np.isfinite(rates_of(source, *x, problem.args)).all() for x in states)


def may_be_nodal(functions: Functions) -> bool:
    """Whether there is a source that may hold values at the nodes."""
    return functions.source is not None and functions.source.may_be_nodal


def is_tied_to_a_place(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether the source at t = 0 differs from one place to another, for the same u."""
    if not may_be_nodal(functions):
        return False
    known = stop_gradient((problem.u0, functions))
    if is_staging() or is_traced(known):
        return True
    source, args = known[1].source, known[1].args
    probed = eqx.tree_at(
        lambda x: (x.source, x.args), problem, (source, args), is_leaf=lambda x: x is None
    )
    return not treats_nodes_alike(probed, 0.0)


def sharpest_source(
    problem: EvolutionProblem, functions: Functions, times: list[float], duration: float
) -> tuple[float, Unresolved] | None:
    """The first of `times` at which the source is too sharp for the grid, and strong enough."""
    if not may_be_nodal(functions):
        return None
    source: Any = as_read(problem, functions).source
    grid, fields = problem.grid, jax.tree.leaves(on_host(problem.u0))
    jumps = [properties.allows_jumps for properties in field_properties(problem.op)]
    states = [Inspection(grid, u) for u in fields]
    if any(state.roughness().share > limits.RESULT for state in states):
        return None
    for t in times:
        rates = rates_of(source, t, problem.u0, problem.args)
        for rate, state, allows_jumps in zip(rates, states, jumps, strict=True):
            added, limit = Inspection(grid, rate), limits.DATA * limits.WITH_JUMPS**allows_jumps
            matters = duration * added.spread > limits.RESULT * state.spread
            if matters and (found := added.roughness(at_walls=False)).share > limit:
                return t, found
    return None


def source_transports(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether the source couples the outer nodes to their neighbours, as a derivative does."""
    if problem.source is None or not may_be_nodal(functions):
        return False
    u0, node = on_host(problem.u0), tuple(N // 2 for N in problem.grid.shape[1:])

    def nudged(u: np.ndarray) -> np.ndarray:
        u = u.copy()
        u[-2, *node] += _NUDGE * (np.abs(u).max() or 1.0)
        return u

    source: Any = as_read(problem, functions).source
    plain, moved = (
        np.nan_to_num(rates_of(source, 0.0, u, problem.args))
        for u in (u0, jax.tree.map(nudged, u0))
    )
    response = np.abs(moved - plain)
    return bool(response[:, -1, *node].max() > _NEIGHBOUR_SHARE * response.max())


@compiled
def source_rate(source: SourceTerm, args: Args, t: Numbers, u: Fields) -> tuple[Array, Array]:
    """The size and the real part of the source's dominant eigenvalue, by power iteration."""
    fields, structure = jax.tree.flatten(u)
    peaks = jnp.stack([jnp.abs(v).max() for v in fields])
    sizes = jnp.where(peaks > 0, peaks, 1.0).reshape(-1, *[1] * fields[0].ndim)
    state, nudge = jnp.stack(fields), jnp.finfo(peaks.dtype).eps ** 0.45

    def rates(change: Array) -> Array:
        moved = zip(state + change * sizes, fields, strict=True)
        parts = [a if jnp.iscomplexobj(b) else a.real for a, b in moved]
        found = source(t, jax.tree.unflatten(structure, parts), args)
        return jnp.nan_to_num(jnp.stack(jax.tree.leaves(found))) / sizes

    mode = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.0, state.shape), state.dtype)
    at_rest = rates(0 * mode)
    size, real_part = power_iteration(
        lambda v: (rates(nudge * v) - at_rest) / nudge, mode, _ITERATIONS
    )
    return size[-1], real_part[-1]
