"""Letting the scale L grow as a solution spreads."""

from typing import Any

import diffrax
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import namespace, on_host
from ..._core.checks import SolverError
from ..._core.module import Module
from ..._core.systems import operator_list
from ..._core.types import Fields
from ...operators.base.compatibility import joint_properties
from ...spaces.base.capabilities import CanBeEnlarged
from ...spaces.base.product import AbstractProductGrid
from ...spaces.base.space import AbstractSpace
from ..posing.probes import event_numbers, is_local_and_vanishes
from ..posing.problem import EvolutionProblem

_MAX_VOLUME = 1e290
_NEGLIGIBLE = 1e-14  # as a share of the peak of u0


def _half_width(grid: AbstractSpace, u: Fields) -> Any:
    """The side, over L, of a cube as large as the set where a field is above half its height."""
    weights, xp = grid.unit_weights(), namespace(grid, u)
    heights = map(abs, jax.tree.leaves(on_host(u)))
    volumes = [xp.where(height > height.max() / 2, weights, 0.0).sum() for height in heights]
    return xp.max(xp.array(volumes)) ** (1 / grid.dim)


class HasSpread(Module):
    """The test that calls for a larger grid."""

    grid: AbstractSpace
    limit: Array

    def __init__(self, grid: AbstractSpace, u0: Fields):
        assert isinstance(grid, CanBeEnlarged)
        growth, least = grid.growth_limits
        self.grid, self.limit = grid.centred(), growth * np.maximum(_half_width(grid, u0), least)

    def __call__(self, u: Fields) -> PyTree:
        return _half_width(self.grid, u) > self.limit


class AtOwnNodes(Module):
    """It reads a solution that is followed on a `larger` grid off at the nodes of the user's."""

    own: AbstractSpace
    larger: AbstractSpace

    def __call__(self, u: Fields) -> PyTree:
        assert isinstance(self.larger, AbstractProductGrid)
        read, nodes = self.larger.interpolate_on_product, self.own.tensor.nodes()
        return jax.tree.map(lambda v: read(v, nodes).astype(v.dtype), u)


def regrid_refusal(
    problem: EvolutionProblem, t_end: float, event: diffrax.Event | None = None
) -> str | None:
    """Why a transfer to a larger grid would change the problem, if it would."""
    grid = problem.grid
    if not isinstance(grid, CanBeEnlarged):
        return "needs a grid on the whole space, which has no wall. Leave `regrid` out."
    if min(grid.shape) < grid.fewest_nodes:
        return f"needs {grid.fewest_nodes} nodes or more on each axis; received {grid.shape}."
    properties, remedy = joint_properties(problem.op), "Leave `regrid` out and choose a larger L."
    if properties.has_drift:
        return f"follows a solution about the centre, and a `Drift` moves it or holds it. {remedy}"
    if not properties.is_isotropic:
        return (
            "needs an operator that is the same everywhere and in all directions. One of your own "
            f"must declare `is_isotropic` and `tail_order`, and define `on_grid`. {remedy}"
        )
    for op in filter(None, operator_list(problem.op)):
        if op.tail_order is None:
            return f"needs `{type(op).__name__}` to declare its `tail_order`. {remedy}"
        try:
            op.on_grid(grid)
        except ValueError as error:
            return f"moves the nodes. {error}"
    if properties.is_complex:
        return f"moves the nodes apart, and a wave keeps its length as it spreads. {remedy}"
    for u0 in jax.tree.leaves(on_host(problem.u0)):
        if not grid.outside.decays(u0, negligible=_NEGLIGIBLE):
            level = max(np.abs(face.outermost).max() for face in grid.outside.faces(u0))
            return (
                f"conserves mass, so `u0` must decay at infinity; it levels off at {level:.3g}. "
                "Subtract that constant, which the operator ignores, or leave `regrid` out and "
                "choose a larger L."
            )
    # A source sees only nodal values, so one that singles out nodes would be stretched with L.
    if not is_local_and_vanishes(problem, t_end):
        return (
            "moves the nodes, so `source` must not depend on their positions or weights, as "
            "`grid.integrate` does, and must vanish where u does. Leave `regrid` out and choose a "
            "larger L."
        )
    numbers = [] if event is None else event_numbers(event, problem.u0, problem.args)
    if any(x.size >= min(grid.shape) for x in numbers):
        return (
            "moves the nodes, so `event` must not use their positions or weights, as "
            "`grid.integrate` does. Test values of u, or leave `regrid` out."
        )
    return None


def enlarge(
    problem: EvolutionProblem, grid: AbstractSpace, t: float, u: Fields
) -> tuple[AbstractSpace, Any]:
    """A grid of larger scale, and each field on it with the same mass."""
    weights = grid.host_weights()
    most = min(_MAX_VOLUME, float(np.finfo(weights.dtype).max))
    if not float(weights.max()) * 20.0**grid.dim < most:
        raise SolverError(
            f"By t = {t:.6g} the solution has spread to L = {grid.L}, where volumes overflow. "
            "Stop earlier, or lower `r_max`."
        )
    assert isinstance(grid, CanBeEnlarged)
    operators = operator_list(problem.op)
    heaviest = min(float(op.tail_order) for op in operators if op is not None)
    fields, structure = jax.tree.flatten(on_host(u))
    moved = []
    for op, old in zip(operators, fields, strict=True):
        larger, new = grid.enlarged(old, heaviest if op is None else float(op.tail_order))
        if not np.iscomplexobj(new) and old.min() >= 0:
            new = np.maximum(new, 0)
        w = larger.host_weights()
        defect = np.sum(weights * old) - np.sum(w * new)
        new = new + defect * np.abs(new) / (np.sum(w * np.abs(new)) or 1.0)
        moved.append(new.astype(old.dtype))
    return larger, jax.tree.unflatten(structure, moved)
