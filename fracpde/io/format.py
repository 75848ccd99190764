"""What all saved results share. docs/saving.md describes it; every version must stay readable."""

import contextlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._core.arrays import float_dtype
from .._core.systems import field_label
from ..spaces.base.grid import AbstractGrid
from .files import PathLike, import_xarray

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = "fracpde"
FORMAT_VERSION = 12

_RESERVED = re.compile(
    r"(t|r|x\d*|y|z|L|axis|resolution|mass)(_node)?|(mass|checkpoint|parameter)_.*|.*_imag"
)
_SAME_NODE = 1e-5  # the relative difference that saving in float32 may make
_SAME_CENTRE = 1e-7  # the same, of the distance from the origin


class Variable(NamedTuple):
    """An array in a file, with the names of its dimensions and a description."""

    dims: tuple[str, ...]
    values: np.ndarray
    long_name: str


Variables = dict[str, Variable]


def field_names(keys: list[Any]) -> list[str]:
    """The variable that holds each field. A key serves as a name if all keys can."""
    if keys == [None]:
        return ["u"]
    usable = all(
        isinstance(key, str)
        and re.fullmatch(r"[^\W\d_]\w{0,99}", key)
        and not _RESERVED.fullmatch(key)
        for key in keys
    )
    return list(keys) if usable else [f"u_{k}" for k in range(len(keys))]


def field_meaning(key: object) -> str:
    """The `long_name` of a field: its key, if that is a name."""
    return key if isinstance(key, str) else field_label("u", key)


def real_variables(name: str, dims: tuple[str, ...], values: PyTree, meaning: str) -> Variables:
    """One variable or, since NetCDF has no complex numbers, one for each part."""
    if not np.iscomplexobj(values):
        return {name: Variable(dims, values, meaning)}
    return {
        name: Variable(dims, values.real, f"real part of {meaning}"),
        f"{name}_imag": Variable(dims, values.imag, f"imaginary part of {meaning}"),
    }


def stored_values(dataset: "Dataset", name: str) -> np.ndarray:
    """The inverse of `real_variables`."""
    values = dataset[name].values
    if f"{name}_imag" in dataset:
        values = values.astype(np.result_type(values, np.complex64))
        values.imag = dataset[f"{name}_imag"].values
    return values


def values_of(dataset: "Dataset", name: str) -> np.ndarray:
    """`stored_values`, at working precision."""
    values = stored_values(dataset, name)
    dtype = np.result_type(float_dtype(), np.complex64 if np.iscomplexobj(values) else np.float32)
    return values.astype(dtype, copy=False)


def field_of(dataset: "Dataset", name: str, grid: AbstractGrid) -> np.ndarray:
    """The nodal values of a variable, which holds them as pictures."""
    return grid.tensor.node_set.nodal(values_of(dataset, name))


def coordinates(grid: AbstractGrid) -> Variables:
    """The nodes of each axis."""
    axes = zip(grid.axis_names(), grid.tensor.nodes(), strict=True)
    return {
        name: Variable((name,), np.asarray(nodes), f"coordinate {name}") for name, nodes in axes
    }


def header(kind: str) -> dict[str, Any]:
    """The attributes by which a file is known. `kind` is the name of the result's class."""
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind}


def as_dataset(variables: Variables, attributes: dict[str, Any]) -> "Dataset":
    """A dataset with its own copy of the values."""
    data = {}
    for name, (dims, values, meaning) in variables.items():
        # A name of the user's may hold characters that an attribute cannot.
        long_name = meaning if meaning.isprintable() else ascii(meaning)
        data[name] = (dims, np.array(values), {"long_name": long_name})
    return import_xarray().Dataset(data, attrs=attributes)


def check_version(dataset: "Dataset", path: PathLike) -> None:
    """Refuse a file that this release cannot read."""
    version = dataset.attrs.get("format_version")
    is_ours = str(dataset.attrs.get("format")) == FORMAT and isinstance(version, np.integer)
    if not is_ours or version < 1:  # type: ignore[operator]
        raise ValueError(
            f"{path} is not a run saved by fracpde. Open it with `xarray.open_dataset`."
        )
    if version > FORMAT_VERSION:  # type: ignore[operator]
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade fracpde."
        )


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """A context in which a missing or malformed entry is blamed on the file."""
    try:
        yield
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or was edited after saving, and no longer describes a result: "
            f"{error!r}. `xarray.open_dataset` may still open it."
        ) from error


def nodes_at_scales(grid: AbstractGrid, scales: np.ndarray, axis: int) -> np.ndarray:
    """The nodes of one axis, in one row for each row of `scales`."""
    return (
        np.outer(
            np.broadcast_to(scales, (len(scales), grid.axis_count))[:, axis],
            grid.tensor.rules[axis].nodes,
        )
        + grid.origin[axis]
    )


def check_layout(
    dataset: "Dataset",
    name: str,
    grid: AbstractGrid,
    leading: tuple[str, ...] = (),
    scales: np.ndarray | None = None,
) -> None:
    """Refuse data that was sliced, sorted or transposed, which would land on the wrong nodes.

    `leading` are the dimensions before those of the grid, and `scales` those of each snapshot.
    """
    axes, shape, variable = grid.axis_names(), grid.tensor.shape, dataset[name]
    dims = [str(dim).removesuffix("_node") for dim in variable.dims]
    if dims != [*leading, *axes] or variable.shape[len(leading) :] != shape:
        wanted = dict.fromkeys(leading, "any") | dict(zip(axes, shape, strict=True))
        raise ValueError(f"{name} has the axes {dict(variable.sizes)}, not {wanted}, in that order")
    scales = np.asarray(grid.scales())[None] if scales is None else scales
    for k, axis in enumerate(axes):
        nodes, centre = nodes_at_scales(grid, scales, k), grid.origin[k]
        if not np.allclose(
            dataset[axis].values - centre, nodes - centre, _SAME_NODE, _SAME_CENTRE * abs(centre)
        ):
            raise ValueError(f"the coordinate {axis} is not at the grid's nodes")
