"""The mean of a function over the cell of each node.

The cells are laid end to end from the centre, each with the volume that its node's weight says. So
the sum of the weights times the means is the integral of the function, whatever its jumps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.arrays import (
    combined_at,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from ..._core.functions.pointwise import Sampled
from ..._core.types import Numbers
from ..axes.tensor import TensorAxes

# Boole's rule, and its difference from Simpson's. With the ends among its points, no single jump
# escapes that difference. They are moved in a little, so that a jump on an edge is in neither cell.
_FRACTIONS = np.linspace(1e-9, 1 - 1e-9, 5)
_RULE = np.array([7, 32, 12, 32, 7]) / 90
_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 180

_TOLERANCE = 1e-7  # of the range of the function, for the error that one box makes in its cell
_NARROWEST = 1e-8  # box, over its cell
_POLE_MASS = 1e-4
_BATCH = 2**15  # points at a time. Calls of one shape compile nothing new.
_MAX_FIRST_POINTS = 2 * 10**8
_MAX_FURTHER_POINTS = 2**23  # on halved boxes, whose number along a curve doubles each time


class _Boxes(NamedTuple):
    """Parts of cells, with one row for each, and one column for each axis."""

    cells: np.ndarray
    starts: np.ndarray  # as fractions of the cell
    width: float

    def halved(self, chosen: np.ndarray) -> "_Boxes":
        corners = np.array(list(np.ndindex((2,) * self.cells.shape[1]))) * self.width / 2
        starts = self.starts[chosen][:, None] + corners[None]
        cells = np.repeat(self.cells[chosen], len(corners), axis=0)
        return _Boxes(cells, starts.reshape(cells.shape), self.width / 2)


def cell_averages(axes: TensorAxes, sampled: Sampled) -> Array:
    """The means of a function. Boxes are halved where it is not smooth.

    A cell that a boundary cuts keeps the value at its node.
    """
    shape, f = axes.shape, sampled.function
    size, each = int(np.prod(shape)), len(_RULE) ** len(shape)
    if size * each > _MAX_FIRST_POINTS:
        raise MemoryError(
            f"`average=True` takes {each} points in each of {size} cells; the limit is "
            f"{_MAX_FIRST_POINTS:.0e} in all. Lower N, or leave `average` out."
        )
    cells = np.argwhere(axes.node_set.whole_cells(shape))
    boxes, budget, extent = _Boxes(cells, np.zeros(cells.shape), 1.0), _MAX_FURTHER_POINTS, 0.0
    totals: Numbers = np.zeros(size)
    while len(boxes.cells):
        means, inner_means, errors = _apply_rule(axes, f, boxes)
        sizes = np.abs(np.nan_to_num(_known(inner_means), posinf=0, neginf=0))
        extent = extent or sizes.max()
        share = boxes.width ** len(shape)
        is_rough = ~(errors * boxes.width <= _TOLERANCE * extent)
        budget -= int(is_rough.sum()) * 2 ** len(shape) * each
        index = np.ravel_multi_index(tuple(boxes.cells.T), shape)
        done = np.flatnonzero(~is_rough)
        totals = combined_at("add", totals, index[done], share * means[done])
        if budget < 0 or boxes.width < _NARROWEST:
            # What is still rough may have a pole at its edge, so only its inner points count.
            left = np.flatnonzero(is_rough)
            totals = combined_at("add", totals, index[left], share * inner_means[left])
            if boxes.width < _NARROWEST:
                _check_poles(axes, index[left], share * sizes[left], _known(totals))
            break
        boxes = boxes.halved(is_rough)
    means = totals[np.ravel_multi_index(tuple(cells.T), shape)]
    return on_device(with_whole_cells(axes, means, sampled.values))


def with_whole_cells(axes: TensorAxes, means: Numbers, at_nodes: Array) -> Numbers:
    """Nodal values, with the `means` of the whole cells, in their order, in place of their own."""
    is_whole = axes.node_set.whole_cells(axes.shape)
    numbers = axes.node_set.nodal(np.cumsum(is_whole).reshape(axes.shape) - 1)
    values = on_host(at_nodes)
    return namespace(means, values).where(axes.node_set.nodal(is_whole), means[numbers], values)


def _check_poles(axes: TensorAxes, index: np.ndarray, parts: np.ndarray, means: np.ndarray) -> None:
    """Refuse means of which the `parts` in the narrowest boxes are not negligible."""
    weights = np.ravel(axes.node_set.filled(_known(axes.unit_weights())))
    if (held := weights[index] @ parts) > _POLE_MASS * (whole := weights @ np.abs(means)):
        raise ValueError(
            f"`f` has a pole so strong that {held / whole:.1%} of its mass lies in the narrowest "
            "boxes of its cells, and several times that may be missing. Cut the pole off."
        )


def _apply_rule(axes: TensorAxes, f: Callable[..., Any], boxes: _Boxes) -> tuple[Any, Any, Any]:
    """The mean of `f` over each box, that of its inner points, and an estimate of the error."""
    count = boxes.cells.shape[1]
    offsets = np.array(list(np.ndindex((len(_RULE),) * count))).T
    weights = _RULE[offsets].prod(axis=0)
    # Along each axis in turn, with Boole's rule along the others.
    differences = (_DIFFERENCE[offsets] / _RULE[offsets] * weights[None]).T
    inner = np.flatnonzero(((offsets > 0) & (offsets < len(_RULE) - 1)).all(axis=0))
    rows, means, errors = max(1, _BATCH // len(weights)), [], []
    for first in range(0, len(boxes.cells), rows):
        chosen = np.arange(first, first + rows).clip(max=len(boxes.cells) - 1)
        points = []
        for k in range(count):
            fractions = boxes.starts[chosen, k, None] + boxes.width * _FRACTIONS[offsets[k]][None]
            unit = in_cells(axes, k, boxes.cells[chosen, k, None], fractions)
            points.append(axes.origin[k] + axes.scales()[k] * unit.ravel())
        with np.errstate(divide="ignore", invalid="ignore"):  # a point may fall on a pole
            values = on_host(f(*points)).reshape(rows, -1)[: len(boxes.cells) - first]
            pair = values @ weights, values[:, inner].mean(axis=1)
            means.append(namespace(values).stack(pair))
            errors.append(np.abs(_known(values) @ differences).sum(axis=1))
    whole, inner_alone = namespace(means).concatenate(means, axis=1)
    return whole, inner_alone, np.concatenate(errors)


def in_cells(axes: TensorAxes, axis: int, cells: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The coordinates, at L = 1, that leave these fractions of the volumes of cells behind them."""
    weights = axes.rules[axis].weights
    start = axes.symmetry.volumes_before(weights)
    return axes.symmetry.enclosing(start[cells] + fractions * weights[cells], axes.dim)


def _known(values: Numbers) -> np.ndarray:
    if is_traced(known := stop_gradient(values)) or is_staging():
        raise ValueError(
            "Under jit or vmap, `average=True` needs a function that is written with `jax.numpy`. "
            "Write it so, or sample outside them and pass the values in."
        )
    return np.asarray(known)
