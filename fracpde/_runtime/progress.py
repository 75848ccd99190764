"""Showing how far a long computation has come."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator
from typing import Self

_LOG_INTERVAL = 60.0  # seconds between the lines of a captured log


def has_display() -> bool:
    """Whether a bar can redraw itself: in a terminal or a notebook, but not in a log."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """A bar on a display. A captured log gets a plain line once a minute, and one at the end."""

    def __init__(self, start: float, end: float, enabled: bool):
        self.t, self.end, self.logs = float(start), float(end), enabled and not has_display()
        self.began = self.logged = time.monotonic()
        self.bar, self.has_compiled = None, False
        if enabled and not self.logs:
            from tqdm.auto import tqdm

            shape = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}{postfix}]"
            self.bar = tqdm(total=self.end or 1.0, initial=self.t, bar_format=shape)

    def __enter__(self) -> Self:
        self.token = _SHOWN.set(self)
        return self

    def show_compiling(self, is_compiling: bool) -> None:
        """Say that the wait is for the compiler, or no longer. A log is told only once."""
        if self.bar is not None:
            self.bar.set_postfix_str("compiling" if is_compiling else "")
        elif self.logs and is_compiling and not self.has_compiled:
            print("compiling", file=sys.stderr, flush=True)
        self.has_compiled = True

    def update(self, t: float) -> None:
        """The solve has reached `t`."""
        self.t = t
        if self.bar is not None:
            self.bar.update(min(t, self.end) - self.bar.n)
        elif self.logs and time.monotonic() > self.logged + _LOG_INTERVAL:
            self._log()

    def __exit__(self, *_: object) -> None:
        _SHOWN.reset(self.token)
        if self.bar is not None:
            self.bar.close()
        elif self.logs:
            self._log()

    def _log(self) -> None:
        self.logged = time.monotonic()
        share, elapsed = self.t / self.end if self.end else 1.0, self.logged - self.began
        print(f"{share:.0%}: t = {self.t:.4g} of {self.end:.4g} [{elapsed:.0f} s]", file=sys.stderr)


class Ticker:
    """Plain lines that say what a long computation is doing. A short one stays silent.

    The first line comes after `first` seconds, and the others at least `then` seconds apart. As a
    context, it also passes on what the code inside gives to `report`.
    """

    def __init__(self, name: str, enabled: bool, first: float = 3.0, then: float = 10.0):
        self.name, self.enabled, self.then = name, enabled, then
        self.began = time.monotonic()
        self.due = self.began + first

    def __enter__(self) -> Self:
        self.token = _LISTENER.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _LISTENER.reset(self.token)

    def tick(self, doing: str) -> None:
        """Say what comes next, if it is time to."""
        if self.enabled and (now := time.monotonic()) >= self.due:
            self.due = now + self.then
            print(f"{self.name}: {doing} [{now - self.began:.0f} s]", file=sys.stderr, flush=True)


_LISTENER: contextvars.ContextVar[Ticker | None] = contextvars.ContextVar("listener", default=None)
_SHOWN: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("shown", default=None)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """A context in which the `Progress` of the running solve, if it has one, says "compiling"."""
    if (progress := _SHOWN.get()) is None:
        yield
        return
    progress.show_compiling(True)
    try:
        yield
    finally:
        progress.show_compiling(False)


def report(doing: str) -> None:
    """Tell the `Ticker` of the running call what is being done, if that call has one."""
    if (listener := _LISTENER.get()) is not None:
        listener.tick(doing)
