"""What the integrators share."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import diffrax
import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import selected
from .._core.types import Args, Number
from .term import RightHandSide, unflatten

#: Diffrax's result codes. Their metaclass makes type checkers take them for strings.
RESULTS: Any = diffrax.RESULTS

#: Diffrax's default, for the share of the longest step that a controller aims at.
SAFETY = 0.9
STEPS_BETWEEN_CHECKS = 8
#: The estimated error of a fixed step, over the peak of u, from which `dt` is warned of.
STEP_ERROR_LIMIT = 3e-2

Terms = diffrax.AbstractTerm
#: One field, or a pytree of fields.
State: TypeAlias = PyTree[Array]
#: The new state, its error estimate, the dense output, the solver's state and the result code.
Step = tuple[State, State, dict[str, Any], Any, diffrax.RESULTS]


class AbstractIntegrator(diffrax.AbstractSolver):
    """A one-step method for ordinary terms, with a cubic in Hermite form as its dense output."""

    #: The share of the longest step that would pass, at which `solve` aims.
    safety: ClassVar[float] = SAFETY
    #: The solution is checked along the way after so many steps, at first.
    steps_between_checks: ClassVar[int] = STEPS_BETWEEN_CHECKS
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )

    def func(self, terms: Terms, t0: Number, y0: State, args: Args) -> State:
        return terms.vf(t0, y0, args)

    def within(self, loop: str) -> Self:
        """The version for this kind of Equinox's loops: "lax", "checkpointed" or "bounded"."""
        return self

    def for_values_alone(self, unknowns: int, is_adaptive: bool) -> "AbstractIntegrator":
        """A version for a run of `solve` that is not differentiated, if that can be cheaper."""
        return self

    def present_error_order(self, terms: Terms, state: PyTree) -> Number | None:
        """The `error_order` of a step from this solver `state`, for a method whose order varies."""
        return self.error_order(terms)

    def state_after(self, keep: Array, new: PyTree, old: PyTree) -> PyTree:
        """The solver's state after a step. It may hold on to some work of one that is rejected."""
        return selected(keep, new, old)


class AbstractStiffIntegrator(AbstractIntegrator, diffrax.AbstractAdaptiveSolver):
    """An integrator that needs a bounded Jacobian, and so asks for the smoothed equation.

    Φ(d) becomes d (d² + ε²)^(p/2-1), with ε equal to `smoothing` times the local size of u. With
    `None`, `solve` ties it to `rtol`, and a bare `diffeqsolve` uses the value for rtol = 1e-6.
    """

    smoothing: eqx.AbstractVar[Array | float | None]
    smoothing_per_rtol: eqx.AbstractClassVar[float]

    def _smoothed(self, terms: Terms, args: Args) -> RightHandSide:
        f = RightHandSide.of(terms, args)
        return f.map(lambda equation: equation.smoothed(self.smoothing_per_rtol, self.smoothing))


def hermite(like: State, y0: Array, y1: Array, k0: Array, k1: Array) -> dict[str, Any]:
    """Dense output from the flat values at both ends and the slopes times the step."""
    return {
        name: unflatten(x, like) for name, x in {"y0": y0, "y1": y1, "k0": k0, "k1": k1}.items()
    }


def innermost(solver: diffrax.AbstractSolver | None) -> Any:
    """The solver itself or, if it wraps another as `HalfSolver` does, the one that steps."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def is_explicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether a solver is stable on a stiff operator only as far as its controller sees to it."""
    return not isinstance(innermost(solver), AbstractIntegrator | diffrax.AbstractImplicitSolver)


def splits_terms(solver: diffrax.AbstractSolver) -> bool:
    """Whether a solver wants an explicit and an implicit term, as Diffrax's IMEX solvers do."""
    return isinstance(getattr(innermost(solver), "tableau", None), diffrax.MultiButcherTableau)


def with_loop(solver: diffrax.AbstractSolver | None, kind: str) -> Any:
    """`solver`, in the version that suits this kind of loop if it is one of ours."""
    if not isinstance(inner := innermost(solver), AbstractIntegrator):
        return solver
    return eqx.tree_at(innermost, solver, inner.within(kind))
