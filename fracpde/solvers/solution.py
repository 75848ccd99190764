"""The result of `solve`."""

import operator
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from ..grids.base import AbstractGrid
from ..operators.base import AbstractOperator
from . import netcdf

if TYPE_CHECKING:
    import xarray


class Snapshot(eqx.Module):
    """The solution `u` at the time `t`, on the nodes of `grid`."""

    t: Array
    u: Array
    grid: AbstractGrid


class Solution(eqx.Module):
    """The states `us`, time first, at the times `ts`, with the `mass` of each.

    `op` is the problem's operator. `sol[k]` is a `Snapshot` with its own grid, which differs from
    one to the next after `regrid=True`.
    """

    ts: Array
    us: Array
    mass: Array
    op: AbstractOperator
    _scales: Array
    _counts: dict[str, Array]
    _solver: str = eqx.field(static=True)

    @property
    def stats(self) -> dict[str, Any]:
        """The `solver`'s name, counts of steps and regrids, `success` and `stopped_by_event`."""
        known = {
            name: value.item() if value.ndim == 0 and not is_traced(value) else value
            for name, value in self._counts.items()
        }
        return {"solver": self._solver, **known}

    @property
    def grid(self) -> AbstractGrid:
        """The grid of all snapshots."""
        if not is_traced(self._scales) and np.any(self.stats["num_regrids"]):
            raise ValueError(
                "This run was regridded, so each time has its own grid: use `sol[k].grid`."
            )
        return self.op.grid

    def __len__(self) -> int:
        return len(self.ts)

    def __getitem__(self, index: int) -> Snapshot:
        k = operator.index(index)
        if not -len(self) <= k < len(self):
            raise IndexError(f"Snapshot {k} is out of range: this solution has {len(self)}.")
        grid = eqx.tree_at(lambda grid: grid.L, self.op.grid, self._scales[k])
        return Snapshot(self.ts[k], self.us[k], grid)

    def __iter__(self) -> Iterator[Snapshot]:
        return (self[k] for k in range(len(self)))

    def to_xarray(self) -> "xarray.Dataset":
        """The run as a dataset with named coordinates. Needs the `io` extra."""
        return netcdf.to_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back."""
        netcdf.write(self.to_xarray(), path)


def make_solution(
    op: AbstractOperator, ts: Array, us: Array, scales: Array, counts: dict[str, Any], solver: str
) -> Solution:
    """A `Solution`, with its masses worked out."""
    counts = {name: jnp.asarray(value) for name, value in counts.items()}
    return Solution(ts, us, _masses(op.grid, scales, us), op, scales, counts, solver)


@jax.jit
def _masses(grid: AbstractGrid, scales: Array, us: Array) -> Array:
    return jax.vmap(lambda L, u: eqx.tree_at(lambda g: g.L, grid, L).integrate(u))(scales, us)
