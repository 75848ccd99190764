"""Some eigenpairs of a matrix that need not be symmetric: which are wanted, and their form."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import float_dtype, is_staging, is_traced
from ..spaces.base.grid import AbstractGrid

#: An imaginary part below this power of the precision is rounding.
_ROUNDING = 0.6


@dataclasses.dataclass(frozen=True)
class Wanted:
    """So many values; if `past_zero`, then beyond all those whose real parts are not positive."""

    count: int
    past_zero: bool = False
    #: How many that is likely to make in all.
    expected: int = 0

    def limit(self, values: np.ndarray) -> float:
        """The real part up to which all are wanted, as far as these show."""
        count = self.count + self.past_zero * int((values.real <= 0).sum())
        return np.sort(values.real)[count - 1] if count <= len(values) else np.inf


class Spectrum(NamedTuple):
    """Values by their real parts, and `functions` as (mode, field, ...) with ∫Σ|u|² = 1."""

    values: np.ndarray
    functions: np.ndarray
    #: The size of the terms that the low values are made of.
    scale: float

    def first(self, count: int) -> "Spectrum":
        """So many of its pairs."""
        return self._replace(values=self.values[:count], functions=self.functions[:count])


def refuse_if_traced(subject: str, *trees: PyTree) -> None:
    """Refuse `jit` and `vmap`, for trees whose derivatives have been stopped."""
    if is_traced(trees) or is_staging():
        raise TypeError(
            f"{subject} looks at its values, so it cannot run under jit or vmap. Call it outside "
            "them, in a loop for a sweep."
        )


def by_real_parts(values: np.ndarray) -> np.ndarray:
    """The order of the values. Of a conjugate pair, the one below the axis comes first."""
    return np.lexsort((values.imag, abs(values.imag), values.real))


def volume_of_unit(grid: AbstractGrid) -> float:
    """The ratio of its weights to those at L = 1."""
    return float(grid.host_weights().max() / grid.unit_weights().max())


def cleaned(
    values: np.ndarray, vectors: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parts that are mere rounding are dropped.

    That makes a conjugate pair of a double value, whose vectors' parts span its space.
    """
    values = values.astype(complex)
    is_double = (abs(values.imag) < rounding) & np.isin(values.conj(), values) & (values.imag != 0)
    vectors = np.where(is_double, np.where(values.imag > 0, vectors.real, vectors.imag), vectors)
    real, imaginary = (np.where(abs(x) < rounding, 0.0, x) for x in (values.real, values.imag))
    return real + 1j * imaginary, vectors


def real_if_it_can_be(x: np.ndarray) -> np.ndarray:
    """`x` at working precision, and complex only if it must be."""
    is_real = abs(x.imag).max() <= np.finfo(float).eps ** _ROUNDING * abs(x).max()
    return x.real.astype(float_dtype()) if is_real else x.astype(jnp.result_type(complex))
