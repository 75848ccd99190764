"""Reading and writing NetCDF files, so that a kill never leaves half of one."""

import contextlib
import hashlib
import importlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xarray import Dataset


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


def as_path(path: Any) -> Path:
    """`path` with `~` expanded and links followed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path must be a string or a `pathlib.Path`; received {path!r}.")
    if (found := Path(path).expanduser().resolve()).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as run.nc.")
    return found


def _scratch_prefix(target: Path) -> str:
    # A digest, since the name itself may be as long as a name can be.
    return f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}."


def scratch_path(target: Path) -> Path:
    """A new name beside `target`, by which `clear_scratch` knows it."""
    return target.with_name(f"{_scratch_prefix(target)}{uuid.uuid4().hex[:12]}.tmp")


def clear_scratch(target: Path) -> None:
    """Remove the temporary files of `target`, and of no other."""
    for file in target.parent.glob(f"{_scratch_prefix(target)}*.tmp"):
        file.unlink(missing_ok=True)


def publish(scratch: Path, target: Path) -> None:
    """Put a finished file in the place of `target`, with the permissions that that had."""
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, scratch)
        # Only a member of the group may give a file to it, and some systems have no groups.
        with contextlib.suppress(OSError, AttributeError):
            os.chown(scratch, -1, target.stat().st_gid)
    scratch.replace(target)


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_path(target)
    try:
        yield scratch
        publish(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write(dataset: "Dataset", path: Any, *, growing: bool = False) -> None:
    """Write beside `path` and rename. If `growing`, more times can be appended in place."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        encoding[name] = {"_FillValue": None, "fletcher32": variable.size > 0 and variable.ndim > 0}
        if growing and variable.dims[:1] == ("t",):
            each = variable.size // len(variable)
            encoding[name]["chunksizes"] = (max(1, 256 // each), *variable.shape[1:])
    with _replacing(as_path(path)) as scratch:
        unlimited = ["t"] if growing else None
        dataset.to_netcdf(scratch, engine="h5netcdf", encoding=encoding, unlimited_dims=unlimited)


def read(path: Any) -> "Dataset":
    """The dataset in a file, provided that it is whole."""
    xarray, file = import_xarray(), as_path(path)
    file.open("rb").close()  # so that a missing or unreadable file gets its usual error
    try:
        return xarray.load_dataset(file, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated, corrupt, or not a NetCDF-4 file written by "
            f"`Solution.save`. Restore it from a copy, or rerun. ({error})"
        ) from error
