"""The fractional Laplacian and p-Laplacian on all of R^n, and their evolution, in JAX.

The names here, with `fracpde.reference` and `fracpde.plot`, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING

from ._core.checks import SolverError
from ._core.warnings import AccuracyWarning, unchecked
from .accuracy.converge import converge
from .bifurcation.branch import branch
from .bifurcation.stability import stability
from .evolution.posing.problem import EvolutionProblem
from .evolution.solve import solve
from .operators.base.abstract import AbstractOperator
from .operators.check import check_operator
from .operators.drift import Drift
from .operators.jumps import Jumps
from .operators.linear import FractionalLaplacian
from .operators.multiplier import Multiplier
from .operators.nonlinear_diffusion import NonlinearDiffusion
from .operators.p_laplacian import FractionalPLaplacian
from .operators.time_dependent import TimeDependent
from .operators.variable_order import VariableOrder
from .results.branches import Bifurcation, Branch
from .results.converged import Attempt, Converged
from .results.loading import load
from .results.modes import Stability
from .results.solution import Snapshot, Solution
from .results.stationary import Eigenpairs, SteadyState
from .solvers.bdf import BDF
from .solvers.etdrk4 import ETDRK4
from .solvers.rk4 import RK4
from .solvers.rkc import RKC
from .solvers.rosenbrock import Rosenbrock
from .spaces.box.grid import BoxGrid
from .spaces.interval.grids import BallGrid, IntervalGrid
from .spaces.lattice.grid import DomainGrid
from .spaces.whole.cotangent import Grid
from .spaces.whole.differentiation import differentiation_matrices
from .spaces.whole.log_radial import LogRadialGrid
from .spaces.whole.radial import RadialGrid
from .steady.eigenpairs import eigenpairs
from .steady.self_similar import SelfSimilarity, barenblatt_profile
from .steady.steady_state import steady_state

if TYPE_CHECKING:
    from . import reference
    from .accuracy.tuning import TuningHistory, TuningResult, scale_loss, tune_scale

__version__ = "0.5.0"

__all__ = [
    "BDF",
    "ETDRK4",
    "RK4",
    "RKC",
    "AbstractOperator",
    "AccuracyWarning",
    "Attempt",
    "BallGrid",
    "Bifurcation",
    "BoxGrid",
    "Branch",
    "Converged",
    "DomainGrid",
    "Drift",
    "Eigenpairs",
    "EvolutionProblem",
    "FractionalLaplacian",
    "FractionalPLaplacian",
    "Grid",
    "IntervalGrid",
    "Jumps",
    "LogRadialGrid",
    "Multiplier",
    "NonlinearDiffusion",
    "RadialGrid",
    "Rosenbrock",
    "SelfSimilarity",
    "Snapshot",
    "Solution",
    "SolverError",
    "Stability",
    "SteadyState",
    "TimeDependent",
    "TuningHistory",
    "TuningResult",
    "VariableOrder",
    "barenblatt_profile",
    "branch",
    "check_operator",
    "converge",
    "differentiation_matrices",
    "eigenpairs",
    "load",
    "reference",
    "scale_loss",
    "solve",
    "stability",
    "steady_state",
    "tune_scale",
    "unchecked",
]


#: The module of each name that is imported at its first use. They need matplotlib, which is
#: optional, or mpmath or optax, which take long to import.
_DEFERRED = {"plot": "plot", "reference": "reference"}
_TUNING = "TuningHistory", "TuningResult", "scale_loss", "tune_scale"
_DEFERRED |= dict.fromkeys(_TUNING, "accuracy.tuning")


def __getattr__(name: str) -> object:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'fracpde' has no attribute {name!r}")
    module = importlib.import_module(f".{_DEFERRED[name]}", __name__)
    return module if _DEFERRED[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
