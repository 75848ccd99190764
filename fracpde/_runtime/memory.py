"""Refusing a job that this machine cannot hold."""

import functools
import math
import os
from pathlib import Path

#: The rest is left to the system, the interpreter and the compiler.
USABLE_SHARE = 2 / 3

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A job is past a limit on its size. That is a bad argument too, so it is caught as either."""


@functools.cache
def machine_bytes() -> float:
    """The physical memory, or the container's limit if that is lower. Infinite if unknown."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def fits(needed: float) -> bool:
    """Whether a job of `needed` bytes is within the limit."""
    return needed <= USABLE_SHARE * machine_bytes()


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise unless `needed` bytes fit."""
    if not fits(needed):
        raise TooLargeError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory. The limit is "
            f"{USABLE_SHARE * machine_bytes() / 1e9:.3g} GB, two thirds of what this machine "
            f"has. {remedy}"
        )
