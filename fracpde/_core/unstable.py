"""What the package takes from parts of JAX, Equinox and Diffrax that promise no stability.

Four more modules rest on how those libraries behave: functions/program.py on the parameters of
primitives, functions/traced.py on what JAX caches, warnings.py on the names of XLA's threads, and
the arguments of `solve` on a sentinel of Diffrax's. tests/test_assumptions.py has a test for each.
"""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
from equinox.internal import (
    nondifferentiable,
    nondifferentiable_backward,
    unvmap_any,
    unvmap_any_p,
    while_loop,
)
from jax.core import ShapedArray, Tracer, eval_context
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, find_top_trace
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

__all__ = [
    "Literal",
    "Tracer",
    "eval_context",
    "nondifferentiable",
    "nondifferentiable_backward",
    "unvmap_any",
    "while_loop",
]

#: The primitive through which `eqx.error_if` reads its condition.
CONDITION_OF_A_CHECK = unvmap_any_p


def is_at_top_level() -> bool:
    """Whether no transformation at all is under way."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def has_float64_in_this_thread_alone() -> bool:
    """Whether this is a block `with jax.enable_x64()`, in a program that is in float32."""
    return jax.enable_x64.value and not jax.enable_x64.get_global()


def source_of(jaxpr: Jaxpr) -> str:
    """The name and the file of the function that a jaxpr was traced from, if that is known."""
    return getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""


def inner_jaxprs(parameter: object) -> list[Any]:
    """The programs in one parameter of a primitive, such as the branches of a `cond`."""
    parts = parameter if isinstance(parameter, tuple | list) else [parameter]
    return [part for part in parts if hasattr(part, "eqns")]


def bind(
    primitive: Primitive, parameters: dict[str, Any], operands: Sequence[Any], context: Any = None
) -> list[Any]:
    """The results of a primitive, with its parameters and its context as a jaxpr holds them."""
    with contextlib.nullcontext() if context is None else context.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(results) if primitive.multiple_results else [results]


def settings_of(equation: JaxprEqn) -> Hashable:
    """What the context of an equation holds that can change its results."""
    with equation.ctx.manager:  # its own attributes differ between releases
        return jax.threefry_partitionable.value


def constants_of(jaxpr: Jaxpr) -> list[tuple[Any, Any]]:
    """The variable and the value of each constant. JAX 0.10 has them only on a closed jaxpr."""
    return list(
        zip(getattr(jaxpr, "jaxpr", jaxpr).constvars, getattr(jaxpr, "consts", ()), strict=False)
    )


def variables_of(jaxpr: Jaxpr) -> tuple[list[Any], list[Any]]:
    """The inputs and the outputs of a jaxpr, closed or not."""
    bare = getattr(jaxpr, "jaxpr", jaxpr)
    return list(bare.invars), list(bare.outvars)


def scan_counts(parameters: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a `scan` are constant, and how many are carried."""
    if "num_consts" in parameters:  # JAX 0.10
        return parameters["num_consts"], parameters["num_carry"]
    constant, carried, _ = map(len, parameters["ft_in"].unpack())
    return constant, carried


def identity_of(callback: Callable) -> Hashable:
    """What tells callbacks apart. Those that raise Equinox's errors are made anew at each trace."""
    function: Any = getattr(callback, "callback_func", None)
    if getattr(function, "__module__", None) != "equinox._errors":
        return callback
    return function.__code__, inspect.getclosurevars(function).nonlocals.get("msgs", callback)


def unwrapped(term: Any) -> diffrax.AbstractTerm:
    """A term as the user wrote it. `diffeqsolve` wraps each once, to set the direction of time."""
    return term.term if type(term).__name__ == "WrapTerm" else term


def with_forward_mode(
    solver: diffrax.AbstractSolver, innermost: Callable[[Any], Any]
) -> diffrax.AbstractSolver:
    """`solver`, such that its `innermost` has both modes. Diffrax's Runge-Kutta methods do not."""
    if not isinstance(innermost(solver), diffrax.AbstractRungeKutta):
        return solver
    return eqx.tree_at(
        lambda x: innermost(x).scan_kind, solver, "bounded", is_leaf=lambda x: x is None
    )


def identity_primitive(
    name: str,
    differentiate: Callable[..., tuple[list, list]],
    batch: Callable[..., tuple[list, list]],
) -> Primitive:
    """A primitive that returns its inputs from the index `count` on. For its rules see below."""

    def evaluate(*inputs: PyTree, count: int, **_: object) -> list:
        return list(inputs[count:])

    primitive = _primitive(name, evaluate, differentiate, batch)
    primitive.def_abstract_eval(evaluate)
    mlir.register_lowering(primitive, lambda _, *x, **parameters: evaluate(*x, **parameters))
    return primitive


def linear_primitive(
    name: str,
    evaluate: Callable[..., list],
    transpose: Callable[..., list],
    differentiate: Callable[..., tuple[list, list]],
    batch: Callable[..., tuple[list, list]],
) -> Primitive:
    """A primitive whose results have the shapes and types in its parameter `shapes`.

    The rules see `None` in place of JAX's markers: for a tangent that is zero, and for an input in
    which the primitive is being transposed.
    """

    def result_types(*_: object, shapes: tuple, **__: object) -> list:
        return [ShapedArray(shape, dtype) for shape, dtype in shapes]

    def transpose_rule(cotangents: list, *inputs: PyTree, **parameters: object) -> list:
        known = [None if ad.is_undefined_primal(x) else x for x in inputs]
        return transpose(list(map(ad.instantiate_zeros, cotangents)), known, **parameters)

    primitive = _primitive(name, evaluate, differentiate, batch)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate))
    ad.primitive_transposes[primitive] = transpose_rule
    return primitive


def _primitive(
    name: str,
    evaluate: Callable[..., list],
    differentiate: Callable[..., tuple[list, list]],
    batch: Callable[..., tuple[list, list]],
) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True

    def jvp_rule(primals: list, tangents: list, **parameters: object) -> tuple[list, list]:
        moved = [None if type(tangent) is ad.Zero else tangent for tangent in tangents]
        return differentiate(primals, moved, **parameters)

    def batching_rule(
        _: object, inputs: list, axes: list, **parameters: object
    ) -> tuple[list, list]:
        if all(axis is None for axis in axes):
            results = primitive.bind(*inputs, **parameters)
            return results, [None] * len(results)
        return batch(inputs, axes, **parameters)

    primitive.def_impl(evaluate)
    ad.primitive_jvps[primitive] = jvp_rule
    batching.fancy_primitive_batchers[primitive] = batching_rule
    return primitive
