"""A function that is written with JAX, as it computes now.

JAX caches on the identity of a function. One that reads a global, a dictionary or an array would
go on running with the values that those had when it was first compiled, and a new lambda would
compile again. A `Traced` function has neither fault.
"""

import copy
import dataclasses
import os
from collections.abc import Callable, Hashable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..arrays import arrays_in, is_traced, on_device
from ..compilation import compiled
from ..module import Module
from ..settings import own_settings
from ..types import Args
from ..unstable import inner_jaxprs, source_of
from .callbacks import Callback
from .program import Address, Program, ProgramData, Reader, is_ours

#: What JAX raises when NumPy, `math` or an `if` meets a traced array.
TRACING_ERRORS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclasses.dataclass(frozen=True)
class _Structure:
    """All that decides what is compiled."""

    program: Program
    outputs: PyTreeDef = None
    #: The addresses that the result depends on, and whether it calls Python as it runs.
    needed: frozenset[Address] = frozenset()
    calls_back: bool = False


class Traced(Module):
    """What `function` now computes on arguments like these.

    Its numbers, and the arrays and traced values that it closes over, are leaves. New values of
    them compile nothing, and the last two can be differentiated. It is called with the same
    arguments, of which it reads only the arrays.
    """

    # Lists, because an empty tuple in a term breaks `BacksolveAdjoint`.
    numbers: dict[str, Any]
    constants: list[Any]
    own_leaves: list[Any]  # if the function is a pytree
    callbacks: list[Callback]
    structure: _Structure = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], /, *args: Args, **kwargs: Args):
        reader, program, outputs = _read(function, args, kwargs)
        data = reader.data()
        self.numbers, self.callbacks = data.numbers, data.callbacks
        self.constants = list(map(on_device, data.arrays))
        self.own_leaves = arrays_in(function)
        self.structure = _Structure(
            program=program,
            outputs=outputs,
            needed=frozenset(program.needs(data)),
            calls_back=reader.calls_back,
        )

    def __call__(self, *args: Args, **kwargs: Args) -> PyTree:
        # The numbers were literals, in which nothing is differentiated.
        data = ProgramData(lax.stop_gradient(self.numbers), self.constants, self.callbacks)
        results = self.structure.program.run(data, *self.own_leaves, *arrays_in(args, kwargs))
        return jax.tree.unflatten(self.structure.outputs, results)

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python as it runs, so that not all of it can be seen."""
        return self.structure.calls_back

    def reads(self, index: int) -> bool:
        """Whether the result depends on the array with this index among those of the arguments."""
        return Address("variable", len(self.own_leaves) + index) in self.structure.needed

    def used_arrays(self) -> list[Any]:
        """Those of its own arrays on which the result depends."""
        needed = self.structure.needed
        own = [x for k, x in enumerate(self.own_leaves) if Address("variable", k) in needed]
        return own + [x for k, x in enumerate(self.constants) if Address("array", k) in needed]

    def map_parameters(self, f: Callable[[Any], Any]) -> Self:
        """The same with `f(x)` in place of each array that can be differentiated."""
        changed = jax.tree.map(f, (self.constants, self.own_leaves))
        return eqx.tree_at(lambda x: (x.constants, x.own_leaves), self, changed)

    def partially_evaluated(self) -> Self:
        """The same function, with all that does not depend on its arguments computed now."""
        early, late = self.structure.program.split(len(self.own_leaves))
        data = ProgramData(self.numbers, self.constants, self.callbacks)
        known = _run(_Structure(early), data, self.own_leaves) if early.outputs else []
        # One that has been run would only make the rest compile again.
        callbacks = [x if k in late.callbacks() else None for k, x in enumerate(self.callbacks)]
        structure = _Structure(late, self.structure.outputs)
        vars(changed := copy.copy(self)).update(
            own_leaves=known, callbacks=callbacks, structure=structure
        )
        return changed


@compiled
def _run(structure: _Structure, data: ProgramData, inputs: list[Any]) -> list[Any]:
    return structure.program.run(data._replace(numbers=lax.stop_gradient(data.numbers)), *inputs)


def real_constants(
    function: Callable[..., Any], /, *args: Args, **kwargs: Args
) -> list[np.ndarray]:
    """The known real numbers and arrays in the body of a function."""
    values = (x for x in _read(function, args, kwargs)[0].values() if not is_traced(x))
    return [np.asarray(x) for x in values if jnp.issubdtype(jnp.result_type(x), jnp.floating)]


def fingerprint(function: Callable[..., Any], /, *args: Args) -> Hashable:
    """A value that changes just when what the function computes does."""
    reader, program, _ = _read(function, args, {})
    return program, reader.fingerprint()


def _read(function: Callable, args: Args, kwargs: dict[str, Args]) -> tuple[Reader, Program, Any]:
    arrays, static = eqx.partition((function, args, kwargs), eqx.is_array)

    def call(arrays: PyTree) -> PyTree:
        function, args, kwargs = eqx.combine(arrays, static)
        return function(*args, **kwargs)

    with own_settings():
        jaxpr, result = jax.make_jaxpr(call, return_shape=True)(arrays)
        if _may_be_stale(jaxpr):
            # JAX keeps a trace for each set of named axes, so an axis that is new and unused makes
            # it trace all anew, and does so for this thread and this call alone. It also keeps
            # those traces for good, so this is done only where it is needed.
            fresh = jax.make_jaxpr(lambda x: call(x), axis_env=[(object(), 1)], return_shape=True)
            jaxpr, result = fresh(arrays)
    reader = Reader()
    return reader, reader.read(jaxpr), jax.tree.structure(result)


def _may_be_stale(jaxpr: ClosedJaxpr) -> bool:
    """Whether it holds a trace of a user's function that JAX may have kept, with old globals.

    That is so for a jitted function, and for a named branch or body of a loop. JAX's own functions
    may hide a user's, as `jnp.piecewise` does. Ours and Equinox's checks hide none.
    """
    for equation in jaxpr.eqns:
        # `vmap` turns branches into a choice by their number. Any other is by true or false.
        if equation.primitive is lax.select_n_p and equation.invars[0].aval.dtype != bool:
            return True
        is_call = equation.primitive.name in ("jit", "custom_jvp_call")
        for inner in (x for value in equation.params.values() for x in inner_jaxprs(value)):
            source = source_of(inner)
            if is_ours(inner) or source.startswith("branched_error_if"):
                continue
            is_of_jax = jax.__path__[0] + os.sep in source and "ufunc_api" not in source
            if not (is_call and is_of_jax) or _may_be_stale(inner):
                return True
    return False
