"""Doing work on a thread of its own, so that Ctrl-C is heard while it runs.

Python handles a signal only in the main thread, and only between two of its own instructions. The
compiler and LAPACK can run for minutes without returning, and HDF5 does not survive an exception in
the middle of a write. So such work goes to another thread, while the main one waits.
"""

import concurrent.futures
import contextvars
import functools
import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jaxtyping import PyTree

from .settings import own_settings
from .types import Args

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


#: It is set once the running call has been interrupted, or nobody waits for this thread any more.
_ABANDONED: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def stoppable(function: Function) -> Function:
    """`function`, in which no Ctrl-C is lost.

    Python drops an exception that is raised within a callback of the garbage collector, and JAX has
    such a callback. So the signal is remembered, and `stop_if_abandoned` raises it again.
    """

    @functools.wraps(function)
    @own_settings()
    def call(*args: Args, **kwargs: Args) -> PyTree:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return function(*args, **kwargs)
        was_pressed = threading.Event()
        token = _ABANDONED.set(was_pressed)

        def handler(*_: object) -> None:
            was_pressed.set()
            raise KeyboardInterrupt

        try:
            signal.signal(signal.SIGINT, handler)
            result = function(*args, **kwargs)
            stop_if_abandoned()
            return result
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _ABANDONED.reset(token)

    return cast(Function, call)


def interruptibly(
    work: Callable[[], Result],
    *,
    waiting: Callable[[], None] | None = None,
    may_outlive: bool = False,
) -> Result:
    """`work()`. An exception in the calling thread, such as Ctrl-C, abandons it.

    Abandoned work runs on to its end, or to its next `stop_if_abandoned`. The interpreter waits
    for that before it exits, unless the work `may_outlive` it, which is safe only for plain NumPy.
    `waiting` is called about once a second meanwhile.
    """
    outcome: concurrent.futures.Future[Result] = concurrent.futures.Future()
    abandoned = threading.Event()
    # JAX keeps these two settings for each thread, if they were made by a `with` block.
    has_float64, device = jax.enable_x64.value, jax.default_device.value

    def run() -> None:
        _ABANDONED.set(abandoned)
        try:
            with jax.enable_x64(has_float64), jax.default_device(device), own_settings():
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    context = contextvars.copy_context()
    try:
        threading.Thread(target=context.run, args=(run,), daemon=may_outlive).start()
        while not concurrent.futures.wait([outcome], timeout=1.0).done:
            stop_if_abandoned()
            if waiting is not None:
                waiting()
        return outcome.result()
    finally:
        abandoned.set()


def stop_if_abandoned() -> None:
    """End the work of this thread, if nobody is waiting for its result any more."""
    if (abandoned := _ABANDONED.get(None)) is not None and abandoned.is_set():
        raise KeyboardInterrupt
