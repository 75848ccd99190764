"""The dominant eigenvalues of a linear map, by ARPACK, with every copy of a multiple one.

A Krylov space holds one direction of each eigenspace, so ARPACK finds a second only by the grace of
rounding. Here what it has found is projected out, and it looks at the rest from a new start, until
that shows nothing that matters.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

#: Directions that are so nearly dependent are one.
_DEPENDENT = 1e-10
_MOST_RESTARTS = 300
#: In a look, it asks for at least so many values.
_FEWEST = 2


class Tolerances(NamedTuple):
    """Those of ARPACK: for a mere look, and for a result."""

    loose: float
    tight: float


class TooManyError(Exception):
    """More eigenvalues matter than were allowed for."""


@dataclasses.dataclass
class Subspace:
    """An invariant subspace of `apply`, which grows. Its `basis` is orthonormal, in columns.

    The dominant values are those of the largest modulus, or else of the largest real part. Those
    that were projected out become 0, so then the spectrum must lie to the right of that.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    basis: np.ndarray
    tolerances: Tolerances
    by_modulus: bool = True
    #: The fewest vectors of Arnoldi's method.
    width: int = 20
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(0))

    def __post_init__(self) -> None:
        self.images = self.basis

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Its eigenvalues, and their vectors as columns."""
        values, vectors = np.linalg.eig(self.basis.conj().T @ self.images)
        return values, self.basis @ vectors

    def gather(
        self, matters: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Grow until no other value `matters`, and return the rough pairs that come next.

        That is asked with its own values and the next ones. With its own, those number `count`.
        """
        ahead = _FEWEST
        while True:
            ahead = max(ahead, count - self.basis.shape[1])
            values, vectors = self._of_the_rest(ahead, self.tolerances.loose)
            if not (wanted := int(matters(self.pairs()[0], values).sum())):
                return values, vectors
            if self.basis.shape[1] + wanted > most:
                raise TooManyError
            self.extend(wanted)
            ahead = 2 * wanted if wanted >= ahead else _FEWEST

    def extend(self, count: int) -> None:
        """Take in so many more, or one more if they end within a conjugate pair."""
        _, vectors = self._of_the_rest(count, self.tolerances.tight)
        if not np.iscomplexobj(self.basis):
            vectors = np.c_[vectors.real, vectors.imag]
        self.take_in(scipy.linalg.orth(self.without(vectors), _DEPENDENT))

    def take_in(self, directions: np.ndarray) -> None:
        """Add orthonormal columns, which are orthogonal to the basis."""
        self.basis = np.c_[self.basis, directions]
        self.images = np.column_stack([self.images, *map(self.apply, directions.T)])

    def without(self, v: np.ndarray) -> np.ndarray:
        """`v` less its part in the subspace."""
        return v - self.basis @ (self.basis.conj().T @ v)

    def _of_the_rest(self, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        size, dtype = len(self.basis), self.basis.dtype
        rest = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda v: self.without(self.apply(v)), dtype=dtype
        )
        return scipy.sparse.linalg.eigs(
            rest,
            min(count, size - 2),
            which="LM" if self.by_modulus else "LR",
            v0=self.without(self.rng.standard_normal(size).astype(dtype)),
            ncv=min(max(2 * count + 1, self.width), size),
            tol=tolerance,
            maxiter=_MOST_RESTARTS,
        )
