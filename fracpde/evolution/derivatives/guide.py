"""What the loop and the guide of its steps tell each other, while a solve is differentiated."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._core.module import Module
from ..._core.types import Fields, Numbers

#: The steps that a plan has room for.
MAX_PLANNED_STEPS = 2**15


class Attempt(NamedTuple):
    """A step from `start` to `end` that has been computed, on the way to the time `output`."""

    start: Numbers
    end: Array
    following: Array  # where the next one would start, which is past any breakpoint
    output: Array
    before: Fields
    after: Fields
    error: Fields
    error_order: Any
    is_first_try: Array


class Verdict(NamedTuple):
    """What a controller makes of an attempt."""

    keep: Array
    t: Any  # where the next one starts
    proposal: Any  # and where it should end
    memory: PyTree  # the controller's state


class Report(NamedTuple):
    """What became of the derivatives in a run. If there were none, all of it is zero."""

    order: Array  # how many times the run was differentiated
    shortened: Array  # the steps that were shortened for the sake of a derivative
    unplanned: Array  # the steps for which the plan had no room
    regrew: Array  # whether a tangent decayed beyond control, and then grew again
    step_error: Array  # the largest estimated error of a fixed step, relative to the derivative
    moved_extrema: Array  # for each field, their share of a second derivative
    tangent: Fields  # a mixture of the first derivatives of the last state

    @classmethod
    def empty(cls, u: Fields) -> "Report":
        """That of a run with a state like `u`, which was not differentiated."""
        zero = jnp.zeros((), int)
        no, tangent = zero > 0, jax.tree.map(jnp.zeros_like, u)
        return cls(zero, zero, zero, no, jnp.zeros(()), jnp.zeros(len(jax.tree.leaves(u))), tangent)


class AbstractGuide(Module):
    """It has the last word on each step, after the controller."""

    @abc.abstractmethod
    def start(self, u: Fields, proposal: Any) -> tuple[Array, Any]:
        """Where the first step should end, and the guide's own state."""

    @abc.abstractmethod
    def review(
        self, state: PyTree, attempt: Attempt, verdict: Verdict, earlier_memory: PyTree
    ) -> tuple[Verdict, Any]:
        """The final verdict, and the new state. The controller had the `earlier_memory` before."""
