"""op(φ(u)): porous media, fast diffusion and Stefan problems."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._runtime.arrays import (
    Numbers,
    float_dtype,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._runtime.checks import numeric, when_known
from .._runtime.compilation import compiled
from .._runtime.refusals import refuse_on_this_grid
from ..functions.fields import Table, as_field
from ..functions.on_host import OnHost
from ..functions.pointwise import as_real_function, evaluate
from ..functions.traced import Traced
from ..grids.size import Size, Smoothing
from ..schemes.exterior.data import composed
from .base.abstract import AbstractOperator, checked_operator
from .base.composite import AbstractWrapper, map_simple_parts
from .base.properties import Properties

_DIP = 1e-3  # of the peak: a negative value within this is the grid's ripple, not the user's data
#: At a point of infinite slope, a secant over this share of the peak stands in for it.
_SECANT = 1e-8


class NonlinearDiffusion(AbstractWrapper):
    """u ↦ op(phi(u)), for an increasing pointwise `phi`.

    With op = (-Δ)^s, `lambda u: u**m` is the porous medium equation for m > 1 and fast diffusion
    for m < 1, and `lambda u: jnp.maximum(u - 1, 0)` a Stefan problem. φ' may be zero or infinite.
    Tails can dip just below zero, so where `phi` is undefined or decreasing there, an evolution
    continues it as an odd function. An `exterior` of `op` gives u outside, so `phi` acts on it too.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> u = op.grid.sample(lambda x: 1 / (1 + x**2))
    >>> porous = fp.NonlinearDiffusion(op, lambda u: u * jnp.abs(u))
    >>> bool(jnp.allclose(porous(u), op(u**2)))
    True
    """

    op: AbstractOperator
    phi: Callable[..., Any]
    #: In an evolution, φ is continued below 0 where it has to be.
    _is_odd: bool = eqx.field(static=True)
    #: For a stiff solver, φ is replaced by its secant from 0 to √(u² + ε²). That bounds its slope
    #: at 0, and changes it by O(ε²/u²).
    _smoothing: Smoothing | None

    def __init__(self, op: AbstractOperator, phi: Callable[..., Any]):
        if checked_operator(op).is_complex:
            raise TypeError("`op` must be real, since `phi` is a function of real values.")
        if op._properties.varies and op._properties.has_exterior:
            raise TypeError(
                "With `exterior`, put the `NonlinearDiffusion` inside the `TimeDependent`."
            )
        self.op, self.phi = op, as_field("phi", phi, "phi(u)")
        self._is_odd, self._smoothing = False, None

    def apply(self, u: Array) -> Array:
        if not isinstance(self.phi, Traced | OnHost):
            return super().apply(u)
        return self.op.apply(self._of(u))

    def _of(self, u: Array) -> Array:
        return _pointwise(self.phi, self._is_odd, self._smoothing, u)

    def _precompute(self, mesh: Mesh | None, reused: bool) -> AbstractOperator:
        def on_phi(op: Any) -> AbstractOperator:
            """Outside a domain it acts on φ(g)."""
            if not op._properties.has_exterior:
                return op
            return op._replace(exterior=composed(self.phi, op.exterior))

        if isinstance(self.phi, Table):
            self.phi()
        like = np.zeros(self.grid.size + 1, float_dtype())  # one more value than nodes, for φ(0)
        phi = as_real_function("phi", self.phi, like)
        read = self._replace(op=map_simple_parts(on_phi, self.op), phi=phi)
        return super(NonlinearDiffusion, read)._precompute(mesh, reused)

    def _at(self, u: np.ndarray) -> Numbers:
        with np.errstate(all="ignore"):
            values = evaluate("phi", self.phi, on_device(u.astype(float_dtype())))
        return on_host(numeric("phi(u)", values))

    def check_data(self, name: str, u: Numbers) -> None:
        def check(tried: np.ndarray, values: np.ndarray) -> None:
            size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
            good = np.isfinite(values) & np.r_[np.diff(values) >= -1e-12 * size, True]
            if not good.all():
                raise ValueError(
                    f"`phi` must be finite and increasing over the range of `{name}`, and is not "
                    f"at u = {tried[good.argmin()]:.3g}. A decreasing one is a negative "
                    "diffusivity. For data of both signs, write a power as "
                    "`jnp.sign(u) * jnp.abs(u) ** m`."
                )

        xp = namespace(u)
        low = xp.where(u.min() < -_DIP * abs(u).max(), u.min(), xp.maximum(u.min(), 0.0))
        tried = xp.linspace(low, xp.where(u.max() > low, u.max(), low + 1e-3), 65)
        when_known(check, tried, self._at(tried))

    def _stiffness(self, u: Numbers, duration: Numbers) -> Numbers:
        """By the steepest secant of φ over the range of `u`."""
        xp = namespace(u)
        tried = xp.linspace(u.min(), u.max(), 65)
        values = self._at(tried)
        slope = namespace(values, u).diff(values).max() / (tried[1] - tried[0])
        return self.op._stiffness(u, duration * slope)

    def _suited_to(self, u: np.ndarray) -> AbstractOperator:
        if self.op._properties.is_affine or is_traced(values := stop_gradient(self._at(u))):
            return self
        return super()._suited_to(np.nan_to_num(values))

    def _power_at_zero(self) -> Numbers:
        """The m with which φ(u) - φ(0) goes like u^m. It is 1 where rounding hides that."""
        small = np.finfo(float_dtype()).eps ** 0.5
        at_zero, near, far = on_host(stop_gradient(self._at(np.array([0.0, small / 2, small]))))
        xp = namespace(near)
        rises = (near > at_zero) & (far > near)
        return xp.log2(xp.where(rises, (far - at_zero) / xp.where(rises, near - at_zero, 1.0), 2.0))

    def _closed_over(self) -> Any:
        return self.op._closed_over(), self._at(np.ones(1))

    @property
    def _properties(self) -> Properties:
        lost = "is_affine", "is_symmetric", "is_diagonal", "has_symbol", "suits_iteration"
        return self.op._properties.but(**dict.fromkeys(lost, False))

    def _jacobian(self, u: Array) -> Array:
        value, slope = jax.jvp(self._of, (u,), (jnp.ones_like(u),))
        step = _SECANT * jnp.max(jnp.abs(u))
        secant = (self._of(u + step) - value) / jnp.where(step > 0, step, 1.0)
        slope = jnp.where(jnp.isfinite(slope), slope, secant)
        return self.op._jacobian(value) * slope.reshape(1, -1)

    def _for_steps(self, dense: bool) -> Self:
        return self._replace(op=self.op._for_steps(dense), _is_odd=True)

    def _smoothed(self, smoothing: Smoothing) -> Self:
        of_phi = dataclasses.replace(smoothing, size=Size.unknown(smoothing.size.grid))
        return self._replace(op=self.op._smoothed(of_phi), _smoothing=smoothing)

    def _warning(self, u: Array, decay: float = 0.0) -> str | None:
        known = on_host(u)
        if self._is_odd and known.min() < -10 * _DIP * np.abs(known).max():
            plain, continued = (_pointwise(self.phi, odd, None, u) for odd in (False, True))
            if not np.allclose(plain, continued, 1e-9, 0):
                message = (
                    f"u has fallen to {known.min():.3g}, where `phi` is undefined or decreasing. "
                    "Define it there, as `jnp.sign(u) * jnp.abs(u) ** m` does for a power. If u "
                    "should have stayed positive, raise N."
                )
                refuse_on_this_grid(ValueError(message))
        return self.op._warning(self._of(u))


@compiled
def _pointwise(phi: Any, odd: bool, smoothing: Smoothing | None, u: Array) -> Array:
    """φ(u), with the safeguards of an evolution."""
    # Just off 0, a root has a finite slope, and sign(u)|u|^m the right one.
    beside_zero = jnp.finfo(u.dtype).tiny ** 0.3
    x = jnp.append(u.ravel(), 0.0)
    x += jnp.where(x == 0, beside_zero, 0.0)
    secant: Any = 1.0
    if smoothing is not None:
        size = smoothing.size.local(u).ravel()
        margin = jnp.append(jnp.where(jnp.any(size > 0), smoothing.amount() * size, 1.0), 0.0)
        moved = jnp.sign(x) * jnp.hypot(x, margin)
        x, secant = moved, x / moved
    sign: Any = 1.0
    if odd:
        known = lax.stop_gradient(stop_gradient(phi)(lax.stop_gradient(x)))
        sign = jnp.where((x < 0) & ~(known <= known[-1]), -1.0, 1.0)
    values = phi(sign * x)
    if odd or smoothing is not None:
        at_zero = jnp.where(jnp.isfinite(values[-1]), values[-1], 0.0)
        values = at_zero + sign * secant * (values - at_zero)
    return values[:-1].reshape(u.shape)
