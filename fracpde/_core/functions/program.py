"""A traced function, taken apart into its structure and its data.

A jaxpr holds each Python number of a function as a literal, so `0.3 * u` and `0.4 * u` are two
programs to JAX. A `Program` refers to such numbers only by their address. Two are equal if they
compute the same from the same `ProgramData`, and so they can share their compiled code.
"""

import dataclasses
import functools
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jaxtyping import PyTree

from .. import unstable
from ..arrays import as_numbers, is_traced
from ..compilation import compiled
from ..leaves import leaves_at, no_change, with_leaves, with_rule
from ..types import Number, Numbers
from .callbacks import Callback

_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_STEP_FUNCTIONS = "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign"
_HIGHEST_DERIVATIVE = 3  # up to which two functions are told apart by their rules


class Address(NamedTuple):
    """Where an operand is kept."""

    #: "variable", for an input or a result; "array", for a constant; or the type of a number.
    store: str
    position: int


class ProgramData(NamedTuple):
    """What a `Program` reads beside its inputs."""

    numbers: dict[str, Any]  # one vector for each type
    arrays: list[Any]
    callbacks: list[Callback]


@dataclasses.dataclass(frozen=True)
class Operation:
    """One primitive. Its results become the next variables of its program."""

    primitive: Primitive
    operands: tuple[Address, ...]
    result_count: int
    settings: Hashable  # `parameters`, in a form that can be compared
    parameters: dict[str, Any] = dataclasses.field(compare=False, repr=False)
    bodies: tuple["Program", ...] = ()  # of a branch or a loop
    callback: int | None = None  # its address among the callbacks
    #: Whether it is a part of one of the package's compiled functions, which a user's has called.
    is_ours: bool = False
    is_scalar: bool = dataclasses.field(default=False, compare=False)  # each of its results
    #: The settings under which it was traced, such as how random bits are drawn.
    context: Any = dataclasses.field(default=None, compare=False, repr=False)

    def with_operands(self, operands: tuple[Address, ...]) -> "Operation":
        """The same on other operands."""
        return dataclasses.replace(self, operands=operands)


@dataclasses.dataclass(frozen=True)
class Program:
    """Operations on variables, of which the first are its inputs."""

    input_count: int
    operations: tuple[Operation, ...]
    outputs: tuple[Address, ...]

    def run(self, data: ProgramData, *inputs: PyTree) -> list[Any]:
        """Its outputs."""
        variables = list(inputs)
        stores = {"variable": variables, "array": data.arrays, **data.numbers}

        def fetch(addresses: Sequence[Address]) -> list[Any]:
            return [stores[store][position] for store, position in addresses]

        for operation in self.operations:
            # Outside a trace, JAX would compile a loop anew for each call.
            apply = _apply_compiled if operation.bodies and unstable.is_at_top_level() else _apply
            variables += apply(operation, data, fetch(operation.operands))
        return fetch(self.outputs)

    def is_piecewise_constant(self, index: int) -> bool:
        """Whether this input acts only through comparisons and roundings of single numbers."""
        moving, count = {Address("variable", index)}, self.input_count
        for operation in self.operations:
            is_step = operation.is_scalar and operation.primitive.name in _STEP_FUNCTIONS
            if not (is_step or moving.isdisjoint(operation.operands)):
                moving.update(Address("variable", count + k) for k in range(operation.result_count))
            count += operation.result_count
        return moving.isdisjoint(self.outputs)

    def split(self, fixed: int) -> tuple["Program", "Program"]:
        """What depends on the first `fixed` inputs alone, and the rest.

        The inputs of the rest are the outputs of the first part, and then the other inputs.
        """
        varying = {Address("variable", k) for k in range(fixed, self.input_count)}
        inputs, count = sorted(varying), self.input_count
        early: list[Step] = []
        late: list[Step] = []
        for operation in self.operations:
            results = [Address("variable", count + k) for k in range(operation.result_count)]
            count += len(results)
            is_late = not varying.isdisjoint(operation.operands)
            (late if is_late else early).append((operation, results))
            if is_late:
                varying.update(results)
        read = {x for operation, _ in late for x in operation.operands}.union(self.outputs)
        passed = sorted(x for x in read - varying if x.store == "variable")
        first = renumbered([Address("variable", k) for k in range(fixed)], early, passed)
        return first, renumbered(passed + inputs, late, self.outputs)

    def callbacks(self) -> set[int | None]:
        """The addresses of the callbacks that it runs."""
        inner = (body.callbacks() for operation in self.operations for body in operation.bodies)
        return {operation.callback for operation in self.operations}.union(*inner)

    def needs(self, data: ProgramData) -> set[Address]:
        """The addresses on which the outputs depend, other than through a factor of 0."""

        def is_zero(address: Address) -> bool:
            return (
                address.store in data.numbers and not data.numbers[address.store][address.position]
            )

        needed = set(self.outputs)
        end = self.input_count + sum(operation.result_count for operation in self.operations)
        for operation in reversed(self.operations):
            results = range(end - operation.result_count, end)
            end = results.start
            vanishes = operation.primitive is lax.mul_p and any(map(is_zero, operation.operands))
            if not vanishes and any(Address("variable", k) in needed for k in results):
                needed.update(operation.operands)
                for body in operation.bodies:
                    needed.update(x for x in body.needs(data) if x.store != "variable")
        return needed


