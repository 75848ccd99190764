"""Telling snapshots that were never written from true ones.

The releases that wrote formats 1 and 2 did not notice a full disk, and what they failed to write
reads as zeros. Mostly the file shows that: HDF5 has no place for the data, or the times and masses
that were saved beside it contradict it. Where it does not, a zero may or may not be true.
"""

from typing import Any

import jax
import numpy as np

from .._fields import common_grid, field_keys
from .._runtime.warnings import warn
from . import format
from .files import Contents
from .run import Run, from_dataset, present_masses, variable_names

_FIRST_SAFE_FORMAT = 3


def check_written(contents: Contents, path: Any) -> None:
    """Refuse a file that is known to lack some of its data."""
    dataset = contents.dataset
    for name in contents.unwritten:
        if dataset[name].dims[:1] != ("t",):
            raise ValueError(
                f"{path} is damaged: its variable {name!r} was never written in full, probably "
                "because the disk was full. Restore it from a copy, or rerun."
            )
    starts = list(contents.unwritten.values())
    if "L" in dataset and dataset["L"].dims == ("t", "axis"):
        starts += np.flatnonzero(~dataset["L"].values.all(axis=1)).tolist()
    if "t" in dataset.variables and dataset["t"].ndim == 1:
        ts = dataset["t"].values
        if len(ts) > 1 and np.all(np.diff(ts[ts != 0]) > 0):  # so nobody has reordered them
            is_late = np.cumsum(ts != 0) > 0
            starts += np.flatnonzero((ts == 0) & is_late).tolist()
    if starts:
        _refuse(path, min(starts), dataset.sizes["t"])


def checked_run(contents: Contents, path: Any) -> tuple[Run, int]:
    """The run in a file, and how many of its first snapshots are beyond doubt.

    It warns if that is not all of them.
    """
    check_written(contents, path)
    dataset = contents.dataset
    with format.decoding(path):
        run = from_dataset(dataset)
    count, grid = len(run.ts), common_grid(run.op)
    is_old = dataset.attrs["format_version"] < _FIRST_SAFE_FORMAT
    lost, doubtful = np.zeros(count, bool), np.zeros(count, bool)
    names = variable_names(field_keys(run.op))
    for (_, mass_name), us in zip(names, jax.tree.leaves(run.us), strict=True):
        saved, rows = format.values_of(dataset, mass_name), us.reshape(count, grid.size)
        is_zero = ~rows.any(axis=1)
        lost |= is_zero & (saved != 0)
        if is_old:
            differs = present_masses([grid.replace(L=L) for L in run.scales], us, saved)[1]
            doubtful |= (is_zero & (run.ts > 0)) | (differs & ~rows.all(axis=1))
    if lost.any():
        _refuse(path, int(lost.argmax()), count)
    if not doubtful.any():
        return run, count
    first = int(doubtful.argmax())
    warn(
        f"{doubtful.sum()} snapshot(s) of {path}, the first at t = {run.ts[first]:g}, hold zeros "
        "that may never have been written: the release that saved it did not notice a full disk. "
        "If u is truly zero there, save the run again, and this warning goes."
    )
    return run, first


def _refuse(path: Any, first: int, count: int) -> None:
    remedy = "Restore it from a copy, or rerun."
    if first:
        remedy = (
            f"The first {first} are whole. To keep those, as a run or as a checkpoint to resume, "
            f"write `xarray.load_dataset(path).isel(t=slice({first})).to_netcdf(new_path)`."
        )
    raise ValueError(
        f"{path} is damaged: of its {count} snapshots, the one at index {first} was never written "
        f"and reads as zeros, probably because the disk was full. {remedy}"
    )
