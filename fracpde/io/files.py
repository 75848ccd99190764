"""Reading and writing NetCDF files, so that neither a kill nor a full disk leaves half of one."""

import contextlib
import errno
import hashlib
import importlib
import math
import os
import shutil
import signal
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .draft import edit

if TYPE_CHECKING:
    from xarray import Dataset

_VALUES_IN_A_CHUNK = 256  # at least, so that a column of single numbers does not take one each
# Zeros pass Fletcher's checksum. They are no valid stream for gzip, even at level 0, where it only
# stores. So a stretch of the file that was lost on the disk or in a copy fails to read.
_CHECKED = {"fletcher32": True, "compression": "gzip", "compression_opts": 0}


PathLike = str | os.PathLike[str]


def import_xarray() -> ModuleType:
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


def as_path(path: PathLike) -> Path:
    """`path` with `~` expanded and links followed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path must be a string or a `pathlib.Path`; received {path!r}.")
    if (found := Path(path).expanduser().resolve()).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as run.nc.")
    return found


@contextlib.contextmanager
def errors_naming(path: PathLike, remedy: str) -> Iterator[None]:
    """A context whose `OSError`s name the user's `path`, and not a temporary file."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise OSError(error.errno, f"{cause}. {remedy}", os.fspath(path)) from error


def _hidden_prefix(target: Path) -> str:
    # A digest, since the name itself may be as long as a name can be.
    return f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}."


def scratch_path(target: Path) -> Path:
    """A new name beside `target`, by which `clear_scratch` knows it."""
    return target.with_name(f"{_hidden_prefix(target)}{uuid.uuid4().hex[:12]}.tmp")


def clear_scratch(target: Path) -> None:
    """Remove the temporary files of `target`, and of no other."""
    for file in target.parent.glob(f"{_hidden_prefix(target)}*.tmp"):
        file.unlink(missing_ok=True)


def _lock_path(target: Path) -> Path:
    return target.with_name(f"{_hidden_prefix(target)}lock")


def _check_writable(target: Path) -> None:
    """A rename would replace even a file that its owner has protected."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is write-protected")


@contextlib.contextmanager
def claimed(target: Path) -> Iterator[None]:
    """A context with the sole right to keep a checkpoint at `target`, or `BlockingIOError`.

    The system lifts the lock when its process ends in any way.
    """
    _check_writable(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    filelock = importlib.import_module("filelock")
    lock = filelock.FileLock(_lock_path(target), blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        message = "Another solve is running with this file as its checkpoint"
        raise BlockingIOError(errno.EAGAIN, message) from None
    except OSError as error:  # some cluster file systems have no locks, and must still serve
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    try:
        yield
    finally:
        # The file goes while it is held, so that nobody locks one that is about to go.
        with contextlib.suppress(OSError):
            _lock_path(target).unlink()
        lock.release()


def is_unshared(path: Path) -> bool:
    """Whether it is certain that a file has no other name, and that nobody has it open.

    Linux grants a write lease only on a file that is open nowhere else. Where there are no leases
    the answer is always no.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("r+b") as file:
            # Opening a leased file signals the holder. Unlike the default signal, this is harmless.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            return os.fstat(file.fileno()).st_nlink == 1
    except OSError:
        return False


def publish(scratch: Path, target: Path) -> None:
    """Put a finished file in the place of `target`, with the permissions that that had."""
    if target.exists():
        shutil.copymode(target, scratch)
        # Only a member of the group may give a file to it, and some systems have no groups.
        with contextlib.suppress(OSError, AttributeError):
            os.chown(scratch, -1, target.stat().st_gid)
    scratch.replace(target)
    # The new name survives a loss of power only once its folder is synced, where that can be done.
    with contextlib.suppress(OSError), contextlib.ExitStack() as cleanup:
        cleanup.callback(os.close, folder := os.open(target.parent, os.O_RDONLY))
        os.fsync(folder)


def save(dataset: "Dataset", path: PathLike) -> None:
    """Write a result to the user's `path`, unless a running solve has its checkpoint there."""
    target = as_path(path)
    with errors_naming(path, "Nothing was saved, and an earlier file is still as it was"):
        is_locked = _lock_path(target).exists()
        with claimed(target) if is_locked else contextlib.nullcontext():
            write(dataset, target)


def write(dataset: "Dataset", target: Path, *, growing: bool = False) -> None:
    """Write beside `target` and rename. If `growing`, more times can be appended in place."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        has_chunks = variable.size > 0 and variable.ndim > 0
        encoding[name] = {"_FillValue": None, **(_CHECKED if has_chunks else {})}
        if growing and variable.dims[:1] == ("t",):
            times = max(1, _VALUES_IN_A_CHUNK // math.prod(variable.shape[1:]))
            encoding[name]["chunksizes"] = (times, *variable.shape[1:])

    def fill(draft: Any) -> None:
        unlimited = ["t"] if growing else None
        dataset.to_netcdf(draft, engine="h5netcdf", encoding=encoding, unlimited_dims=unlimited)

    _check_writable(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_path(target)
    try:
        scratch.touch()
        edit(scratch, fill)
        publish(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


class Contents(NamedTuple):
    """What a file holds."""

    dataset: "Dataset"
    #: For each variable of which a part was never written, the first index of that part along the
    #: variable's first dimension. HDF5 reads such a part as zeros.
    unwritten: dict[str, int]


def read(path: PathLike) -> Contents:
    """The contents of a file, provided that its checksums hold."""
    xarray, h5py = import_xarray(), importlib.import_module("h5py")
    # It is opened once, since a running solve may put another file at the path at any moment.
    with as_path(path).open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                gaps = {name: _first_gap(x) for name, x in file.items() if hasattr(x, "chunks")}
            stream.seek(0)
            dataset = xarray.load_dataset(
                stream, engine="h5netcdf", decode_times=False, phony_dims="sort"
            )
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"{path} cannot be read: it is truncated, corrupt, or not a NetCDF-4 file saved by "
                f"fracpde. Restore it from a copy, or rerun. ({error})"
            ) from error
    unwritten = {x: gap for x, gap in gaps.items() if gap is not None and x in dataset.variables}
    return Contents(dataset, unwritten)


def _first_gap(variable: Any) -> int | None:
    if variable.chunks is None:
        return None
    counts = [math.ceil(n / size) for n, size in zip(variable.shape, variable.chunks, strict=True)]
    if variable.id.get_num_chunks() >= math.prod(counts):
        return None
    corners = (tuple(np.multiply(index, variable.chunks).tolist()) for index in np.ndindex(*counts))
    return next(x[0] for x in corners if not variable.id.get_chunk_info_by_coord(x).size)
