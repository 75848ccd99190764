"""op(φ(u)): porous media, fast diffusion and Stefan problems."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from .._core.arrays import (
    float_dtype,
    is_traced,
    max_norm,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._core.checks import numeric, when_known
from .._core.functions.fields import Table, as_field, composed
from .._core.functions.pointwise import as_real_function, evaluate
from .._core.types import Number, Numbers
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.properties import Properties
from ..spaces.nonlinearity.composed import DIP, Composed
from .base.abstract import AbstractOperator, AbstractWrapper, checked_operator, map_simple_parts

_ROUNDING = 1e-12  # by which φ may fall, as a share of its size
_SAMPLES = 65  # of φ, over the range of u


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
    phi: Callable[..., ArrayLike]

    def __init__(self, op: AbstractOperator, phi: Callable[..., ArrayLike]):
        if checked_operator(op).is_complex:
            raise TypeError("`op` must be real, since `phi` is a function of real values.")
        if op._properties.varies and op._properties.has_exterior:
            raise TypeError(
                "With `exterior`, put the `NonlinearDiffusion` inside the `TimeDependent`."
            )
        self.op, self.phi = op, as_field("phi", phi, "phi(u)")

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        def on_phi(op: Any) -> AbstractOperator:
            """Outside a domain it acts on φ(g)."""
            if not op._properties.has_exterior:
                return op
            return op._replace(exterior=composed(self.phi, op.exterior))

        if isinstance(self.phi, Table):
            self.phi()
        like = np.zeros(self.grid.size + 1, float_dtype())  # one more value than nodes, for φ(0)
        phi = as_real_function("phi", self.phi, like)
        inner = map_simple_parts(on_phi, self.op)._discretised(mesh, reused)
        return Composed(inner.grid, inner, phi)

    def _at(self, u: np.ndarray) -> Numbers:
        with np.errstate(all="ignore"):
            values = evaluate("phi", self.phi, on_device(u.astype(float_dtype())))
        return on_host(numeric("phi(u)", values))

    def check_data(self, name: str, u: Numbers) -> None:
        def check(tried: np.ndarray, values: np.ndarray) -> None:
            size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
            good = np.isfinite(values) & np.r_[np.diff(values) >= -_ROUNDING * size, True]
            if not good.all():
                raise ValueError(
                    f"`phi` must be finite and increasing over the range of `{name}`, and is not "
                    f"at u = {tried[good.argmin()]:.3g}. A decreasing one is a negative "
                    "diffusivity. For data of both signs, write a power as "
                    "`jnp.sign(u) * jnp.abs(u) ** m`."
                )

        xp = namespace(u)
        low = xp.where(u.min() < -DIP * max_norm(u), u.min(), xp.maximum(u.min(), 0.0))
        tried = xp.linspace(low, xp.where(u.max() > low, u.max(), low + 1e-3), _SAMPLES)
        when_known(
            check,
            tried,
            self._at(tried),
            only_if=lambda _, phi: ~(jnp.diff(phi) >= 0).all() | jnp.isinf(phi).any(),
        )

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        """By the steepest secant of φ over the range of `u`."""
        xp = namespace(u)
        tried = xp.linspace(u.min(), u.max(), _SAMPLES)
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

    def _closed_over(self) -> PyTree:
        return self.op._closed_over(), self._at(np.ones(1))

    @property
    def _properties(self) -> Properties:
        lost = "is_affine", "is_symmetric", "is_diagonal", "has_symbol", "suits_iteration"
        return self.op._properties.but(**dict.fromkeys(lost, False))
