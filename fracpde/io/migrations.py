"""All that is known of earlier formats. Files of every one of them must open, whole, for good.

`opened` turns an old file into today's. An old checkpoint needs more, since it holds numbers that
cannot be converted: there the call that resumes it is described as it was then.

| format | what it added |
| --- | --- |
| 2 | systems and sums; `center` and `resolution` |
| 3 | results other than runs, with their `kind`; a check of every write |
| 4 | regions, and `exterior` as a table on cells that are the same for every N |
| 5 | signed symbols and media that vary |
| 6 | a user's own operators. Until then, a subclass of ours was written under its own name |
| 7 | memory, closed walls, operators that change, `checkpoint_functions`, and finer exteriors |
| 8 | a `mass` that counts what lies beyond the nodes, beside `mass.on_nodes` |
| 9 | maps, `time_order`, the operator of every result, and new schemes for drifts |
| 10 | boxes, with their `walls` |
| 11 | skewed and tempered jumps, and half-lines |
| 12 | modes of stability, branches, and complex eigenpairs |
"""

import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.functions.fields import Table
from .._core.systems import common_grid
from .._core.types import Operators
from .._core.warnings import warn
from ..operators.base.abstract import AbstractOperator
from ..operators.base.compatibility import joint_properties
from ..operators.integral import AbstractIntegralOperator
from ..operators.p_laplacian import FractionalPLaplacian
from ..spaces.base.capabilities import HasExterior
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.scheme import DefaultScheme
from ..spaces.exterior.data import values_at
from ..spaces.exterior.surroundings import GOLDEN, HasSurroundings
from ..spaces.exterior.tables import table_of
from ..spaces.interval.surroundings import AlongRays
from ..spaces.lattice.grid import DomainGrid
from ..spaces.lattice.surroundings import AroundLattice, polar
from . import files, format
from .files import Contents, PathLike
from .operators import registered_class
from .own_operators import subclasses
from .run import ON_NODES, Run, present_masses, saved_fields

if TYPE_CHECKING:
    from xarray import Dataset

_FIRST_CHECKED_WRITES, _FIRST_OWN_OPERATORS, _FIRST_SUMS_ON_NODES, _PRESENT_DRIFTS = 3, 6, 8, 9
#: A scheme that was once the default on some grids, and that which is now.
_EARLIER_DEFAULTS = {("corrected", "levels"), ("monotone", "corrected")}


def opened(path: PathLike) -> Contents:
    """What a file of any format holds, as this release would have written it.

    Its `format_version` stays, for the functions below.
    """
    contents = files.read(path)
    format.check_version(dataset := contents.dataset, path)
    attributes, version = dataset.attrs, dataset.attrs["format_version"]
    attributes.setdefault("kind", "Solution")
    if version == 1:
        attributes.setdefault("center", 0.0)
    if version < _FIRST_OWN_OPERATORS:
        _rename_subclasses(attributes)
    if version < _FIRST_SUMS_ON_NODES:
        _add_sums_on_nodes(dataset)
    return contents


def _rename_subclasses(attributes: dict[Any, Any]) -> None:
    """Give each subclass of one of our operators the name of that. Names may have a prefix."""
    ours = {cls.__name__: registered_class(cls) for cls in subclasses(AbstractOperator)}
    names = {name: cls.__name__ for name, cls in ours.items() if cls is not None}

    def renamed(entry: dict[str, Any]) -> dict[str, Any]:
        return (
            entry | {"operator": names[entry["operator"]]}
            if entry.get("operator") in names
            else entry
        )

    for key, value in attributes.items():
        if key.rpartition(".")[2] == "operator":
            attributes[key] = names.get(value, value)
        elif key.rpartition(".")[2] == "operators":
            attributes[key] = json.dumps(json.loads(value, object_hook=renamed))


def _add_sums_on_nodes(dataset: "Dataset") -> None:
    """They were the masses. A run within another result has a prefix before its names."""
    for name in map(str, list(dataset.data_vars)):
        if mass := re.fullmatch(r"((?:.*\.)?mass(?:_\w+?)??)(_imag)?", name):
            dataset[f"{mass[1]}{ON_NODES}{mass[2] or ''}"] = dataset[name]


def trusted_snapshots(dataset: "Dataset", run: Run, path: PathLike) -> int:
    """How many of the first snapshots are beyond doubt. It warns if that is not all of them.

    The first releases did not notice a full disk, and what they failed to write reads as zeros.
    Where the rest of the file does not contradict a zero, it may or may not be true.
    """
    if dataset.attrs["format_version"] >= _FIRST_CHECKED_WRITES:
        return len(run.ts)
    grid, doubtful = common_grid(run.op), np.zeros(len(run.ts), bool)
    for us, mass in saved_fields(dataset, run):
        rows = us.reshape(len(run.ts), grid.size)
        differs = present_masses([grid.replace(L=L) for L in run.scales], us, mass)[1]
        doubtful |= (~rows.any(axis=1) & (run.ts > 0)) | (differs & ~rows.all(axis=1))
    if not doubtful.any():
        return len(run.ts)
    first = int(doubtful.argmax())
    warn(
        f"{doubtful.sum()} snapshot(s) of {path}, the first at t = {run.ts[first]:g}, hold zeros "
        "that may never have been written: the release that saved it did not notice a full disk. "
        "If u is truly zero there, save the run again, and this warning goes."
    )
    return first


