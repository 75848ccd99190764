"""op(φ(u)): porous media, fast diffusion and Stefan problems."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, float_dtype, namespace, on_device, on_host, stop_gradient
from .._runtime.checks import numeric, when_known
from .._runtime.compilation import compiled
from ..functions.fields import Table, as_field
from ..functions.on_host import OnHost
from ..functions.pointwise import as_real_function, evaluate
from ..functions.traced import Traced
from ..grids.base import AbstractGrid
from ..grids.size import Size, Smoothing
from ..schemes.exterior import composed
from .base.abstract import AbstractOperator, AbstractWrapper
from .base.assembled import AbstractAssembled
from .base.properties import Properties

_DIP = 1e-3  # of the peak: a negative value within this is the grid's ripple, not the user's data
_TABULATED = np.r_[-np.logspace(6, -6, 49), 0, np.logspace(-6, 6, 49)]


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
    _public: ClassVar[tuple[str, ...]] = ("op", "phi")

    def __init__(self, op: AbstractOperator, phi: Callable[..., Any]):
        if not isinstance(op, AbstractOperator):
            raise TypeError(f"`op` must be an operator, not yet assembled; received {type(op)}.")
        if op.properties.is_complex:
            raise TypeError("`op` must be real, since `phi` is a function of real values.")
        self.op, self.phi = op, as_field("phi", phi, "phi(u)")

    def _around(self, op: AbstractOperator) -> Self:
        return type(self)(op, self.phi)

    def _inner(self) -> AbstractOperator:
        """`op` as it acts on φ(u), which outside a domain is φ(g)."""
        return self.op.map_exterior(functools.partial(composed, self.phi))

    def _composed(self, inner: AbstractAssembled) -> "Composition":
        if isinstance(self.phi, Table):
            self.phi()
        # One more value than nodes, for φ(0).
        like = np.zeros(self.grid.size + 1, float_dtype())
        return Composition(inner.grid, inner, as_real_function("phi", self.phi, like))

    def assemble(self, *, mesh: Mesh | None = None) -> "Composition":
        """A callable module with `op` assembled."""
        return self._composed(self._inner().assemble(mesh=mesh))

    def for_one_use(self) -> "Composition":
        return self._composed(self._inner().for_one_use())

    def _at(self, u: np.ndarray) -> Numbers:
        with np.errstate(all="ignore"):
            return on_host(_real_values(self.phi, on_device(u.astype(float_dtype()))))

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

    def describe(self) -> dict[str, Any]:
        values = self.phi.values if isinstance(self.phi, Table) else self._at(_TABULATED)
        return {"op": self.op, "u": _TABULATED, "phi": np.asarray(values)}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(attributes["op"], Table("phi", attributes["phi"], grid))

    def closed_over(self) -> Any:
        return self.op.closed_over(), self._at(np.ones(1))

    @property
    def properties(self) -> Properties:
        return self.op.properties.after_a_nonlinearity()


def _real_values(phi: Callable[..., Any], u: Array) -> Array:
    return numeric("phi(u)", evaluate("phi", phi, u))


class Composition(AbstractAssembled):
    """The assembled `NonlinearDiffusion`.

    If `odd`, φ is continued below 0 where it has to be. With a `smoothing`, it is replaced by its
    secant from 0 to √(u² + ε²), which bounds its slope at 0 and changes it by O(ε²/u²).
    """

    grid: AbstractGrid
    inner: AbstractAssembled
    phi: Traced | OnHost
    odd: bool = eqx.field(static=True, default=False)
    smoothing: Smoothing | None = None

    def __call__(self, u: Any) -> Array:
        return self.inner(_pointwise(self._outer(), self._checked(u)))

    def jacobian(self, u: Any) -> Array:
        u, outer = self._checked(u), self._outer()
        value, slope = jax.jvp(lambda u: _pointwise(outer, u), (u,), (jnp.ones_like(u),))
        # Exactly at a point of infinite slope other than 0, a steep secant stands in.
        step = 1e-8 * jnp.max(jnp.abs(u))
        secant = (_pointwise(outer, u + step) - value) / jnp.where(step > 0, step, 1.0)
        slope = jnp.where(jnp.isfinite(slope), slope, secant)
        return self.inner.jacobian(value) * slope.reshape(1, -1)

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, inner=self.inner.for_steps(dense), odd=True)

    def smoothed(self, smoothing: Smoothing) -> Self:
        inner = self.inner.smoothed(
            dataclasses.replace(smoothing, size=Size.unknown(smoothing.size.grid))
        )
        return dataclasses.replace(self, inner=inner, smoothing=smoothing)

    def roughness(self) -> Any:
        return self.inner.roughness()

    def warning(self, u: Any, decay: float = 0.0) -> str | None:
        u = self._checked(u)
        known = on_host(u)
        if self.odd and known.min() < -10 * _DIP * np.abs(known).max():
            plain, continued = (_pointwise((self.phi, odd, None), u) for odd in (False, True))
            if not np.allclose(plain, continued, 1e-9, 0):
                return (
                    f"u has fallen to {known.min():.3g}, where `phi` is undefined or decreasing, "
                    "and it was continued as an odd function. If that is meant, write it so."
                )
        return self.inner.warning(_pointwise(self._outer(), u))

    def _checked(self, u: Any) -> Array:
        return self.grid.checked_values("u", u, allow_complex=False)

    def _outer(self) -> tuple[Traced | OnHost, bool, Smoothing | None]:
        return self.phi, self.odd, self.smoothing


@compiled
def _pointwise(outer: tuple[Traced | OnHost, bool, Smoothing | None], u: Array) -> Array:
    """φ(u), with the safeguards of a `Composition`."""
    phi, odd, smoothing = outer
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
