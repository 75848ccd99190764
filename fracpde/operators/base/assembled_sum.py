"""A sum of operators, and the product of one with nodal values, assembled."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from jax import Array

from ..._runtime.arrays import namespace
from ...grids.base import AbstractGrid
from ...grids.size import Smoothing
from .assembled import AbstractAssembled, AbstractDiagonal


def assembled_sum(grid: AbstractGrid, terms: list[Any]) -> AbstractAssembled:
    """The sum, with each coefficient worked in and each two parts joined where they allow it."""
    parts: list[Any] = []
    flat: list[Any] = []
    for c, part in terms:  # the parts of a signed symbol, so that they can join others
        flat += [(c, x) for x in part.parts] if isinstance(part, AssembledSum) else [(c, part)]
    for c, part in flat:
        if c is not None and (product := part.times(c)) is not None:
            c, part = None, product
        for k, (d, earlier) in enumerate(parts):
            if c is None and d is None and (total := earlier.plus(part)) is not None:
                parts[k] = None, total
                break
        else:
            parts.append((c, part))
    if len(parts) == 1 and parts[0][0] is None:
        return parts[0][1]
    return AssembledSum(grid, [c for c, _ in parts], [part for _, part in parts])


class AssembledSum(AbstractAssembled):
    """Σ c_k part_k."""

    grid: AbstractGrid
    coefficients: list[Array | None]
    parts: list[AbstractAssembled]

    def _total(self, f: Callable[[AbstractAssembled], Array]) -> Array:
        pairs = zip(self.coefficients, self.parts, strict=True)
        first, *rest = (f(part) if c is None else c * f(part) for c, part in pairs)
        return sum(rest, first)

    def __call__(self, u: Any) -> Array:
        return self._total(lambda part: part(u))

    def energy(self, u: Any) -> Array:
        return self._total(lambda part: part.energy(u))

    def jacobian(self, u: Any) -> Array:
        return self._total(lambda part: part.jacobian(u))

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, parts=[part.for_steps(dense) for part in self.parts])

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, parts=[part.smoothed(smoothing) for part in self.parts])

    def roughness(self) -> Any:
        parts = [part.roughness() for part in self.parts]
        return namespace(parts).array(parts).max()

    def warning(self, u: Any, decay: float = 0.0) -> str | None:
        return next(filter(None, (part.warning(u, decay) for part in self.parts)), None)

    def split(self) -> tuple[AbstractDiagonal | None, AbstractAssembled | None]:
        for k, (c, part) in enumerate(zip(self.coefficients, self.parts, strict=True)):
            linear, rest = part.split()
            if c is None and rest is None:
                others = (x[:k] + x[k + 1 :] for x in (self.coefficients, self.parts))
                return linear, AssembledSum(self.grid, *others)  # type: ignore[arg-type]
        return None, self


class AssembledProduct(AbstractAssembled):
    """a·inner."""

    grid: AbstractGrid
    a: Array
    inner: AbstractAssembled

    def __call__(self, u: Any) -> Array:
        return self.a * self.inner(u)

    def jacobian(self, u: Any) -> Array:
        return self.a.reshape(-1, 1) * self.inner.jacobian(u)

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, inner=self.inner.for_steps(dense))

    def smoothed(self, smoothing: Smoothing) -> Self:
        return dataclasses.replace(self, inner=self.inner.smoothed(smoothing))

    def roughness(self) -> Any:
        return self.inner.roughness()

    def warning(self, u: Any, decay: float = 0.0) -> str | None:
        return self.inner.warning(u, decay)
