"""Showing how far a long computation has come, by tqdm."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from tqdm import tqdm

#: The line of the running call, to which any code within that may `report`.
_SHOWN: contextvars.ContextVar[tqdm] = contextvars.ContextVar("shown")
#: The seconds for which a call that is often short stays silent, and those between two redrawings.
SILENT_SECONDS, _REDRAWN_AFTER = 10.0, 1.0


@contextlib.contextmanager
def _showing(line: tqdm) -> Iterator[tqdm]:
    token = _SHOWN.set(line)
    try:
        with line:
            yield line
    finally:
        _SHOWN.reset(token)


@contextlib.contextmanager
def bar_in_time(start: float, end: float, enabled: bool) -> Iterator[Callable[[float], None]]:
    """A context with a bar that counts in t. It gives the function that moves the bar."""

    def reach(t: float) -> None:
        bar.set_description_str("", refresh=False)
        bar.update(min(t, end) - bar.n)

    line = tqdm(
        initial=start,
        total=end or 1.0,
        disable=not enabled,
        miniters=0,
        mininterval=_REDRAWN_AFTER,
        bar_format="{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} "
        "[{elapsed}<{remaining}] {desc}",
    )
    with _showing(line) as bar:
        yield reach


def status_line(
    name: str, enabled: bool, delay: float | None = None
) -> contextlib.AbstractContextManager[tqdm]:
    """A context with a line that says what the call `name` is doing, after `delay` seconds."""
    delay = SILENT_SECONDS if delay is None else delay
    line = tqdm(
        disable=not enabled,
        delay=delay,
        miniters=0,
        mininterval=min(delay, _REDRAWN_AFTER),
        bar_format=name + ": {desc} [{elapsed}]",
    )
    return _showing(line)


def report(doing: str) -> None:
    """Say what is being done, if the running call shows its progress."""
    if (line := _SHOWN.get(None)) is not None:
        line.set_description_str(doing, refresh=False)
        line.update(0)
