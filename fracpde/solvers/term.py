"""The Diffrax term of u_t + op(u) = source, and how an integrator questions any term."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core import unstable
from .._core.arrays import on_host
from .._core.checks import require
from .._core.module import Module
from .._core.types import Args, Fields, Number
from ..spaces.base.compound import Combination, combined, summands
from ..spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from ..spaces.base.size import Size, Smoothing

#: The tolerance that is assumed of a bare `diffeqsolve`, whose controller no solver can see.
BARE_RTOL = 1e-6
# Between these, a control that is not plain time is tested for being linear.
_TIMES_OF_CONTROL = np.sinh(np.linspace(-13.3, 14.1, 65))


class MassScaling(NamedTuple):
    """Nodal `factors` by which a rate is divided, so that a few stiff nodes do not set the step.

    Such a node follows its neighbours at once. Slowed down to their rate, it lags by less than the
    lattice's own error. The factors set in as `pace`·t nears 1, when its transient is over.
    """

    factors: Array
    pace: Array


class Equation(Module):
    """(t, u, args) ↦ source(t, u, args) - op(u), where u is one field or a pytree of fields.

    `operators`, which are discretised, and `sizes` have one entry for each leaf of u. An operator
    may be `None`, and so may the source. `args` stands in when the caller passes none.

    If the size of a field says that its mass `escapes`, its operator leaves the last nodes alone.
    """

    operators: tuple[AbstractDiscretised | None, ...]
    source: Callable[..., Any] | None
    args: Args
    sizes: tuple[Size, ...]
    rtol: Array
    mass_scaling: MassScaling | None = None

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        fields, structure = jax.tree.flatten(u)
        rates = [
            jnp.zeros_like(v) if op is None else self._within(k, -op.at(t).apply(_checked(op, v)))
            for k, (op, v) in enumerate(zip(self.operators, fields, strict=True))
        ]
        for k, size in enumerate(self.sizes):
            if size.levels_out is not None:  # what is left is rounding, and infinitely stiff
                rates[k] = jnp.where(size.is_level(fields[k]), 0, rates[k])
        if self.source is not None:
            added = self.source(jnp.asarray(t, float), u, self.args if args is None else args)
            rates = [a + b for a, b in zip(rates, jax.tree.leaves(added), strict=True)]
        if self.mass_scaling is not None:
            factors, pace = self.mass_scaling
            rates = [
                x / jnp.clip(factors * pace * t, 1, factors).astype(x.real.dtype) for x in rates
            ]
        return jax.tree.unflatten(structure, rates)

    def _within(self, field: int, rows: Array) -> Array:
        """Nodal values, or the rows of a matrix, but for those of the ends that take in mass."""
        if (escapes := self.sizes[field].escapes) is None:
            return rows
        ends = self.sizes[field].grid.outside.outermost()
        return jnp.where(
            escapes & (ends if ends.shape == rows.shape else ends.reshape(-1, 1)), 0, rows
        )

    def source_alone(self) -> Self:
        """The equation without its operators."""
        return dataclasses.replace(self, operators=(None,) * len(self.operators))

    def operators_alone(self) -> Self:
        """The equation without its source."""
        return dataclasses.replace(self, source=None)

    def with_gains(self, gains: Array) -> Self:
        """The same, knowing what the source is about to add to each field."""
        sizes = tuple(size.with_gain(gains[k]) for k, size in enumerate(self.sizes))
        return dataclasses.replace(self, sizes=sizes)

    def smoothed(self, per_rtol: float, given: PyTree = None) -> Self:
        """The equation with bounded derivatives; see `Smoothing` for the arguments."""
        operators = tuple(
            None if op is None else op.smoothed(Smoothing(size, self.rtol, per_rtol, given))
            for op, size in zip(self.operators, self.sizes, strict=True)
        )
        return dataclasses.replace(self, operators=operators)

    @property
    def varies(self) -> bool:
        """Whether any operator changes in time."""
        return any(op is not None and op.varies for op in self.operators)

    def at(self, t: Number) -> Self:
        """The equation with its operators held as they are at `t`."""
        operators = tuple(None if op is None else op.at(t) for op in self.operators)
        return dataclasses.replace(self, operators=operators)

    def split(self, t: Number = 0.0) -> tuple[tuple[AbstractDiagonal | None, ...], Self]:
        """For each field the part whose exponential is known, and the equation without those.

        Of an operator that changes, that part is taken at `t`, and the rest holds the change.
        """

        def split(op: AbstractDiscretised) -> tuple[Any, AbstractDiscretised | None]:
            if not op.varies:
                return op.split()
            linear, _ = combined([(c, x.at(t)) for c, x in summands(op)]).split()
            if linear is None:
                return None, op
            return linear, Combination(op.grid, [*summands(op), (jnp.asarray(-1.0), linear)])

        parts = [(None, None) if op is None else split(op) for op in self.operators]
        rest = dataclasses.replace(self, operators=tuple(part[1] for part in parts))
        return tuple(part[0] for part in parts), rest

    def operator_jacobian(self, u: Fields, gain: Fields = None) -> Array:
        """The derivative of op(u), in the coordinates of `flatten`.

        Near rest, for p < 2, it is so large that it would swallow a step's source and its error
        estimate alike. So a field that is at rest beside its `gain` is first moved by it.
        """
        fields, blocks = jax.tree.leaves(u), []
        gains = [None] * len(fields) if gain is None else jax.tree.leaves(gain)
        parts = zip(self.operators, self.sizes, fields, gains, strict=True)
        for k, (op, size, v, added) in enumerate(parts):
            if added is not None:
                v += jnp.where(size.with_gain(jnp.max(jnp.abs(added))).is_at_rest(v), added, 0)
            J = (
                jnp.zeros((v.size, v.size), v.dtype)
                if op is None
                else self._within(k, op.jacobian(v))
            )
            if jnp.iscomplexobj(v):
                J = jnp.block([[J.real, -J.imag], [J.imag, J.real]])
            blocks.append(J)
        return blocks[0] if len(blocks) == 1 else jax.scipy.linalg.block_diag(*blocks)


def _checked(op: AbstractDiscretised, u: Fields) -> Array:
    """A bare `diffeqsolve` may be given any state."""
    return op.grid.checked_values("u", u, allow_complex=op.is_affine)


class EvolutionTerm(diffrax.ODETerm):
    """An `ODETerm` whose vector field is an `Equation`, which integrators may question."""

    vector_field: Equation


def imex_terms(equation: Equation) -> diffrax.MultiTerm:
    """The source and then the operators, as IMEX solvers want their explicit and implicit parts."""
    explicit, implicit = equation.source_alone(), equation.operators_alone()
    return diffrax.MultiTerm(EvolutionTerm(explicit), EvolutionTerm(implicit))


class RightHandSide(Module):
    """Any ordinary terms, as Diffrax hands them to a solver, as one equation y' = f(t, y).

    Backwards in time Diffrax flips the sign of t, so here t always increases. `equations` are
    those of the `EvolutionTerm`s, and `others` the remaining terms, which can only be evaluated.
    """

    equations: tuple[Equation, ...]
    others: tuple[diffrax.AbstractTerm, ...]
    slopes: tuple[Any, ...]  # of the controls of the `others`
    direction: Any
    args: Args

    @classmethod
    def of(cls, terms: diffrax.AbstractTerm, args: Args) -> Self:
        """The right-hand side of one term or of a `MultiTerm`."""
        equations, others, slopes, direction = [], [], [], 1.0
        for part in _summands(terms):
            inner = unstable.unwrapped(part)
            slope = _slope_of_control(part, inner)
            if isinstance(inner, EvolutionTerm):
                equations.append(inner.vector_field)
                direction = slope
            else:
                others.append(part)
                slopes.append(slope)
        return cls(tuple(equations), tuple(others), tuple(slopes), direction, args)

    def without_others(self) -> Self:
        """Its equations alone."""
        return dataclasses.replace(self, others=(), slopes=())

    def __call__(self, t: Number, y: PyTree) -> PyTree:
        pairs = zip(self.others, self.slopes, strict=True)
        rates = [term.vf_prod(t, y, self.args, slope) for term, slope in pairs]
        for equation in self.equations:
            rate = equation(self.direction * t, y, self.args)
            rates.append(jax.tree.map(lambda x: self.direction * x, rate))
        if not rates:
            return jax.tree.map(jnp.zeros_like, y)
        return functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), rates)

    @property
    def is_zero(self) -> bool:
        """Whether nothing is left in it."""
        parts = [x for equation in self.equations for x in (equation.source, *equation.operators)]
        return not self.others and all(x is None for x in parts)

    def map(self, f: Callable[[Equation], Equation]) -> Self:
        """The same with `f(equation)` in place of each equation."""
        return dataclasses.replace(self, equations=tuple(map(f, self.equations)))


def _slope_of_control(part: diffrax.AbstractTerm, inner: diffrax.AbstractTerm) -> Any:
    """What a term's control gains in a unit of time, provided that this is always the same."""
    demand = "The integrators of fracpde are for ordinary differential equations, y' = f(t, y)"
    name, slope = type(inner).__name__, part.contr(0.0, 1.0)
    if isinstance(inner, diffrax.ControlTerm) or not eqx.is_array_like(slope) or jnp.ndim(slope):
        raise TypeError(f"{demand}, and a `{name}` is not one. Use a solver of Diffrax's for it.")
    if type(inner).contr is diffrax.ODETerm.contr:
        return slope
    with jax.ensure_compile_time_eval():
        starts, ends = jnp.asarray(_TIMES_OF_CONTROL[:-1]), jnp.asarray(_TIMES_OF_CONTROL[1:])
        slopes, unit = jax.vmap(inner.contr)(starts, ends) / (ends - starts), inner.contr(0.0, 1.0)
        is_linear = jnp.abs(slopes - unit) <= jnp.finfo(ends.dtype).eps ** 0.5 * jnp.abs(unit)
    return require(
        slope,
        on_host(is_linear),
        f"{demand}, so the control of a `{name}` must have the same slope at all times",
        "Put that slope into the vector field of an `ODETerm`, or use a solver of Diffrax's.",
        shown=slopes,
    )


def _summands(terms: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    if isinstance(terms, diffrax.MultiTerm):
        return [part for term in terms.terms for part in _summands(term)]
    return [terms]


def flatten(y: PyTree) -> Array:
    """A pytree as one real vector: leaf after leaf, each real part before its imaginary part."""
    parts = []
    for leaf in map(jnp.ravel, jax.tree.leaves(y)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate(parts)


def unflatten(flat: Array, like: PyTree) -> PyTree:
    """The inverse of `flatten`, for a pytree `like` this one."""
    leaves, structure = jax.tree.flatten(like)
    start, found = 0, []
    for leaf in leaves:
        size = jnp.size(leaf)
        value, start = flat[start : start + size], start + size
        if jnp.iscomplexobj(leaf):
            value, start = jax.lax.complex(value, flat[start : start + size]), start + size
        found.append(value.reshape(jnp.shape(leaf)).astype(jnp.result_type(leaf)))
    return jax.tree.unflatten(structure, found)


def on_vectors(f: Callable[[Any, Any], Any], like: PyTree) -> Callable[[Any, Array], Array]:
    """f(t, y), in the coordinates of `flatten`."""
    return lambda t, v: flatten(f(t, unflatten(v, like)))
