"""Keeping LAPACK's threads off the cores that XLA needs."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_SMALL_MATRIX = 1000
_OWNER = threading.RLock()


@contextlib.contextmanager
def one_blas_thread(unknowns: int) -> Iterator[None]:
    """After each small factorisation, the idle threads would spin.

    The setting belongs to the whole process, so one thread at a time makes it and undoes it.
    """
    if unknowns > _SMALL_MATRIX or not _OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _OWNER.release()


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
