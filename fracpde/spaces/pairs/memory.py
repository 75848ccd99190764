"""The memory budget of the pair sum."""

import math

from ..nonlinearity.power import TABLE_BYTES
from .layout import Layout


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
