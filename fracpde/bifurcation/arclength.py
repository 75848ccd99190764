"""Keller's pseudo-arclength equations: the steady ones, with the parameter as one more unknown."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import float_dtype, namespace
from .._core.compilation import taken_apart
from .._core.functions.traced import TRACING_ERRORS, Traced
from .._core.module import Module
from .._core.systems import operator_list
from .._core.types import Fields, Numbers
from .._core.warnings import unchecked
from ..evolution.posing.probes import read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..linalg.bordered import Border
from ..linalg.dense import LinearMap
from ..linalg.solve import Factorisation
from ..operators.base.walls import carried_by
from ..solvers.term import Equation, flatten
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.monitor.damping import Carried
from ..steady.balance import Balance
from ..steady.newton import AbstractEquations
from ..steady.setting import steady_equation


class Member(NamedTuple):
    """What a branch needs of the problem at one value of its parameter."""

    equation: Equation
    u0: Fields
    orders: Numbers | None
    carried: list[Carried | None]


class Family(Module):
    """`problem_of` as one traced program, so that a whole branch compiles once."""

    program: Traced

    def __init__(self, problem_of: Callable[[Any], EvolutionProblem], a: float, is_dense: bool):
        def member(a: Array) -> PyTree:
            with unchecked():
                problem = problem_of(a)
                equation = steady_equation(problem, read_functions(problem, None), is_dense)
                carried = list(map(carried_by, operator_list(problem.op)))
            return taken_apart(Member(equation, problem.u0, problem.orders, carried))

        try:
            self.program = Traced(member, np.asarray(a, float_dtype())).partially_evaluated()
        except TRACING_ERRORS as error:
            raise TypeError(
                "`problem_of` is traced by JAX, so it must treat its parameter with `jax.numpy`: "
                "without `float`, `if`, NumPy or `math`. For the size of a domain, use "
                "`grid.with_scale`."
            ) from error

    def __call__(self, a: Numbers) -> Member:
        arrays, skeleton = self.program(a)
        return skeleton.filled(arrays)


class Arclength(AbstractEquations):
    """The unknowns are those of the `balance`, and then the parameter a.

    With y for the flat fields and a, the last equation is `normal` @ (y - `anchor`) = 0. A mass is
    held at that of the member's own `u0`, which may change with a, and a position at the anchor's.
    """

    family: Family
    balance: Balance
    anchor: Array
    normal: Array
    #: The size of each entry of y, and the range of a.
    sizes: Array
    bounds: Array

    #: A corrector that needs more has been given too long a step.
    max_iterations: ClassVar[int] = 10

    def operators(self) -> list[AbstractDiscretised]:
        return self.balance.operators()

    def unknowns(self, y: Numbers) -> Numbers:
        """Those for a point, with no multiples."""
        return np.r_[y[:-1], np.zeros(len(self.balance.conditions)), y[-1:]].astype(float_dtype())

    def point(self, x: Numbers) -> Numbers:
        """The y among the unknowns."""
        return namespace(x).concatenate([x[: len(self.anchor) - 1], x[-1:]])

    def _at(self, x: Array) -> Balance:
        return dataclasses.replace(self.balance, equation=self.family(x[-1]).equation)

    def residual(self, x: Array, smoothing: Numbers) -> Array:
        member, size, count = self.family(x[-1]), len(self.anchor) - 1, self.balance.mass_count
        left = dataclasses.replace(self.balance, equation=member.equation).residual(
            x[:-1], smoothing
        )
        masses = self.balance.conditions[:count] @ (self.anchor[:-1] - flatten(member.u0))
        left = left.at[size : size + count].add(masses)
        return jnp.append(left, self.normal @ (self.point(x) - self.anchor))

    def border(self, x: Array, smoothing: Numbers) -> Border:
        inner, size = self.balance.border(x[:-1], smoothing), len(self.anchor) - 1
        column = jax.jvp(
            lambda v: self.residual(x.at[-1].set(v), smoothing), (x[-1],), (jnp.ones_like(x[-1]),)
        )[1]
        return Border(
            columns=jnp.r_[inner.columns, column[None, :size]],
            rows=jnp.r_[inner.rows, self.normal[None, :-1]],
            corner=jnp.pad(inner.corner, (0, 1)).at[:, -1].set(column[size:]),
        )

    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        return self._at(x).jacobian(x[:-1], smoothing)

    def approximate_inverse(self, x: Array, smoothing: Numbers) -> LinearMap | None:
        return self._at(x).approximate_inverse(x[:-1], smoothing)

    def factorised(self, matrix: Array, units: Array) -> Factorisation:
        return self.balance.factorised(matrix, units)

    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        return jnp.zeros_like(x)

    def size(self, change: Array, x: Array) -> Array:
        return jnp.max(jnp.abs(self.point(change)) / self.sizes)

    def moved(self, x: Array, step: Array) -> Array:
        """Beyond its range the parameter may have no meaning."""
        return (x + step).at[-1].set(jnp.clip(x[-1] + step[-1], *self.bounds))
