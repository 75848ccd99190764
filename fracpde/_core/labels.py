"""Arrays that name their axes and coordinates, as those of xarray and pandas do.

Their labels are followed where they say how the values lie, and the array is refused where they
contradict the points that it is to be read on. Both libraries are optional, so their arrays are
known by their attributes.
"""

import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .types import Numbers, RealsLike

_ROUNDING = 1e-2  # of the spacing: labels this close to the points are those, as printed
#: Words by which map data names its x and its y. They are never followed, since the user may mean
#: the grid's axes otherwise. They only show that reading an array by position would be a guess.
_DIRECTIONS = dict.fromkeys(("x", "lon", "long", "longitude", "east", "easting"), "x")
_DIRECTIONS |= dict.fromkeys(("y", "lat", "latitude", "north", "northing"), "y") | {"z": "z"}
#: What CF's `standard_name` calls them. These are followed, as CF's `axis` is.
_STANDARD_NAMES = dict.fromkeys(("projection_x_coordinate", "longitude", "grid_longitude"), "x")
_SAME_PLACE = 1e-6  # as a share of the distance from the middle node
_STANDARD_NAMES |= dict.fromkeys(("projection_y_coordinate", "latitude", "grid_latitude"), "y")


class Axis(NamedTuple):
    """One axis of a labelled array."""

    name: str | None
    coordinates: np.ndarray | None  # unless its labels are no numbers
    index: Any = None  # its index, if it is of pandas
    dim: str | None = None  # its dimension, if it is of xarray
    #: Whether its coordinates may as well be any other numbers, since nothing says what they are.
    is_doubtful: bool = False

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


def axes_of(name: str, values: PyTree) -> list[Axis] | None:
    """The axes of a `DataArray`, a `Series` or a `DataFrame`, and `None` for anything else."""
    if all(hasattr(values, attribute) for attribute in ("dims", "attrs", "values", "dtype")):
        for part in (values, *getattr(values, "coords", {}).values()):
            _check_decoded(name, part)
        return [_xarray_axis(values, dim) for dim in values.dims]
    if not all(hasattr(values, attribute) for attribute in ("axes", "index", "to_numpy")):
        return None
    if any(index.nlevels > 1 for index in values.axes):
        raise ValueError(
            f"`{name}` has an index of several levels. Give it one axis for each coordinate, with "
            "`.unstack()`, or drop labels that are no positions with `.to_numpy()`."
        )
    return [Axis(_plain(index.name), as_numbers(index), index) for index in values.axes]


def _check_decoded(name: str, values: PyTree) -> None:
    attributes, fills = values.attrs, ("_FillValue", "missing_value")
    found = [
        x for x, idle in (("scale_factor", 1), ("add_offset", 0)) if attributes.get(x, idle) != idle
    ]
    found += [x for x in fills if x in attributes and np.isin(values.values, attributes[x]).any()]
    if found:
        raise ValueError(
            f"`{name}` still carries `{found[0]}`, so its numbers are not its values. Decode it "
            "first: `xarray.decode_cf(data.to_dataset(name='u')).u`."
        )


def _identity(x: PyTree) -> str | None:
    """The axis that a coordinate of xarray's says that it is, by its name or as CF has it."""
    if re.fullmatch(r"[xyzr]|x\d+", name := _plain(x.name) or ""):
        return name
    said = str(x.attrs.get("axis", "")).lower()
    return said if said in ("x", "y", "z") else _STANDARD_NAMES.get(x.attrs.get("standard_name"))


def _xarray_axis(values: Numbers, dim: Hashable) -> Axis:
    """Of its coordinates, that which says most clearly that it holds positions."""
    own = _plain(dim)
    along = [x for x in getattr(values, "coords", {}).values() if x.dims == (dim,)]
    found = [(x, numbers) for x in along if (numbers := as_numbers(x)) is not None]
    if not found:
        return Axis(own, None, dim=own)

    def clarity(pair: tuple[Any, np.ndarray]) -> tuple[bool, ...]:
        x, name = pair[0], _plain(pair[0].name)
        return _identity(x) is not None, _direction(name) is not None, name == own

    best, numbers = max(found, key=lambda pair: (*clarity(pair), _plain(pair[0].name) == "x"))
    is_doubtful = not any(clarity((best, numbers)))
    name = own if is_doubtful else _identity(best) or _plain(best.name)
    return Axis(name, numbers, dim=own, is_doubtful=is_doubtful)


