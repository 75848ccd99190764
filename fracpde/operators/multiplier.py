"""The linear operator with any Fourier symbol."""

from collections.abc import Callable
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from .._core.arrays import (
    arrays_in,
    float_dtype,
    is_traced,
    magnitude,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._core.checks import require, unless_failed
from .._core.compilation import compiled
from .._core.functions.fields import Table, as_field
from .._core.functions.pointwise import evaluate
from .._core.types import Number, Numbers
from ..spaces.base.capabilities import HasEigenbasis, eigenbasis_of
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.eigenbasis import AbstractEigenbasis
from ..spaces.base.properties import Properties
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.symbols import by_orthant, odd_axes, parts_of
from .base.abstract import AbstractBuiltIn
from .base.well_posed import check_well_posed
from .signed import looks_signed, takes_components

#: Each axis doubles the parts of a signed symbol.
MAX_SIGNED_AXES = 4
#: For the steps of a signed symbol on the line (tests/operators/test_signed.py).
_TIGHT_RTOL = 1e-8
_SAY_WHICH = (
    "`symbol` looks like a function of signed wave numbers, and by default k is the length of the "
    "wave vector. Say which is meant: pass `radial=False` for one signed number along each axis of "
    "the grid, with which `1j * k` is d/dx, or `radial=True` for the length."
)
_EVEN_BETWEEN_WALLS = "`symbol` must be even along each axis that has Dirichlet or Neumann walls"
_OR_PERIODIC = (
    "An odd one turns sines into cosines, which do not fit them. Make that axis periodic, or use a "
    "`Drift` or `grid.gradient`."
)
_POLE = 1e6  # a value so many times larger than those beside it is taken for a pole


class Multiplier(AbstractBuiltIn):
    """The linear operator that multiplies the Fourier transform of u by `symbol(k)`.

    With `radial=True`, k is the length of the wave vector, so `lambda k: k ** (2 * s)` is (-Δ)^s,
    and `lambda k: (k**2 + m**2) ** s - m ** (2 * s)` the relativistic operator. The default is the
    same, but it refuses a symbol that looks signed, such as `1j * k`, until `radial` is given.

    With `radial=False`, on a `Grid` of up to four axes, exp(ik·x) is multiplied by
    `symbol(k1, ..., kn)` of signed wave numbers. So `1j * k` is d/dx, and `-1j * jnp.sign(k)` the
    Hilbert transform. Real data stays real if m(-k) = conj m(k), which must hold where the symbol's
    numbers are traced by `jit` or `vmap`. In a `BoxGrid` it must be even along each axis that is
    not periodic.

    The symbol may be complex, and must be bounded at k = 0. Its parameters can be differentiated.
    It is called on arrays of any shape, point by point.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> u = grid.sample(lambda x: jnp.exp(-x**2))
    >>> tempered = fp.Multiplier(grid, lambda k: (k**2 + 1) ** 0.5 - 1)
    >>> tempered.propagate(u, 1.0).shape
    (64,)
    """

    grid: HasEigenbasis
    symbol: Callable[..., ArrayLike]
    radial: bool = eqx.field(static=True)
    _complex: bool = eqx.field(static=True)
    _has_odd_parts: bool = eqx.field(static=True)
    #: Whether `radial` was left out, and the symbol has numbers that may yet make it look signed.
    _may_turn_signed: bool = eqx.field(static=True)

    def __init__(
        self, grid: AbstractSpace, symbol: Callable[..., ArrayLike], radial: bool | None = None
    ):
        eigenbasis_of(checked_grid(grid), "A `Multiplier`")
        self.grid = grid = cast(HasEigenbasis, grid)
        self.symbol = as_field("symbol", symbol, "symbol(k)")
        if radial not in (None, True, False):
            raise TypeError(f"`radial` must be True, False or None; received {radial!r}.")
        self.radial = radial is None or bool(radial)
        self._may_turn_signed = False
        if radial is None and not isinstance(symbol, Table):
            with jax.ensure_compile_time_eval():  # so that `jit` hides only what it traces
                is_signed = takes_components(symbol, grid) or self._looks_signed()
            if not is_traced(is_signed) and is_signed:
                raise ValueError(_SAY_WHICH)
            self._may_turn_signed = is_traced(is_signed) or bool(arrays_in(self.symbol))
        if self.radial:
            self._complex, self._has_odd_parts = jnp.iscomplexobj(self._radial_values()), False
            return
        if not grid.tensor.symmetry.has_mirror_images or grid.dim > MAX_SIGNED_AXES:
            raise TypeError(
                f"`radial=False` needs a `Grid` or a `BoxGrid` of at most {MAX_SIGNED_AXES} axes, "
                f"since a signed symbol tells directions apart; received {grid!r}."
            )
        parts = self._signed_parts()
        known = on_host(stop_gradient(parts))
        # Numbers that are differentiated, or that an optimiser may move, can bring odd parts.
        may_change = is_traced(parts) or bool(
            arrays_in(self.symbol) and not isinstance(symbol, Table)
        )
        self._complex = not (is_traced(known) or _is_real(stop_gradient(grid), known))
        self._has_odd_parts = any(grid.signed_axes()) and (may_change or not _is_even(grid, known))

    def _looks_signed(self) -> Number:
        return looks_signed(lambda k: stop_gradient(self._at(k)), stop_gradient(self.grid))

    def _at(self, k: Numbers) -> Numbers:
        """The symbol at lengths or, if it is signed, with that wave number along every axis."""
        return self._at_vectors(*[k] * (1 if self.radial else self.grid.dim))

    def _at_vectors(self, *k: Numbers) -> Numbers:
        return on_host(evaluate("symbol", self.symbol, *map(on_device, k)))

    def _signed_parts(self) -> Numbers:
        """See `signed_symbol.parts_of`."""
        if isinstance(self.symbol, Table):
            return on_host(self.symbol.on(self.grid)) + 0j
        with np.errstate(invalid="ignore", over="ignore"):
            parts = parts_of(self.grid, self._at_vectors)
        xp, hint = namespace(parts), "For a power of a negative number, write `abs(k)` or `1j * k`."
        parts = require(parts, xp.isfinite(parts).all(), "`symbol` must be finite", hint, np.nan)
        sizes = magnitude(by_orthant(self.grid, parts)).reshape(len(parts), -1)
        is_bounded = sizes[0, 0] <= _POLE * xp.median(sizes.max(axis=0)) + _POLE * sizes[:, 1].max()
        parts = require(parts, is_bounded, "`symbol` must be bounded at k = 0", shown=sizes[0, 0])
        if all(is_signed := self.grid.signed_axes()):
            return parts
        is_even = _is_even(self.grid, parts, ~np.array(is_signed))
        return require(parts, is_even, _EVEN_BETWEEN_WALLS, _OR_PERIODIC, "an odd one")

    def _values(self) -> Numbers:
        """The part that is diagonal, and then any odd ones."""
        if self.radial:
            return on_host(self._radial_values())[None]
        parts = self._signed_parts()
        if not self._complex:
            demand = "A signed `symbol` whose numbers are traced or changed needs m(-k) = conj m(k)"
            hint = "Write it as one such symbol plus `1j *` the `Multiplier` of another."
            parts = require(parts, _is_real(self.grid, parts), demand, hint, "one without").real
        if self._has_odd_parts:
            return parts
        demand = "This `symbol` was even when its `Multiplier` was built, and must stay so"
        return require(
            parts[:1], _is_even(self.grid, parts), demand, "Build it again.", "an odd one"
        )

    def _radial_values(self) -> Array:
        if isinstance(self.symbol, Table):
            return self.symbol.on(self.grid)
        k, constant = on_host(_wavenumbers(eigenbasis_of(self.grid), self.grid.centred()))
        # Just off zero, where k log k has a value, and where no derivative in L meets 0·∞.
        at_zero, values = (
            self._at(np.full(1, np.finfo(k.dtype).tiny ** 0.9, k.dtype))[0],
            self._at(k),
        )
        xp = namespace(at_zero, values)
        at_zero = require(
            at_zero,
            (abs(at_zero) <= _POLE * xp.nanmax(abs(values))) | ~constant.any(),
            "`symbol` must have a finite limit at k = 0",
            "For the Riesz potential, use `op.resolvent(f, 0)`.",
        )
        hint = "Look for 0/0, as distributed orders have at k = 1, and for overflow."
        values = xp.where(constant, at_zero, values)
        if self._may_turn_signed:
            values = unless_failed(values, self._looks_signed(), _SAY_WHICH, ValueError)
        return on_device(require(values, xp.isfinite(values), "`symbol` must be finite", hint))

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        return self.grid.with_scale(self.grid.L).multiplier(self._values())

    def _for_evolution(self, order: Number = 1.0) -> Self:
        check_well_posed("`symbol`", self, order)
        return self

    @property
    def tail_order(self) -> Numbers | None:
        """The power with which the symbol leaves its value at 0."""
        if isinstance(self.symbol, Table):
            return None
        k = np.array([1e-30, 1e-3, 2e-3], float_dtype()) / self.grid.scales().max()
        first, near, far = self._at(k)
        xp = namespace(near)
        return xp.clip(xp.log2((abs(far - first) + 4e-30) / (abs(near - first) + 1e-30)), 0.1, 2.0)

    def _closed_over(self) -> PyTree:
        return () if isinstance(self.symbol, Table) else self._at(np.full(1, 0.7, float_dtype()))

    def _shown(self) -> dict[str, Any]:
        return {"radial": None if self.radial else False}

    @property
    def _properties(self) -> Properties:
        known = facts_of_symbol(self.grid, self._has_odd_parts)
        return known.but(is_complex=self._complex, is_isotropic=self.radial)


def facts_of_symbol(grid: HasEigenbasis, is_odd: bool) -> Properties:
    """What holds of any Fourier multiplier, with or without odd parts."""
    is_diagonal = not is_odd or grid.diagonalises_odd_parts
    # If no exact solution is at hand, then on the line the grid is good to many digits.
    is_cheap = not is_diagonal and grid.dim == 1 and float_dtype() == np.float64
    known = Properties(
        is_affine=True,
        is_symmetric=not is_odd,
        is_uniform=True,
        diffuses=True,
        is_skewed=is_odd,
        loses_mass=grid.facts_of_integral(False).loses_mass,
        is_diagonal=is_diagonal,
        has_symbol=True,
        needs_factorisation=not is_diagonal,
    )
    return known.but(default_rtol=_TIGHT_RTOL) if is_cheap else known


def _is_negligible(grid: AbstractSpace, some: Numbers, parts: Numbers) -> Numbers:
    """Whether `some` of the `parts` of a symbol add only rounding to it."""
    sizes = (magnitude(by_orthant(grid, x)).max(axis=0) for x in (some, parts))
    found, whole = sizes
    floor = namespace(whole).median(whole)
    return (found <= np.finfo(whole.dtype).eps ** 0.7 * (whole + floor)).all()


def _is_real(grid: AbstractSpace, parts: Numbers) -> Numbers:
    return _is_negligible(*on_host(stop_gradient((grid, parts.imag, parts))))


def _is_even(grid: AbstractSpace, parts: Numbers, along: np.ndarray | bool = True) -> Numbers:
    """Whether it is even along all axes, or along those that are flagged."""
    is_odd = (
        (odd_axes(grid.dim) & np.reshape(along, (1, -1))).any(axis=1).reshape(-1, *[1] * grid.dim)
    )
    return _is_negligible(*on_host(stop_gradient((grid, is_odd * parts, parts))))


@compiled
def _wavenumbers(basis: AbstractEigenbasis, grid: AbstractSpace) -> tuple[Array, Array]:
    """k for each mode, with a harmless value for the constant one, and which that is."""
    eigenvalues = basis.eigenvalues(grid.scales())
    constant = eigenvalues <= 0
    return jnp.sqrt(jnp.where(constant, jnp.max(eigenvalues), eigenvalues)), constant
