"""The evolution problem."""

import copy
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PyTree

from ..._core.arrays import float_dtype, is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.checks import finite, numeric, require
from ..._core.module import Module
from ..._core.printing import call
from ..._core.systems import common_grid, field_keys, from_fields, operator_list
from ..._core.types import Args, Fields, FunctionOrNodal, Number, Operators, RealLike, RealsLike
from ...operators.base.abstract import AbstractOperator
from ...operators.base.compatibility import is_same_grid
from ...solvers.term import BARE_RTOL, Equation, EvolutionTerm, imex_terms
from ...spaces.base.discretised import AbstractDiscretised
from ...spaces.base.size import Size
from ...spaces.base.space import AbstractSpace
from .escape import escapes, tails_of
from .fields import checked_operators, initial_values, well_posed
from .source import OpenSourceTerm, Source, checked_source


class EvolutionProblem(Module):
    """u_t + op(u) = source(t, u, args) on R^n, with u = u0 at t = 0.

    `u0` is an array of nodal values or a function of the coordinates. A function that jumps enters
    by its cell averages. `source` takes and returns nodal values; `args` is any pytree, and can be
    differentiated. `breakpoints` are times that no step of `solve` crosses. It finds those at which
    a source that is written with `jax.numpy` switches, so declare only the others, such as the
    peaks of narrow pulses.

    For a system, `op` and `u0` are matching tuples or dicts, on one grid, with `None` in `op` for a
    field that does not diffuse. `source` then takes and returns that structure. As always in JAX, a
    dict comes back sorted by its keys, so index it by name. There can be 64 fields at most.

    With a `time_order` α below 1, u_t becomes Caputo's derivative D_t^α u, which remembers all of
    the past. For a system it is one number, or one for each field.

    `problem.term` and `problem.u0` go straight into `diffrax.diffeqsolve`. There the controller
    must be told of the breakpoints: `PIDController(..., jump_ts=problem.breakpoints)`. IMEX solvers
    such as `KenCarp4` take `problem.imex_term` instead.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> def growth(t, u, rate):
    ...     return rate * u * (1 - u)
    >>> problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-x**2), growth, args=0.5)
    >>> problem.u0.shape
    (64,)
    """

    op: Operators
    u0: Fields
    source: Source | None
    args: Args
    breakpoints: Float[Array, " times"] | None
    #: The order in time of each field, or `None` if all are 1.
    orders: Float[Array, " fields"] | None
    #: If `u0` is made of cell averages, its point values. Older checkpoints began from those.
    point_values: Fields
    #: The share of `u0` that the grid does not resolve, if that was worth a warning, or 0.
    unresolved_u0: float = eqx.field(static=True)
    #: Whether `u0` was sampled from a function under a transformation, and so was not checked.
    is_u0_unseen: bool = eqx.field(static=True)

    def __init__(
        self,
        op: Operators,
        u0: PyTree[FunctionOrNodal],
        source: Source | None = None,
        args: Args = None,
        breakpoints: RealsLike | None = None,
        time_order: PyTree[RealLike] = 1,
    ):
        self.orders = _checked_orders(time_order, field_keys(op := checked_operators(op)))
        self.op = well_posed(op, self.orders)
        self.u0, self.point_values, self.unresolved_u0 = initial_values(self.op, u0)
        given = (u0 if key is None else u0[key] for key in field_keys(self.op))
        is_sampled = any(map(callable, given)) and self.point_values is None
        self.is_u0_unseen = is_sampled and is_traced(self.u0)
        # As arrays, new values do not recompile.
        self.args = jax.tree.map(_float_as_array, args)
        self.source = None if source is None else checked_source(source, self.u0, self.args)
        self.breakpoints = None if breakpoints is None else _checked_breakpoints(breakpoints)

    def __repr__(self) -> str:
        order = None if self.orders is None else self.time_order
        named = {"source": self.source, "args": self.args, "breakpoints": self.breakpoints}
        return call("EvolutionProblem", self.op, self.u0, **named, time_order=order)

    def _starting_from(self, u: Fields) -> Self:
        """The same problem from other nodal values, which are not checked."""
        vars(changed := copy.copy(self)).update(u0=u, point_values=None, unresolved_u0=0.0)
        return changed

    @property
    def time_order(self) -> PyTree[RealLike]:
        """α, in the structure of `op`."""
        keys = field_keys(self.op)
        return from_fields(
            keys, [1.0] * len(keys) if self.orders is None else list(on_host(self.orders))
        )

    @property
    def grid(self) -> AbstractSpace:
        """The grid of all fields."""
        return common_grid(self.op)

    @property
    def term(self) -> EvolutionTerm:
        """The right-hand side as a Diffrax term. Each access assembles the operator."""
        if self.orders is not None:
            raise TypeError("With `time_order` below 1 a problem is no Diffrax term. Use `solve`.")
        source = None if self.source is None else OpenSourceTerm(self.source, self.u0, self.args)
        rtol = np.asarray(BARE_RTOL, float_dtype())
        return assemble_term(self, self.grid, source, self.args, rtol, None)

    @property
    def imex_term(self) -> diffrax.MultiTerm:
        """The source as an explicit term and the operator as an implicit one, for IMEX solvers.

        Example:

        >>> import diffrax
        >>> op = fp.FractionalLaplacian(fp.Grid(32, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, jnp.ones(32), lambda t, u, args: -u)
        >>> steps = diffrax.PIDController(rtol=1e-6, atol=1e-9)
        >>> solver, term, u0 = diffrax.KenCarp4(), problem.imex_term, problem.u0
        >>> sol = diffrax.diffeqsolve(term, solver, 0.0, 1.0, None, u0, stepsize_controller=steps)
        >>> print(sol.ys[0, 0].round(4))
        0.3679
        """
        return imex_terms(self.term.vector_field)


