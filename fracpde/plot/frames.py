"""Any result, as a list of single functions on grids with their labels."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.types import Fields, NodalLike
from ..results.branches import Bifurcation, Branch
from ..results.converged import Converged
from ..results.modes import Stability
from ..results.solution import Snapshot, Solution
from ..results.stationary import Eigenpairs, SteadyState
from ..spaces.base.grid import AbstractGrid

Result = (
    Solution
    | Snapshot
    | Sequence[Snapshot]
    | SteadyState
    | Eigenpairs
    | Stability
    | Branch
    | Bifurcation
    | Converged
)
Field = str | int | None


class Frame(NamedTuple):
    """Nodal values `u`, with a `label` that tells them from the other frames of their result."""

    u: Fields
    grid: AbstractGrid
    label: str
    field: Field = None

    def quantity(self, modulus: bool = False) -> str:
        """The name of what is drawn."""
        bar = "|" if modulus or np.iscomplexobj(self.u) else ""
        if isinstance(self.field, str):
            return bar + self.field.replace("$", r"\$") + bar
        return f"${bar}u{bar}$" if self.field is None else f"${bar}u_{{{self.field}}}{bar}$"


def frames_of(result: Result, field: Field = None) -> list[Frame]:
    """One field at each time, or each eigenfunction."""
    frames = []
    for u, grid, label, _ in _states(result):
        values = np.asarray(pick(u, field))
        if values.shape != grid.shape:
            raise ValueError(
                f"Only values in the grid's shape {grid.shape} can be drawn; received shape "
                f"{values.shape}."
            )
        frames.append(Frame(values, grid, label, field))
    return frames


def frame_of(result: Result, field: Field, index: int | None) -> Frame:
    """The frame at `index`: by default the last time, or the lowest eigenfunction."""
    frames = frames_of(result, field)
    if index is None:
        return frames[0 if isinstance(unwrapped(result), Eigenpairs | Stability) else -1]
    if not -len(frames) <= operator.index(index) < len(frames):
        raise IndexError(f"`index` = {index} is out of range: this result has {len(frames)}.")
    return frames[index]


def fields_of(result: Result) -> list[Field]:
    """The keys of a system's fields; `[None]` for a single field."""
    return _keys(_states(result)[0].u)


def unwrapped(result: Any) -> Any:
    """The result itself, or the one that `converge` arrived at."""
    return result.value if isinstance(result, Converged) else result


def pick(system: PyTree, field: Field) -> PyTree:
    """The entry of `field` in the values, or the operators, of a system."""
    keys = _keys(system)
    if field not in keys:
        if keys == [None]:
            raise ValueError(f"This is no system, so leave out `field`; received {field!r}.")
        raise ValueError(
            f"This is a system: `field` must be one of {keys}; received {field!r}. "
            "`plot.fields` draws them all."
        )
    return system if field is None else system[field]


def time_label(t: Array) -> str:
    return f"$t = {float(t):.4g}$"


def _keys(u: NodalLike) -> list[Field]:
    if isinstance(u, dict):
        return list(u)
    # A list of numbers is one field's nodal values.
    if isinstance(u, tuple | list) and not any(map(np.isscalar, u)):
        return list(range(len(u)))
    return [None]


def _states(result: Any) -> list[Frame]:
    """The frames with all their fields still together."""
    value = unwrapped(result)
    if isinstance(value, SteadyState | Bifurcation):
        return [Frame(value.u, value.grid, "")]
    if isinstance(value, Eigenpairs):
        pairs = zip(np.asarray(value.values), np.asarray(value.functions), strict=True)
        return [
            Frame(u, value.grid, rf"$\lambda_{{{k}}} = {eigenvalue:.5g}$")
            for k, (eigenvalue, u) in enumerate(pairs, start=1)
        ]
    if isinstance(value, Stability):
        return [
            Frame(
                jax.tree.map(operator.itemgetter(k), value.functions),
                value.grid,
                f"$r = {rate:.4g}$",
            )
            for k, rate in enumerate(np.asarray(value.rates))
        ]
    if isinstance(value, Branch):
        labels = (f"${a:.4g}$" for a in np.asarray(value.parameters))
        return [Frame(value[k].u, value[k].grid, x) for k, x in enumerate(labels)]
    shots = list(value) if isinstance(value, Iterable) and not hasattr(value, "shape") else [value]
    if shots and all(isinstance(shot, Snapshot) for shot in shots):
        return [Frame(shot.u, shot.grid, time_label(shot.t)) for shot in shots]
    if isinstance(result, Converged):
        return [Frame(value, result.grid, "")]
    raise TypeError(
        "Pass a `Solution`, snapshots such as `sol[-1]` or `Snapshot(t, u, grid)`, or the result "
        "of `steady_state`, `eigenpairs`, `stability`, `branch` or `converge`."
    )
