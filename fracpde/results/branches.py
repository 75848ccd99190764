"""The result of `branch`."""

import itertools
import json
import operator
import os
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._core.arrays import on_device, on_host
from .._core.systems import field_keys
from .._core.types import Fields
from ..io import files, format
from ..io.descriptions import restore_grid
from ..spaces.base.grid import AbstractGrid
from .datasets import dataset_of, field_variables, fields_in
from .stationary import SteadyState

if TYPE_CHECKING:
    from xarray import Dataset

Kind = Literal["fold", "hopf", "branch point"]

_POINTS, _BIFURCATIONS = ("point.index",), ("bifurcation.index",)
_NUMBERS = "kind", "parameter", "frequency", "multiplicity", "index"


class Bifurcation(eqx.Module):
    """A state `u` on `grid` at which a mode turns from decay to growth, at this `parameter`.

    `kind` is `"fold"`, `"hopf"` or `"branch point"`. `mode` is that mode, and `multiplicity` counts
    all that turn there. At Hopf's it is complex, and `frequency` is its angular frequency. It lies
    between the branch's points `index - 1` and `index`. `slope` is du/d`parameter` along the
    branch, or `None` if that turns back there.

    Example:

    >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
    >>> def logistic(a):
    ...     return fp.EvolutionProblem(op, np.zeros(64), lambda t, u, _: u * (a - u))
    >>> fp.branch(logistic, 0.0, 2.0).bifurcations
    (<branch point at 1.15778>,)
    """

    kind: Kind = eqx.field(static=True)
    parameter: float
    u: Fields
    grid: AbstractGrid
    mode: Fields
    frequency: float
    multiplicity: int
    index: int
    slope: Fields | None

    def __repr__(self) -> str:
        times = f", {self.multiplicity} times" if self.multiplicity > 1 else ""
        return f"<{self.kind} at {self.parameter:.6g}{times}>"


class Branch(eqx.Module):
    """Steady states `us` at some `parameters`, in their order along a branch.

    `us` has the structure of `u0`, with the index first. `is_stable` has an entry for each, and
    `bifurcations` lie between them. `reason` says why the branch ends where it does. The parameter
    may change the scale of the `grid`, so `L` has that of each point, and `curve[k]` has one state
    with its own grid.

    Example:

    >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
    >>> def logistic(a):
    ...     return fp.EvolutionProblem(op, np.zeros(64), lambda t, u, _: u * (a - u))
    >>> curve = fp.branch(logistic, 0.0, 2.0)
    >>> print(curve.parameters[-1], curve.is_stable[-1], curve.reason)
    2.0 False The parameter has reached an end of its range.
    """

    parameters: Float[Array, " points"]
    us: Fields
    is_stable: np.ndarray
    bifurcations: tuple[Bifurcation, ...]
    reason: str = eqx.field(static=True)
    grid: AbstractGrid
    L: Float[Array, " points ..."]
    #: The largest |op(u) - source| of each.
    residuals: Float[Array, " points"]

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, index: int) -> SteadyState:
        k = range(len(self))[operator.index(index)]
        u, L, residual = jax.tree.map(
            lambda x: on_device(on_host(x)[k]), (self.us, self.L, self.residuals)
        )
        return SteadyState(u, self.grid.with_scale(L), residual)

    def __repr__(self) -> str:
        found = ", ".join(repr(x)[1:-1] for x in self.bifurcations) or "no bifurcation"
        return f"<Branch of {len(self)} points on {self.grid!r}: {found}. {self.reason}>"

    def to_xarray(self) -> "Dataset":
        """The branch as a dataset, with the coordinates of its first point. Needs the `io` extra.

        Example:

        >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
        >>> def logistic(a):
        ...     return fp.EvolutionProblem(op, np.zeros(64), lambda t, u, _: u * (a - u))
        >>> fp.branch(logistic, 0.0, 2.0).to_xarray().u.dims
        ('point.index', 'x')
        """
        variables = field_variables(self.grid, self.us, _POINTS)
        for name in ("parameters", "is_stable", "L", "residuals"):
            values = on_host(getattr(self, name))
            variables |= format.real_variables(
                f"point.{name}", (*_POINTS, "point.axis")[: values.ndim], values, name
            )
        for name in ("u", "mode", "slope") if self.bifurcations else ():
            rows = [
                x.u if getattr(x, name) is None else getattr(x, name) for x in self.bifurcations
            ]
            stacked = jax.tree.map(lambda *x: np.stack(x), *on_host(rows))
            variables |= field_variables(self.grid, stacked, _BIFURCATIONS, f"bifurcation.{name}.")
        entries = [
            {name: getattr(x, name) for name in _NUMBERS}
            | {"L": np.asarray(x.grid.L).tolist(), "turns": x.slope is None}
            for x in self.bifurcations
        ]
        attributes = {
            "fields": json.dumps(field_keys(self.us)),
            "bifurcations": json.dumps(entries),
        }
        return dataset_of(self, variables, attributes | {"reason": self.reason})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
        >>> def logistic(a):
        ...     return fp.EvolutionProblem(op, np.zeros(64), lambda t, u, _: u * (a - u))
        >>> fp.branch(logistic, 0.0, 2.0).save("branch.nc")
        """
        files.save(self.to_xarray(), path)


def read_branch(dataset: "Dataset") -> Branch:
    """The inverse of `Branch.to_xarray`."""
    grid = restore_grid(dataset.attrs)

    def bifurcation(k: int, entry: dict[str, Any]) -> Bifurcation:
        def fields(name: str, is_real: bool = True) -> Fields:
            stacked = on_host(fields_in(dataset, grid, _BIFURCATIONS, f"bifurcation.{name}."))
            return jax.tree.map(lambda x: on_device(x[k].real if is_real else x[k]), stacked)

        return Bifurcation(
            u=fields("u"),
            grid=grid.with_scale(entry["L"]),
            mode=fields("mode", entry["kind"] != "hopf"),
            slope=None if entry["turns"] else fields("slope"),
            **{name: entry[name] for name in _NUMBERS},
        )

    parameters, L, residuals = (
        on_device(format.values_of(dataset, f"point.{x}")) for x in ("parameters", "L", "residuals")
    )
    return Branch(
        parameters=parameters,
        us=fields_in(dataset, grid, _POINTS),
        is_stable=dataset["point.is_stable"].values.astype(bool),
        bifurcations=tuple(
            itertools.starmap(bifurcation, enumerate(json.loads(dataset.attrs["bifurcations"])))
        ),
        reason=dataset.attrs["reason"],
        grid=grid,
        L=L,
        residuals=residuals,
    )
