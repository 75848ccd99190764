"""The result of `stability`."""

import json
import os
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Inexact

from .._core.arrays import on_device, on_host
from .._core.printing import numbers
from .._core.systems import field_keys
from .._core.types import Fields
from ..io import files, format
from ..io.descriptions import restore_grid
from ..spaces.base.grid import AbstractGrid
from .datasets import check_single, dataset_of, field_variables, fields_in

if TYPE_CHECKING:
    from xarray import Dataset


class Stability(eqx.Module):
    """The `rates` r at which small changes grow like exp(rt), with the largest real part first.

    `functions` are those changes, in the structure of u and with the index first, and each has
    ∫Σ|v|² = 1. The state `is_stable` if none grows, whether among these or not.

    - `is_neutral` marks each mode that comes from a shift or a conserved mass. Its rate is 0.
    - `is_continuous` marks each that is no eigenvalue, but a sample of a continuous spectrum.
      `continuum` is the largest real part of that, or -inf if there is none.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(128, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 2 / (1 + x**2), lambda t, u, _: u**2 - u)
    >>> modes = fp.stability(problem, problem.u0, k=4)
    >>> print(modes.rates.round(3), modes.is_stable)
    [ 1.618  0.    -0.618 -1.   ] False
    >>> print(modes.is_neutral, modes.is_continuous)
    [False  True False False] [False False False  True]
    """

    rates: Inexact[Array, " k"]
    functions: Fields
    is_stable: bool
    is_neutral: np.ndarray
    is_continuous: np.ndarray
    continuum: float
    grid: AbstractGrid

    def __repr__(self) -> str:
        verdict = "stable" if self.is_stable else "unstable"
        return f"<Stability on {self.grid!r}: {verdict}, with the rates {numbers(self.rates)}>"

    def to_xarray(self) -> "Dataset":
        """The modes as a dataset with named coordinates. Needs the `io` extra.

        Example:

        >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
        >>> fp.stability(fp.EvolutionProblem(op, np.zeros(64)), np.zeros(64)).to_xarray().u.dims
        ('mode.index', 'x')
        """
        check_single(self, np.ndim(self.rates) == 1)
        dims = ("mode.index",)
        variables = field_variables(self.grid, self.functions, dims)
        for name in _FOR_EACH_MODE:
            variables |= format.real_variables(
                f"mode.{name}", dims, on_host(getattr(self, name)), name
            )
        attributes = {"is_stable": int(self.is_stable), "continuum": self.continuum}
        return dataset_of(
            self, variables, attributes | {"fields": json.dumps(field_keys(self.functions))}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` to a NetCDF file, atomically. `fracpde.load` reads it back.

        Example:

        >>> op = fp.FractionalLaplacian(fp.IntervalGrid(64), s=0.5)
        >>> fp.stability(fp.EvolutionProblem(op, np.zeros(64)), np.zeros(64)).save("modes.nc")
        """
        files.save(self.to_xarray(), path)


_FOR_EACH_MODE = "rates", "is_neutral", "is_continuous"


def read_stability(dataset: "Dataset") -> Stability:
    """The inverse of `Stability.to_xarray`."""
    grid = restore_grid(dataset.attrs)
    return Stability(
        rates=on_device(format.values_of(dataset, "mode.rates")),
        functions=fields_in(dataset, grid, ("mode.index",)),
        is_stable=bool(dataset.attrs["is_stable"]),
        is_neutral=dataset["mode.is_neutral"].values.astype(bool),
        is_continuous=dataset["mode.is_continuous"].values.astype(bool),
        continuum=float(dataset.attrs["continuum"]),
        grid=grid,
    )
