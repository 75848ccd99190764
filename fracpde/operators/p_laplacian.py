"""The fractional p-Laplacian."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, is_traced, namespace, on_device, on_host, stop_gradient
from .._runtime.checks import integer, require, scalar
from .._runtime.compilation import compiled, on_host_if_known
from .._runtime.memory import TooLargeError
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasExterior, HasLattice
from ..schemes.constants import integral_constant
from ..schemes.exterior import RANGES, Given, check_layer, checked_exterior, restored, written
from ..schemes.lattice import limits as on_lattice
from ..schemes.lattice.nonlinear import lattice_p_laplacian
from ..schemes.levels import cost
from ..schemes.levels.sum import assemble_levels
from ..schemes.pairs.kernels.base import AbstractKernel
from ..schemes.pairs.kernels.quadrature import boundary_units, exterior_weights
from ..schemes.pairs.kernels.rays import exterior_groups
from ..schemes.pairs.layout import Layout
from ..schemes.pairs.memory import DEFAULT_BUDGET, fits_when_stored, parse_budget
from ..schemes.pairs.recipes import (
    DefaultScheme,
    Recipe,
    checked_scheme,
    default_levels,
    has_no_negative_weight,
    kernel_recipe,
    warn_of_slow_convergence,
)
from ..schemes.pairs.sum import Boundary, PairSum, build_strips
from ..schemes.phi import Phi
from ..schemes.sharding import devices_of, flatten_mesh
from .base.abstract import AbstractOperator
from .base.assembled import AbstractAssembled
from .base.properties import Properties
from .base.protocol import checked_grid
from .integral import AbstractIntegralOperator
from .linear import FractionalLaplacian

MAX_P = 100.0
MAX_NODES = 300_000
_NODES_ON_HOST = 512  # up to here NumPy builds a kernel within a few milliseconds


class FractionalPLaplacian(AbstractIntegralOperator):
    """(-Δ)_p^s u(x) = C1 PV ∫ |u(x)-u(y)|^(p-2) (u(x)-u(y)) |x-y|^(-n-sp) dy over all of R^n.

    Here 0 < s < 1, 1 < p < 100 and Φ(d) = |d|^(p-2) d. C1 makes it (-Δ)^s at p = 2;
    `normalized=False` drops C1.

    `scheme` is one of these:

    - `"levels"`, the default on a `Grid` of two or more dimensions: a transform for each of a few
      dozen `levels` of u, and a local p-Laplacian for the nearest pairs. The other three sum over
      all pairs of the M nodes, at a cost of O(M²);
    - `"corrected"`, the default on the line and on a `RadialGrid`. Like `"levels"`, it converges to
      the integral for all s and p, and equals `FractionalLaplacian` at p = 2;
    - `"monotone"`: no negative weight, so evolutions keep their sign and bounds. It is the only
      scheme on a `LogRadialGrid`, an `IntervalGrid` and a `BallGrid`. On the last two, u is zero
      outside, and the integral still runs over all of R^n: the operator is the restricted one;
    - `"collocation"`: the formula of Constantin, Cuesta and de la Hoz. It is spectrally accurate
      for even integer p, and otherwise converges only like N^(-p(1-s)).

    A `DomainGrid` has `"monotone"`, over all pairs, and `"levels"`, which is the default beyond
    2000 nodes and needs sp ≤ 4. On any bounded grid, `exterior` gives u other values than zero
    outside: a number, or a function of the coordinates, which may jump and must grow more slowly
    than r^(sp/(p-1)). It is never evaluated inside.

    `memory_budget`, in bytes or as text like `"2 GB"`, bounds the arrays of one application on
    each device. A kernel that does not fit is rebuilt in blocks at every application.

    The sums over pairs take at most 300,000 nodes, and `"levels"` at most 3·10¹² operations for one
    application, about 1900² or 270³ nodes.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> op = fp.FractionalPLaplacian(grid, s=0.5, p=3.0)
    >>> image = op(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> bool(abs(grid.integrate(image)) < 1e-12)  # it moves mass, and makes none
    True
    """

    grid: AbstractGrid
    s: Array
    p: Array
    exterior: Given
    scheme: str = eqx.field(static=True)
    normalized: bool = eqx.field(static=True)
    memory_budget: int = eqx.field(static=True)
    _levels: int | None = eqx.field(static=True)
    _public: ClassVar[tuple[str, ...]] = (
        "s",
        "p",
        "scheme",
        "normalized",
        "memory_budget",
        "levels",
    )

    def __init__(
        self,
        grid: AbstractGrid,
        s: Any,
        p: Any,
        scheme: str | None = None,
        normalized: bool = True,
        *,
        memory_budget: float | str = DEFAULT_BUDGET,
        levels: int | None = None,
        exterior: Any = None,
    ):
        self.grid = checked_grid(grid)
        self.s, self.p = checked_exponents(s, p, scheme)
        self.scheme = checked_scheme(
            grid, scheme, on_host(stop_gradient(self.s)) * on_host(stop_gradient(self.p))
        )
        if normalized not in (True, False):
            raise TypeError(f"`normalized` must be True or False; received {normalized!r}.")
        self.normalized = bool(normalized)
        self.memory_budget = parse_budget(memory_budget)
        if levels is not None and self.scheme != "levels":
            raise ValueError(
                f'`levels` belongs to scheme="levels", and this is "{self.scheme}". Leave it out.'
            )
        self._levels = levels if levels is None else integer("levels", levels, *cost.LEVELS)
        self._check_cost()
        self.exterior = checked_exterior(grid, exterior)
        check_layer(grid, self._data_outside(self.s, self.p))
        if not is_traced(self.s, self.p):
            warn_of_slow_convergence(grid, self.scheme, float(self.s), float(self.p))

    @property
    def levels(self) -> int | None:
        """The number of levels of the scheme "levels". By default it grows with N."""
        if self.scheme != "levels":
            return None
        return self._levels or default_levels(self.grid)

    def _check_cost(self) -> None:
        if isinstance(self.grid, HasLattice):
            on_lattice.checked_order(self.grid.size, self.levels, self.s, self.p)
            return
        grid, remedy = (
            self.grid,
            "use a `RadialGrid` for radial data, or `FractionalLaplacian` if p = 2",
        )
        if self.levels is None and grid.size > MAX_NODES:
            raise TooLargeError(
                f"`grid` has {grid.size} nodes, so {grid.size**2:.2g} pairs; with the scheme "
                f'"{self.scheme}" the limit is {MAX_NODES} nodes. Lower N, leave `scheme` out, '
                f"{remedy}."
            )
        if self.levels and (work := cost.operations(grid, self.levels)) > cost.MAX_OPERATIONS:
            raise TooLargeError(
                f"One application on {grid.shape} nodes with {self.levels} levels takes "
                f"{work:.2g} operations; the limit is {cost.MAX_OPERATIONS:.0e}, about a minute "
                f"on two cores. Lower N or `levels`, {remedy}."
            )

    def assemble(
        self, *, mesh: Mesh | None = None, memory_budget: float | str | None = None
    ) -> Any:
        """A callable module with the kernel precomputed, as far as the memory budget allows.

        With a `mesh`, each device sums only its share of the levels, or builds, holds and sums
        only its share of the pairs.
        """
        budget = self.memory_budget if memory_budget is None else parse_budget(memory_budget)
        with devices_of(mesh):
            return self._assembled(flatten_mesh(mesh), budget, reused=True)

    def for_one_use(self) -> AbstractAssembled:
        return self._assembled(None, self.memory_budget, reused=False)

    def _assembled(self, mesh: Mesh | None, budget: int, *, reused: bool) -> AbstractAssembled:
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        s, p = checked_exponents(self.s, self.p, self.scheme)
        grid = self.grid.with_scale(self.grid.L)
        _check_range(*on_host(stop_gradient((grid, s, p))))
        devices = 1 if mesh is None else mesh.size
        weight = eqx.Partial(_weight, grid.dim, self.normalized)
        data = self._data_outside(s, p)
        if isinstance(grid, HasLattice):
            on_lattice.check_resources(grid.lattice, self.levels, budget, devices)
            p = on_lattice.checked_order(grid.size, self.levels, s, p)
            return lattice_p_laplacian(grid, s, p, weight, data, self.levels)
        if self.levels is not None:
            plan = cost.plan(grid, self.levels, budget, devices, reused)
            return assemble_levels(grid, s, p, weight, self.levels, plan, mesh)
        layout = Layout.of(grid, devices)
        store = fits_when_stored(layout, budget) and reused
        recipe = kernel_recipe(grid, self.scheme)
        # On one axis the recipe is a few special functions. On more, it is large products.
        prepare = (on_host_if_known if len(grid.shape) == 1 else compiled)(_prepared)
        kernel, exterior = prepare(recipe, grid.centred(), s, p, weight, layout)
        if data is not None and exterior is not None:
            groups = _groups(grid.centred(), on_host(s) * on_host(p), data, RANGES)
            exterior = exterior._replace(groups=groups)
        is_small = len(grid.shape) == 1 and grid.size <= _NODES_ON_HOST and mesh is None
        tabulate = (on_host_if_known if is_small or not store else compiled)(_tabulated)
        strips, phi = tabulate(kernel if store else None, grid.centred(), s, p, layout, mesh)
        return PairSum(grid, kernel if strips is None else strips, phi, exterior, layout, mesh)

    def describe(self) -> dict[str, Any]:
        return {
            "s": float(self.s),
            "p": float(self.p),
            "scheme": str(self.scheme),
            "normalized": int(self.normalized),
            "memory_budget": self.memory_budget,
            **written(self.grid, self.exterior),
            # A later release may have another default, so the number itself is kept too.
            **(
                {"levels": self.levels, "levels_given": int(bool(self._levels))}
                if self.levels
                else {}
            ),
        }

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        s, p, scheme, normalized = (attributes[x] for x in ("s", "p", "scheme", "normalized"))
        levels = attributes.get("levels")
        if levels and not attributes["levels_given"] and levels == default_levels(grid):
            levels = None
        budget, exterior = attributes["memory_budget"], restored(grid, attributes)
        return cls(
            grid, s, p, scheme, normalized, memory_budget=budget, levels=levels, exterior=exterior
        )

    def resuming(self, saved: AbstractOperator) -> AbstractOperator:
        if (
            not isinstance(self.scheme, DefaultScheme)
            or self._levels
            or not isinstance(saved, FractionalPLaplacian)
        ):
            return self
        # Only what was once the default can have come from this same call.
        if saved.scheme != "corrected" or self.scheme != "levels":
            return self
        return self.restore(self.grid, self.describe() | {"scheme": "corrected", "levels": None})

    def tail_order(self) -> Numbers:
        return on_host(self.s) * on_host(self.p)

    def degree(self) -> Numbers | None:
        return on_host(self.p) - 1 if self.exterior is None else None

    @property
    def properties(self) -> Properties:
        s, p = on_host(stop_gradient((self.s, self.p)))
        is_monotone = self.scheme == "monotone"
        found = Properties(
            has_exterior=self.exterior is not None,
            allows_jumps=is_monotone or isinstance(self.grid, HasExterior),
            keeps_sign=has_no_negative_weight(self.grid, self.scheme, s, p),
            has_cusps=p != 2,
            least_p=namespace(p).where(p != 2, p, np.inf),
            needs_factorisation=is_monotone and isinstance(self.grid, HasLattice),
            may_be_unstable=(s * p > 4) & (not is_monotone),
            max_refinement=self._max_refinement(),
        )
        if isinstance(self.grid, HasLattice):
            return dataclasses.replace(found, default_rtol=on_lattice.DEFAULT_RTOL)
        if self.levels is None:
            return found
        return dataclasses.replace(
            found, default_rtol=cost.default_rtol(self.grid, p), slack_for_rkc=cost.slack_for_rkc(p)
        )

    def towards_linear(self, fraction: float) -> Self:
        return eqx.tree_at(lambda op: op.p, self, on_device(1 + (on_host(self.p) - 1) ** fraction))

    def as_linear(self) -> AbstractOperator:
        if is_traced(self.p) or on_host(self.p) != 2:
            return self
        if (
            self.scheme == "monotone" and not isinstance(self.grid, HasExterior)
        ) or not self.normalized:
            return self
        return FractionalLaplacian(self.grid, self.s, self.exterior)

    def _max_refinement(self) -> float:
        allowed = (MAX_NODES / self.grid.size) ** (1 / self.grid.axis_count)
        if self.levels is not None:
            # The work grows like N^(n+1), and the levels more slowly than N.
            spare = cost.MAX_OPERATIONS / cost.operations(self.grid, self.levels)
            allowed = spare ** (1 / (self.grid.dim + 2))
        return allowed

    def for_evolution(self) -> Self:
        if self.scheme != "collocation":
            return self
        sp = on_host(self.s) * on_host(self.p)
        p = require(
            self.p,
            sp < 2,
            'Evolving with scheme="collocation" needs `s * p` below 2',
            "Past its pole at sp = 2 the weights of neighbouring nodes change sign, and solutions "
            'blow up. Leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
        return eqx.tree_at(lambda op: op.p, self, p)


def checked_exponents(s: Any, p: Any, scheme: str | None = None) -> tuple[Array, Array]:
    """`s` and `p` as arrays, provided that they are in range for the scheme."""
    hint = "If you have the order α of (-Δ)^(α/2), which runs up to 2, pass s = α/2."
    s, p = scalar("s", s, 0.0, 1.0, hint), scalar("p", p, 1.0, MAX_P)
    if scheme == "collocation":
        sp = on_host(s) * on_host(p)
        p = require(
            p,
            (abs(sp - 2 * (sp / 2).round()) > 1e-9) | (sp < 1),
            '`s * p` must not be 2, 4, 6, ... with scheme="collocation", which has a pole there',
            'The operator itself has none: leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
    return s, p


def _check_range(grid: AbstractGrid, s: Numbers, p: Numbers) -> None:
    if is_traced(grid, s, p):
        return
    decades = -s * p * np.log10(grid.scales()).mean()
    if abs(decades) > np.log10(np.finfo(s.dtype).max):
        raise ValueError(
            f"The operator is proportional to L^(-sp) = 1e{decades:.0f}, which is outside the "
            "range of floating point. Measure x in a unit in which L is closer to 1."
        )


_groups = on_host_if_known(exterior_groups)


def _weight(dim: int, normalized: bool, s: Array, p: Array) -> Array:
    return namespace(s).ones_like(s) if normalized else 1 / integral_constant(dim, s, p)


def _prepared(
    recipe: Recipe, grid: AbstractGrid, s: Array, p: Array, weight: Any, layout: Layout
) -> tuple[AbstractKernel, Boundary | None]:
    kernel = recipe(grid, layout, s, p, weight(s, p))
    if (units := boundary_units(grid, s)) is None:
        return kernel, None
    return kernel, Boundary(
        weights=weight(s, p) * exterior_weights(grid, s, p, units), units=units, groups=None
    )


def _tabulated(
    kernel: AbstractKernel | None,
    grid: AbstractGrid,
    s: Array,
    p: Array,
    layout: Layout,
    mesh: Mesh | None,
) -> tuple[Array | None, Phi]:
    return None if kernel is None else build_strips(kernel, layout, mesh), Phi(grid, s, p)
