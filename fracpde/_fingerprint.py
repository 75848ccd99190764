"""Keeping compiled code in step with users' functions.

JAX caches on the identity of a function. One that reads a global, a dictionary or an array would
go on running with the values that those had when it was first compiled.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from ._checks import is_traced


class Fingerprinted(eqx.Module):
    """`function`, with a digest of what it now computes on such arguments as part of its identity.

    The values of the arguments, and of the function's own leaves, are no part of the digest.
    """

    function: Callable[..., Any]
    digest: str = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any):
        program, _, static_result = _trace(function, args, kwargs)
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{program} {static_result}")
        digest = hashlib.sha256(text.encode())
        for value in _constants(program):
            digest.update(uuid.uuid4().bytes if is_traced(value) else as_numbers(value).tobytes())
        self.function, self.digest = function, digest.hexdigest()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def constants_of(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> list[Any]:
    """The numbers and arrays that `function` now uses, beside its arguments and its own leaves."""
    return list(_constants(_trace(function, args, kwargs)[0]))


def _trace(function: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Any:
    # The lambda is new each time, so this trace is never taken from a cache.
    trace = eqx.filter_make_jaxpr(lambda f, args, kwargs: f(*args, **kwargs))
    return trace(function, args, kwargs)


def _constants(program: Any) -> Iterator[Any]:
    """The numbers in a program and in those that it calls, which its text abbreviates."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, Literal))
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(part, "eqns"):
                    yield from _constants(part)


def as_numbers(value: Any) -> np.ndarray:
    """A known array, or the data of a random key, on the host."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)
