"""The file format of saved runs. docs/saving.md describes it; every version must stay readable."""

import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._arrays import float_dtype
from .._checks import check_precision
from .._fields import common_grid, field_keys, field_label, from_fields
from ..grids.base import AbstractGrid
from ..grids.roughness import View
from .descriptions import describe, restore
from .files import import_xarray
from .run import COUNTS, FLAGS, Run

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = "fracpde"
FORMAT_VERSION = 2

_RESERVED = re.compile(
    r"(t|r|x\d*|y|z|L|axis|resolution|mass)(_node)?|(mass|checkpoint|parameter)_.*|.*_imag"
)

#: For each variable: its dimensions, its values and its `long_name`.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray, str]]


def variable_names(keys: list[Any]) -> list[tuple[str, str]]:
    """The variables that hold each field and its mass. A key serves as a name if all keys can."""
    if keys == [None]:
        return [("u", "mass")]
    usable = all(
        isinstance(key, str)
        and re.fullmatch(r"[^\W\d_]\w{0,99}", key)
        and not _RESERVED.fullmatch(key)
        for key in keys
    )
    names = keys if usable else [f"u_{k}" for k in range(len(keys))]
    return [(name, f"mass_{name}") for name in names]


def timed_variables(run: Run) -> Variables:
    """The variables that have time as their first dimension."""
    grid, keys = common_grid(run.op), field_keys(run.op)
    scales = run.scales.reshape(len(run.ts), len(grid.shape))
    found: Variables = {"t": (("t",), run.ts, "time")}
    found["L"] = (("t", "axis"), scales, "scale of the grid")
    found["resolution"] = (("t",), run.resolution, "share of u that the grid barely holds")
    axes = grid.axis_names()
    if run.counts["num_regrids"]:
        for k, name in enumerate(axes):
            found[name] = (("t", f"{name}_node"), _nodes(grid, scales, k), f"coordinate {name}")
        axes = [f"{name}_node" for name in axes]
    columns = zip(
        keys, variable_names(keys), *map(jax.tree.leaves, (run.us, run.mass)), strict=True
    )
    for key, (field, mass), us, masses in columns:
        label = key if isinstance(key, str) else field_label("u", key)
        for name, dims, values, meaning in (
            (field, ("t", *axes), us, label),
            (mass, ("t",), masses, f"integral of {label}"),
        ):
            if np.iscomplexobj(values):
                found[f"{name}_imag"] = (dims, values.imag, f"imaginary part of {meaning}")
                meaning = f"real part of {meaning}"
            found[name] = (dims, values.real, meaning)
    return found


def statistics(run: Run) -> dict[str, Any]:
    """The attributes that change as a run goes on."""
    return {"solver": run.solver, **{name: int(run.counts[name]) for name in COUNTS + FLAGS}}


def to_dataset(run: Run) -> "Dataset":
    """A run as a dataset of the current format."""
    grid, variables = common_grid(run.op), timed_variables(run)
    for name, nodes in zip(grid.axis_names(), grid.nodes(), strict=True):
        variables.setdefault(name, ((name,), nodes, f"coordinate {name}"))
    attributes, arrays = describe(run.op)
    for name, values in arrays.items():
        dims = tuple(f"{name}_{k}" for k in range(values.ndim))
        variables[name] = (dims, values, "table of a function in the attribute `operators`")
    # A name of the user's may hold characters that an attribute cannot.
    data = {
        name: (
            dims,
            np.array(values),
            {"long_name": meaning if meaning.isprintable() else ascii(meaning)},
        )
        for name, (dims, values, meaning) in variables.items()
    }
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    dataset = import_xarray().Dataset(data, attrs=header | attributes | statistics(run))
    return dataset.set_coords(grid.axis_names())


