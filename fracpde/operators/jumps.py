"""Skewed and tempered jumps, on one axis."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._core.arrays import (
    float_dtype,
    is_traced,
    magnitude,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._core.checks import numeric, require, scalar, unless_failed
from .._core.functions.fields import Table
from .._core.functions.pointwise import evaluate
from .._core.types import CoordinateFunction, Number, Numbers, RealLike, RealsLike, Scalar
from ..spaces.base.capabilities import HasEigenbasis, HasSkewedQuadrature, domain_of
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.jump_law import JumpLaw
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import Given
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.stiffness import wavenumbers
from ..spaces.base.symbols import parts_of
from .integral import AbstractIntegralOperator, checked_boundary
from .linear import FractionalLaplacian
from .multiplier import facts_of_symbol

# It stays a number of Python's, so that compiled code knows its value.
_P = cast(Numbers, 2.0)
#: Data outside is looked at until the tempering is this power of the largest number there is.
_REACH = 0.85
#: By then, tempered data that has grown must have fallen to this power of the machine's precision.
_FADED = 0.5
_FARTHEST = 1e9  # times the length of the interval
_DAMPED = 100.0  # over L: the rate for data that no jump brings in
_OUTGROWS = (
    "`exterior` grows too fast for this `tempering`. Data to the right of the interval arrives by "
    "jumps to the left, so for exp(cx) there, the first of the pair must exceed c by a twentieth; "
    "and the second likewise for data to the left. Otherwise cut it off far away."
)


class Jumps(AbstractIntegralOperator):
    """The operator of a density that moves by skewed and tempered jumps.

    Jumps of length z come at the rate C (1 + skew·sign z) exp(-λ|z|) |z|^(-1-2s).

    Here 0 < s < 1, and C is such that with no `skew` and no `tempering` it is
    `FractionalLaplacian`. A `skew` of 1 leaves only jumps to the right, and one of -1 only those to
    the left. `tempering` is λ, or a pair for the jumps to the left and to the right. With α = 2s
    and the skew β, the symbol is

        [(1 + β)((λ₊ + ik)^α - λ₊^α) + (1 - β)((λ₋ - ik)^α - λ₋^α)] / (2 cos(πα/2)).

    It has a pole at s = 1/2, unless the skew is 0. The backward equation, that of expected values,
    has the opposite skew and the two temperings swapped. All three can be differentiated.

    The grid is a `Grid` of one axis, a periodic `BoxGrid` of one axis, or an `IntervalGrid`, which
    may be a half-line. What jumps out of an interval is lost, and u outside is `exterior`, or zero.
    That may grow as fast as the tempering allows.

    Example:

    >>> grid = fp.IntervalGrid(200, a=-1.0, b=1.0)
    >>> backward = fp.Jumps(grid, s=0.75, skew=-1.0)
    >>> exit_time = backward.resolvent(np.ones(200), 0)
    >>> print(f"{grid.interpolate(exit_time, 0.0):.4f}")  # cos(π/4)/Γ(5/2)
    0.5319
    """

    grid: AbstractSpace
    s: Scalar
    skew: Scalar
    tempering: Float[Array, " 2"]
    exterior: Given

    def __init__(
        self,
        grid: AbstractSpace,
        s: RealLike,
        skew: RealLike = 0.0,
        tempering: RealsLike = 0.0,
        *,
        exterior: RealLike | CoordinateFunction | None = None,
    ):
        self.grid = checked_grid(grid)
        is_signed = isinstance(grid, HasEigenbasis) and grid.signed_axes() == (True,)
        if not (is_signed or isinstance(grid, HasSkewedQuadrature)):
            raise TypeError(
                "`Jumps` needs one axis with two directions: a `Grid` of one dimension, a periodic "
                f"`BoxGrid` of one dimension, or an `IntervalGrid`; received {grid!r}."
            )
        self.s, self.skew, self.tempering = map(on_device, _checked_law(s, skew, tempering))
        self.exterior, _ = checked_boundary(grid, exterior, False)
        if self.exterior is not None:
            domain_of(grid).check_exterior(self._tempered_exterior(self._law), self.s, _P)

    @property
    def regional(self) -> bool:  # type: ignore[override]
        """It never is."""
        return False

    @property
    def _law(self) -> JumpLaw:
        return JumpLaw(*on_host((self.s, self.skew, self.tempering)))

    @property
    def _is_even(self) -> bool:
        """Whether it is known to treat both directions alike."""
        _, skew, tempering = self._law
        return not is_traced(skew, tempering) and bool(skew == 0 and tempering[0] == tempering[1])

    @property
    def _as_laplacian(self) -> FractionalLaplacian | None:
        """The same as a plain fractional Laplacian, if it is known to be one."""
        if not self._is_even or on_host(self.tempering).any():
            return None
        plain = object.__new__(FractionalLaplacian)
        return plain._replace(grid=self.grid, s=self.s, exterior=self.exterior, regional=False)

    @property
    def tail_order(self) -> Numbers:
        law = self._law
        is_tempered = ((law.tempering > 0) | (law.weights == 0)).all()
        return namespace(law).where(is_tempered, 2.0, 2 * law.s)

    @property
    def _properties(self) -> Properties:
        if (plain := self._as_laplacian) is not None:
            return plain._properties
        is_odd = not self._is_even
        if isinstance(self.grid, HasEigenbasis):
            known = facts_of_symbol(self.grid, is_odd)
            # On the line an odd part keeps the mass only as well as the grid resolves u.
            return known.but(conserves_mass=known.is_diagonal, is_isotropic=not is_odd)
        return self._facts(is_affine=True, is_skewed=is_odd, allows_jumps=True)

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        if (plain := self._as_laplacian) is not None:
            return plain._discretised(mesh, reused)
        # An optimiser or `tree_at` changes the leaves without passing through `__init__`.
        grid = self.grid.with_scale(self.grid.L)
        law = _checked_law(self.s, self.skew, self.tempering)
        if isinstance(grid, HasEigenbasis):
            return grid.multiplier(parts_of(grid, law.symbol).real[: 1 if self._is_even else 2])
        assert isinstance(grid, HasSkewedQuadrature)
        outside = self._tempered_exterior(law)
        return grid.jumps(law, None if outside is None else grid.read_exterior(outside, law.s, _P))

    def _tempered_exterior(self, law: JumpLaw) -> Given:
        """A function outside, times the tempering over its distance from the wall.

        That is bounded even for a payoff, and the same at the wall. A file holds a table of it.
        """
        if not callable(self.exterior) or isinstance(self.exterior, Table):
            return self.exterior
        assert isinstance(self.grid, HasSkewedQuadrature)
        ends = on_host((self.grid.a, self.grid.b))
        ends = namespace(ends).stack(ends)
        rates = _unless_outgrown(self.exterior, ends, on_host(self.grid.L), law)
        return jax.tree_util.Partial(_tempered, self.exterior, on_device(ends), on_device(rates))

    def _boundary(self) -> tuple[Given, bool]:
        return self._tempered_exterior(self._law), False

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        (k,) = wavenumbers(self.grid)
        return duration * magnitude(self._law.symbol(k.max()))

    def _symbol_off_axis(self, eigenvalues: Numbers) -> Array | None:
        plain = self._as_laplacian
        return None if plain is None else plain._symbol_off_axis(eigenvalues)


def _checked_law(s: RealLike, skew: RealLike, tempering: RealsLike) -> JumpLaw:
    hint = "If you have the order α, or the Y of CGMY, which run up to 2, pass s = α/2."
    order, tilt = on_host((scalar("s", s, 0.0, 1.0, hint), numeric("skew", skew)))
    rates = on_host(numeric("tempering", tempering))
    if tilt.ndim or rates.shape not in ((), (2,)):
        raise ValueError(
            "`skew` must be one number, and `tempering` one or a pair for the jumps to the left "
            f"and to the right; received the shapes {tilt.shape} and {rates.shape}."
        )
    tilt = require(tilt, abs(tilt) <= 1, "`skew` must be from -1 to 1")
    rates = require(
        rates, (rates >= 0) & (rates < np.inf), "`tempering` must be at least 0, and finite"
    )
    law = JumpLaw(order, tilt, namespace(rates).broadcast_to(rates, (2,)))
    known = on_host(stop_gradient(law))
    demand, hint = "With s = 1/2, `skew` must be 0", "Any other makes a drift of infinite speed."
    return require(law, (known.s != 0.5) | (known.skew == 0), demand, hint, known.skew)


def _reaches(rates: Numbers) -> Numbers:
    """The distance beyond each wall up to which data is looked at."""
    known, largest = on_host(stop_gradient(rates)), np.finfo(float_dtype()).max
    return _REACH * np.log(largest) / namespace(known).maximum(known, largest**-0.5)


def _tempered(g: Callable[..., Any], ends: Array, rates: Array, x: Array) -> Numbers:
    x = jnp.clip(x, *(ends + _reaches(rates) * np.array([-1, 1], float_dtype())))
    damping = rates[0] * jnp.maximum(ends[0] - x, 0) + rates[1] * jnp.maximum(x - ends[1], 0)
    return evaluate("exterior", g, x) * jnp.exp(-damping)


def _unless_outgrown(g: Callable[..., Any], ends: Numbers, L: Numbers, law: JumpLaw) -> Numbers:
    """The rates of tempering beyond the two walls, provided that they outweigh any growth of `g`.

    If they do, the tempered g has faded at the end of its reach. Without tempering, on the scale of
    that reach, a power is judged later, as it is for `FractionalLaplacian`. Where no jump comes
    from, any growth is harmless, and is simply damped.
    """
    rates = law.tempering[::-1]
    known_ends, L, known, weights = on_host(stop_gradient((ends, L, rates, law.weights[::-1])))
    xp = namespace(known_ends, L, known)
    reaches = xp.minimum(_reaches(known), _FARTHEST * L)
    distances = xp.outer(np.array([-1, 1]) * reaches, np.geomspace(1e-6, 1, 32))
    points = known_ends[:, None] + distances
    is_wall = xp.isfinite(known_ends)
    points = on_device(xp.where(is_wall[:, None], points, points[::-1]).astype(float_dtype()))
    with np.errstate(all="ignore"):
        values = on_host(stop_gradient(evaluate("exterior", g, points)))
        xp = namespace(values, known, distances)
        values = xp.where(is_wall[:, None], values, 0.0)
        sizes = abs(values) * xp.exp(-known[:, None] * abs(distances))
    has_faded = (
        sizes[:, -1]
        <= np.finfo(float_dtype()).eps ** _FADED * xp.where(xp.isfinite(sizes), sizes, 0.0).max()
    )
    is_outgrown = xp.isinf(values).any(axis=1) | ~(has_faded | (reaches < _reaches(known)))
    is_outgrown &= ~xp.isnan(values).any()
    rates = namespace(rates, is_outgrown).where(is_outgrown, _DAMPED / L, rates)
    return unless_failed(rates, (is_outgrown & (weights > 0)).any(), _OUTGROWS, ValueError)