def _float_as_array(x: object) -> object:
    return on_device(np.asarray(x, float_dtype())) if isinstance(x, float | np.floating) else x


def _checked_orders(given: PyTree, keys: list[Any]) -> Array | None:
    if field_keys(given) not in ([None], keys):
        raise ValueError(
            f"`time_order` must be one number, or one for each field; received {given!r}."
        )
    parts = [
        numeric("time_order", given if field_keys(given) == [None] else given[key]) for key in keys
    ]
    if any(x.ndim for x in parts):
        raise ValueError("`time_order` must be a single number for a field. Sweep with `jax.vmap`.")
    orders = namespace(parts).stack(on_host(parts))
    known, hint = on_host(stop_gradient(orders)), "Waves, with an order above 1, are not served."
    orders = require(
        orders, (known > 0) & (known <= 1), "`time_order` must be above 0 and at most 1", hint
    )
    return None if not is_traced(orders) and (orders == 1).all() else on_device(orders)


def _checked_breakpoints(breakpoints: RealsLike) -> Array:
    if isinstance(breakpoints, set | frozenset):
        breakpoints = list(breakpoints)
    times = on_host(finite("breakpoints", numeric("breakpoints", breakpoints))).ravel()
    times = require(times, times >= 0, "`breakpoints` must be at least 0, where `u0` is given")
    return on_device(namespace(times).sort(times))


def assemble_term(
    problem: EvolutionProblem,
    grid: AbstractSpace,
    source: Source | None,
    args: Args,
    rtol: Any,
    mesh: Mesh | None,
    dense: bool = False,
    evolves: bool = True,
) -> EvolutionTerm:
    """The problem's term on `grid`, which regridding may have enlarged, spread over `mesh`.

    If `dense`, every step will ask it for its Jacobian. Unless it `evolves`, no mass escapes.
    """

    has_moved = grid.L is not problem.grid.L and not is_same_grid(grid, problem.grid)

    def assemble(op: AbstractOperator | None, order: Number) -> AbstractDiscretised | None:
        if op is None:
            return None
        op = op.on_grid(grid) if has_moved else op._with_grid(grid)
        return op._for_evolution(order)._discretised(mesh).for_steps(dense)

    operators = tuple(map(assemble, operator_list(problem.op), jax.tree.leaves(problem.time_order)))
    outside = (None if op is None else op._exterior_values() for op in operator_list(problem.op))
    tails = tails_of(problem.op) if evolves else [None] * len(operators)
    sizes = tuple(
        Size.of(problem.grid, u, 0.0 if g is None else g, escapes(grid, tail)).on_grid(grid)
        for u, g, tail in zip(jax.tree.leaves(problem.u0), outside, tails, strict=True)
    )
    if evolves and not grid.outside.reaches_infinity:
        sizes = tuple(
            x.about_its_mean(u) for x, u in zip(sizes, jax.tree.leaves(problem.u0), strict=True)
        )
    return EvolutionTerm(Equation(operators, source, args, sizes, rtol))
