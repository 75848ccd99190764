"""Figures of solutions, steady states, eigenfunctions and errors. Needs the `plot` extra.

Each function draws on the axes that it is given, or on new ones, and returns them; `animate`
returns its animation. The outer nodes lie very far out, so the view is set to where the solution
is, or to the domain of a bounded grid. Of a complex u, the modulus is drawn.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "`fracpde.plot` needs matplotlib: install fracpde with its `plot` extra, or run "
        "`pip install matplotlib`."
    ) from error

from .animation import animate
from .curves import snapshots
from .diagrams import branch
from .errors import convergence, error_against_scale
from .planes import plane, slices
from .similarity import collapse
from .systems import fields

__all__ = [
    "animate",
    "branch",
    "collapse",
    "convergence",
    "error_against_scale",
    "fields",
    "plane",
    "slices",
    "snapshots",
]
