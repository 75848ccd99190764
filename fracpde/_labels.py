"""Arrays that name their axes and coordinates, as those of xarray and pandas do.

Their labels are followed where they say how the values lie, and the array is refused where they
contradict the points that it is to be read on. Both libraries are optional, so their arrays are
known by their attributes.
"""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

_ROUNDING = 1e-2  # of the least spacing: labels this close to the points are those, as printed
#: Words by which map data names its x and its y. They are never followed, since the user may mean
#: the grid's axes otherwise. They only show that reading an array by position would be a guess.
_DIRECTIONS = dict.fromkeys(("x", "lon", "long", "longitude", "east", "easting"), "x")
_DIRECTIONS |= dict.fromkeys(("y", "lat", "latitude", "north", "northing"), "y") | {"z": "z"}


class Axis(NamedTuple):
    """One axis of a labelled array."""

    name: str | None
    coordinates: np.ndarray | None  # unless its labels are no numbers
    index: Any = None  # its index, if it is of pandas

    @property
    def may_count_rows(self) -> bool:
        """Whether its labels may be row numbers, which pandas keeps through a sort or a filter."""
        if self.index is None or self.name is not None or self.coordinates is None:
            return False
        return self.index.dtype.kind in "iu" and self.coordinates.min(initial=0) >= 0

    @property
    def counts_from_zero(self) -> bool:
        """Whether it is an index of pandas that only numbers its rows, as a new one does."""
        if self.index is None or self.index.dtype.kind not in "iu":
            return False
        return np.array_equal(self.index, np.arange(len(self.index)))


def axes_of(name: str, values: Any) -> list[Axis] | None:
    """The axes of a `DataArray`, a `Series` or a `DataFrame`, and `None` for anything else."""
    if all(hasattr(values, attribute) for attribute in ("dims", "coords", "values")):
        return [_xarray_axis(values, dim) for dim in values.dims]
    if not all(hasattr(values, attribute) for attribute in ("axes", "index", "to_numpy")):
        return None
    if any(index.nlevels > 1 for index in values.axes):
        raise ValueError(
            f"`{name}` has an index of several levels. Give it one axis for each coordinate, with "
            "`.unstack()`, or drop labels that are no positions with `.to_numpy()`."
        )
    return [Axis(_plain(index.name), as_numbers(index), index) for index in values.axes]


def _xarray_axis(values: Any, dim: Any) -> Axis:
    label = next((x for x in (dim, str(dim).removesuffix("_node")) if x in values.coords), None)
    return Axis(_plain(dim), None if label is None else as_numbers(values.coords[label]))


def _plain(name: Any) -> str | None:
    return None if name is None else str(name).removesuffix("_node").lower()


def as_numbers(labels: Any) -> np.ndarray | None:
    """The labels as numbers, also if they are text, as the header of a CSV file gives them."""
    array = np.asarray(labels)
    try:
        return array.astype(float) if array.dtype.kind in "iufOU" else None
    except (TypeError, ValueError):
        return None


def _direction(name: str | None) -> str | None:
    """The axis that a name such as "lat" or "x_m" suggests, if it suggests just one."""
    found = {_DIRECTIONS[word] for word in re.findall("[a-z]+", name or "") if word in _DIRECTIONS}
    return found.pop() if len(found) == 1 else None


def name_of(points: Any) -> str | None:
    """The name of an array of coordinates, if it has one."""
    return _plain(getattr(points, "name", None))


def check_ascending(name: str, values: Any) -> Any:
    """What a user's function has returned, unless it has labels that put it in another order."""
    if (axes := axes_of(name, values)) is None:
        return values
    names = [axis.name for axis in axes]
    known = list(filter(None, map(_direction, names)))
    coordinates = [
        x.coordinates for x in axes if x.coordinates is not None and not x.may_count_rows
    ]
    if known != sorted(known) or any(np.any(x[1:] < x[:-1]) for x in coordinates):
        raise ValueError(
            f"`{name}` returns a labelled array with the axes {tuple(names)}, which are out of "
            "order or not ascending. Transpose and sort it, or use `grid.resample`."
        )
    return np.asarray(values)


def in_order_of(name: str, values: Any, axis_names: list[str], points: Any, remedy: str) -> Any:
    """`values` with axis k along coordinate k and in the order of `points[k]`.

    An array without labels is taken to be so already. The `points` may have labels of their own.
    """
    if len(points) == 1 and _are_columns_of_one_table(points[0], values):
        return np.asarray(values)
    if (axes := axes_of(name, values)) is None:
        return values
    array = np.asarray(values)
    if len(axes) != len(points):
        return array  # for the usual message about its shape
    order = _axis_order(name, axes, axis_names, points)
    array = array.transpose(order)
    for k, wanted in enumerate(points):
        if (positions := _positions(name, axes[order[k]], wanted, remedy)) is not None:
            array = array.take(positions, k)
    return array


