"""Users' Diffrax events: checking them, and looking into their conditions."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fingerprint import Fingerprinted, constants_of
from .._functions import TRACING_ERRORS
from .problem import EvolutionProblem


def check_event(event: Any, problem: EvolutionProblem) -> None:
    """Refuse an event that Diffrax could not run."""
    if event is None:
        return
    form = "`diffrax.Event(lambda t, y, args, **kwargs: ...)`"
    if not isinstance(event, diffrax.Event):
        raise TypeError(f"`event` must be a {form}; received {event!r}.")
    try:
        _constants(event, problem)
    except TRACING_ERRORS as error:
        raise TypeError(
            "`event` must be written with `jax.numpy`: without NumPy or `math`, and with `&` and "
            "`|` for `and` and `or`."
        ) from error
    except TypeError as error:
        raise TypeError(f"`event` must work as a {form}; calling it gave: {error}") from error


def check_event_for_regrid(event: diffrax.Event | None, problem: EvolutionProblem) -> None:
    """Refuse an event that would go on using the first grid."""
    if event is None:
        return
    if any(x.size >= min(problem.op.grid.shape) for x in _constants(event, problem)):
        raise ValueError(
            "`regrid=True` moves the nodes, so `event` must not use their positions or weights, "
            "as `grid.integrate` does. Test values of u, or leave `regrid` out."
        )
    if type(event.root_finder).__name__ == "Bisection":
        raise ValueError(
            "`regrid=True` adds an event of its own, and `Bisection` can locate only one. Use "
            "`optimistix.Newton` as the event's root finder."
        )


def thresholds(event: diffrax.Event, problem: EvolutionProblem) -> list[str]:
    """The numbers in an event's conditions, in a form that does not depend on the process."""
    found = _constants(event, problem)
    return sorted({f"{np.sum(x):.10g}" for x in found} - {"0", "inf", "-inf"})


def current(
    event: diffrax.Event, t: Array, u: Array, args: Any, context: dict[str, Any]
) -> diffrax.Event:
    """`event`, such that it compiles again if a value that it closes over has changed."""
    conditions = jax.tree.map(
        lambda f: Fingerprinted(f, t, u, args, **context), event.cond_fn, is_leaf=callable
    )
    return eqx.tree_at(lambda x: x.cond_fn, event, conditions)


def _constants(event: diffrax.Event, problem: EvolutionProblem) -> list[np.ndarray]:
    """The real constants of the conditions. A plain solver and term keep the operator's out."""
    t = jnp.zeros(())
    context: dict[str, Any] = {"t0": t, "t1": t, "dt0": t, "max_steps": 1}
    context["terms"], context["solver"] = diffrax.ODETerm(lambda t, y, args: y), diffrax.Euler()
    context["saveat"] = diffrax.SaveAt(t1=True)
    context["stepsize_controller"] = diffrax.PIDController(t, t)
    return [
        np.asarray(x)
        for f in jax.tree.leaves(event.cond_fn, is_leaf=callable)
        for x in constants_of(f, t, problem.u0, problem.args, **context)
        if not isinstance(x, jax.core.Tracer) and jnp.issubdtype(jnp.result_type(x), jnp.floating)
    ]
