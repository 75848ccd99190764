"""What the integrators share."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..operators.base import AbstractAssembled
from ..operators.pair_sum import PairSum
from .problem import map_operator

#: Diffrax's result codes. Their metaclass makes type checkers take them for strings.
RESULTS: Any = diffrax.RESULTS

#: The new state, its error estimate, the dense output, the solver's state and the result code.
Step = tuple[Any, Any, dict[str, Any], Any, diffrax.RESULTS]


class AbstractIntegrator(diffrax.AbstractSolver):
    """A one-step method for an `ODETerm`, with a cubic in Hermite form as its dense output."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class AbstractStiffIntegrator(AbstractIntegrator, diffrax.AbstractAdaptiveSolver):
    """An integrator that needs a bounded Jacobian, and so smooths Φ.

    Φ(d) becomes d (d² + ε²)^(p/2-1), with ε equal to `smoothing` times the local size of u. With
    `None`, `solve` ties it to `rtol`, and a bare `diffeqsolve` uses the value for rtol = 1e-6.
    """

    smoothing: eqx.AbstractVar[Array | float | None]
    _smoothing_per_rtol: eqx.AbstractClassVar[float]

    def _smoothing_for(self, rtol: Array | float, p: Array | float) -> Array | float:
        """`smoothing`, or its default.

        Below p = 1.5 a linearised step overshoots a tie by more than it corrects. Unless errors
        as large as `rtol` stay where Φ is linear, they then chatter and the steps collapse.
        """
        if self.smoothing is not None:
            return self.smoothing
        against_chatter = 10.0 ** (5 * (1.45 - lax.stop_gradient(p)))
        return rtol * jnp.maximum(self._smoothing_per_rtol, against_chatter)

    def _smooth(self, terms: Any) -> Any:
        def smooth(operator: AbstractAssembled) -> AbstractAssembled:
            if not isinstance(operator, PairSum):
                return operator
            return operator._smoothed(self._smoothing_for(1e-6, operator.phi.p))

        return map_operator(smooth, terms)


def flatten(terms: Any, y: Any, args: Any) -> tuple[Callable[[Any, Array], Array], Array, Callable]:
    """The vector field on flat vectors, `y` as one, and the way back."""
    flat, unravel = ravel_pytree(y)
    return lambda t, v: ravel_pytree(terms.vf(t, unravel(v), args))[0], flat, unravel


def signed_step(terms: Any, t0: Any, t1: Any, like: Array) -> Array:
    """The step. Backwards in time Diffrax flips the sign of t, so it is not t1 - t0."""
    return jnp.asarray(terms.contr(t0, t1), like.dtype)


def hermite(unravel: Callable, y0: Array, y1: Array, k0: Array, k1: Array) -> dict[str, Any]:
    """Dense output from the values at both ends and the slopes times the step."""
    return {"y0": unravel(y0), "y1": unravel(y1), "k0": unravel(k0), "k1": unravel(k1)}