def from_dataset(dataset: "Dataset", path: Any) -> Run:
    """The run that a dataset of any known format holds."""
    _check_version(dataset, path)
    check_precision()
    try:
        op = restore(dataset.attrs, dataset)
        grid, keys = common_grid(op), field_keys(op)
        if "t" not in dataset.variables or dataset["t"].ndim != 1:
            raise ValueError("the times `t` are missing")
        names, ts = variable_names(keys), _values(dataset, "t")
        scales = _values(dataset, "L").reshape(len(ts), *grid.L.shape)
        for field, _ in names:
            _check_layout(dataset, field, grid)
        us, saved = ([_values(dataset, pair[k]) for pair in names] for k in (0, 1))
        grids = [grid.replace(L=L) for L in scales]
        mass, edited = zip(
            *(_masses(grids, *pair) for pair in zip(us, saved, strict=True)), strict=True
        )
        if "resolution" in dataset and not any(edited):
            resolution = _values(dataset, "resolution")
        else:
            shares = [[View(g, u[k]).loss().share for u in us] for k, g in enumerate(grids)]
            resolution = np.reshape(shares, (len(ts), len(us))).max(axis=1).astype(float_dtype())
        counts: dict[str, Any] = {name: int(dataset.attrs[name]) for name in COUNTS}
        counts |= {name: bool(dataset.attrs[name]) for name in FLAGS}
        fields = from_fields(keys, us), from_fields(keys, mass)
        return Run(ts, *fields, scales, resolution, op, counts, str(dataset.attrs["solver"]))
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or was edited after saving, and no longer describes a run: "
            f"{error!r}. `xarray.open_dataset` may still open it."
        ) from error


def _check_version(dataset: "Dataset", path: Any) -> None:
    version = dataset.attrs.get("format_version")
    if (
        str(dataset.attrs.get("format")) != FORMAT
        or not isinstance(version, np.integer)
        or version < 1
    ):
        raise ValueError(
            f"{path} is not a run saved by fracpde. Open it with `xarray.open_dataset`."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade fracpde."
        )


def _nodes(grid: AbstractGrid, scales: np.ndarray, axis: int) -> np.ndarray:
    return np.outer(scales[:, axis], grid.unit_rules()[axis][0]) + grid.origin[axis]


def _check_layout(dataset: "Dataset", field: str, grid: AbstractGrid) -> None:
    """Refuse data that was sliced, sorted or transposed, which would land on the wrong nodes."""
    names, scales = grid.axis_names(), dataset["L"].values
    dims = [str(dim).removesuffix("_node") for dim in dataset[field].dims]
    wanted = f"t and then {dict(zip(names, grid.shape, strict=True))}, in that order"
    if dims != ["t", *names] or dataset[field].shape[1:] != grid.shape:
        raise ValueError(f"{field} has the axes {dict(dataset[field].sizes)}, not {wanted}")
    for k, name in enumerate(names):
        nodes, centre = _nodes(grid, scales, k), grid.origin[k]
        if not np.allclose(dataset[name].values - centre, nodes - centre, 1e-5, 1e-7 * abs(centre)):
            raise ValueError(f"the coordinate {name} is not at the grid's nodes")


def _masses(grids: list[AbstractGrid], us: np.ndarray, saved: np.ndarray) -> tuple[Any, bool]:
    """The saved masses and False or, if u was edited since, its present masses and True."""
    with np.errstate(all="ignore"):
        parts = (grid.volumes() * u for grid, u in zip(grids, us, strict=True))
        sums = np.reshape([(part.sum(), np.abs(part).sum()) for part in parts], (-1, 2))
        # The run may have been in single precision.
        tolerance = 1e-12 if np.any(us.real != us.real.astype(np.float32)) else 1e-5
        agrees = np.abs(sums[:, 0] - saved) <= tolerance * sums[:, 1].real
    if np.all(agrees | ~(np.isfinite(saved) | np.isfinite(sums[:, 0]))):
        return saved, False
    return sums[:, 0].astype(us.dtype), True


def _values(dataset: "Dataset", name: str) -> np.ndarray:
    values = dataset[name].values.astype(float_dtype(), copy=False)
    if f"{name}_imag" in dataset:
        values = values.astype(np.result_type(values, np.complex64))
        values.imag = dataset[f"{name}_imag"].values
    return values
