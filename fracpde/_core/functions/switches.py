"""The places at which a traced function jumps or bends.

`jnp.where(t > a, ...)` is a comparison in the function's program. The difference of its two sides,
t - a, is a switching function, as in Modelica: the program is smooth between its roots, and those
move with the parameters as the implicit function theorem says. Rounding, remainders, signs,
absolute values and maxima each have such a function too, and so has the onset of an exponential.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .. import unstable
from ..arrays import arrays_in
from ..module import Module
from .program import Address, Program, ProgramData, Step, renumbered
from .traced import Traced


class Switch(NamedTuple):
    """The `side` that a program takes, and a `value` that is zero where that changes."""

    side: Array
    value: Array
    #: Whether the result is continuous there, and whether it is even smooth.
    is_kink: bool = False
    is_onset: bool = False


def _off_whole(x: Array) -> Array:
    return x - jnp.round(x)


def _comparison(result: Array, a: Array, b: Array) -> Switch:
    return Switch(result, a - b)


def _rounding(result: Array, x: Array) -> Switch:
    return Switch(result, _off_whole(x))


def _larger(result: Array, a: Array, b: Array) -> Switch:
    return Switch(a > b, a - b)


def _onset(nearness: Array) -> Switch:
    """That of a function which is level, to rounding, until its `nearness` rises above zero."""
    return Switch(nearness.max() > 0, nearness.max(), is_onset=True)


#: Beyond this size of their arguments, the exponential and the sigmoids are within 1e-9 of a limit.
_LEVEL_FROM = 21.0
_SIGMOIDS = "tanh", "logistic", "erf", "erfc", "cosh"
#: For each primitive that switches: from its result and its operands, its switch.
_SWITCHES: dict[str, Callable[..., Switch]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), _rounding),
    **dict.fromkeys(("max", "min"), _larger),
    "round": lambda result, x: Switch(result, _off_whole(x - 0.5)),
    "rem": lambda result, a, b: Switch(jnp.round((a - result) / b), _off_whole(a / b)),
    "sign": lambda result, x: Switch(result, x),
    "abs": lambda result, x: Switch(x > 0, x),
    "exp": lambda result, x: _onset(_LEVEL_FROM + x),
    **dict.fromkeys(_SIGMOIDS, lambda result, x: _onset(_LEVEL_FROM - abs(x))),
}
#: Those at which the result is continuous.
_KINKS = "max", "min", "abs", "exp", *_SIGMOIDS
#: A loop of up to so many turns is written out. The search of `jnp.interp` is one.
_MOST_TURNS = 40
#: So many halvings bring any interval down to the rounding of its ends.
_HALVINGS = 60


class Switches(Module):
    """The switches of a function, as a function of some of its arguments."""

    data: ProgramData
    inputs: list[Any]  # `None` for those that are given at each call, or that no switch needs
    program: Program = eqx.field(static=True)
    names: tuple[tuple[str, int], ...] = eqx.field(static=True)  # with their numbers of operands
    varied: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        function: Traced,
        arguments: PyTree,
        varied: Sequence[int],
        unknown: Sequence[int] = (),
    ):
        """Those of `function` that depend on the `varied` arrays, and on no `unknown` one.

        Both are positions among the arrays of `arguments`, which it was traced on.
        """
        own = len(function.own_leaves)
        self.varied, hidden = tuple(own + k for k in varied), tuple(own + k for k in unknown)
        self.program, self.names, read = _sliced(function.structure.program, self.varied, hidden)

        def kept(store: str, values: list[Any]) -> list[Any]:
            return [x if Address(store, k) in read else None for k, x in enumerate(values)]

        self.data = ProgramData(function.numbers, kept("array", function.constants), [])
        inputs = kept("variable", [*function.own_leaves, *arrays_in(arguments)])
        self.inputs = [None if k in self.varied else x for k, x in enumerate(inputs)]

    @property
    def may_jump(self) -> bool:
        """Whether any of them is more than a kink."""
        return any(name not in _KINKS for name, _ in self.names)

    def __call__(self, *varied: Array) -> list[Switch]:
        given = dict(zip(self.varied, varied, strict=True))
        data = self.data._replace(numbers=lax.stop_gradient(self.data.numbers))
        found = iter(self.program.run(data, *(given.get(k, x) for k, x in enumerate(self.inputs))))
        switches = []
        for name, count in self.names:
            result, *operands = map(jnp.asarray, itertools.islice(found, 1 + count))
            # What is already a whole number switches only where something before it does.
            if all(x.dtype.kind == "f" for x in operands):
                switches.append(_SWITCHES[name](result, *operands)._replace(is_kink=name in _KINKS))
        return switches


def flat(switches: Sequence[Switch]) -> tuple[Array, Array]:
    """All sides, and all values, each as one real vector."""
    sides = [jnp.ravel(lax.stop_gradient(x.side)).astype(float) for x in switches]
    values = [jnp.broadcast_to(x.value, x.side.shape).ravel().astype(float) for x in switches]
    return jnp.concatenate([jnp.zeros(0), *sides]), jnp.concatenate([jnp.zeros(0), *values])


def bisected(has_turned: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A number in an interval at which a condition holds, and just before which it does not."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + (ends[1] - ends[0]) / 2
        turned = has_turned(middle)
        return jnp.where(turned, ends[0], middle), jnp.where(turned, middle, ends[1])

    return lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]


def turning_at(
    sides_and_values: Callable[[Array], tuple[Array, Array]], t: Array, margin: Array
) -> tuple[Array, Array, Array]:
    """Which switches turn within a `margin` of `t`, how far off their own roots are, and the
    slopes of their values."""
    t, margin = lax.stop_gradient((t, margin))
    (_, values), (_, slopes) = lax.stop_gradient(
        jax.jvp(sides_and_values, (t,), (jnp.ones_like(t),))
    )
    before, after = jax.vmap(sides_and_values)(jnp.stack([t - margin, t + margin]))[0]
    turns = (before != after) & jnp.isfinite(slopes) & (slopes != 0)
    return turns, jnp.where(turns, jnp.abs(values / slopes), jnp.inf), slopes


def moving_root(
    sides_and_values: Callable[[Array], tuple[Array, Array]], t: Array, margin: Array
) -> Array:
    """`t`, with the derivatives of the switch that turns within a `margin` of it.

    Several sides may turn there, since one switch sets off others. The root is that of the value
    which is nearest to zero.
    """
    t = lax.stop_gradient(t)
    is_usable, distances, slopes = turning_at(sides_and_values, t, margin)
    if not len(slopes):
        return t
    k = jnp.argmin(distances)
    slope = jnp.where(is_usable[k], slopes[k], jnp.inf)
    for _ in range(2):  # each of Newton's steps carries one more order of derivatives
        value = jnp.where(is_usable[k], sides_and_values(t)[1][k], 0.0)
        t -= (value - lax.stop_gradient(value)) / slope
    return t


@functools.lru_cache(maxsize=256)
def _sliced(
    program: Program, varied: tuple[int, ...], unknown: tuple[int, ...]
) -> tuple[Program, tuple[tuple[str, int], ...], frozenset[Address]]:
    """A program that gives the result and the operands of each switch, their names, and all that
    it reads."""
    inputs = [Address("variable", k) for k in range(program.input_count)]
    steps: list[Step] = []
    outputs: list[Address] = []
    outputs += _write_out(program, inputs, steps, outputs, itertools.count(len(inputs)))
    moving, hidden = ({inputs[k] for k in chosen} for chosen in (varied, unknown))
    wanted: list[Address] = []
    names = []
    # The condition of a check decides whether there is a value, and has no part in that value.
    of_values = [step for step in steps if step[0].primitive is not unstable.CONDITION_OF_A_CHECK]
    for operation, results in _needed_for(outputs, of_values):
        called = (body.callbacks() - {None} for body in operation.bodies)
        if operation.callback is not None or any(called) or hidden & set(operation.operands):
            hidden.update(results)
        elif moving & set(operation.operands):
            moving.update(results)
            name, dtype = operation.primitive.name, operation.parameters.get("new_dtype")
            # The package's operators compare many values, and yet are continuous.
            if (
                name in _SWITCHES
                and not operation.is_ours
                and (dtype is None or jnp.issubdtype(dtype, jnp.integer))
            ):
                wanted += [*results, *operation.operands]
                names.append((name, len(operation.operands)))
    steps = _needed_for(wanted, steps)
    read = {x for operation, _ in steps for x in operation.operands}
    read |= {x for operation, _ in steps for body in operation.bodies for x in _constants(body)}
    return renumbered(inputs, steps, wanted), tuple(names), frozenset(read)


def _write_out(
    program: Program,
    inputs: Sequence[Address],
    steps: list[Step],
    of_branches: list[Address],
    count: Iterator[int],
) -> list[Address]:
    """Append its steps, with those of its branches and short loops, and return its outputs."""
    variables = list(inputs)

    def found(addresses: Sequence[Address]) -> tuple[Address, ...]:
        return tuple(variables[x.position] if x.store == "variable" else x for x in addresses)

    for operation in program.operations:
        operands, name = found(operation.operands), operation.primitive.name
        if name == "cond":
            for body in operation.bodies:
                of_branches += _write_out(body, operands[1:], steps, of_branches, count)
        if name == "scan" and operation.parameters["length"] <= _MOST_TURNS:
            fixed, carried = unstable.scan_counts(operation.parameters)
            if len(operands) == fixed + carried and operation.result_count == carried:
                state: Sequence[Address] = operands[fixed:]
                for _ in range(operation.parameters["length"]):
                    given = [*operands[:fixed], *state]
                    state = _write_out(operation.bodies[0], given, steps, of_branches, count)
                variables += state
                continue
        results = [Address("variable", next(count)) for _ in range(operation.result_count)]
        steps.append((operation.with_operands(operands), results))
        variables += results
    return list(found(program.outputs))


def _needed_for(outputs: Sequence[Address], steps: list[Step]) -> list[Step]:
    needed, kept = set(outputs), []
    for operation, results in reversed(steps):
        if needed.intersection(results):
            needed.update(operation.operands)
            kept.append((operation, results))
    return kept[::-1]


def _constants(program: Program) -> set[Address]:
    """The arrays that a program reads from its data, at any depth."""
    read = {x for operation in program.operations for x in operation.operands}
    inner = (_constants(body) for operation in program.operations for body in operation.bodies)
    return {x for x in read.union(program.outputs, *inner) if x.store == "array"}