#: An operation, with the addresses of its results.
Step = tuple[Operation, list[Address]]


def renumbered(inputs: list[Address], steps: list[Step], outputs: Sequence[Address]) -> Program:
    """Some steps of a program, as one of their own."""
    kept = [*inputs, *(x for _, results in steps for x in results)]
    moved = {old: Address("variable", k) for k, old in enumerate(kept)}

    def found(addresses: Sequence[Address]) -> tuple[Address, ...]:
        return tuple(moved.get(x, x) for x in addresses)

    operations = (x.with_operands(found(x.operands)) for x, _ in steps)
    return Program(len(inputs), tuple(operations), found(outputs))


def _apply(operation: Operation, data: ProgramData, operands: list[Any]) -> list[Any]:
    parameters, name = operation.parameters, operation.primitive.name
    if operation.callback is not None:
        callback = data.callbacks[operation.callback]
        parameters = parameters | {"callback": callback.receiver}
        operands = [callback.key, *operands]
    if name == "custom_vjp_call":
        return _with_forward_mode(operation, *operands)
    if not operation.bodies:
        return unstable.bind(operation.primitive, parameters, operands, operation.context)
    bodies = [functools.partial(body.run, data) for body in operation.bodies]
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        first = parameters["cond_nconsts"]
        second = first + parameters["body_nconsts"]
        return lax.while_loop(
            lambda state: bodies[0](*operands[:first], *state)[0],
            lambda state: bodies[1](*operands[first:second], *state),
            operands[second:],
        )
    constant, carried = unstable.scan_counts(parameters)

    def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*operands[:constant], *state, *row)
        return results[:carried], results[carried:]

    options = {option: parameters[option] for option in ("length", "reverse", "unroll")}
    start, rows = operands[constant : constant + carried], operands[constant + carried :]
    state, stacked = lax.scan(step, start, rows, **options)
    return state + stacked


_apply_compiled = compiled(_apply)


