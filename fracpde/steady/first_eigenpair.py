"""op(u) + V Φ(u) = λ Φ(u), with ∫|u|^p = 1, as equations for Newton's method."""

import jax.numpy as jnp
from jax import Array

from .._core.types import Numbers
from ..linalg.bordered import Border
from ..linalg.dense import LinearMap
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.preconditioner import AbstractPreconditioner
from ..spaces.base.size import Size, Smoothing
from .newton import AbstractEquations

_TAIL = 1e-9  # the share of its bound down to which Φ(u) follows a tail
_LARGE_STEP = 1e-2  # the relative size from which a step must keep the signs
_MOST_SHRINKING = 1e3  # of a value in one step


class FirstEigenpair(AbstractEquations):
    """The unknowns are the nodal values and then λ. The least value of the potential is 0.

    With short steps in pseudo-time the iteration is the inverse power method, which finds the
    first eigenpair from any positive start.
    """

    op: AbstractDiscretised
    p: Array
    potential: Array
    is_positive: Array  # whether the discrete eigenfunction is known to be
    preconditioner: AbstractPreconditioner | None  # if the derivative is not dense

    def operators(self) -> list[AbstractDiscretised]:
        return [self.op]

    def start(self, u: Array) -> Array:
        """A positive `u`, normalised, and its Rayleigh quotient."""
        grid = self.op.grid
        u /= jnp.max(u)
        u /= grid.integrate(u**self.p) ** (1 / self.p)
        return jnp.append(
            u.ravel(), grid.integrate(u * self.op.apply(u) + self.potential * u**self.p)
        )

    def _parts(
        self, x: Array, smoothing: Numbers
    ) -> tuple[AbstractDiscretised, Array, Array, Array]:
        """The smoothed operator, u, Φ(u) and Φ'(u)."""
        grid = self.op.grid
        u, size = x[:-1].reshape(grid.shape), Size.unknown(grid)
        squares = u * u + (smoothing * size.local(u, tail=_TAIL)) ** 2
        power = squares ** (self.p / 2 - 1)
        op = self.op.smoothed(Smoothing(size, smoothing, 1.0, smoothing))
        return op, u, u * power, power * (1 + (self.p - 2) * u * u / squares)

    def residual(self, x: Array, smoothing: Numbers) -> Array:
        op, u, phi, _ = self._parts(x, smoothing)
        return jnp.append(
            (op.apply(u) + (self.potential - x[-1]) * phi).ravel(), op.grid.integrate(u * phi) - 1
        )

    def border(self, x: Array, smoothing: Numbers) -> Border:
        op, u, phi, slope = self._parts(x, smoothing)
        return Border(-phi.reshape(1, -1), (op.grid.weights * (phi + u * slope)).reshape(1, -1))

    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        op, u, _, slope = self._parts(x, smoothing)
        return op.jacobian(u) + jnp.diag(((self.potential - x[-1]) * slope).ravel())

    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        slope = self._parts(x, smoothing)[3]
        return jnp.append(jnp.abs(x[-1]) * slope.ravel(), 0.0)

    def size(self, change: Array, x: Array) -> Array:
        """For p < 2 a change counts by what it does to Φ(u), for which tiny values matter too."""
        shares, changes = (jnp.abs(y[:-1]) / jnp.max(jnp.abs(x[:-1])) for y in (x, change))
        shares = jnp.maximum(shares, self.least_tolerance * _TAIL)
        in_phi = (shares + changes) ** (self.p - 1) * changes / (shares + changes)
        changes = jnp.maximum(changes, jnp.where(self.is_positive & (self.p < 2), 0.1 * in_phi, 0))
        return jnp.maximum(jnp.max(changes), 0.1 * jnp.abs(change[-1] / x[-1]))

    def units(self, x: Array) -> Array:
        return jnp.append(jnp.full(len(x) - 1, jnp.max(jnp.abs(x[:-1]))), jnp.abs(x[-1]))

    def moved(self, x: Array, step: Array) -> Array:
        """A step only shrinks a positive value, so as not to lead to a higher eigenpair.

        Close to p = 1 that may change its sign only far down its tail. But with weights of both
        signs the first one can too, so then only long steps are held back.
        """
        shrinks = (self.is_positive | (self.size(step, x) > _LARGE_STEP)) & (x > 0) & (step < 0)
        return jnp.where(
            shrinks,
            x / jnp.minimum(1 - step / jnp.where(shrinks, x, 1.0), _MOST_SHRINKING),
            x + step,
        )

    def longest_step(self) -> float:
        return 0.5

    def approximate_inverse(self, x: Array, smoothing: Numbers) -> LinearMap | None:
        if self.preconditioner is None:
            return None
        op, u, _, slope = self._parts(x, smoothing)
        inverse = self.preconditioner.inverse(op, u, self.potential * slope)
        return lambda r: inverse(r.reshape(u.shape)).ravel()
