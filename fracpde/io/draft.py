"""A file that never tells HDF5 of a failed write.

On a full disk h5py reports the failure only from its destructors, leaves chunks that read as
zeros, and may crash the process later. So HDF5 writes through a `Draft`, which keeps in memory
whatever the disk has refused. HDF5 then closes in good order, and the error is raised afterwards.
"""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._core.background import interruptibly


class Draft(io.RawIOBase):
    """The file object that HDF5 is given. `failure` is the first error of the real `file`."""

    def __init__(self, file: io.FileIO):
        self.file = file
        self.position = 0
        self.size = os.fstat(file.fileno()).st_size
        self.failure: OSError | None = None
        self.refused: list[tuple[int, bytes]] = []  # the offset and the data of each write

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._attempt(lambda: self._write_to_disk(view))
        if self.failure is not None:
            self.refused.append((self.position, bytes(view)))
        self.position += len(view)
        self.size = max(self.size, self.position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        self._attempt(lambda: self.file.truncate(self.size))
        return self.size

    def readinto(self, buffer: Any) -> int:
        start = self.position
        view = memoryview(buffer).cast("B")[: max(self.size - start, 0)]
        self.position = end = start + len(view)
        self.file.seek(start)
        view[:] = self.file.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self.refused:
            low, high = max(start, offset), min(end, offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def _write_to_disk(self, view: memoryview) -> None:
        self.file.seek(self.position)
        while view:  # a disk that fills up takes a part, and refuses only the next write
            view = view[self.file.write(view) :]

    def _attempt(self, change: Callable[[], Any]) -> None:
        if self.failure is None:
            try:
                change()
            except OSError as error:
                self.failure = error


def edit(path: Path, change: Callable[[Draft], Any]) -> None:
    """Let `change` write to an existing file, and raise unless all of that reached the disk."""

    def work() -> None:
        with io.FileIO(path, "r+") as file:
            draft = Draft(file)
            change(draft)
            if draft.failure is not None:
                raise draft.failure
            os.fsync(file.fileno())  # a network file system reports a full disk only now

    # On its own thread, no handler of a signal can raise in the middle of a write.
    interruptibly(work)
