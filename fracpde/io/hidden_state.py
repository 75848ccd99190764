"""What a checkpoint keeps of its last snapshot beside u, so that the run can go on from there.

That is the memory of Caputo's derivative, or the solution on the larger grid that follows it.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np

from .._core.systems import common_grid
from ..solvers.memory import Memory
from . import format
from .format import Variable, Variables
from .run import Followed, Run

if TYPE_CHECKING:
    from xarray import Dataset

_MEMORY = "checkpoint_memory_time", "checkpoint_memory_rates", "checkpoint_memory"
_FOLLOWED = "checkpoint_followed_time", "checkpoint_followed", "checkpoint_followed_L"


def variables(run: Run) -> Variables:
    """Those that hold the hidden state of a run, if it has any."""
    found: Variables = {}
    if run.memory is not None:
        axes = "checkpoint_exponential", "checkpoint_unknown"
        for name, dims, values in zip(_MEMORY, ((), axes, axes), run.memory, strict=True):
            found[name] = Variable(dims, values, "memory of Caputo's derivative")
    if run.followed is not None:
        t, u, L = run.followed
        parts = [part.ravel() for v in jax.tree.leaves(u) for part in (v.real, v.imag)]
        layouts = (), ("checkpoint_part", "checkpoint_node"), ("axis",)
        arrays = np.asarray(t), np.stack(parts), np.ravel(L)
        for name, dims, values in zip(_FOLLOWED, layouts, arrays, strict=True):
            found[name] = Variable(dims, values, "the last snapshot, on the grid that follows it")
    return found


def memory_in(dataset: "Dataset", run: Run) -> Memory | None:
    """That of the last snapshot of `run`, unless snapshots were cut from the file."""
    found = _of_last_snapshot(dataset, run, _MEMORY)
    return None if found is None else Memory(*found)


def followed_in(dataset: "Dataset", run: Run) -> Followed | None:
    """The same for the solution on a larger grid."""
    if (found := _of_last_snapshot(dataset, run, _FOLLOWED)) is None:
        return None
    (t, parts, L), grid = found, common_grid(run.op)
    snapshots, structure = jax.tree.flatten(run.us)
    fields = [
        (real + 1j * imaginary if np.iscomplexobj(us) else real).reshape(grid.shape)
        for us, real, imaginary in zip(snapshots, parts[::2], parts[1::2], strict=True)
    ]
    return Followed(t, jax.tree.unflatten(structure, fields), L.reshape(grid.L.shape))


def _of_last_snapshot(
    dataset: "Dataset", run: Run, names: tuple[str, ...]
) -> list[np.ndarray] | None:
    if not all(name in dataset for name in names) or dataset[names[0]] != run.ts[-1]:
        return None
    return [format.values_of(dataset, name) for name in names]
