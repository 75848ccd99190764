"""The results of `steady_state` and `eigenpairs`."""

import json
import os
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._core.arrays import float_dtype, is_traced, on_device, on_host
from .._core.printing import numbers
from .._core.systems import field_keys, from_fields
from .._core.types import Fields, Nodal, Operators, Scalar
from ..io import files, format
from ..io.descriptions import describe, operator_tables, restore, restore_grid
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.grid import AbstractGrid

if TYPE_CHECKING:
    from xarray import Dataset


class SteadyState(eqx.Module):
    """The steady `u` on `grid`. `residual` is the largest |op(u) - source| at the nodes.

    `u` has the shape and, for a system, the structure of `u0`. `op` is the problem's operator.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 2.2 / (1 + x**2), lambda t, u, _: u**2 - u)
    >>> found = fp.steady_state(problem)
    >>> found.u.shape, bool(found.residual < 1e-9)
    ((64,), True)
    """

    u: Fields
    grid: AbstractGrid
    residual: Scalar
    op: Operators = None

    def __repr__(self) -> str:
        return f"<SteadyState on {self.grid!r}, with the residual {numbers(self.residual)}>"

    def to_xarray(self) -> "Dataset":
        """The state as a dataset with named coordinates. Needs the `io` extra.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, lambda x: 2 / (1 + x**2), lambda t, u, _: u**2 - u)
        >>> found = fp.steady_state(problem)
        >>> found.to_xarray().u.dims
        ('x',)
        """
        _check_single(self, np.ndim(self.residual) == 0)
        keys, fields = field_keys(self.u), jax.tree.leaves(on_host(self.u))
        variables, axes = format.coordinates(self.grid), tuple(self.grid.axis_names())
        for key, name, u in zip(keys, format.field_names(keys), fields, strict=True):
            picture = self.grid.tensor.node_set.picture(u)
            variables |= format.real_variables(name, axes, picture, format.field_meaning(key))
        attributes = {"fields": json.dumps(keys), "residual": float(self.residual)}
        return _dataset(self, variables, attributes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> problem = fp.EvolutionProblem(op, lambda x: 2 / (1 + x**2), lambda t, u, _: u**2 - u)
        >>> found = fp.steady_state(problem)
        >>> found.save("found.nc")
        """
        files.save(self.to_xarray(), path)


class Eigenpairs(eqx.Module):
    """Ascending `values`, and `functions` on `grid` with the index first.

    Each function has ∫|u|^p = 1, and is positive where it is largest. `op` is the operator, and
    `potential` has the nodal values of V, if one was given.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
    >>> found.values.shape, found.functions.shape
    ((2,), (2, 64))
    """

    values: Float[Array, " k"]
    functions: Float[Array, " k *shape"]
    grid: AbstractGrid
    op: AbstractOperator | None = None
    potential: Nodal | None = None

    def __repr__(self) -> str:
        return f"<Eigenpairs on {self.grid!r}, with the values {numbers(self.values)}>"

    def to_xarray(self) -> "Dataset":
        """The pairs as a dataset with named coordinates. Needs the `io` extra.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
        >>> found.to_xarray().u.dims
        ('mode', 'x')
        """
        _check_single(self, np.ndim(self.values) == 1)
        values, functions = on_host((self.values, self.functions))
        variables, dims = format.coordinates(self.grid), ("mode", *self.grid.axis_names())
        variables |= format.real_variables("eigenvalue", ("mode",), values, "eigenvalue")
        pictures = self.grid.tensor.node_set.picture(functions)
        variables |= format.real_variables("u", dims, pictures, "eigenfunction")
        if self.potential is not None:
            picture = self.grid.tensor.node_set.picture(on_host(self.potential))
            variables |= format.real_variables("potential", dims[1:], picture, "potential")
        return _dataset(self, variables, {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
        >>> found.save("found.nc")
        """
        files.save(self.to_xarray(), path)


def _dataset(
    result: SteadyState | Eigenpairs, variables: format.Variables, attributes: dict[str, Any]
) -> "Dataset":
    """With the grid and, if the result knows it, the operator."""
    described, arrays = (result.grid.describe(), {}) if result.op is None else describe(result.op)
    attributes = format.header(type(result).__name__) | described | attributes
    return format.as_dataset(variables | operator_tables(arrays), attributes)


def _operator_in(dataset: "Dataset") -> Operators:
    return restore(dataset.attrs, dataset) if "operator" in dataset.attrs else None


def _check_single(result: object, is_unbatched: bool) -> None:
    if is_traced(result) or not is_unbatched:
        raise ValueError(
            "Only a single, finished result can be saved: not under jit or vmap. Take one from a "
            "batch with `jax.tree.map(lambda x: x[k], batch)`."
        )


def read_steady_state(dataset: "Dataset") -> SteadyState:
    """The inverse of `SteadyState.to_xarray`."""
    grid, keys = restore_grid(dataset.attrs), json.loads(dataset.attrs["fields"])
    fields = []
    for name in format.field_names(keys):
        format.check_layout(dataset, name, grid)
        fields.append(on_device(format.field_of(dataset, name, grid)))
    residual = on_device(np.asarray(dataset.attrs["residual"], float_dtype()))
    return SteadyState(from_fields(keys, fields), grid, residual, _operator_in(dataset))


def read_eigenpairs(dataset: "Dataset") -> Eigenpairs:
    """The inverse of `Eigenpairs.to_xarray`."""
    grid = restore_grid(dataset.attrs)
    format.check_layout(dataset, "u", grid, ("mode",))
    values, functions = format.values_of(dataset, "eigenvalue"), format.field_of(dataset, "u", grid)
    potential = None
    if "potential" in dataset:
        format.check_layout(dataset, "potential", grid)
        potential = on_device(format.field_of(dataset, "potential", grid))
    return Eigenpairs(
        on_device(values), on_device(functions), grid, _operator_in(dataset), potential
    )
