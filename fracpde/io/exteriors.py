"""An operator's `exterior` in a file: a number, or a table of a function.

Up to format 6 that table is `exterior`, with the least, the mean and the greatest value in each
cell of the first layout. Since then it is `exterior_means`, one for each cell, which tell one
function from another; and `exterior_values` and `exterior_boxes`, which the operator sums.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._fields import common_grid, operator_list
from .._runtime.arrays import float_dtype
from ..functions.fields import Table
from ..geometry.surroundings import GOLDEN, AlongRays, AroundLattice, polar
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasExterior
from ..operators.base.composite import simple_parts
from ..operators.integral import AbstractIntegralOperator
from ..schemes.exterior.data import sampled, values_at
from ..schemes.exterior.sampling import Boxes, Samples, Values

#: These may differ between two machines for one function, since rounding breaks ties among boxes.
DERIVED = "exterior_values", "exterior_boxes"


def describe_exterior(op: Any) -> dict[str, Any]:
    """The attributes for the `exterior` of an operator."""
    if not callable(g := op.exterior):
        return {} if g is None else {"exterior": float(g)}
    samples = jax.tree.map(np.asarray, sampled(op.grid, g))
    values = np.array(samples.values)
    if samples.boxes is None:
        return {"exterior": values}
    found = {"exterior_means": values[1, : samples.cell_count], "exterior_values": values}
    return found | ({"exterior_boxes": np.c_[samples.boxes]} if len(samples.boxes.cells) else {})


def restore_exterior(grid: AbstractGrid, saved: dict[str, Any]) -> Any:
    """The inverse of `describe_exterior`."""
    if "exterior_values" not in saved:
        found: Any = saved.get("exterior")
        return _table(grid, found, None) if np.ndim(found) else found
    rows = saved.get("exterior_boxes", np.zeros((0, 1 + 2 * grid.axis_count))).astype(float_dtype())
    boxes = Boxes(rows[:, 0].astype(np.int32), *np.split(rows[:, 1:], 2, axis=1))
    return _table(grid, saved["exterior_values"], boxes)


def _table(grid: AbstractGrid, values: np.ndarray, boxes: Boxes | None) -> Table:
    return Table("exterior", Samples(Values(*values), 0 * values[1], boxes), grid)


def kinds(ops: Any) -> set[bool]:
    """For the operators that have an `exterior`, whether that is a function."""
    parts = (x for op in operator_list(ops) if op is not None for x in simple_parts(op))
    found = (x._boundary() for x in parts if isinstance(x, AbstractIntegralOperator))
    return {callable(x[0]) for x in found if x is not None and x[0] is not None}


def tabulated_like(saved: Any, ops: Any) -> Any:
    """`ops`, with tables of the first layout for their functions if the `saved` ones have those."""

    def has_function(x: Any) -> bool:
        return isinstance(x, AbstractIntegralOperator) and callable(x.exterior)

    def tabulated(x: Any) -> Any:
        if not has_function(x) or isinstance(x.exterior, Table):
            return x
        return x._replace(exterior=_table(grid, _first_table(grid, x.exterior), None))

    parts, grid = jax.tree.leaves(saved, is_leaf=has_function), common_grid(ops)
    if not any(has_function(x) and x.exterior.values.boxes is None for x in parts):
        return ops
    return jax.tree.map(tabulated, ops, is_leaf=has_function)


def _first_table(grid: AbstractGrid, g: Callable[..., Any]) -> np.ndarray:
    """What formats 4 to 6 hold of g. A checkpoint is compared with this, so it must not change."""
    assert isinstance(grid, HasExterior)
    around: Any = grid.surroundings(first=True)
    points = _along_rays(around) if isinstance(around, AlongRays) else _about_lattice(around)
    values = values_at(grid, g, *points)
    low = values.min(axis=1)
    return np.array([low, low + (values - low[:, None]).mean(axis=1), values.max(axis=1)])


def _along_rays(around: AlongRays) -> np.ndarray:
    offsets = (np.arange(128) + 0.5) / 128 - 0.5
    return np.array(around.points(np.arange(around.size)[:, None], offsets[None]))


def _about_lattice(around: AroundLattice) -> np.ndarray:
    """A Fibonacci lattice in each cell, as (coordinate, cell, sample)."""
    lattice, ray = around.lattice, around.ray
    count, stride = (21, 8) if lattice.N <= 192 else (5, 2)
    k = np.r_[0 : count // 2 + 1, -(count // 2) : 0]
    offsets = np.c_[k, (k * stride + count // 2) % count - count // 2] / count
    is_whole = around.depths[around.is_clear] < -1
    spread = (GOLDEN * np.sum(np.nonzero(around.is_clear), axis=0) % 1 - 0.5) / count
    shifts = offsets[None] + spread[:, None, None] * np.sign(offsets)[None]
    clear = lattice.points(around.rim)[around.is_clear][:, None] + is_whole[:, None, None] * shifts
    steps = (ray.steps * np.exp(-((np.log(ray.distances) / 8) ** 4)))[:, None, None] * offsets[:, 0]
    turned = around.angles[..., None] + 2 * np.pi / around.spokes * offsets[:, 1]
    rings = polar(ray.distances[:, None, None] * np.exp(steps), turned)
    probes = np.broadcast_to(around.probes[:, None], (len(around.probes), count, 2))
    parts = [lattice.to_unit(clear), rings.reshape(-1, count, 2), lattice.to_unit(probes)]
    return np.moveaxis(np.concatenate(parts), -1, 0)
