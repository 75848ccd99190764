"""Reading saved runs."""

import os

from .solvers import netcdf
from .solvers.solution import Solution


def load(path: str | os.PathLike[str]) -> Solution:
    """The run that `Solution.save` or a checkpoint wrote to `path`. Nothing is unpickled."""
    return Solution(*netcdf.solution_fields(netcdf.read(path), path))
