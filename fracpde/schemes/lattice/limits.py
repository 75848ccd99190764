"""Which sum serves a lattice, and what each of them refuses."""

from ..._runtime.arrays import Numbers, is_traced, on_host
from ..._runtime.checks import require
from ..._runtime.memory import TooLargeError
from ...geometry.lattice import Lattice
from .nonlinear import LEVELS_AT_ONCE

#: Up to so many nodes, the sum over all pairs is the default. It takes at most `MAX_PAIRED`.
FEW_NODES, MAX_PAIRED = 2000, 70_000
#: Beyond this sp, the weights of distant pairs are lost in the rounding of an FFT.
MAX_ORDER_OF_LEVELS = 4.0
#: The tolerance of time steps, which is below the error of any lattice.
DEFAULT_RTOL = 2e-5


def schemes(nodes: int, sigma: Numbers) -> tuple[str, ...]:
    """The names of the sums, with the default first."""
    is_steep = not is_traced(sigma) and sigma > MAX_ORDER_OF_LEVELS
    return ("monotone", "levels") if nodes <= FEW_NODES or is_steep else ("levels", "monotone")


def default_levels(lattice: Lattice) -> int:
    """A level for every cell or so of a bump. Their error falls like the fourth power of that."""
    return LEVELS_AT_ONCE * max(12, round(0.75 * lattice.N / LEVELS_AT_ONCE))


def checked_order(nodes: int, levels: int | None, s: Numbers, p: Numbers) -> Numbers:
    """`p`, provided that the sum over these `levels`, or over pairs, can take it."""
    if levels is None and nodes > MAX_PAIRED:
        raise TooLargeError(
            f'`grid` has {nodes} nodes; the limit is {MAX_PAIRED} with scheme="monotone", which is '
            f"the only one for sp above {MAX_ORDER_OF_LEVELS:g}. Lower N, or leave `scheme` out."
        )
    if levels is None:
        return p
    sigma = on_host(s) * on_host(p)
    demand = f'On this grid, scheme="levels" needs `s * p` of at most {MAX_ORDER_OF_LEVELS:g}'
    return require(p, sigma <= MAX_ORDER_OF_LEVELS, demand, 'Pass scheme="monotone".', shown=sigma)


def check_resources(lattice: Lattice, levels: int | None, budget: int, devices: int) -> None:
    """Refuse several devices, and a budget that one application would exceed."""
    if devices > 1:
        raise ValueError("The sums over a lattice run on one device. Leave `mesh` out.")
    pictures = 40 + (20 * LEVELS_AT_ONCE if levels else 0)
    if (needed := 8 * pictures * lattice.numbers.size) > budget:
        raise MemoryError(
            f"The sum over a lattice of {lattice.shape} points needs about {needed / 1e9:.3g} GB, "
            f"but `memory_budget` is {budget / 1e9:.3g} GB. Raise `memory_budget`, or lower N."
        )
