"""The file format of saved runs. docs/saving.md describes it; every version must stay readable."""

import importlib
import math
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._checks import check_precision, is_traced
from ..grids.base import AbstractGrid
from ..grids.cotangent import Grid
from ..grids.log_radial import LogRadialGrid
from ..grids.radial import RadialGrid
from ..operators.base import AbstractOperator
from ..operators.linear import FractionalLaplacian
from ..operators.p_laplacian import FractionalPLaplacian

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = "fracpde"
FORMAT_VERSION = 1

_COUNTS = ("num_steps", "num_accepted_steps", "num_rejected_steps", "num_regrids")
_FLAGS = ("success", "stopped_by_event")


def import_xarray() -> Any:
    """xarray, provided that the whole `io` extra is installed."""
    try:
        for backend in ("h5netcdf", "h5py"):
            importlib.import_module(backend)
        return importlib.import_module("xarray")
    except ImportError as error:
        raise ImportError(
            f"Saving and loading need {error.name}: install fracpde with its `io` extra, or run "
            "`pip install xarray h5netcdf h5py`."
        ) from error


def to_dataset(solution: Any) -> "Dataset":
    """A `Solution` as a dataset of the current format."""
    if is_traced(solution) or solution.ts.ndim != 1:
        raise ValueError("Only a single, finished solution can be saved: not under jit or vmap.")
    grid, stats = solution.op.grid, solution.stats
    scales = np.asarray(solution._scales).reshape(len(solution), len(grid.shape))
    coords: dict[str, Any] = {"t": np.asarray(solution.ts)}
    dims = ["t"]
    for k, (name, (x, _)) in enumerate(zip(_axis_names(grid), grid._unit_rules(), strict=True)):
        if stats["num_regrids"]:
            dims.append(f"{name}_node")
            coords[name] = (("t", dims[-1]), np.outer(scales[:, k], x))
        else:
            dims.append(name)
            coords[name] = np.asarray(grid.axes[k])
    variables: dict[str, Any] = {"L": (("t", "axis"), scales)}
    for name, axes, values in (("u", dims, solution.us), ("mass", ["t"], solution.mass)):
        variables[name] = (axes, np.array(values.real))
        if jnp.iscomplexobj(values):
            variables[f"{name}_imag"] = (axes, np.array(values.imag))
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, **describe(solution.op)}
    attributes |= {
        "solver": stats["solver"],
        **{name: int(stats[name]) for name in _COUNTS + _FLAGS},
    }
    return import_xarray().Dataset(variables, coords, attributes)


def describe(op: AbstractOperator) -> dict[str, Any]:
    """The attributes that define an operator and its grid."""
    grid = op.grid
    attributes = {
        "grid": type(grid).__name__,
        "dim": grid.dim,
        "shape": np.array(grid.shape),
        "initial_L": np.array(grid._scales(), float),
        "operator": type(op).__name__,
        "s": float(op.s),
        "p": 2.0,
        "scheme": "spectral",
        "normalized": 1,
    }
    if isinstance(grid, LogRadialGrid):
        attributes["z_max"] = grid._z_max
    if isinstance(op, FractionalPLaplacian):
        attributes |= {"p": float(op.p), "scheme": op.scheme, "normalized": int(op.normalized)}
        attributes["memory_budget"] = op.memory_budget
    return attributes


def _axis_names(grid: AbstractGrid) -> list[str]:
    if not isinstance(grid, Grid):
        return ["r"]
    return list("xyz"[: grid.dim]) if grid.dim <= 3 else [f"x{k + 1}" for k in range(grid.dim)]


def as_path(path: Any) -> Path:
    """`path` with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path must be a string or a `pathlib.Path`; received {path!r}.")
    return Path(path).expanduser()


def write(dataset: "Dataset", path: Any) -> None:
    """Write beside `path` and rename, so that a kill leaves the old file or the new one."""
    target = as_path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as run.nc.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    encoding = {
        name: {"_FillValue": None, "fletcher32": variable.size > 0}
        for name, variable in dataset.variables.items()
    }
    try:
        dataset.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: Any) -> "Dataset":
    """The dataset in a file, provided that it is whole and of a known format."""
    xarray, file = import_xarray(), as_path(path)
    file.open("rb").close()  # so that a missing or unreadable file gets its usual error
    try:
        dataset = xarray.load_dataset(
            file, engine="h5netcdf", decode_times=False, phony_dims="sort"
        )
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated, corrupt, or not a NetCDF-4 file written by "
            f"`Solution.save`. Restore it from a copy, or rerun. ({error})"
        ) from error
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
    return dataset


def solution_fields(dataset: "Dataset", path: Any) -> tuple[Any, ...]:
    """The fields of the `Solution` that a dataset holds."""
    check_precision()
    try:
        op = _operator(dataset.attrs)
        _check_layout(dataset, op.grid)
        us, mass = (_values(dataset, name) for name in ("u", "mass"))
        scales = jnp.asarray(dataset["L"].values).reshape(len(us), *op.grid.L.shape)
        counts = {name: jnp.asarray(int(dataset.attrs[name])) for name in _COUNTS}
        counts |= {name: jnp.asarray(bool(dataset.attrs[name])) for name in _FLAGS}
        return _values(dataset, "t"), us, mass, op, scales, counts, str(dataset.attrs["solver"])
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or was edited after saving, and no longer describes a run: "
            f"{error!r}. `xarray.open_dataset` may still open it."
        ) from error


def _check_layout(dataset: "Dataset", grid: AbstractGrid) -> None:
    """Refuse data that was sliced, sorted or transposed, which would land on the wrong nodes."""
    names = _axis_names(grid)
    dims = [str(dim).removesuffix("_node") for dim in dataset["u"].dims]
    if dims != ["t", *names] or dataset["u"].shape[1:] != grid.shape:
        raise ValueError(f"u has the axes {dict(dataset['u'].sizes)}, not those of the grid")
    for k, (name, (x, _)) in enumerate(zip(names, grid._unit_rules(), strict=True)):
        if not np.allclose(dataset[name].values, np.outer(dataset["L"].values[:, k], x), 1e-5, 0):
            raise ValueError(f"the coordinate {name} is not at the grid's nodes")


def _values(dataset: "Dataset", name: str) -> Any:
    values = dataset[name].values
    if f"{name}_imag" in dataset:
        values = values.astype(complex)
        values.imag = dataset[f"{name}_imag"].values
    return jnp.asarray(values)


def _operator(attributes: dict[Any, Any]) -> AbstractOperator:
    shape, L = (np.atleast_1d(attributes[name]).tolist() for name in ("shape", "initial_L"))
    kind, dim = attributes["grid"], attributes["dim"]
    grid: AbstractGrid
    if kind == "LogRadialGrid":
        z_max = float(attributes["z_max"])
        grid = LogRadialGrid(shape[0], 1.0, dim, math.sinh(z_max * (1 - 1e-12))).with_scale(L[0])
        object.__setattr__(grid, "_z_max", z_max)
    elif kind == "RadialGrid":
        grid = RadialGrid(shape[0], L[0], dim)
    elif kind == "Grid":
        grid = Grid(shape, L, dim)
    else:
        raise ValueError(f"there is no grid called {kind!r}")
    if attributes["operator"] == "FractionalLaplacian":
        return FractionalLaplacian(grid, attributes["s"])
    return FractionalPLaplacian(
        grid,
        *(attributes[name] for name in ("s", "p", "scheme", "normalized")),
        memory_budget=attributes["memory_budget"],
    )
