"""Opening a saved result of any kind."""

import os
from typing import Any

from ..io import format
from ..io.damage import check_written, checked_run
from ..io.migrations import opened
from .converged import read_converged
from .nested import READERS
from .solution import from_run


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` or a checkpoint wrote to `path`. Nothing is unpickled.

    It is a `Solution`, a `SteadyState`, `Eigenpairs`, `Stability`, a `Branch` or `Converged`,
    whichever was saved. A file that is damaged, or that holds a snapshot that was never written,
    raises `ValueError`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> fp.solve(problem, [1.0, 3.0]).save("run.nc")
    >>> fp.load("run.nc").ts.tolist()
    [1.0, 3.0]
    """
    contents = opened(path)
    kind = contents.dataset.attrs["kind"]
    if kind == "Solution":
        return from_run(checked_run(contents, path)[0])
    check_written(contents, path)
    with format.decoding(path):
        return (READERS | {"Converged": read_converged})[kind](contents.dataset)
