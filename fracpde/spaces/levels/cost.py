"""How many levels a grid gets, what they cost, and how they are dealt out."""

import math
from typing import NamedTuple

from ..._core.arrays import namespace, on_host
from ..._core.types import Numbers
from ..base.grid import AbstractGrid

LEVELS = 8, 1024  # the fewest and the most
#: About a minute for one application on two cores.
MAX_OPERATIONS = 3e12

_FIELDS_AT_ONCE = 4  # copies of a batch of levels that the compiler holds
_NODAL_ARRAYS = 40
_BATCH_BYTES = 2 * 10**7  # much more is paged in anew at every call


def default_levels(grid: AbstractGrid) -> int:
    """A level every cell or two takes a number in proportion to N, and the tails a few more."""
    N = grid.size ** (1 / grid.dim)
    return 8 * min(max(round(0.595 * N**0.5), 3), 12)


def tolerance_factor(p: Numbers) -> Numbers:
    """For p < 2 the steps are held back by tails, whose errors matter little at the peak."""
    return 16 ** namespace(p).clip(2 * (2 - on_host(p)), -0.25, 1.0)


def default_rtol(grid: AbstractGrid, p: Numbers) -> Numbers:
    """The tolerance at which the error in time stays below that in space."""
    return 5e-5 * tolerance_factor(p) * min(1.0, 64 / grid.size ** (1 / grid.dim)) ** 1.5


def slack_for_rkc(p: Numbers) -> Numbers:
    """Further below p = 2 the tolerance also sets the smoothing of Φ, and so must stay."""
    return 12 ** namespace(p).clip(4 * (on_host(p) - 1.85), 0.0, 1.0)


def operations(grid: AbstractGrid, levels: int) -> float:
    """The floating-point operations in the matrix products of one application."""
    return 2.0 * levels * _padded_size(grid) * (sum(grid.shape) + 2 ** (grid.dim + 1))


def max_refinement(grid: AbstractGrid, levels: int) -> float:
    """The largest factor on N. The work grows like N^(n+1), and the levels more slowly than N."""
    return (MAX_OPERATIONS / operations(grid, levels)) ** (1 / (grid.dim + 2))


def _padded_size(grid: AbstractGrid) -> int:
    return math.prod(N + N % 2 for N in grid.shape)


class Plan(NamedTuple):
    """The levels go through the transform in `batches` of `width`, dealt evenly to the devices."""

    stored: bool
    batches: int
    width: int


def plan(grid: AbstractGrid, levels: int, budget: int, devices: int, reused: bool) -> Plan:
    """The quickest plan within `budget` bytes for each device, if there is one."""
    size, halves = 8 * _padded_size(grid), [(N + 1) // 2 for N in grid.shape]
    matrices = (
        8
        * 2**grid.dim
        * sum(h * h * (3 + 2 * math.prod(halves[:k])) for k, h in enumerate(halves[:-1]))
    )
    matrices += 8 * 2**grid.dim * 3 * halves[-1] ** 2
    fixed, each = _NODAL_ARRAYS * size + matrices, _FIELDS_AT_ONCE * size
    if fixed + each > budget:
        raise MemoryError(
            f"The sum over levels on {grid.shape} nodes needs about {(fixed + each) / 1e9:.3g} GB "
            f"even for one level at a time, but `memory_budget` is {budget / 1e9:.3g} GB. Raise "
            "`memory_budget`, lower N, use a `RadialGrid` for radial data, or use "
            "`FractionalLaplacian` if p = 2."
        )
    share = math.ceil(levels / devices)
    # Longer axes want wider batches, for their products. In the plane, any that fit the cache pay.
    wanted = min(share, max(8 * math.ceil(halves[-1] / 64), (grid.dim == 2) * _BATCH_BYTES // each))
    # Building the stored kernel takes a second array of its size. It pays only for wide batches.
    kernel = 2 * size * halves[-1]
    pays = halves[-1] <= 4 * min(share, 32)
    stored = reused and pays and fixed + kernel + wanted * each <= budget
    batches = math.ceil(share / min(wanted, (budget - fixed) // each))
    return Plan(stored, batches * devices, math.ceil(share / batches))
