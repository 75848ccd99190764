"""An operator's `exterior` in a file: a number, or a table of a function.

The table is `exterior_means`, one for each cell, which tell one function from another; and
`exterior_values` and `exterior_boxes`, which the operator sums. One that was loaded from a file of
format 6 or earlier is `exterior`, with the least, the mean and the greatest value in each cell of
the first layout.
"""

from typing import Any

import jax
import numpy as np

from ..._core.arrays import float_dtype
from ..._core.functions.fields import Table
from ..base.grid import AbstractGrid
from ..base.scheme import Given
from .data import sampled
from .sampling import Boxes, Samples, Values


def describe_exterior(grid: AbstractGrid, g: Given) -> dict[str, Any]:
    """The attributes for the `exterior` of an operator."""
    if not callable(g):
        return {} if g is None else {"exterior": float(g)}
    samples = jax.tree.map(np.asarray, sampled(grid, g))
    values = np.array(samples.values)
    if samples.boxes is None:
        return {"exterior": values}
    found = {"exterior_means": values[1, : samples.cell_count], "exterior_values": values}
    return found | ({"exterior_boxes": np.c_[samples.boxes]} if len(samples.boxes.cells) else {})


def restore_exterior(grid: AbstractGrid, saved: dict[str, Any]) -> Any:
    """The inverse of `describe_exterior`."""
    if "exterior_values" not in saved:
        found: Any = saved.get("exterior")
        return table_of(grid, found, None) if np.ndim(found) else found
    rows = saved.get("exterior_boxes", np.zeros((0, 1 + 2 * grid.axis_count))).astype(float_dtype())
    boxes = Boxes(rows[:, 0].astype(np.int32), *np.split(rows[:, 1:], 2, axis=1))
    return table_of(grid, saved["exterior_values"], boxes)


def table_of(grid: AbstractGrid, values: np.ndarray, boxes: Boxes | None) -> Table:
    """What stands for a function with these values in its cells."""
    return Table("exterior", Samples(Values(*values), 0 * values[1], boxes), grid)