def as_array(values: PyTree) -> np.ndarray:
    """The values alone. A nullable number of pandas becomes a float, and a missing one NaN."""
    array = np.asarray(values)
    if array.dtype != object or not hasattr(values, "convert_dtypes"):
        return array
    try:
        return values.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return array


def in_columns(name: str, table: Any, wanted: list[str]) -> np.ndarray:
    """A table whose columns are coordinates, with those in the `wanted` order."""
    if (axes := axes_of(name, table)) is None or len(axes) != 2:
        return table
    is_pandas = axes[1].index is not None
    labels = axes[1].index if is_pandas else getattr(table, "coords", {}).get(table.dims[1], ())
    names = [_plain(x) for x in np.asarray(labels)]
    if all(names.count(x) == 1 for x in wanted):
        return as_array((table.iloc if is_pandas else table)[:, [names.index(x) for x in wanted]])
    if list(map(_direction, names)) == wanted[::-1]:
        raise ValueError(
            f"`{name}` has the columns {names}, so reading them by position would make "
            f"{names[0]!r} the grid's {wanted[0]}. Put them in order, with `table[{names[::-1]}]`."
        )
    return as_array(table)


def _plain(name: object) -> str | None:
    return None if name is None else str(name).removesuffix("_node").lower()


def as_numbers(labels: Any) -> np.ndarray | None:
    """The labels as numbers, also if they are text, as the header of a CSV file gives them."""
    array = as_array(labels)
    try:
        return array.astype(float) if array.dtype.kind in "iufOU" else None
    except (TypeError, ValueError):
        return None


def _direction(name: str | None) -> str | None:
    """The axis that a name such as "lat" or "x_m" suggests, if it suggests just one."""
    found = {_DIRECTIONS[word] for word in re.findall("[a-z]+", name or "") if word in _DIRECTIONS}
    return found.pop() if len(found) == 1 else None


def name_of(points: object) -> str | None:
    """The name of an array of coordinates, if it has one."""
    return _plain(getattr(points, "name", None))


def check_ascending(name: str, values: Numbers) -> object:
    """What a user's function has returned, unless it has labels that put it in another order."""
    if (axes := axes_of(name, values)) is None:
        return values
    names = [axis.name for axis in axes]
    known = list(filter(None, map(_direction, names)))
    coordinates = [
        x.coordinates
        for x in axes
        if x.coordinates is not None and not (x.may_count_rows or x.is_doubtful)
    ]
    if known != sorted(known) or any(np.any(x[1:] < x[:-1]) for x in coordinates):
        raise ValueError(
            f"`{name}` returns a labelled array with the axes {tuple(names)}, which are out of "
            "order or not ascending. Transpose and sort it, or use `grid.resample`."
        )
    return as_array(values)


def in_order_of(
    name: str, values: object, axis_names: list[str], points: PyTree, remedy: str
) -> Any:
    """`values` with axis k along coordinate k and in the order of `points[k]`.

    An array without labels is taken to be so already. The `points` may have labels of their own.
    """
    if len(points) == 1 and _are_columns_of_one_table(points[0], values):
        return as_array(values)
    if (axes := axes_of(name, values)) is None:
        return values
    array = as_array(values)
    if len(axes) != len(points):
        return array  # for the usual message about its shape
    order = _axis_order(name, axes, array.shape, axis_names, points)
    array = array.transpose(order)
    for k, wanted in enumerate(points):
        if (positions := _positions(name, axes[order[k]], wanted, remedy)) is not None:
            array = array.take(positions, k)
    return array


def along_nodes(name: str, values: Numbers, axis_names: list[str], nodes: list[Any]) -> Any:
    """Flat `values` in the order of a lattice's `nodes`, if they have such coordinates."""
    along = (x for x in getattr(values, "coords", {}).values() if x.ndim == 1)
    given = {_identity(x) or _direction(_plain(x.name)): as_numbers(x) for x in along}
    if np.shape(values) != np.shape(nodes[0]) or any(given.get(x) is None for x in axis_names):
        return values
    own, wanted = np.array([given[x] for x in axis_names]), np.array(nodes)
    spacing = max(np.diff(np.unique(x)).min(initial=np.ptp(x)) for x in wanted)
    cells = [(x - wanted.min(axis=1, keepdims=True)) / spacing for x in (own, wanted)]
    order = np.lexsort(cells[0].round())[np.argsort(np.lexsort(cells[1].round()))]
    if not np.abs(cells[0][:, order] - cells[1]).max() <= _ROUNDING:
        raise ValueError(
            f"The coordinates of `{name}` are not those of the grid's nodes. Bring it onto them "
            "with `grid.resample`, or drop labels that are no positions with `.to_numpy()`."
        )
    return as_array(values)[order]


