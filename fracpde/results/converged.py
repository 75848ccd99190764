"""The result of `converge`."""

import dataclasses
import json
import os
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from .._core.printing import shown
from ..io import files, format
from ..io.descriptions import restore_grid
from ..spaces.base.grid import AbstractGrid
from .nested import NestedWriter, plain_description, read_nested

if TYPE_CHECKING:
    from xarray import Dataset

# No field of a system can have a dot in its name, so these never clash with those of the value.
_HISTORY = {
    "resolution": "share of the result that was unresolved",
    "error": "estimated error over the peak",
    "seconds": "time taken",
}


@dataclasses.dataclass(frozen=True)
class Attempt:
    """One call of `compute`: its `grid`, the share that this left unresolved, and its `seconds`.

    `error` is the estimate for its result, or NaN if it served only to place the grid.

    Example:

    >>> def compute(grid):
    ...     return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> found = fp.converge(compute, fp.Grid(64, L=4.0), tol=1e-6, progress=False)
    >>> found.history[0].grid
    Grid(64, L=4)
    """

    grid: AbstractGrid
    resolution: float
    error: float
    seconds: float


@dataclasses.dataclass(frozen=True)
class Converged:
    """The `value` of the computation on `grid`, with an estimate of its `error` over its peak.

    `history` lists every `Attempt`. `limit` is `None` if the tolerance was met, and otherwise says
    what stood in the way.

    Example:

    >>> def compute(grid):
    ...     return fp.FractionalLaplacian(grid, 0.5)(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> found = fp.converge(compute, fp.Grid(64, L=4.0), tol=1e-6, progress=False)
    >>> found.error < 1e-6, found.limit
    (True, None)
    """

    value: PyTree
    grid: AbstractGrid
    error: float
    history: tuple[Attempt, ...]
    limit: str | None

    def __repr__(self) -> str:
        value = shown(self.value)
        limit = "" if self.limit is None else f"\n  limit: {self.limit}"
        return f"Converged on {self.grid!r}\n  value: {value}\n  error: {self.error:.1e}{limit}"

    def to_xarray(self) -> "Dataset":
        """The value and the history as a dataset with named coordinates. Needs the `io` extra.

        Example:

        >>> found = fp.converge(lambda grid: grid.sample(jnp.arctan), fp.Grid(64), progress=False)
        >>> found.to_xarray().value.dims
        ('x',)
        """
        writer = NestedWriter(self.grid)
        contents = {
            "value": writer.add(self.value),
            "grid": plain_description(self.grid),
            "history": [plain_description(attempt.grid) for attempt in self.history],
        }
        variables = {}
        for name, meaning in _HISTORY.items():
            column = np.array([getattr(attempt, name) for attempt in self.history], float)
            variables[f"history.{name}"] = format.Variable(("history.attempt",), column, meaning)
        attributes = format.header("Converged")
        attributes |= {"error": float(self.error), "contents": json.dumps(contents)}
        if self.limit is not None:
            attributes["limit"] = self.limit
        return writer.dataset(format.as_dataset(variables, attributes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> found = fp.converge(lambda grid: grid.sample(jnp.arctan), fp.Grid(64), progress=False)
        >>> found.save("found.nc")
        """
        files.save(self.to_xarray(), path)


def read_converged(dataset: "Dataset") -> Converged:
    """The inverse of `Converged.to_xarray`."""
    contents = json.loads(dataset.attrs["contents"])
    grid, history = restore_grid(contents["grid"]), []
    for k, description in enumerate(contents["history"]):
        numbers = {name: float(dataset[f"history.{name}"].values[k]) for name in _HISTORY}
        history.append(Attempt(grid=restore_grid(description), **numbers))
    return Converged(
        value=read_nested(dataset, contents["value"], grid),
        grid=grid,
        error=float(dataset.attrs["error"]),
        history=tuple(history),
        limit=dataset.attrs.get("limit"),
    )
