"""The results of `steady_state` and `eigenpairs`."""

import json
import os
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Inexact

from .._core.arrays import float_dtype, on_device, on_host
from .._core.printing import numbers
from .._core.systems import field_keys
from .._core.types import Fields, Nodal, Operators, Scalar
from ..io import files, format
from ..io.descriptions import restore, restore_grid
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.grid import AbstractGrid
from .datasets import check_single, dataset_of, field_variables, fields_in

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
        check_single(self, np.ndim(self.residual) == 0)
        variables = field_variables(self.grid, self.u)
        attributes = {"fields": json.dumps(field_keys(self.u)), "residual": float(self.residual)}
        return dataset_of(self, variables, attributes)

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
    """`values` by their real parts, and `functions` on `grid` with the index first.

    Each function has ∫|u|^p = 1, and is positive where it is largest. `op` is the operator, and
    `potential` has the nodal values of V, if one was given.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
    >>> found.values.shape, found.functions.shape
    ((2,), (2, 64))
    """

    values: Inexact[Array, " k"]
    functions: Inexact[Array, " k *shape"]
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
        check_single(self, np.ndim(self.values) == 1)
        values, functions = on_host((self.values, self.functions))
        variables, dims = format.coordinates(self.grid), ("mode", *self.grid.axis_names())
        variables |= format.real_variables("eigenvalue", ("mode",), values, "eigenvalue")
        pictures = self.grid.tensor.node_set.picture(functions)
        variables |= format.real_variables("u", dims, pictures, "eigenfunction")
        if self.potential is not None:
            picture = self.grid.tensor.node_set.picture(on_host(self.potential))
            variables |= format.real_variables("potential", dims[1:], picture, "potential")
        return dataset_of(self, variables, {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
        >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
        >>> found.save("found.nc")
        """
        files.save(self.to_xarray(), path)


def _operator_in(dataset: "Dataset") -> Operators:
    return restore(dataset.attrs, dataset) if "operator" in dataset.attrs else None


def read_steady_state(dataset: "Dataset") -> SteadyState:
    """The inverse of `SteadyState.to_xarray`."""
    grid = restore_grid(dataset.attrs)
    residual = on_device(np.asarray(dataset.attrs["residual"], float_dtype()))
    return SteadyState(fields_in(dataset, grid), grid, residual, _operator_in(dataset))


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
