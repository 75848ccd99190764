"""A run as plain data, and as a dataset: what the solver hands to a file, and a file hands back."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import float_dtype
from .._core.systems import common_grid, field_keys, from_fields
from .._core.types import Fields, Operators
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor.measures import Inspection
from . import format
from .descriptions import describe, operator_tables, restore
from .format import Variable, Variables

if TYPE_CHECKING:
    from xarray import Dataset

COUNTS = ("num_steps", "num_accepted_steps", "num_rejected_steps", "num_regrids")
_XARRAYS_UNITS = re.compile(r".* since |(day|hour|minute|(milli|micro|nano)?second)s$")
#: After the name of a mass, this names the sum over the nodes, by which an edit of u is noticed.
ON_NODES = ".on_nodes"
FLAGS = ("success", "stopped_by_event")


class Followed(NamedTuple):
    """A solution at the time `t`, on a grid that has grown to the scale `L`."""

    t: Any
    u: Fields
    L: Any


class Run(NamedTuple):
    """The snapshots of a solve. `us`, `mass` and `op` match in structure."""

    ts: Any
    us: Fields
    mass: PyTree
    scales: Any
    resolution: Any
    op: Operators
    counts: dict[str, Any]
    solver: str
    #: In the structure of `op`, or `None` for a file that does not record it.
    time_order: PyTree
    #: For an order in time below 1, the `Memory` at the last snapshot. Only a checkpoint keeps it.
    memory: PyTree = None
    #: If it has outrun its grid, the last snapshot as it was computed. The same holds of this.
    followed: Followed | None = None

    @property
    def nodes_move(self) -> bool:
        """Whether the snapshots lie on grids of their own."""
        return bool(np.any(self.scales != np.asarray(common_grid(self.op).L)))

    def columns(self) -> dict[str, Any]:
        """The fields that have time along their first axis."""
        return {name: getattr(self, name) for name in ("ts", "us", "mass", "scales", "resolution")}

    def part(self, times: slice) -> "Run":
        """The same run with only some of its snapshots."""
        return self._replace(**jax.tree.map(lambda x: x[times], self.columns()))


def variable_names(keys: list[Any]) -> list[tuple[str, str]]:
    """The variables that hold each field and its mass."""
    if keys == [None]:
        return [("u", "mass")]
    return [(name, f"mass_{name}") for name in format.field_names(keys)]


def timed_variables(run: Run) -> Variables:
    """The variables that have time as their first dimension."""
    grid, keys = common_grid(run.op), field_keys(run.op)
    scales = run.scales.reshape(len(run.ts), len(grid.shape))
    found = {
        "t": Variable(("t",), run.ts, "time"),
        "L": Variable(("t", "axis"), scales, "scale of the grid"),
        "resolution": Variable(("t",), run.resolution, "share of u that is unresolved"),
    }
    axes, picture = grid.axis_names(), grid.tensor.node_set.picture
    grids = [grid.replace(L=L) for L in run.scales]
    if run.nodes_move:
        for k, name in enumerate(axes):
            nodes = format.nodes_at_scales(grid, scales, k)
            found[name] = Variable(("t", f"{name}_node"), nodes, f"coordinate {name}")
        axes = [f"{name}_node" for name in axes]
    fields, masses = jax.tree.leaves(run.us), jax.tree.leaves(run.mass)
    for key, names, us, mass in zip(keys, variable_names(keys), fields, masses, strict=True):
        label = format.field_meaning(key)
        found |= format.real_variables(names[0], ("t", *axes), picture(us), label)
        found |= format.real_variables(names[1], ("t",), mass, f"integral of {label}")
        on_nodes = _sums(grids, us)[0].astype(us.dtype)
        meaning = f"sum of {label} over the cells of the nodes"
        found |= format.real_variables(f"{names[1]}{ON_NODES}", ("t",), on_nodes, meaning)
    return found


def statistics(run: Run) -> dict[str, Any]:
    """The attributes that change as a run goes on."""
    return {"solver": run.solver, **{name: int(run.counts[name]) for name in COUNTS + FLAGS}}


def to_dataset(run: Run) -> "Dataset":
    """A run as a dataset of the current format."""
    grid, (attributes, arrays) = common_grid(run.op), describe(run.op)
    variables = format.coordinates(grid) | timed_variables(run) | operator_tables(arrays)
    if run.time_order is not None:
        attributes["time_order"] = np.array(jax.tree.leaves(run.time_order), float)
    dataset = format.as_dataset(variables, format.header("Solution") | attributes | statistics(run))
    return dataset.set_coords(grid.axis_names())


def from_dataset(dataset: "Dataset") -> Run:
    """The run that a dataset of any known format holds."""
    op = restore(dataset.attrs, dataset)
    grid, keys = common_grid(op), field_keys(op)
    if "t" not in dataset.variables or dataset["t"].ndim != 1:
        raise ValueError("the times `t` are missing")
    if _XARRAYS_UNITS.match(units := str(dataset["t"].attrs.get("units", ""))):
        raise ValueError(
            f"its times are now in {units!r}, a unit that xarray may have chosen when it rewrote "
            "them. Put them back as plain numbers in the unit of the run, with no `units`"
        )
    ts = format.values_of(dataset, "t")
    scales = format.values_of(dataset, "L").reshape(len(ts), *grid.L.shape)
    grids = [grid.replace(L=L) for L in scales]
    fields, masses, was_edited = [], [], False
    for field, mass_name in variable_names(keys):
        format.check_layout(dataset, field, grid, ("t",), dataset["L"].values)
        us, saved = format.field_of(dataset, field, grid), format.values_of(dataset, mass_name)
        sums = format.values_of(dataset, f"{mass_name}{ON_NODES}")
        present, differs = present_masses(grids, us, sums)
        fields.append(us)
        masses.append(np.where(differs, present, saved))
        was_edited |= bool(differs.any())
    if "resolution" in dataset and not was_edited:
        resolution = format.values_of(dataset, "resolution")
    else:
        shares = [
            [Inspection(g, us[k]).unresolved().share for us in fields] for k, g in enumerate(grids)
        ]
        resolution = np.reshape(shares, (len(ts), len(fields))).max(axis=1).astype(float_dtype())
    counts: dict[str, Any] = {name: int(dataset.attrs[name]) for name in COUNTS}
    counts |= {name: bool(dataset.attrs[name]) for name in FLAGS}
    orders = dataset.attrs.get("time_order")
    return Run(
        ts=ts,
        us=from_fields(keys, fields),
        mass=from_fields(keys, masses),
        scales=scales,
        resolution=resolution,
        op=op,
        counts=counts,
        solver=str(dataset.attrs["solver"]),
        time_order=None if orders is None else from_fields(keys, np.ravel(orders).tolist()),
    )


def saved_fields(dataset: "Dataset", run: Run) -> list[tuple[np.ndarray, np.ndarray]]:
    """The snapshots of each field of the `run` in a dataset, with the masses that were saved."""
    masses = (format.values_of(dataset, name) for _, name in variable_names(field_keys(run.op)))
    return list(zip(jax.tree.leaves(run.us), masses, strict=True))


def _sums(grids: list[AbstractGrid], us: np.ndarray) -> np.ndarray:
    """Three rows: the sum over the nodes of each snapshot, that of its size, and its integral.

    Files hold the first, so on a lattice it must go on giving each node a whole cell.
    """
    found = []
    with np.errstate(all="ignore"):
        for grid, u in zip(grids, us, strict=True):
            masses = grid.host_weights() * u
            whole = masses * (grid.tensor.unit_weights() / grid.unit_weights())
            found.append((whole.sum(), np.abs(whole).sum(), masses.sum()))
    return np.reshape(found, (-1, 3)).T


def present_masses(
    grids: list[AbstractGrid], us: np.ndarray, saved: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mass of each snapshot as it now is, and whether that differs from the one `saved`."""
    net, gross, masses = _sums(grids, us)
    with np.errstate(all="ignore"):
        # The run may have been in single precision.
        tolerance = 1e-12 if np.any(us.real != us.real.astype(np.float32)) else 1e-5
        agrees = np.abs(net - saved) <= tolerance * gross.real
    return masses.astype(us.dtype), ~agrees & (np.isfinite(saved) | np.isfinite(net))
