"""Arrays that name their axes and coordinates, as xarray's do. Their labels are never ignored."""

from typing import Any

import numpy as np


def is_labelled(values: Any) -> bool:
    """Whether this is a `DataArray`. xarray is optional, so it is known by its attributes."""
    return all(hasattr(values, name) for name in ("dims", "coords", "transpose", "values"))


def by_labels(
    name: str, values: Any, axis_names: list[str], points: list[np.ndarray], remedy: str
) -> np.ndarray:
    """The array with axis k along coordinate k and in the order of `points[k]`."""
    if values.ndim != len(points):
        return values.values  # for the usual message about its shape
    dims = [str(dim).removesuffix("_node").lower() for dim in values.dims]
    known = [dim for dim in dims if dim in axis_names]
    if len(set(known)) == len(known):
        rest = iter(k for k, dim in enumerate(dims) if dim not in known)
        order = [dims.index(axis) if axis in known else next(rest) for axis in axis_names]
        values = values.transpose(*(values.dims[k] for k in order))
    array = values.values
    for k, (dim, wanted) in enumerate(zip(values.dims, points, strict=True)):
        label = next((x for x in (dim, str(dim).removesuffix("_node")) if x in values.coords), None)
        if label is None or values.coords[label].dtype.kind not in "iuf":
            continue
        given = np.asarray(values.coords[label], float)
        slack = 1e-3 * np.diff(np.sort(wanted)).max(initial=0) / len(wanted) ** 2
        if given.shape != wanted.shape or not np.allclose(
            np.sort(given), np.sort(wanted), 1e-6, slack
        ):
            raise ValueError(
                f"`{name}` has a coordinate {dim!r} with {given.size} values from {given.min():g} "
                f"to {given.max():g}, but {wanted.size} other points from {wanted.min():g} to "
                f"{wanted.max():g} are wanted. {remedy}"
            )
        array = array.take(np.argsort(given)[np.argsort(np.argsort(wanted))], k)
    return array
