"""Showing how far a long computation has come."""

import contextvars
import sys
import time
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
        self.bar = None
        if enabled and not self.logs:
            from tqdm.auto import tqdm

            shape = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
            self.bar = tqdm(total=self.end or 1.0, initial=self.t, bar_format=shape)

    def __enter__(self) -> Self:
        return self

    def update(self, t: float) -> None:
        """The solve has reached `t`."""
        self.t = t
        if self.bar is not None:
            self.bar.update(min(t, self.end) - self.bar.n)
        elif self.logs and time.monotonic() > self.logged + _LOG_INTERVAL:
            self._log()

    def __exit__(self, *_: object) -> None:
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


def report(doing: str) -> None:
    """Tell the `Ticker` of the running call what is being done, if that call has one."""
    if (listener := _LISTENER.get()) is not None:
        listener.tick(doing)
