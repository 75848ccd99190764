"""An operator as compiled code takes it: arrays, and what can be done with them.

An operator of the user's holds parameters. From those a scheme computes one of these, on the
centred grid. Solvers know nothing else of operators.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, on_device, on_host
from ..._core.compilation import compiled
from ..._core.module import Module
from ..._core.types import Jacobian, Nodal, Number, Numbers
from ...linalg.dense import matrix_of
from .eigenbasis import AbstractTransform
from .grid import AbstractGrid
from .size import Smoothing


class AbstractDiscretised(Module):
    """A map of nodal values. Only `apply` lacks a default, and a scheme may know better ones."""

    grid: eqx.AbstractVar[AbstractGrid]

    # These have the meanings of `Properties`. Without annotations, they are no fields.
    is_affine = diffuses = conserves_mass = varies = False

    @abc.abstractmethod
    def apply(self, u: Nodal) -> Nodal:
        """Its value at `u`."""

    def jacobian(self, u: Nodal) -> Jacobian:
        """Its derivative at `u`."""
        return _by_columns(self, u.real if self.is_affine else u)

    def at(self, t: Number) -> "AbstractDiscretised":
        """What it is at the time `t`."""
        return self

    def for_steps(self, dense: bool) -> "AbstractDiscretised":
        """A version for the many steps of an evolution, which want Jacobians if `dense`."""
        if not (dense and self.is_affine):
            return self
        zero = on_device(np.zeros(self.grid.shape, float_dtype()))
        return _WithMatrix(self.grid, self, self.jacobian(zero))

    def smoothed(self, smoothing: Smoothing) -> "AbstractDiscretised":
        """A version with a bounded derivative, for stiff solvers."""
        return self

    def plus(self, other: "AbstractDiscretised") -> "AbstractDiscretised | None":
        """The sum as one operator that costs no more than either, if there is one."""
        return None

    def times(self, factor: Numbers) -> "AbstractDiscretised | None":
        """This operator with a number worked into it as a factor, if that can be done."""
        return None

    def split(self) -> "tuple[AbstractDiagonal | None, AbstractDiscretised | None]":
        """The part whose exponential is known, and the rest."""
        return None, self

    def least_tolerance(self) -> Number:
        """The share of u below which its scheme is too uneven for Newton's method to follow."""
        return 0.0

    def warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        """Why its value on a known `u` should not be trusted, even if the grid resolves that.

        If it alone has made `u`, it answers for `u` too. `decay` is then -d log|u| / d log t.
        """
        return None


@compiled
def _by_columns(op: AbstractDiscretised, u: Nodal) -> Jacobian:
    return matrix_of(jax.linearize(op.apply, u)[1], u.shape)


class _WithMatrix(AbstractDiscretised):
    """A linear operator that keeps its Jacobian, since many steps will ask for it."""

    grid: AbstractGrid
    op: AbstractDiscretised
    matrix: Jacobian
    is_affine = True

    def apply(self, u: Nodal) -> Nodal:
        return self.op.apply(u)

    def jacobian(self, u: Nodal) -> Jacobian:
        return self.matrix

    def split(self) -> "tuple[AbstractDiagonal | None, AbstractDiscretised | None]":
        return self.op.split()


class InModes(NamedTuple):
    """A field in the eigenbasis of an operator."""

    transform: AbstractTransform
    #: The same as a pytree that is cheap to store for each step.
    reference: AbstractTransform
    symbol: Array  # laid out like the coefficients
    coefficients: Array


class AbstractDiagonal(AbstractDiscretised):
    """It multiplies the coefficients in an eigenbasis by a `symbol`.

    With data outside the domain, those are the coefficients of u less its `rest` state.
    """

    symbol: eqx.AbstractVar[Array]
    is_affine = True

    @abc.abstractmethod
    def in_modes(self, u: Array) -> InModes:
        """`u` in its eigenbasis."""

    @abc.abstractmethod
    def multiply(self, multiplier: Array, u: Array) -> Array:
        """`u` with its coefficients multiplied by a function of the symbol.

        If that function has complex parameters, `u` must be complex too. A real operator may have a
        complex symbol, so the type of the `multiplier` cannot tell.
        """

    def rest(self) -> Any:
        """The u at which it is zero."""
        return 0.0

    def symbols(self) -> Numbers:
        """The symbol along a first axis, as an odd one has a row for each choice of signs."""
        return on_host(self.symbol)[None]

    def split(self) -> tuple[Self, None]:
        return self, None
