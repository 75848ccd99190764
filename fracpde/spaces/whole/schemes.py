"""The sums over pairs on a grid that has an eigenbasis."""

from typing import Any

import equinox as eqx

from ..._core.arrays import on_host
from ..._core.checks import require
from ..base.grid import AbstractGrid
from ..base.scheme import Integral
from ..pairs.scheme import AbstractCorrectedOnAxis, AbstractPairScheme, Recipe
from . import recipes
from .multiplier import matrices_of


class CorrectedOnAxis(AbstractCorrectedOnAxis):
    """On the line, and for radial functions."""

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return eqx.Partial(recipes.corrected_axis, matrices_of(grid))


class AbstractTensorScheme(AbstractPairScheme):
    """Bochner's integral, split at a short time."""

    def doubt(self, grid: AbstractGrid, s: float, p: float) -> str | None:
        if p >= 1 + s / 3:  # from there on, 128² nodes miss the integral by at most about 8%
            return None
        return (
            f"With s = {s:g} and p = {p:g}, so close to 1, this scheme converges slowly: values "
            "of op(u) can be off by 10% or more on 128² nodes. Use the default, "
            'scheme="levels", or a `RadialGrid` for radial data.'
        )


class CorrectedOnTensor(AbstractTensorScheme):
    """Over the spectral heat flow."""

    name = "corrected"

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return eqx.Partial(recipes.corrected_tensor, matrices_of(grid))


class MonotoneOnTensor(AbstractTensorScheme):
    """Over the heat flow of the three-point Laplacian."""

    name, is_positive = "monotone", True

    def recipe(self, grid: Any) -> Recipe:
        return eqx.Partial(recipes.monotone_tensor, grid.three_point_eigenbasis())


class Collocation(AbstractPairScheme):
    """The formula of Constantin, Cuesta and de la Hoz."""

    name = "collocation"

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return eqx.Partial(recipes.collocation, matrices_of(grid))

    def checked(self, integral: Integral) -> Integral:
        sp = on_host(integral.s) * on_host(integral.p)
        p = require(
            integral.p,
            (abs(sp - 2 * (sp / 2).round()) > 1e-9) | (sp < 1),
            '`s * p` must not be 2, 4, 6, ... with scheme="collocation", which has a pole there',
            'The operator itself has none: leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
        return super().checked(integral._replace(p=p))

    def for_evolution(self, integral: Integral) -> Integral:
        sp = on_host(integral.s) * on_host(integral.p)
        p = require(
            integral.p,
            sp < 2,
            'Evolving with scheme="collocation" needs `s * p` below 2',
            "Past its pole at sp = 2 the weights of neighbouring nodes change sign, and solutions "
            'blow up. Leave `scheme` out, for "corrected" or "levels".',
            shown=sp,
        )
        return integral._replace(p=p)
