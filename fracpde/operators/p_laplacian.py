"""The fractional p-Laplacian."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._core import unstable
from .._core.arrays import is_traced, namespace, on_device, on_host, stop_gradient
from .._core.checks import scalar, unless_failed
from .._core.memory import parse_budget
from .._core.sharding import devices_of, flatten_mesh
from .._core.types import CoordinateFunction, Number, Numbers, RealLike, Scalar
from .._core.warnings import controlled, warn
from ..spaces.base.compound import KnownToBeAffine
from ..spaces.base.constants import integral_constant
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import AbstractScheme, DefaultScheme, Given, Integral, Resources
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.stiffness import Evolution
from .base.abstract import AbstractOperator
from .integral import AbstractIntegralOperator, checked_boundary
from .linear import FractionalLaplacian

MAX_P = 100.0


class FractionalPLaplacian(AbstractIntegralOperator):
    """(-Δ)_p^s u(x) = C1 PV ∫ |u(x)-u(y)|^(p-2) (u(x)-u(y)) |x-y|^(-n-sp) dy over all of R^n.

    Here 0 < s < 1, 1 < p < 100 and Φ(d) = |d|^(p-2) d. C1 makes it (-Δ)^s at p = 2;
    `normalized=False` drops C1.

    `scheme` is one of these:

    - `"levels"`, the default on a `Grid` of two or more dimensions: a transform for each of a few
      dozen `levels` of u, and a local p-Laplacian for the nearest pairs. The other three sum over
      all pairs of the M nodes, at a cost of O(M²);
    - `"corrected"`, the default on grids of one axis. It rounds Φ off where u crosses a level. Like
      `"levels"`, it converges to the integral for all s and p, and equals `FractionalLaplacian` at
      p = 2;
    - `"monotone"`: the exact Φ and no negative weight, so evolutions preserve order. It is less
      accurate, and has no derivative that breaks a symmetry of u;
    - `"collocation"`: the formula of Constantin, Cuesta and de la Hoz. It is spectrally accurate
      for even integer p, and otherwise converges only like N^(-p(1-s)).

    A `DomainGrid` has `"corrected"` and `"monotone"`, over all pairs, and `"levels"`, which is the
    default beyond 2000 nodes and needs sp ≤ 4. On a bounded grid u is zero outside, and the
    integral still runs over all of R^n: the operator is the restricted one. `exterior` gives u
    other values there: a number, or a function of the coordinates, which may jump and must grow
    more slowly than r^(sp/(p-1)). It is never evaluated inside. With `regional=True` the integral
    runs over the domain alone, so nothing leaves it.

    `memory_budget`, in bytes or as text like `"2 GB"`, bounds the arrays of one application on
    each device. By default it is 4 GB, or half of a GPU's memory. A kernel that does not fit is
    rebuilt in blocks at every application.

    The sums over pairs take at most 300,000 nodes, and `"levels"` at most 3·10¹² operations for one
    application, about 1900² or 270³ nodes.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> op = fp.FractionalPLaplacian(grid, s=0.5, p=3.0)
    >>> image = op(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> bool(abs(grid.integrate(image)) < 1e-12)  # it moves mass, and makes none
    True
    """

    grid: AbstractSpace
    s: Scalar
    p: Scalar
    exterior: Given
    scheme: str = eqx.field(static=True)
    normalized: bool = eqx.field(static=True)
    memory_budget: int = eqx.field(static=True)
    _levels: int | None = eqx.field(static=True)
    regional: bool = eqx.field(static=True, default=False)
    #: The default, where it has grown to suit a u.
    _more_levels: int | None = eqx.field(static=True, default=None)
    #: Whether p has been required to be 2.
    _is_at_two: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        grid: AbstractSpace,
        s: RealLike,
        p: RealLike,
        scheme: str | None = None,
        normalized: bool = True,
        *,
        memory_budget: float | str | None = None,
        levels: int | None = None,
        exterior: RealLike | CoordinateFunction | None = None,
        regional: bool = False,
    ):
        self.grid = checked_grid(grid)
        self.exterior, self.regional = checked_boundary(grid, exterior, regional)
        self.s, self.p = checked_exponents(s, p)
        s, p = on_host(stop_gradient((self.s, self.p)))
        self.scheme = grid.default_scheme(s * p) if scheme is None else scheme
        if normalized not in (True, False):
            raise TypeError(f"`normalized` must be True or False; received {normalized!r}.")
        self.normalized = bool(normalized)
        self.memory_budget = parse_budget(memory_budget)
        self._levels = None if levels is None else self._scheme.checked_levels(levels)
        self.p = on_device(self._scheme.checked(self._integral).p)
        self._check_outside(self.s, self.p)
        if not is_traced(s, p) and (doubt := self._scheme.doubt(grid, float(s), float(p))):
            warn(doubt)

    @property
    def levels(self) -> int | None:
        """The number of levels of the scheme "levels". By default it grows with N, and within a
        call it grows further if u needs that.
        """
        return self._levels or self._more_levels or self._scheme.default_levels(self.grid)

    @property
    def tail_order(self) -> Numbers:
        return on_host(self.s) * on_host(self.p)

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {
            "scheme": None if isinstance(self.scheme, DefaultScheme) else self.scheme,
            "normalized": None if self.normalized else False,
            "memory_budget": None
            if self.memory_budget == parse_budget(None)
            else self.memory_budget,
            "levels": self._levels,
        }

    @property
    def _scheme(self) -> AbstractScheme:
        return self.grid.scheme_named(self.scheme)

    @property
    def _integral(self) -> Integral:
        return Integral(self.grid, self.s, self.p, self.levels)

    @property
    def _properties(self) -> Properties:
        s, p = on_host(stop_gradient((self.s, self.p)))
        known = self._facts(has_cusps=p != 2, least_p=namespace(p).where(p != 2, p, np.inf))
        known = known.but(is_affine=self._is_at_two, is_symmetric=self._is_at_two)
        return self._scheme.advised(self._integral._replace(s=s, p=p), known)

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        with devices_of(mesh):
            # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
            grid, (s, p) = self.grid.with_scale(self.grid.L), checked_exponents(self.s, self.p)
            _check_range(*on_host(stop_gradient((grid, s, p))))
            weight = eqx.Partial(_weight, grid.dim, self.normalized)
            levels = controlled("levels", self.levels, 2)
            integral = Integral(
                grid.centred(), s, p, levels, weight, self._data_outside(s, p), self.regional
            )
            resources = Resources(reused, flatten_mesh(mesh), self.memory_budget)
            found = self._scheme.assemble(self._scheme.checked(integral), resources)
        return KnownToBeAffine(found.grid, found) if self._is_at_two else found

    def _degree(self) -> Number | None:
        if self.exterior is not None:
            return None
        return 1.0 if self._is_at_two else on_host(self.p) - 1

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        s, p = on_host((self.s, self.p))
        duration = duration * _weight(self.grid.dim, self.normalized, s, p)
        outside = u.real if self.regional else self._exterior_values()
        level, rtol = namespace(outside).mean(outside), self._properties.default_rtol
        return self.grid.stiffness(Evolution(s, p, u.real, level, rtol, duration))

    def _suited_to(self, u: np.ndarray) -> Self:
        known = on_host(stop_gradient(self._integral))
        if self.levels is None or self._levels is not None or is_traced(known.p) or known.p == 2:
            return self
        needed = self._scheme.levels_for(known, u)
        return self if needed == self.levels else self._replace(_more_levels=needed)

    def _for_evolution(self, order: Number = 1.0) -> Self:
        return self._replace(p=self._scheme.for_evolution(self._integral).p)

    def _as_linear(
        self, demand: str | None = None, error: type[Exception] = TypeError
    ) -> AbstractOperator:
        s, p = self.s, on_host(self.p)
        if demand is not None:
            s = unless_failed(s, p != 2, f"{demand}.", error)
            if is_traced(p):  # whose derivative would otherwise come out as zero
                s += 0 * unstable.nondifferentiable(p, msg=f"{demand}, also for a derivative in p.")
        elif is_traced(p) or p != 2:
            return self
        # Each scheme is the linear one at p = 2, unless it gives up accuracy to be monotone.
        if self.normalized and (
            self.scheme != "monotone" or self.grid.linear_scheme.name == "monotone"
        ):
            return FractionalLaplacian(self.grid, s, self.exterior, self.regional)
        return self if demand is None else self._replace(s=s, _is_at_two=True)


def checked_exponents(s: RealLike, p: RealLike) -> tuple[Array, Array]:
    """`s` and `p` as arrays, provided that they are in range."""
    hint = "If you have the order α of (-Δ)^(α/2), which runs up to 2, pass s = α/2."
    return scalar("s", s, 0.0, 1.0, hint), scalar("p", p, 1.0, MAX_P)


def _check_range(grid: AbstractSpace, s: Numbers, p: Numbers) -> None:
    if is_traced(grid, s, p):
        return
    decades = -s * p * np.log10(grid.scales()).mean()
    if abs(decades) > np.log10(np.finfo(s.dtype).max):
        raise ValueError(
            f"The operator is proportional to L^(-sp) = 1e{decades:.0f}, which is outside the "
            "range of floating point. Measure x in a unit in which L is closer to 1."
        )


def _weight(dim: int, normalized: bool, s: Array, p: Array) -> Numbers:
    return namespace(s).ones_like(s) if normalized else 1 / integral_constant(dim, s, p)
