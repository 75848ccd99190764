"""The memory budget of the pair sum."""

import math
import re
from typing import Any

import numpy as np

from ..power import TABLE_BYTES
from .layout import Layout

DEFAULT_BUDGET = 4 * 10**9

_UNITS = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_UNITS |= {"KI": 2**10, "MI": 2**20, "GI": 2**30, "TI": 2**40}


def parse_budget(budget: Any) -> int:
    """A number of bytes, or text such as `"2 GB"`, as bytes."""
    size = math.nan
    if isinstance(budget, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]I?|)B\s*", budget.upper())
        size = float(match[1]) * _UNITS[match[2]] if match else size
    elif np.ndim(budget) == 0 and np.asarray(budget).dtype.kind in "iuf":
        size = float(budget)
    if not 1000 <= size < math.inf:
        raise ValueError(
            '`memory_budget` must be a number of bytes, such as 2e9, or text such as "2 GB"; '
            f"received {budget!r}."
        )
    return int(size)


def stored_bytes(layout: Layout) -> int:
    """One device's share of the stored kernel."""
    return 8 * math.prod(layout.strip_shape) * layout.strips // layout.devices


def working_bytes(layout: Layout) -> int:
    """A bound on all else that one device holds while it builds strips and sums them."""
    tiles, height, width = layout.strip_shape
    # Eigenvectors and, on a tensor grid, the symbol transformed along all axes but the longest.
    recipe = 3 * layout.images * sum(n**2 for n in layout.folded_shape)
    if len(layout.shape) > 1:
        recipe += 4 * layout.folded_shape[0] * layout.images * layout.block_size**2
    tile = (2 * height + 6) * layout.images * width
    return 8 * (recipe + 5 * tiles * height * width + tile) + 2 * TABLE_BYTES


def fits_when_stored(layout: Layout, budget: int) -> bool:
    """Whether the kernel can be stored; refuse a job that cannot even rebuild it in blocks."""
    working = working_bytes(layout)
    total = working + stored_bytes(layout)
    if working > budget:
        raise MemoryError(
            f"The pair sum on {layout.shape} nodes needs about {working / 1e9:.3g} GB even with "
            f"its kernel rebuilt in blocks ({total / 1e9:.3g} GB with it "
            f"stored), but `memory_budget` is {budget / 1e9:.3g} GB. Raise `memory_budget`, lower "
            "N, use a `RadialGrid` for radial data, or use `FractionalLaplacian` if p = 2."
        )
    return total <= budget
