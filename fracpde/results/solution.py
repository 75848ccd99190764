"""The result of `solve`."""

import operator
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, PyTree

from .._core.arrays import is_traced, namespace, on_device, on_host
from .._core.printing import numbers, shown
from .._core.systems import common_grid, field_keys, field_label
from .._core.types import Fields, Operators, RealLike, Scalar
from ..io import files
from ..io.run import Run, to_dataset
from ..spaces.base.space import AbstractSpace

if TYPE_CHECKING:
    import xarray


class Snapshot(eqx.Module):
    """The solution `u` at the time `t`, on the nodes of `grid`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> last = fp.solve(problem, [1.0, 3.0])[-1]
    >>> float(last.t), last.u.shape
    (3.0, (64,))
    """

    t: Scalar
    u: Fields
    grid: AbstractSpace

    def __repr__(self) -> str:
        return f"<Snapshot at t = {numbers(self.t)} on {self.grid!r}>"


class Solution(eqx.Module):
    """The states `us`, time first, at the times `ts`, with the `mass` of each.

    That is the integral of u, with what lies beyond the last nodes. `op` and `time_order` are the
    problem's. `sol[k]` is a `Snapshot` with its own grid, which differs from one to the next after
    `regrid=True`. `resolution` is, for each snapshot, the share of u's range that the grid leaves
    unresolved. For a system, `us`, `mass`, `op` and `time_order` are tuples or dicts like `u0`.

    With T times, `us` has the shape `(T, *grid.shape)`, and `ts`, `mass` and `resolution` have
    `(T,)`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, [1.0, 3.0])
    >>> sol.us.shape, sol.stats["solver"]
    ((2, 64), 'exact')
    """

    ts: Float[Array, " T"]
    us: PyTree[Inexact[Array, " T *shape"]]
    mass: PyTree[Inexact[Array, " T"]]
    op: Operators
    _scales: Array
    _counts: dict[str, Any]
    _solver: str = eqx.field(static=True)
    resolution: Float[Array, " T"]
    time_order: PyTree[RealLike]

    @property
    def stats(self) -> dict[str, Any]:
        """The `solver`'s name, counts of steps and regrids, `success` and `stopped_by_event`."""
        known = {
            name: value.item() if value.ndim == 0 and not is_traced(value) else value
            for name, value in self._counts.items()
        }
        return {"solver": self._solver, **known}

    @property
    def grid(self) -> AbstractSpace:
        """The grid of all snapshots."""
        scales, L = on_host((self._scales, common_grid(self.op).L))
        is_known = not is_traced(scales, L, self._counts)
        if is_known and np.any(self.stats["num_regrids"]) and np.any(scales != L):
            raise ValueError(
                "This run was regridded, so each time has its own grid: use `sol[k].grid`."
            )
        return common_grid(self.op)

    def __repr__(self) -> str:
        lines = [f"Solution of {shown(self.op)}", f"  t: {numbers(self.ts)}"]
        masses = zip(field_keys(self.mass), jax.tree.leaves(self.mass), strict=False)
        lines += [f"  {field_label('mass', key)}: {numbers(x)}" for key, x in masses]
        if eqx.is_array(self.ts) and self.ts.ndim == 1 and not is_traced(self):
            stats = self.stats
            lines.append(f"  solver: {stats['solver']}, {stats['num_steps']} steps")
            if stats["stopped_by_event"]:
                lines[-1] += ", stopped by its event"
            if not stats["success"]:
                lines[-1] += ", FAILED"
        return "\n".join(lines)

    def __len__(self) -> int:
        return len(self.ts)

    def __getitem__(self, index: int) -> Snapshot:
        k = operator.index(index)
        if not -len(self) <= k < len(self):
            raise IndexError(f"Snapshot {k} is out of range: this solution has {len(self)}.")
        columns = on_host((self.ts, self.us, self._scales))
        t, u, L = jax.tree.map(lambda x: on_device(x[k]), columns)
        return Snapshot(t, u, common_grid(self.op).replace(L=L))

    def __iter__(self) -> Iterator[Snapshot]:
        return (self[k] for k in range(len(self)))

    def to_xarray(self) -> "xarray.Dataset":
        """The run as a dataset with named coordinates. Needs the `io` extra.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
        >>> fp.solve(problem, [1.0, 3.0]).to_xarray().u.dims
        ('t', 'x')
        """
        if is_traced(self) or self.ts.ndim != 1:
            raise ValueError(
                "Only a single, finished solution can be saved: not under jit or vmap."
            )
        run = Run(
            ts=self.ts,
            us=self.us,
            mass=self.mass,
            scales=self._scales,
            resolution=self.resolution,
            op=self.op,
            counts=self.stats,
            solver=self.stats["solver"],
            time_order=self.time_order,
        )
        return to_dataset(on_host(run))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
        >>> fp.solve(problem, [1.0, 3.0]).save("run.nc")
        """
        files.save(self.to_xarray(), path)


def from_run(run: Run) -> Solution:
    """A run as a `Solution`, which takes over its arrays."""
    counts = {name: namespace(value).asarray(value) for name, value in run.counts.items()}
    run = run._replace(**jax.tree.map(jax.device_put, run.columns()))
    return Solution(
        ts=run.ts,
        us=run.us,
        mass=run.mass,
        op=run.op,
        _scales=run.scales,
        _counts=counts,
        _solver=run.solver,
        resolution=run.resolution,
        time_order=run.time_order,
    )