def _are_columns_of_one_table(first: Any, second: Any) -> bool:
    are_series = all(hasattr(x, "index") and hasattr(x, "to_frame") for x in (first, second))
    return are_series and first.index.equals(second.index)


def _axis_order(
    name: str, axes: list[Axis], shape: tuple[int, ...], axis_names: list[str], points: PyTree
) -> list[int]:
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
    unknown = [j for j in by_position.values() if _says_nothing(axes[j])]
    if len(unknown) > 1:

        def fits(k: int, j: int) -> bool:
            given, wanted = axes[j].coordinates, np.asarray(points[k], float)
            if given is None or axes[j].is_doubtful:
                return shape[j] == len(wanted)
            return _are_same_places(given, wanted)

        orders = itertools.permutations(by_position.values())
        fitting = [x for x in orders if all(map(fits, open_places, x))]
        if len(fitting) > 1:
            renamed = {axes[by_position[k]].dim: axis_names[k] for k in open_places}
            raise ValueError(
                f"Nothing says which of the axes {tuple(renamed)} of `{name}` is which. Name them, "
                f"as with `.rename({renamed})`, or pass its `.to_numpy()` to go by position."
            )
        by_position = dict(zip(open_places, fitting[0], strict=True)) if fitting else by_position
    return [(found | by_position)[k] for k in range(len(axes))]


def _says_nothing(axis: Axis) -> bool:
    """Whether it has a name of the user's choosing that suggests no direction."""
    return axis.dim is not None and not axis.dim.startswith("dim_") and not _direction(axis.name)


def _are_same_places(given: np.ndarray, wanted: np.ndarray) -> bool:
    """In units of the spacing, in any order. Labels may have been printed, or be in float32."""
    if given.shape != wanted.shape:
        return False
    given, wanted = np.sort(given), np.sort(wanted)
    gaps = np.pad(np.diff(wanted), 1, "edge") if len(wanted) > 1 else np.zeros(2)
    gaps = np.minimum(gaps[1:], gaps[:-1])
    slack = np.maximum(_ROUNDING * gaps, _SAME_PLACE * np.abs(wanted - np.median(wanted)))
    is_rounded = (given == wanted.astype(np.float32)) & (np.abs(given - wanted) < gaps / 4)
    return bool(((np.abs(given - wanted) <= slack) | is_rounded).all())


def _lies_along(points: object, axis: Axis) -> bool:
    """Whether `points` are labelled as coordinates along this axis."""
    if axis.index is not None and points is axis.index:
        return True
    dims = [_plain(dim) for dim in getattr(points, "dims", ())]
    return any(x is not None and x in (dims or [name_of(points)]) for x in (axis.name, axis.dim))


def _positions(name: str, axis: Axis, points: RealsLike, remedy: str) -> np.ndarray | None:
    """Where along `axis` each of the `points` is, or `None` if they are in its own order."""
    given, wanted = axis.coordinates, np.asarray(points, float)
    own = axes_of("points", points)
    if own is not None and (rows := _common_rows(axis, own[0])) is not None:
        # The points are another column of the table, unless one of the two was numbered afresh.
        return _unless_ambiguous(name, rows, axis.counts_from_zero or own[0].counts_from_zero)
    if given is None or axis.counts_from_zero:
        return None
    is_an_index = hasattr(points, "nlevels")
    if _are_same_places(given, wanted):
        # Those may also be old row numbers, or the points may be the index reflected, as `-index`.
        is_shuffled = axis.may_count_rows and np.array_equal(np.sort(given), np.arange(len(given)))
        positions = np.argsort(given)[np.argsort(np.argsort(wanted))]
        return _unless_ambiguous(name, positions, is_shuffled or is_an_index)
    if (
        axis.may_count_rows
        or axis.is_doubtful
        or (is_an_index and _differ_by_unit_and_origin(given, wanted))
    ):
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
