"""Who else is using a file: another solve that writes it, or a program that reads it."""

import contextlib
import errno
import os
import signal
import sys
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_HELD: set[int] = set()  # the descriptors of this process's locks


class Lock:
    """An exclusive lock on a small file. The system lifts it when its process ends in any way.

    The constructor raises `BlockingIOError` if it is held already, by any process or thread.
    """

    def __init__(self, path: Path):
        self.path, self.descriptor = path, _open_locked(path)
        _HELD.add(self.descriptor)

    def release(self) -> None:
        """Lift the lock, and remove its file."""
        # It is removed while it is held, so that nobody locks a file that is about to go.
        with contextlib.suppress(OSError):
            self.path.unlink()
        _HELD.discard(self.descriptor)
        os.close(self.descriptor)


def _let_go_in_child() -> None:
    """A forked child would keep the locks of a process that has been killed."""
    while _HELD:
        os.close(_HELD.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go_in_child)


def _open_locked(path: Path) -> int:
    while True:
        with contextlib.ExitStack() as unless_kept:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            unless_kept.callback(os.close, descriptor)
            _lock(descriptor)
            # Its last holder may have removed it since it was opened. Then it guards nothing.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    unless_kept.pop_all()
                    return descriptor


def _lock(descriptor: int) -> None:
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            # The lock of `lockf` would go as soon as this process closed a copy of the file.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise BlockingIOError(errno.EAGAIN, "held by another process") from None
        # Some cluster file systems have no locks. A run on one must still be possible.
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


def is_unshared(path: Path) -> bool:
    """Whether it is certain that a file has no other name, and that nobody has it open.

    Linux grants a write lease only on a file that is open nowhere else. Where there are no leases
    the answer is always no.
    """
    if sys.platform != "linux":
        return False
    try:
        with path.open("r+b") as file:
            # Opening a leased file signals the holder. Unlike the default signal, this is harmless.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            return os.fstat(file.fileno()).st_nlink == 1
    except OSError:
        return False
