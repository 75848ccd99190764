"""The one solve of A x = b, where A is an operator's derivative plus a shift.

`Rosenbrock`, Newton's method and `resolvent` all come here, with the method that `policy.py` names.
None of the three methods is Lineax's. Its LU chooses pivots in columns, where ours needs rows. Its
CG refuses a complex symmetric matrix. Its GMRES runs each cycle to the end, whatever the residual,
and ours needs cycles of hundreds of steps for the rare indefinite problem.
"""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax import Array, lax

from .._core.checks import unless_failed
from .._core.module import Module
from .dense import LU, BlockLU, LinearMap

_MAX_CG_ITERATIONS = 2000
_MAX_GMRES_ITERATIONS = 1200
#: The basis of GMRES may take 400 MB. Within that its cycles are long: short ones stagnate if a
#: source makes the problem indefinite (tests/steady/test_extremes.py).
_KRYLOV_NUMBERS, _CYCLE_LENGTHS = 5 * 10**7, (40, 400)
#: GMRES has failed if the true residual is this many times what was asked for.
_GMRES_SLACK = 1e3


class Solved(NamedTuple):
    """A solution, and whether it met the tolerance. Only CG counts its `iterations`."""

    x: Array
    converged: Array
    iterations: Array | None = None


class AbstractMethod(Module):
    """A way to solve A x = b, where `apply` is the product with A."""

    @abc.abstractmethod
    def precondition(self, b: Array) -> Array:
        """A⁻¹ b, as nearly as can be had without iterating."""

    @abc.abstractmethod
    def solve(self, apply: LinearMap, b: Array) -> Solved:
        """The solution, which must not be differentiated."""

    @abc.abstractmethod
    def solve_differentiably(self, apply: LinearMap, b: Array, failure: str = "") -> Array:
        """The solution, whose derivatives solve the same system again.

        If an iteration fails for either, that is an error at run time, with the message `failure`.
        """

    def _checked(self, apply: LinearMap, b: Array, failure: str) -> Array:
        x, converged, _ = self.solve(apply, b)
        return unless_failed(x, ~converged, failure)


class Factorisation(AbstractMethod):
    """By the LU factors of A, with each unknown taken in its own `units`."""

    factors: LU | BlockLU
    units: Array | float

    @classmethod
    def of(cls, matrix: Array, units: Array | float = 1.0) -> Self:
        """`matrix` is A, with each column multiplied by its `units`."""
        return cls(LU.of(matrix), units)

    @classmethod
    def balanced(cls, matrix: Array, units: Array | float = 1.0) -> Self:
        """That of A in the units which make each column as large as the others, if it needs them.

        In op(φ(u)) each column has the slope of φ as a factor, and in a drift the velocity. Those
        can span many decades. The largest would be the pivot of every equation, and get the
        rounding errors of all.
        """
        sizes = jnp.abs(lax.stop_gradient(matrix))
        has_its_pivots = jnp.all(sizes.max(axis=1) <= jnp.diagonal(sizes))
        factors = jnp.where(has_its_pivots, 1.0, 1 / sizes.max(axis=0)).astype(matrix.dtype)
        return cls.of(matrix * factors[None], units * factors)

    def for_many_solves(self) -> Self:
        """The same, at a fifth more for the factorisation, and far less for each solve."""
        assert isinstance(self.factors, LU)
        return type(self)(BlockLU.of(self.factors), self.units)

    def precondition(self, b: Array) -> Array:
        return self.units * self.factors.solve(b)

    def solve(self, apply: LinearMap, b: Array) -> Solved:
        x = self.precondition(b)
        return Solved(x, jnp.all(jnp.isfinite(x)))

    def solve_differentiably(self, apply: LinearMap, b: Array, failure: str = "") -> Array:
        return lax.custom_linear_solve(
            apply,
            b,
            lambda _, b: self.precondition(b),
            lambda _, b: self.factors.solve_transposed(self.units * b),
        )


class GMRES(AbstractMethod):
    """Restarted GMRES, to a residual of `rtol` after the `preconditioner` has been applied."""

    preconditioner: LinearMap
    rtol: float
    cycle: int | None = None  # for a system that is known to need only short ones

    def precondition(self, b: Array) -> Array:
        return self.preconditioner(b)

    def solve(self, apply: LinearMap, b: Array) -> Solved:
        peak = jnp.max(jnp.abs(b := self.precondition(b)))
        unit = b / jnp.where(peak > 0, peak, 1.0)
        cycle = self.cycle or int(np.clip(_KRYLOV_NUMBERS // b.size, *_CYCLE_LENGTHS))

        def product(v: Array) -> Array:
            return self.precondition(apply(v))

        x, _ = jax.scipy.sparse.linalg.gmres(
            product,
            unit,
            tol=self.rtol,
            restart=cycle,
            maxiter=_MAX_GMRES_ITERATIONS // cycle,
            solve_method="incremental",
        )
        left = jnp.linalg.norm(product(x) - unit) / jnp.maximum(jnp.linalg.norm(unit), 1.0)
        return Solved(peak * x, left < _GMRES_SLACK * self.rtol)

    def solve_differentiably(self, apply: LinearMap, b: Array, failure: str = "") -> Array:
        # As a part of the system, the preconditioner is transposed along with it.
        def solve(apply: LinearMap, b: Array) -> Array:
            return GMRES(lambda r: r, self.rtol)._checked(apply, b, failure)

        return lax.custom_linear_solve(
            lambda v: self.precondition(apply(v)), self.precondition(b), solve, solve
        )


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    product: Array  # of the residual and its preconditioned image
    size: Array  # of that image
    number: Array


class ConjugateGradients(AbstractMethod):
    """For an A and a `preconditioner` that are symmetric in the product with these `weights`.

    Products are not conjugated, so it serves a complex symmetric A too. It stops when the
    preconditioned residual has fallen to `rtol` at every node.
    """

    preconditioner: LinearMap
    rtol: float
    weights: Array

    def precondition(self, b: Array) -> Array:
        return self.preconditioner(b)

    def solve(self, apply: LinearMap, b: Array) -> Solved:
        peak = jnp.max(jnp.abs(b))
        unit = b / jnp.where(peak > 0, peak, 1.0)

        def restarted(x: Array, residual: Array, number: Array) -> _Iterate:
            change = self.precondition(residual)
            product = jnp.sum(self.weights * residual * change)
            return _Iterate(x, residual, change, product, jnp.max(jnp.abs(change)), number)

        def step(now: _Iterate) -> _Iterate:
            image = apply(now.direction)
            length = now.product / jnp.sum(self.weights * now.direction * image)
            x, residual = now.x + length * now.direction, now.residual - length * image
            new = restarted(x, residual, now.number + 1)
            return new._replace(direction=new.direction + new.product / now.product * now.direction)

        start = restarted(jnp.zeros_like(b), unit, jnp.zeros((), int))
        wanted = self.rtol * start.size
        end = lax.while_loop(
            lambda now: (now.size > wanted) & (now.number < _MAX_CG_ITERATIONS), step, start
        )
        return Solved(peak * end.x, (end.size <= wanted) & jnp.isfinite(end.x).all(), end.number)

    def solve_differentiably(self, apply: LinearMap, b: Array, failure: str = "") -> Array:
        def solve(weighted: LinearMap, b: Array) -> Array:
            return self._checked(lambda v: weighted(v) / self.weights, b / self.weights, failure)

        return lax.custom_linear_solve(
            lambda v: self.weights * apply(v), self.weights * b, solve, symmetric=True
        )
