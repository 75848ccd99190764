"""Telling snapshots that were never written from true ones.

What a full disk has kept from being written reads as zeros. The file shows that: HDF5 has no place
for the data, or the times and masses that were saved beside it contradict it.
"""

import numpy as np

from . import format, migrations
from .files import Contents, PathLike
from .run import Run, from_dataset, saved_fields


def check_written(contents: Contents, path: PathLike) -> None:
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


def checked_run(contents: Contents, path: PathLike) -> tuple[Run, int]:
    """The run in a file, and how many of its first snapshots are beyond doubt."""
    check_written(contents, path)
    dataset = contents.dataset
    with format.decoding(path):
        run = from_dataset(dataset)
    lost = np.zeros(len(run.ts), bool)
    for us, mass in saved_fields(dataset, run):
        lost |= ~us.any(axis=tuple(range(1, us.ndim))) & (mass != 0)
    if lost.any():
        _refuse(path, int(lost.argmax()), len(run.ts))
    return run, migrations.trusted_snapshots(dataset, run, path)


def _refuse(path: PathLike, first: int, count: int) -> None:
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