def _with_forward_mode(operation: Operation, *operands: Numbers) -> list[Any]:
    """A function with a rule for reverse mode alone. Forward mode is the transpose of that."""

    def call(inputs: PyTree) -> list[Any]:
        return unstable.bind(operation.primitive, operation.parameters, inputs, operation.context)

    def rule(inputs: PyTree, moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        def of_moved(*values: Number) -> PyTree:
            return eqx.filter(call(with_leaves(inputs, moved, values)), eqx.is_inexact_array)

        results, pull_back = jax.vjp(of_moved, *leaves_at(inputs, moved))
        (slopes,) = jax.vjp(pull_back, no_change(results))[1](tuple(change))
        results = _with_forward_mode(operation, *inputs)
        return results, eqx.combine(slopes, no_change(results))

    return with_rule(call, rule, list(operands))


class Reader:
    """It turns a jaxpr into a `Program`, and gathers the `ProgramData` of that.

    It opens nested `jit`s, branches and loops. Any other primitive with a program inside, such as
    one with a rule of its own for derivatives, stays whole: its numbers are part of the structure,
    and are listed in `fixed`.
    """

    def __init__(self, within_rules: tuple[Hashable, ...] = ()):
        #: The functions whose rules are being read.
        self.within_rules = within_rules
        self.numbers: dict[str, list[Any]] = {}
        self.arrays: list[Any] = []
        self.callbacks: list[Callback] = []
        self.fixed: list[Any] = []
        self.calls_back = False
        self.is_in_ours = False

    def data(self) -> ProgramData:
        """All that was gathered."""
        numbers = {dtype: np.array(values, dtype) for dtype, values in self.numbers.items()}
        return ProgramData(numbers, self.arrays, self.callbacks)

    def values(self) -> list[Any]:
        """Every number and every array that was met."""
        return [*(x for values in self.numbers.values() for x in values), *self.arrays, *self.fixed]

    def read(self, jaxpr: Any) -> Program:
        """The structure of a jaxpr."""
        count = len(unstable.variables_of(jaxpr)[0])
        operations: list[Operation] = []
        variables = [Address("variable", k) for k in range(count)]
        outputs = self._inline(jaxpr, list(variables), variables, operations)
        return Program(count, tuple(operations), tuple(outputs))

    def _inline(
        self,
        jaxpr: Jaxpr,
        inputs: list[Address],
        variables: list[Address],
        operations: list[Operation],
    ) -> list[Address]:
        """Append to `variables` and `operations`, and return the addresses of the outputs."""
        input_names, output_names = unstable.variables_of(jaxpr)
        addresses = dict(zip(input_names, inputs, strict=True))
        addresses |= {name: self._array(value) for name, value in unstable.constants_of(jaxpr)}

        def address_of(x: object) -> Address:
            return self._literal(x) if isinstance(x, unstable.Literal) else addresses[x]

        for equation in jaxpr.eqns:
            operands = list(map(address_of, equation.invars))
            if equation.primitive.name == "jit":
                was_in_ours = self.is_in_ours
                self.is_in_ours |= is_ours(equation.params["jaxpr"])
                results = self._inline(equation.params["jaxpr"], operands, variables, operations)
                self.is_in_ours = was_in_ours
            else:
                operations.append(self._operation(equation, tuple(operands)))
                positions = range(len(variables), len(variables) + len(equation.outvars))
                results = [Address("variable", k) for k in positions]
                variables += results
            addresses.update(zip(equation.outvars, results, strict=True))
        return list(map(address_of, output_names))

    def _array(self, value: object) -> Address:
        self.arrays.append(value)
        return Address("array", len(self.arrays) - 1)

    def _literal(self, literal: Any) -> Address:
        value = np.asarray(literal.val, literal.aval.dtype)
        if value.ndim:
            return self._array(value)
        values = self.numbers.setdefault(value.dtype.name, [])
        values.append(value)
        return Address(value.dtype.name, len(values) - 1)

    def _operation(self, equation: JaxprEqn, operands: tuple[Address, ...]) -> Operation:
        name, parameters = equation.primitive.name, equation.params
        compared, bodies, callback = dict(parameters), [], None
        if name == "cond" and parameters.get("branches_platforms") is None:
            bodies = compared.pop("branches")
        elif name == "while" and not _is_batched(parameters["cond_jaxpr"]):
            bodies = [compared.pop("cond_jaxpr"), compared.pop("body_jaxpr")]
        elif name == "scan":
            bodies = [compared.pop("jaxpr")]
        elif "callback" in parameters:
            callback, self.calls_back = len(self.callbacks), True
            self.callbacks.append(Callback.of(compared.pop("callback")))
        elif name in _CUSTOM_RULES:
            # The rule is a Python function, new at every trace, so what it computes is compared.
            call = self._comparable(parameters["call_jaxpr"])
            named = call, unstable.source_of(parameters["call_jaxpr"])
            compared = {"call": call, "rule": self._rule(equation, named)}
        compared["context"] = unstable.settings_of(equation)
        return Operation(
            primitive=equation.primitive,
            operands=operands,
            result_count=len(equation.outvars),
            settings=tuple((key, self._comparable(value)) for key, value in compared.items()),
            parameters=parameters,
            bodies=tuple(map(self.read, bodies)),
            callback=callback,
            is_ours=self.is_in_ours,
            is_scalar=not any(getattr(x.aval, "shape", ()) for x in equation.outvars),
            context=equation.ctx,
        )

    def _comparable(self, parameter: Any) -> Hashable:
        if isinstance(parameter, tuple | list):
            return tuple(map(self._comparable, parameter))
        if unstable.inner_jaxprs(parameter):
            inner = Reader(self.within_rules)
            whole = inner.read(parameter), inner.fingerprint()
            self.fixed += inner.values()
            self.calls_back |= inner.calls_back
            return whole
        if isinstance(parameter, np.ndarray | jax.Array):
            return _bytes_of(parameter)
        return parameter if isinstance(parameter, Hashable) else object()

    def _rule(self, equation: Any, function: Hashable) -> Hashable:
        """What the derivative of a `function` with its own rule computes."""
        # The rule mostly calls the function itself.
        if function in self.within_rules or len(self.within_rules) == _HIGHEST_DERIVATIVE:
            return None

        def derivative(*operands: Numbers) -> PyTree:
            first = equation.params["num_consts"]
            free = [k for k, x in enumerate(operands) if k >= first and x.dtype.kind in "fc"]

            def call(*moved: Array) -> list[Any]:
                replaced = dict(zip(free, moved, strict=True))
                inputs = [replaced.get(k, x) for k, x in enumerate(operands)]
                results = unstable.bind(equation.primitive, equation.params, inputs)
                return [y for y in results if y.dtype.kind in "fc"]

            point = [operands[k] for k in free]
            if equation.primitive.name == "custom_jvp_call":
                return jax.jvp(call, point, point)
            results, pull_back = jax.vjp(call, *point)
            return pull_back(results)

        like = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        inner = Reader((*self.within_rules, function))
        try:
            return inner.read(jax.make_jaxpr(derivative)(*like)), inner.fingerprint()
        except Exception:  # a rule may refuse some derivatives. Then it is never taken for another.
            return object()

    def fingerprint(self) -> Hashable:
        """The data, in a form that can be compared."""
        receivers = tuple(callback.receiver for callback in self.callbacks)
        return tuple(map(_bytes_of, self.values())), receivers


def is_ours(jaxpr: Jaxpr) -> bool:
    """Whether it was traced from a function of this package."""
    return _PACKAGE in unstable.source_of(jaxpr)


def _is_batched(condition: Any) -> bool:
    """Whether `vmap` has given a loop one condition an entry, which `lax.while_loop` refuses."""
    return bool(unstable.variables_of(condition)[1][0].aval.shape)


def _bytes_of(value: PyTree) -> Hashable:
    return object() if is_traced(value) else (np.shape(value), as_numbers(value).tobytes())
