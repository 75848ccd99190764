"""The error of an operator, or of an evolution, as a function of the scale L."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core.arrays import on_device
from .._core.compilation import compiled
from .._core.functions.on_host import OnHost
from .._core.functions.traced import Traced
from .._core.module import Module
from .._core.types import Numbers
from .._core.warnings import unchecked
from ..evolution.derivatives.columns import by_columns_if_few
from ..evolution.derivatives.tangents import TangentAxes
from ..evolution.posing.probes import read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..evolution.stepping.arguments import make_settings
from ..evolution.stepping.integration import SolveRequest
from ..evolution.stepping.stepper import Status
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.product import as_product

_MAX_STEPS = 4000  # a scale that needs more is given up

#: A function of the coordinates, for arrays of one shape. Another of its form compiles nothing.
UserFunction = Traced | OnHost


class Data(Module):
    """The function that an operator is tuned for, with the `fingerprint` of that operator.

    Compiled code is found again by its arguments, which show no global that a symbol or a user's
    `apply` may read.
    """

    f: UserFunction
    fingerprint: Hashable = eqx.field(static=True)


def with_scales(op: AbstractOperator, scales: Array) -> AbstractOperator:
    """`op` with one scale for each axis."""
    return op.on_grid(op.grid.replace(L=on_device(scales.reshape(op.grid.L.shape))))


@compiled
def outcome(op: AbstractOperator, data: Data, t: Array | None, levels: TangentAxes = ()) -> Array:
    """op(f), or f evolved to time t, under these `levels` of forward mode. A failure gives NaN."""
    with unchecked():
        u = data.f(*op.grid.coordinates())
        if t is None:
            return op(u)
        problem = EvolutionProblem(op, u)
        settings = make_settings(problem, None, None, None, None, {"max_steps": _MAX_STEPS})
        request = SolveRequest(problem, read_functions(problem, None), settings, None)
        end, _ = request.under_forward_mode(t[None], levels)
    return jnp.where(end.status == Status.RUNNING, end.u, jnp.nan)


class Points(Module):
    """Points with one array for each axis: their coordinates, or the factors of a product."""

    arrays: tuple[Any, ...]
    is_product: bool = eqx.field(static=True)

    @classmethod
    def between(cls, grid: AbstractGrid) -> Self:
        """The nodes of a grid, and the points halfway between them."""

        def interleaved(x: Array) -> Array:
            return (jnp.repeat(x, 2)[1:] + jnp.repeat(x, 2)[:-1]) / 2

        return cls(tuple(map(interleaved, grid.axes)), is_product=True)

    def coordinates(self) -> Sequence[Array]:
        """Those of all points, in arrays of one shape."""
        return jnp.meshgrid(*self.arrays, indexing="ij") if self.is_product else self.arrays

    def read(self, grid: AbstractGrid, u: Array) -> Array:
        """The interpolant of `u` here."""
        if self.is_product:
            return as_product(grid).interpolate_on_product(u, self.arrays)
        return grid.interpolate(u, *self.arrays)


class Interpolant(Module):
    """Nodal values as a function of the coordinates."""

    grid: AbstractGrid
    values: Array

    def __call__(self, *coords: Array) -> Array:
        return self.grid.interpolate(self.values, *coords)


class Sample(Module):
    """The right values at some `points`, and NaN at those which do not count."""

    points: Points
    values: Array

    @classmethod
    def of(cls, points: Points, reference: UserFunction | Interpolant, counts: Any) -> Self:
        """A user's `reference` must have been read for these points."""
        if isinstance(reference, Interpolant):
            values = points.read(reference.grid, reference.values)
        else:
            values = reference(*points.coordinates())
        return cls(points, jnp.where(counts, values, jnp.nan))

    def errors(self, grid: AbstractGrid, u: Array) -> Array:
        """Those of the interpolant of `u`. A formula may be 0/0 at the centre: that has none."""
        is_known = jnp.isfinite(self.values)
        difference = self.points.read(grid, u) - jnp.where(is_known, self.values, 0)
        return jnp.where(is_known, jnp.abs(difference), 0)


class ScaleLoss(Module):
    """L ↦ the logarithm of the largest error of the interpolant.

    The `fixed` points stay where they are, so an L whose nodes miss the function never looks good.
    The nodes and their midpoints, which move with L, may count too.
    """

    op: AbstractOperator
    data: Data
    t: Array | None
    fixed: Sample
    #: The reference for the points that move, and whether they count.
    moving: tuple[UserFunction | Interpolant, Array] | None

    def __call__(self, scales: Numbers) -> Array:
        plain = functools.partial(_loss, ())
        return by_columns_if_few(plain, plain, _loss, (self, scales))

    def samples(self, grid: AbstractGrid) -> list[Sample]:
        """All that is compared with a result on this grid."""
        if self.moving is None:
            return [self.fixed]
        return [self.fixed, Sample.of(Points.between(grid), *self.moving)]


@compiled
def _loss(levels: TangentAxes, inputs: tuple[ScaleLoss, Array]) -> Array:
    loss, scales = inputs
    op = with_scales(loss.op, scales)
    u = outcome(op, loss.data, loss.t, levels)
    every = jnp.concatenate([x.errors(op.grid, u).ravel() for x in loss.samples(op.grid)])
    # Unlike `max`, an index lets no other point's NaN into the derivative.
    value = jnp.log(every[jnp.argmax(every)] + jnp.finfo(every.dtype).tiny)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)
