"""Refusing a job that this machine cannot hold."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

#: The rest is left to the system, the interpreter and the compiler.
USABLE_SHARE = 2 / 3

#: On Linux: the control groups of this process, and where their limits are.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LEAST_BUDGET = 1000  # bytes; less is taken for a number whose unit was forgotten


@functools.cache
def machine_bytes() -> float:
    """The physical memory, or any lower limit on this process or its device. It may be infinite."""
    limits = [_device_bytes(), *_limits_of_groups()]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(addresses)
    return min(limits)


def _device_bytes() -> float:
    """What JAX may use of an accelerator's memory. A CPU has none of its own."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def _limits_of_groups() -> Iterator[int]:
    """Those of its own groups and of all that hold them, as a container or Slurm's job does."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []:
        _, controllers, name = line.split(":", 2)
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # of versions 1 and 2
        for group in (own := Path(name.lstrip("/")), *own.parents):
            path = _GROUPS / controllers / group / file
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)


def fits(needed: float) -> bool:
    """Whether a job of `needed` bytes is within the limit."""
    return needed <= USABLE_SHARE * machine_bytes()


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise unless `needed` bytes fit."""
    if not fits(needed):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory. The limit is "
            f"{USABLE_SHARE * machine_bytes() / 1e9:.3g} GB, two thirds of what this machine "
            f"has. {remedy}"
        )


#: The bytes that the arrays of one operator may take on a CPU, and their share of a GPU's.
_BUDGET_OF_A_CPU, _SHARE_OF_A_DEVICE = 4 * 10**9, 0.5
_UNITS = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_UNITS |= {"KI": 2**10, "MI": 2**20, "GI": 2**30, "TI": 2**40}


def parse_budget(budget: Any) -> int:
    """A number of bytes, or text such as `"2 GB"`, as bytes. `None` asks for the default."""
    if budget is None:
        own = _device_bytes()
        return _BUDGET_OF_A_CPU if own == math.inf else int(_SHARE_OF_A_DEVICE * own)
    size = math.nan
    if isinstance(budget, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]I?|)B\s*", budget.upper())
        size = float(match[1]) * _UNITS[match[2]] if match else size
    elif np.ndim(budget) == 0 and np.asarray(budget).dtype.kind in "iuf":
        size = float(budget)
    if not _LEAST_BUDGET <= size < math.inf:
        raise ValueError(
            '`memory_budget` must be a number of bytes, such as 2e9, or text such as "2 GB"; '
            f"received {budget!r}."
        )
    return int(size)