def _are_columns_of_one_table(first: Any, second: Any) -> bool:
    are_series = all(hasattr(x, "index") and hasattr(x, "to_frame") for x in (first, second))
    return are_series and first.index.equals(second.index)


def _axis_order(name: str, axes: list[Axis], axis_names: list[str], points: Any) -> list[int]:
    """For each coordinate, the axis of the array that runs along it."""
    found: dict[int, int] = {}
    # The labels of the points say most, and then the names that the grid has for its axes.
    for is_match in (
        lambda k, axis: _lies_along(points[k], axis),
        lambda k, axis: axis.name == axis_names[k],
    ):
        for k in set(range(len(axes))) - found.keys():
            matches = [j for j, x in enumerate(axes) if j not in found.values() and is_match(k, x)]
            if len(matches) == 1:
                found[k] = matches[0]
    open_places = [k for k in range(len(axes)) if k not in found]
    by_position = dict(
        zip(open_places, sorted({*range(len(axes))} - {*found.values()}), strict=True)
    )
    for first, second in itertools.combinations(open_places, 2):
        names = [axes[by_position[k]].name for k in (first, second)]
        if list(map(_direction, names)) == [axis_names[second], axis_names[first]]:
            raise ValueError(
                f"`{name}` has the axes {tuple(names)}, so reading it by position would make "
                f"{names[0]!r} the grid's {axis_names[first]}. Transpose it, rename its axes to "
                f"{tuple(axis_names)}, or give `resample` its labelled coordinates as `points`."
            )
    return [(found | by_position)[k] for k in range(len(axes))]


def _lies_along(points: Any, axis: Axis) -> bool:
    """Whether `points` are labelled as coordinates along this axis."""
    if axis.index is not None and points is axis.index:
        return True
    dims = [_plain(dim) for dim in getattr(points, "dims", ())]
    return axis.name is not None and axis.name in (dims or [name_of(points)])


def _positions(name: str, axis: Axis, points: Any, remedy: str) -> np.ndarray | None:
    """Where along `axis` each of the `points` is, or `None` if they are in its own order."""
    given, wanted = axis.coordinates, np.asarray(points, float)
    own = axes_of("points", points)
    if own is not None and (rows := _common_rows(axis, own[0])) is not None:
        # The points are another column of the table, unless one of the two was numbered afresh.
        return _unless_ambiguous(name, rows, axis.counts_from_zero or own[0].counts_from_zero)
    if given is None or axis.counts_from_zero:
        return None
    is_an_index = hasattr(points, "nlevels")
    slack = _ROUNDING * np.diff(np.sort(wanted)).min(initial=np.ptp(wanted))
    if given.shape == wanted.shape and np.allclose(np.sort(given), np.sort(wanted), 1e-6, slack):
        # Those may also be old row numbers, or the points may be the index reflected, as `-index`.
        is_shuffled = axis.may_count_rows and np.array_equal(np.sort(given), np.arange(len(given)))
        positions = np.argsort(given)[np.argsort(np.argsort(wanted))]
        return _unless_ambiguous(name, positions, is_shuffled or is_an_index)
    if axis.may_count_rows or (is_an_index and _differ_by_unit_and_origin(given, wanted)):
        return None
    label = "an index" if axis.name is None else f"a coordinate {axis.name!r}"
    raise ValueError(
        f"`{name}` has {label} with {given.size} values from {given.min():g} to {given.max():g}, "
        f"but {wanted.size} other points from {wanted.min():g} to {wanted.max():g} are wanted. "
        f"{remedy} If its labels are no positions, drop them with `.to_numpy()`."
    )


def _unless_ambiguous(name: str, positions: np.ndarray, may_be_by_position: bool) -> np.ndarray:
    if may_be_by_position and np.any(positions != np.arange(len(positions))):
        raise ValueError(
            f"The index of `{name}` gives another order than its rows do, and either may be meant. "
            "To go by the rows, pass its `.to_numpy()`. To go by the index, sort it first."
        )
    return positions


def _differ_by_unit_and_origin(given: np.ndarray, wanted: np.ndarray) -> bool:
    if given.shape != wanted.shape or given[-1] == given[0]:
        return False
    return np.allclose(*((x - x[0]) / (x[-1] - x[0]) for x in (given, wanted)))


def _common_rows(axis: Axis, other: Axis) -> np.ndarray | None:
    """Where each label of `other` is along `axis`, if the two have the same labels."""
    here, there = (x.coordinates if x.index is None else np.asarray(x.index) for x in (axis, other))
    if here is None or there is None or axis.name != other.name or here.shape != there.shape:
        return None
    if np.array_equal(here, there):
        return np.arange(len(here))
    positions = np.argsort(here)[np.argsort(np.argsort(there))]
    return positions if np.array_equal(here[positions], there) else None
