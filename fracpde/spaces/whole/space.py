"""What the grids on all of R^n answer."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace, on_device
from ..._core.functions.pointwise import Sampled
from ..._core.special import log_gamma, smooth_step
from ..._core.types import Nodal, Numbers
from ..axes.infinity import Infinity
from ..axes.outside import Outside
from ..base.capabilities import CanBeEnlarged, HasEigenbasis, HasFarField
from ..base.compound import Combination
from ..base.discretised import AbstractDiagonal, AbstractDiscretised
from ..base.preconditioner import AbstractPreconditioner
from ..base.product import AbstractProductGrid
from ..base.properties import Properties
from ..base.scheme import AbstractLinearScheme, AbstractScheme, Given
from ..base.stiffness import Evolution, of_integral
from ..levels.scheme import LevelScheme
from ..monitor import growth
from ..pairs.scheme import MonotoneOnAxis
from ..spectral.multiplier import Spectral
from ..spectral.preconditioner import SpectralPreconditioner
from . import advection, far_field
from .doubling import UNTRUSTED_NODES, doubled
from .multiplier import SpectralMultiplier, matrices_of
from .odd_parts import OddParts
from .schemes import Collocation, CorrectedOnAxis, CorrectedOnTensor, MonotoneOnTensor
from .stiffness import of_level_tail


class AbstractWholeSpace(AbstractProductGrid, CanBeEnlarged, HasFarField):
    """A product of axes that run to infinity."""

    fewest_nodes: ClassVar[int] = UNTRUSTED_NODES

    @property
    def outside(self) -> Outside:
        return Infinity(self.tensor)

    def facts_of_integral(self, regional: bool) -> Properties:
        return Properties(diffuses=True, conserves_mass=True, is_uniform=True, is_isotropic=True)

    def stiffness(self, evolution: Evolution) -> Numbers:
        s, p, u, _, rtol, duration = evolution
        in_core = of_integral(self, evolution, extent=namespace(u).ptp(u))
        return in_core + of_level_tail(self, s, p, u, rtol, duration)

    def natural_lengths(self) -> Array:
        """In units of L, log λ stays within ±2 log N."""
        return jnp.exp(jnp.log(self.L).mean())

    def check_growth(
        self, name: str, u: np.ndarray, power: float | None, f: Sampled | None = None
    ) -> None:
        growth.check_growth(self, name, u, power, f)

    def transport(
        self, b: Array, exterior: Given, is_closed: bool, reused: bool
    ) -> AbstractDiscretised:
        return advection.Advection(self.centred(), self.derivatives(), b, is_checked=not reused)

    def check_flux(self, name: str, u: Nodal, velocity: Callable[[], Array]) -> None:
        advection.check_flux(self, name, u, velocity())

    def checked_shift(self, shift: Numbers, f: Nodal, order: Numbers) -> Numbers:
        return far_field.checked_shift(self, shift, f, order)

    def far_resolvent(
        self, linear: AbstractDiagonal, symbol: Callable[[Numbers], Array], shift: Numbers
    ) -> Callable[[Nodal], Nodal] | None:
        return far_field.far_resolvent(linear, symbol, shift)

    def unless_confined(self, u: Nodal, f: Nodal, on_constants: Numbers) -> Nodal:
        return far_field.unless_confined(self, u, f, on_constants)

    def check_reach(self, u: np.ndarray, order: Numbers) -> None:
        far_field.check_reach(self, u, order)


class AbstractSpectralSpace(AbstractWholeSpace, HasEigenbasis):
    """One whose map takes infinity to a finite point, so that it has an eigenbasis of -Δ."""

    linear_scheme: ClassVar[AbstractLinearScheme] = Spectral()
    has_preconditioner: ClassVar[bool] = True

    def schemes(self) -> tuple[AbstractScheme, ...]:
        if self.axis_count == 1:
            return CorrectedOnAxis(), MonotoneOnAxis(), Collocation()
        return LevelScheme(), CorrectedOnTensor(), MonotoneOnTensor(), Collocation()

    def multiplier(self, parts: Numbers) -> AbstractDiscretised:
        grid, basis = self.centred(), matrices_of(self)
        even = SpectralMultiplier(grid, on_device(parts[0]), basis)
        if len(parts) == 1:
            return even
        odd = OddParts.of(grid, basis, self.derivatives(), parts[1:])
        return Combination(grid, [(None, even), (None, odd)])

    def preconditioner(self, order: Numbers | None) -> AbstractPreconditioner:
        return SpectralPreconditioner.of(self.eigenbasis(), order)

    def enlarged(self, u: np.ndarray, order: float) -> tuple[Self, np.ndarray]:
        return doubled(self, u, order)

    def beyond_last_node(self, sigma: Numbers) -> Array:
        """The kernel's tail is barely integrable for small σ, so the weight is chosen to integrate
        (1+r²)^(-(n+σ)/2) exactly. It fades out for 2 < σ < 3, where it is negligible.
        """
        xp = namespace(sigma)
        x, w = self._rules()[0]
        n, sigma = self.dim, xp.minimum(sigma, 3.0)
        terms = w * (1 + x**2) ** (-(n + sigma) / 2)
        exact = xp.pi ** (n / 2) * xp.exp(log_gamma(sigma / 2) - log_gamma((n + sigma) / 2))
        missing = (exact - terms.sum()) / terms[np.abs(x) == x[-1]].sum()
        return smooth_step(3 - sigma) * xp.maximum(missing, -0.1)
