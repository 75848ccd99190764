"""The evolution problem and its vector field."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._checks import AccuracyWarning, finite, is_traced
from .._fingerprint import Fingerprinted
from .._functions import evaluate
from ..grids.base import AbstractGrid
from ..operators.base import AbstractAssembled, AbstractOperator
from ..operators.linear import FractionalLaplacian
from .source import Source, checked_source


class VectorField(eqx.Module):
    """(t, u, args) ↦ source(t, u, args) - op(u). Either part may be absent."""

    operator: AbstractAssembled | None
    source: Source | None
    args: Any

    def __call__(self, t: Any, u: Array, args: Any) -> Array:
        rate = jnp.zeros_like(u) if self.operator is None else -self.operator(u)
        if self.source is None:
            return rate
        return rate + jnp.asarray(self.source(t, u, self.args if args is None else args), u.dtype)


class EvolutionProblem(eqx.Module):
    """u_t + op(u) = source(t, u, args) on R^n, with u = u0 at t = 0.

    `u0` is an array of nodal values or a function of the coordinates. `source` takes and returns
    nodal values; `args` is any pytree, and can be differentiated. `problem.term` and
    `problem.u0` go straight into `diffrax.diffeqsolve`.
    """

    op: AbstractOperator
    u0: Array
    source: Source | None
    args: Any

    def __init__(
        self, op: AbstractOperator, u0: Any, source: Source | None = None, args: Any = None
    ):
        if not isinstance(op, AbstractOperator):
            raise TypeError(
                "`op` must be a `FractionalLaplacian` or a `FractionalPLaplacian`, not yet "
                f"assembled; received {type(op)}."
            )
        self.op = op._for_evolution()
        if callable(u0):
            u0 = _sample(op.grid, u0)
        self.u0 = finite(
            "u0",
            op.grid._values("u0", u0, allow_complex=isinstance(op, FractionalLaplacian)),
            "The outer nodes lie very far out: look for inf/inf or 0·inf there, and 0/0 at 0.",
        )
        # As arrays, new values do not recompile.
        self.args = jax.tree.map(
            lambda x: jnp.asarray(x, float) if isinstance(x, float | np.floating) else x, args
        )
        self.source = None if source is None else checked_source(source, self.u0, self.args)

    @property
    def term(self) -> diffrax.ODETerm:
        """The right-hand side as a Diffrax term. Each access assembles the operator."""
        return assemble_term(self, None)


def _sample(grid: AbstractGrid, f: Callable[..., Any]) -> Array:
    """`f` at the nodes, with a warning if the points between them tell another story."""
    u0 = evaluate("u0", f, *jnp.meshgrid(*grid.axes, indexing="ij"))
    if is_traced(u0, grid):
        return u0
    midpoints = (np.r_[(x[1:] + x[:-1]) / 2, x[-1]] for x in map(np.asarray, grid.axes))
    between = evaluate("u0", f, *map(jnp.asarray, np.meshgrid(*midpoints, indexing="ij")))
    with np.errstate(invalid="ignore"):
        low, high = sorted(np.abs(u - u.flat[-1]).sum() for u in map(np.asarray, (u0, between)))
    if high > 3 * low:
        warnings.warn(
            "The grid does not resolve `u0`: it is quite different between the nodes. Centre it on "
            "the origin and take L a few times its width (see `tune_scale`), or raise N.",
            AccuracyWarning,
            stacklevel=4,
        )
    return u0


def assemble_term(problem: EvolutionProblem, mesh: Mesh | None) -> diffrax.ODETerm:
    """The problem's term, with its kernel spread over `mesh`."""
    operator = problem.op._for_evolution().assemble(mesh=mesh)
    source = problem.source
    if source is not None:
        source = Fingerprinted(source, jnp.zeros(()), problem.u0, problem.args)
    return diffrax.ODETerm(VectorField(operator, source, problem.args))


def _is_ode_term(x: Any) -> bool:
    return isinstance(x, diffrax.ODETerm)


def operator_of(terms: Any) -> AbstractAssembled | None:
    """The operator in the terms that Diffrax hands to a solver, if they come from a problem."""
    term = next(filter(_is_ode_term, jax.tree.leaves(terms, is_leaf=_is_ode_term)))
    return term.vector_field.operator if isinstance(term.vector_field, VectorField) else None


def map_operator(f: Callable[[AbstractAssembled], AbstractAssembled | None], terms: Any) -> Any:
    """The same terms with `f(operator)` for their operator. Other terms pass unchanged."""
    operator = operator_of(terms)
    if operator is None:
        return terms

    def replace(x: Any) -> Any:
        if not _is_ode_term(x):
            return x
        return diffrax.ODETerm(dataclasses.replace(x.vector_field, operator=f(operator)))

    return jax.tree.map(replace, terms, is_leaf=_is_ode_term)
