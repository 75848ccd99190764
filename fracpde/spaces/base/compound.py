"""Discretised operators that are made from others."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from ..._core.arrays import namespace, on_device, on_host
from ..._core.types import Jacobian, Nodal, Number, Numbers
from .discretised import AbstractDiagonal, AbstractDiscretised
from .grid import AbstractGrid
from .size import Smoothing

#: A summand with its coefficient, which is a number, nodal values, or `None` for 1.
Summand = tuple[Array | None, AbstractDiscretised]


class AbstractCompound(AbstractDiscretised):
    """By default it passes each request on to its parts."""

    @abc.abstractmethod
    def parts(self) -> list[AbstractDiscretised]:
        """The operators that it is made from."""

    @abc.abstractmethod
    def map(self, f: Callable[[AbstractDiscretised], AbstractDiscretised]) -> Self:
        """The same, made from `f(part)` in place of each part."""

    @property
    def diffuses(self) -> bool:  # type: ignore[override]
        return any(op.diffuses for op in self.parts())

    @property
    def conserves_mass(self) -> bool:  # type: ignore[override]
        return all(op.conserves_mass for op in self.parts())

    @property
    def varies(self) -> bool:  # type: ignore[override]
        return any(op.varies for op in self.parts())

    def at(self, t: Number) -> Self:
        return self.map(lambda op: op.at(t)) if self.varies else self

    def for_steps(self, dense: bool) -> Self:
        return self.map(lambda op: op.for_steps(dense))

    def smoothed(self, smoothing: Smoothing) -> Self:
        return self.map(lambda op: op.smoothed(smoothing))

    def least_tolerance(self) -> Numbers:
        tolerances = [op.least_tolerance() for op in self.parts()]
        return namespace(tolerances).array(tolerances).max()

    def warning(self, u: Nodal, decay: float = 0.0) -> str | None:
        return next(filter(None, (op.warning(u, decay) for op in self.parts())), None)


def innermost_parts(op: AbstractDiscretised) -> list[AbstractDiscretised]:
    """The operators in `op`, at any depth, that are not made from others."""
    if not isinstance(op, AbstractCompound):
        return [op]
    return [x for part in op.parts() for x in innermost_parts(part)]


class Combination(AbstractCompound):
    """Σ c_k op_k."""

    grid: AbstractGrid
    terms: list[Summand]

    def parts(self) -> list[AbstractDiscretised]:
        return [op for _, op in self.terms]

    def map(self, f: Callable[[AbstractDiscretised], AbstractDiscretised]) -> Self:
        return dataclasses.replace(self, terms=[(c, f(op)) for c, op in self.terms])

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return all(op.is_affine for op in self.parts())

    @property
    def conserves_mass(self) -> bool:  # type: ignore[override]
        return all(op.conserves_mass and (c is None or not c.ndim) for c, op in self.terms)

    def apply(self, u: Nodal) -> Nodal:
        first, *rest = (op.apply(u) if c is None else c * op.apply(u) for c, op in self.terms)
        return sum(rest, first)

    def jacobian(self, u: Nodal) -> Jacobian:
        if all(type(op).jacobian is AbstractDiscretised.jacobian for op in self.parts()):
            return super().jacobian(u)  # which compiles once, and not for each term
        first, *rest = (
            op.jacobian(u) if c is None else c.reshape(-1, 1) * op.jacobian(u)
            for c, op in self.terms
        )
        return sum(rest, first)

    def split(self) -> tuple[AbstractDiagonal | None, AbstractDiscretised | None]:
        for k, (c, part) in enumerate(self.terms):
            linear, rest = part.split()
            if c is None and rest is None:
                return linear, Combination(self.grid, self.terms[:k] + self.terms[k + 1 :])
        return None, self


def summands(op: AbstractDiscretised) -> list[Summand]:
    """The terms of a sum, or else the operator itself."""
    return op.terms if isinstance(op, Combination) else [(None, op)]


def product_of(c: Array | None, d: Array | None) -> Array | None:
    """That of two coefficients, where `None` stands for 1."""
    if c is None or d is None:
        return d if c is None else c
    return on_device(on_host(c) * on_host(d))


def combined(terms: list[Summand]) -> AbstractDiscretised:
    """Σ c_k op_k, with each number worked into its term and like terms joined, where possible."""
    kept: list[Summand] = []
    for c, part in ((product_of(c, d), x) for c, op in terms for d, x in summands(op)):
        if c is not None and not c.ndim and (product := part.times(c)) is not None:
            c, part = None, product
        for k, (d, earlier) in enumerate(kept):
            if c is None and d is None and (total := earlier.plus(part)) is not None:
                kept[k] = None, total
                break
        else:
            kept.append((c, part))
    (c, first), *others = kept
    return Combination(first.grid, kept) if others or c is not None else first


class AbstractWrapped(AbstractCompound):
    """One that is made from a single operator, `op`."""

    op: eqx.AbstractVar[AbstractDiscretised]

    def parts(self) -> list[AbstractDiscretised]:
        return [self.op]

    def map(self, f: Callable[[AbstractDiscretised], AbstractDiscretised]) -> Self:
        return dataclasses.replace(self, op=f(self.op))


class KnownToBeAffine(AbstractWrapped):
    """A scheme for any p, at p = 2. It takes the two parts of a complex u one by one."""

    grid: AbstractGrid
    op: AbstractDiscretised
    is_affine = True

    def apply(self, u: Nodal) -> Nodal:
        if np.iscomplexobj(u):
            return self.apply(u.real) + 1j * (self.apply(u.imag) - self.apply(0 * u.imag))
        return self.op.apply(u)

    def jacobian(self, u: Nodal) -> Jacobian:
        return self.op.jacobian(u.real)
