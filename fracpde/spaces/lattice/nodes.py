"""Convolutions over the nodes of a lattice, by padded FFTs."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..._core.arrays import on_device
from ..._core.module import Module
from ..._core.types import Numbers
from .geometry.cut_cells import CutCells
from .geometry.lattice import Lattice


def periods_for(shape: tuple[int, ...], rim: int = 0) -> tuple[int, ...]:
    """Periods with which no sum wraps round, from a lattice with a `rim` onto that without it."""
    return tuple(scipy.fft.next_fast_len(2 * (n + rim), real=True) for n in shape)


class LatticeNodes(Module):
    """Where the nodes lie, as arrays that are not compiled in as constants."""

    indices: Array
    numbers: Array
    periods: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, lattice: Lattice | CutCells, periods: tuple[int, ...] | None = None):
        self.indices, self.numbers = map(
            on_device, (lattice.indices.astype(np.int32), lattice.numbers)
        )
        self.periods = periods or periods_for(lattice.shape)

    def picture(self, u: Numbers) -> Array:
        """Rows of nodal values as pictures, with zero where there is no node."""
        return jnp.take(u, self.numbers, axis=-1, mode="fill", fill_value=0)

    def nodal(self, pictures: Numbers) -> Numbers:
        """The values of pictures, which may be padded, at the nodes."""
        return pictures[..., self.indices[0], self.indices[1]]

    def convolved(self, symbol: Numbers, u: Numbers) -> Numbers:
        """Σ_j K(i-j) u_j over the nodes, for rows of real values. Each may have its own symbol."""
        modes = jnp.fft.rfft2(self.picture(u), self.periods)
        return self.nodal(
            jnp.fft.irfft2(symbol.reshape(-1, *modes.shape[1:]) * modes, self.periods)
        )

    def pairs(self, table: Numbers, indices: Array) -> Array:
        """K from some points, as (coordinate, point), to all nodes."""
        i, j = jnp.abs(indices[:, :, None] - self.indices[:, None])
        return (
            jnp.asarray(table).at[i, j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