def comparable_settings(dataset: "Dataset", settings: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Format 1 recorded a solver with the defaults of its day, so only its name counts."""
    is_first = dataset.attrs["format_version"] == 1
    return settings | {"solver": settings["solver"][:1]} if is_first else settings


def is_comparable(dataset: "Dataset", run: Run, fingerprint: str) -> bool:
    """Whether the fingerprint of this name would still come out as it was saved.

    That of a `TimeDependent` in a domain holds values of its drifts and variable orders.
    """
    known, is_old = joint_properties(run.op), dataset.attrs["format_version"] < _PRESENT_DRIFTS
    has_other_scheme = isinstance(common_grid(run.op), HasExterior) and (
        known.has_drift or known.has_jumps
    )
    return not (is_old and has_other_scheme and fingerprint.startswith("function"))


def with_earlier_defaults(ops: PyTree, saved: PyTree) -> PyTree:
    """`ops`, with the default scheme and `levels` that the `saved` operators were given."""

    def is_integral(x: object) -> bool:
        return isinstance(x, FractionalPLaplacian)

    def as_saved(op: Operators, old: PyTree) -> Operators:
        """Only what was once the default can have come from this same call."""
        if not is_integral(op) or op._levels is not None:
            return op
        if op.scheme == old.scheme == "levels" and isinstance(op.grid, DomainGrid):
            first_default = 8 * max(12, round(0.75 * op.grid.lattice.N / 8))
            return op._replace(_levels=old.levels) if old.levels == first_default else op
        has_changed = (old.scheme, op.scheme) in _EARLIER_DEFAULTS
        is_default = isinstance(op.scheme, DefaultScheme)
        return op._replace(scheme=old.scheme) if is_default and has_changed else op

    parts, structure = jax.tree.flatten(ops, is_leaf=is_integral)
    olds = list(filter(is_integral, jax.tree.leaves(saved, is_leaf=is_integral)))
    if len(olds) != sum(map(is_integral, parts)):
        return ops
    parts = [as_saved(x, olds.pop(0)) if is_integral(x) else x for x in parts]
    return jax.tree.unflatten(structure, parts)


def tabulated_like(saved: object, ops: Operators) -> Operators:
    """`ops`, with tables of the first layout for their functions if the `saved` ones have those."""

    def has_function(x: object) -> bool:
        return isinstance(x, AbstractIntegralOperator) and callable(x.exterior)

    def tabulated(x: PyTree) -> object:
        if not has_function(x) or isinstance(x.exterior, Table):
            return x
        return x._replace(exterior=table_of(grid, _first_table(grid, x.exterior), None))

    parts, grid = jax.tree.leaves(saved, is_leaf=has_function), common_grid(ops)
    if not any(has_function(x) and x.exterior.values.boxes is None for x in parts):
        return ops
    return jax.tree.map(tabulated, ops, is_leaf=has_function)


def _first_table(grid: AbstractGrid, g: Callable[..., Any]) -> np.ndarray:
    """What formats 4 to 6 hold of g. A checkpoint is compared with this, so it must not change."""
    assert isinstance(grid, HasSurroundings)
    around: Any = grid.surroundings(first=True)
    points = _along_rays(around) if isinstance(around, AlongRays) else _about_lattice(around)
    values = values_at(grid, g, *points)
    low = values.min(axis=1)
    return np.array([low, low + (values - low[:, None]).mean(axis=1), values.max(axis=1)])


def _along_rays(around: AlongRays) -> np.ndarray:
    offsets = (np.arange(128) + 0.5) / 128 - 0.5
    return np.array(around.points(np.arange(around.size)[:, None], offsets[None]))


def _about_lattice(around: AroundLattice) -> np.ndarray:
    """A Fibonacci lattice in each cell, as (coordinate, cell, sample)."""
    lattice, ray = around.lattice, around.ray
    count, stride = (21, 8) if lattice.N <= 192 else (5, 2)
    k = np.r_[0 : count // 2 + 1, -(count // 2) : 0]
    offsets = np.c_[k, (k * stride + count // 2) % count - count // 2] / count
    is_whole = around.depths[around.is_clear] < -1
    spread = (GOLDEN * np.sum(np.nonzero(around.is_clear), axis=0) % 1 - 0.5) / count
    shifts = offsets[None] + spread[:, None, None] * np.sign(offsets)[None]
    clear = lattice.points(around.rim)[around.is_clear][:, None] + is_whole[:, None, None] * shifts
    steps = (ray.steps * np.exp(-((np.log(ray.distances) / 8) ** 4)))[:, None, None] * offsets[:, 0]
    turned = around.angles[..., None] + 2 * np.pi / around.spokes * offsets[:, 1]
    rings = polar(ray.distances[:, None, None] * np.exp(steps), turned)
    probes = np.broadcast_to(around.probes[:, None], (len(around.probes), count, 2))
    parts = [lattice.to_unit(clear), rings.reshape(-1, count, 2), lattice.to_unit(probes)]
    return np.moveaxis(np.concatenate(parts), -1, 0)
