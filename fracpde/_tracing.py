"""Users' functions as they are now: traced once, and then compared by what they compute.

JAX caches on the identity of a function. One that reads a global, a dictionary or an array would
go on running with the values that those had when it was first compiled, and a new lambda with the
same body would compile again. A `Traced` function has neither fault.
"""

import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ._arrays import is_traced, on_device

_SERIAL_NUMBERS = itertools.count(1)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A trace. Two are equal if they compute the same from the same constants and arguments."""

    digest: str
    owner: Any = dataclasses.field(hash=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    inputs: Any = dataclasses.field(compare=False, repr=False)
    outputs: Any = dataclasses.field(compare=False, repr=False)


class Traced(eqx.Module):
    """What `function` now computes on arguments like these.

    The arrays and the traced values that it closes over become leaves, so they can be
    differentiated, and new values of them compile nothing.
    """

    # Lists, because an empty tuple in a term breaks `BacksolveAdjoint`.
    constants: list[Any]
    own_leaves: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any):
        arrays, static = eqx.partition((function, args, kwargs), eqx.is_array)

        def call(arrays: Any) -> Any:
            function, args, kwargs = eqx.combine(arrays, static)
            return function(*args, **kwargs)

        # `lax.cond`, `jit` and their kin would otherwise reuse their traces of named functions.
        with _fresh_caches()(next(_SERIAL_NUMBERS)):
            closed, result = jax.make_jaxpr(call, return_shape=True)(arrays)
        outputs = jax.tree.structure(result)
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{closed.jaxpr} {outputs}")
        digest = hashlib.sha256(text.encode())
        for value in _inner_constants(closed.jaxpr):
            fresh = is_traced(value)
            digest.update(repr(id(value)).encode() if fresh else as_numbers(value).tobytes())
        # Callbacks and rules for derivatives are Python functions, which the text only names.
        owner = jax.tree.flatten(static[0]) if re.search("callback|custom_", text) else None
        self.constants = list(map(on_device, closed.consts))
        self.own_leaves = jax.tree.leaves(arrays[0])
        inputs = signature(args, kwargs)
        self.program = _Program(digest.hexdigest(), owner, closed.jaxpr, inputs, outputs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves = filter(eqx.is_array, jax.tree.leaves((args, kwargs)))
        run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        return jax.tree.unflatten(self.program.outputs, run(*self.own_leaves, *leaves))

    def accepts(self, *args: Any, **kwargs: Any) -> bool:
        """Whether these arguments are like those that it was traced with."""
        return bool(signature(args, kwargs) == self.program.inputs)

    def reads(self, index: int) -> bool:
        """Whether the result depends on the array with this index among the arguments' leaves."""
        return depends_on(self.program.jaxpr, len(self.own_leaves) + index)

    def fingerprint(self) -> tuple[str, str]:
        """A digest of the program and one of its constants' values."""
        values = b"".join(as_numbers(x).tobytes() for x in self.constants if not is_traced(x))
        return self.program.digest, hashlib.sha256(values).hexdigest()

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python as it runs."""
        return "callback" in str(self.program.jaxpr)

    def numbers(self) -> list[np.ndarray]:
        """The known real constants that it uses, beside its arguments and its own leaves."""
        found = [*self.constants, *_inner_constants(self.program.jaxpr)]
        return [
            np.asarray(x)
            for x in found
            if not is_traced(x) and jnp.issubdtype(jnp.result_type(x), jnp.floating)
        ]


def signature(*trees: Any) -> Any:
    """The structure of `trees`, with a shape and a type in place of each array."""
    leaves, structure = jax.tree.flatten(trees)
    return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]


def depends_on(jaxpr: Any, index: int) -> bool:
    """Whether one input of a program reaches its result, other than through a factor of 0."""
    reached = {jaxpr.invars[index]}

    def is_reached(x: Any) -> bool:
        return not isinstance(x, Literal) and x in reached

    for equation in jaxpr.eqns:
        zero = any(isinstance(x, Literal) and not np.any(x.val) for x in equation.invars)
        if any(map(is_reached, equation.invars)) and not (
            zero and equation.primitive is jax.lax.mul_p
        ):
            reached.update(equation.outvars)
    return any(map(is_reached, jaxpr.outvars))


def as_numbers(value: Any) -> np.ndarray:
    """A known array, or the data of a random key, on the host."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


@functools.cache
def _fresh_caches() -> Any:
    return jax.make_user_context(0)


def _inner_constants(program: Any) -> Iterator[Any]:
    """The numbers in a program and in those that it calls, which its text abbreviates."""
    for equation in program.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, Literal))
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(part, "eqns"):
                    yield from getattr(part, "consts", ())
                    yield from _inner_constants(part)
