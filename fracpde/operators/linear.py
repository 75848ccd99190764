"""The fractional Laplacian."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, is_traced, namespace, on_device, on_host, stop_gradient
from .._runtime.checks import is_float32, require, scalar
from .._runtime.precision import unless_rounded
from ..grids.base import AbstractGrid
from ..schemes.base import Integral, Resources
from ..schemes.exterior.data import Given, checked_exterior
from ..schemes.table import linear_scheme
from .base.abstract import AbstractOperator, checked_grid
from .base.properties import Properties
from .base.stiffness import wavenumbers
from .integral import AbstractIntegralOperator, checked_regional

#: In a domain s stays so far below 1, by the bytes of a number. There the constant has a zero.
_BELOW_ONE = {8: 2.0**-27, 4: 2.0**-22}


class FractionalLaplacian(AbstractIntegralOperator):
    """(-Δ)^s on all of R^n, the Fourier multiplier |k|^(2s), for any s > 0.

    It acts on real or complex nodal values as P diag(λ^s) P⁻¹, one axis at a time. On a
    `LogRadialGrid` it is the singular integral by quadrature, for s < 1.

    On a `DomainGrid`, an `IntervalGrid` or a `BallGrid` it is the same operator, for s ≤ 1, on
    functions that are zero outside. That is often called the restricted fractional Laplacian. It is
    not the spectral one, the power of the Dirichlet Laplacian, whose eigenvalues are larger.

    `exterior` gives u other values there: a number, or a function of the coordinates, which may
    jump and must grow more slowly than r^(2s). It is never evaluated inside. With `regional=True`
    the integral runs over the domain alone, so nothing leaves it.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> Q = op.grid.sample(lambda x: 2 / (1 + x**2))  # it solves op(Q) + Q = Q²
    >>> bool(abs(op(Q) + Q - Q**2).max() < 1e-5)
    True
    """

    grid: AbstractGrid
    s: Array
    exterior: Given
    regional: bool = eqx.field(static=True, default=False)

    def __init__(self, grid: AbstractGrid, s: Any, exterior: Any = None, regional: bool = False):
        self.grid = checked_grid(grid)
        self.regional = checked_regional(grid, regional, exterior)
        self.s = self._checked_order(s)
        self.exterior = checked_exterior(grid, exterior)
        self._check_outside(self.s, 2.0)

    def _checked_order(self, s: Any) -> Array:
        if self.grid.outside.is_bounded:
            known = on_host(stop_gradient(s := scalar("s", s, 0.0)))
            return require(s, known <= 1, "In a domain, `s` must be above 0 and at most 1")
        highest = linear_scheme(self.grid).highest_order
        return scalar(
            "s", s, 0.0, highest, "On this grid it is a singular integral." * (highest == 1)
        )

    @property
    def tail_order(self) -> Numbers:
        return 2 * on_host(self.s)

    @property
    def _properties(self) -> Properties:
        known = self._facts(is_affine=True, is_symmetric=True)
        return linear_scheme(self.grid).advised(Integral(self.grid, self.s, 2.0), known)

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        """It holds no kernel to spread, so with a `mesh` every process keeps all of it."""
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        grid, s = self.grid.with_scale(self.grid.L), self._checked_order(self.s)
        if grid.outside.is_bounded:
            # Each scheme tends to differences for -Δ, with the boundary at its true distance.
            known = on_host(stop_gradient(s))
            gap = namespace(known).clip(known - 1 + _BELOW_ONE[s.dtype.itemsize], 0, None)
            s = on_device(on_host(s) - gap)
            s = _with_checked_derivative(s) if is_float32() and is_traced(s) else s
        integral = Integral(
            grid.centred(), s, 2.0, None, None, self._data_outside(s, 2.0), self.regional
        )
        return linear_scheme(grid).assemble(integral, Resources(reused))

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        return duration * sum(k.max() ** 2 for k in wavenumbers(self.grid)) ** on_host(self.s)

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array:
        return jnp.exp(self.s * jnp.log(eigenvalues))


@jax.custom_jvp
def _with_checked_derivative(s: Array) -> Array:
    return s


@_with_checked_derivative.defjvp
def _check_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """That zero meets a pole, so a derivative in s is a difference of terms of size 1/(1 - s)."""
    (s,), subject = primals, "a derivative in `s` so close to 1"
    return unless_rounded(subject, s, np.finfo(s.dtype).eps, 1 - s), tangents[0]
