"""The identities that an operator must satisfy on seeded vectors, for each fact that it declares.

Each says that a few terms add up to zero, at every node or once they are integrated. It holds if

    |Σ terms| ≤ tolerance · Σ |terms| + margin · Σ |change of the terms under rounding|.

The change under rounding is measured, by disturbing the last digits of the vectors. So an operator
that is ill-conditioned, or that is run in float32, is not blamed for the machine's errors.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import max_norm
from ...spaces.base.grid import AbstractGrid

#: An identity may be off by this power of the machine's precision: 1.5e-8 in float64.
_DIGITS = 0.5
#: The vectors are disturbed by up to so many roundings, and the effect counts so many times.
_ROUNDINGS, _MARGIN = 8, 4.0
#: A grid that is not uniform commutes with a shift only to its own accuracy. So the error may be
#: this much, plus the square of the spacing over the width of the bump that is shifted.
_UNDER_A_SHIFT, _BUMP_WIDTH = 0.01, 0.5


class Identity(NamedTuple):
    """The `terms`, as a function of the images of the `vectors`, add up to zero."""

    vectors: tuple[np.ndarray, ...]
    terms: Callable[..., list[np.ndarray]]
    #: Those of a quadrature, if it is the integral of the sum that vanishes.
    weights: np.ndarray | None = None
    #: The share of the terms that the grid's own error may leave.
    slack: float = 0.0

    def violation(self, images: np.ndarray, disturbed: np.ndarray, eps: float) -> float:
        """The share by which it fails, or 0 if it holds or the terms are not finite."""
        terms, others = (np.stack(self.terms(*x)) for x in (images, disturbed))
        if self.weights is None:
            left, size, rounding = (max_norm(x) for x in (terms.sum(0), terms, others - terms))
        else:
            left = abs(np.sum(self.weights * terms.sum(0)))
            size, rounding = (np.sum(self.weights * abs(x).sum(0)) for x in (terms, others - terms))
        allowed = (eps**_DIGITS + self.slack) * size + _MARGIN * rounding
        return float(left / size) if left > allowed else 0.0


def disturbed(vectors: np.ndarray) -> np.ndarray:
    """The same values but for their last digits."""
    shares = np.random.default_rng(1).uniform(-1, 1, vectors.shape) * np.finfo(vectors.dtype).eps
    return (vectors * (1 + _ROUNDINGS * shares)).astype(vectors.dtype)


def bump(grid: AbstractGrid, offset: float = 0.0) -> np.ndarray:
    """A smooth, positive function whose centre is moved by `offset` times its width."""
    squares = sum(
        (np.asarray(x) / _BUMP_WIDTH - offset) ** 2 for x in grid.tensor.unit_coordinates()
    )
    return np.broadcast_to(np.exp(-squares) * grid.outside.cutoff() ** 8, grid.shape)


def seeded_vectors(grid: AbstractGrid) -> list[np.ndarray]:
    """Smooth and rough ones that vanish far out, and rough ones that reach to every node."""
    noise, weights = np.random.default_rng(0).standard_normal((4, *grid.shape)), _weights(grid)
    wide = np.minimum(1.0, (weights.ravel()[bump(grid).argmax()] / weights) ** 0.5)
    smooth, rough = [bump(grid, 0.4), bump(grid, -0.7)], [bump(grid) * x for x in noise[:2]]
    return [*smooth, *rough, *(wide * x for x in noise[2:])]


def _weights(grid: AbstractGrid) -> np.ndarray:
    return np.asarray(grid.unit_weights(), np.float64)


def _pairs(grid: AbstractGrid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    vectors = seeded_vectors(grid)
    return zip(vectors[::2], vectors[1::2], strict=True)


def _linearity(grid: AbstractGrid) -> Iterator[Identity]:
    def of_combination(a: float, u: np.ndarray, b: float, v: np.ndarray) -> Identity:
        return Identity((a * u + b * v, u, v), lambda both, Au, Av: [both, -a * Au, -b * Av])

    for u, v in _pairs(grid):
        for a, b in ((0.7, -1.3), (1e-6, 0.0), (-1e6, 3e5)):
            yield of_combination(a, u, b, v)
    yield Identity((np.zeros(grid.shape),), lambda image: [image])


def _symmetry(grid: AbstractGrid) -> Iterator[Identity]:
    def of_pair(u: np.ndarray, v: np.ndarray) -> Identity:
        return Identity((u, v), lambda Au, Av: [v * Au, -u * Av], _weights(grid))

    return (of_pair(u, v) for u, v in _pairs(grid))


def _mass(grid: AbstractGrid) -> Iterator[Identity]:
    for u in seeded_vectors(grid):
        yield Identity((abs(u),), lambda image: [image], _weights(grid))


def _commuting_with(grid: AbstractGrid, move: Callable[[np.ndarray], np.ndarray]) -> Identity:
    u = seeded_vectors(grid)[2]
    return Identity((u, move(u)), lambda image, of_moved: [move(image), -of_moved])


def _uniformity(grid: AbstractGrid) -> Iterator[Identity]:
    """It commutes with shifts, or, where the nodes have none, treats a bump alike everywhere."""
    if grid.outside.has_boundary:
        for k in grid.sliding_axes:
            shift = partial(np.roll, shift=grid.shape[k] // 3, axis=k)
            yield _commuting_with(grid, shift)._replace(slack=_UNDER_A_SHIFT)
        return
    # The image of a constant may be nothing but rounding, so that of a rough vector sets the scale.
    yield Identity(
        (np.ones(grid.shape), seeded_vectors(grid)[-1]),
        lambda level, rough: [level - level.flat[0], rough, -rough],
    )
    if "center" in grid.adjustable:
        u, v = bump(grid, -0.3), bump(grid, 0.5)
        spacing = max(np.diff(rule.nodes).min() for rule in grid.tensor.rules)
        slack = _UNDER_A_SHIFT + (spacing / _BUMP_WIDTH) ** 2
        yield Identity((u, v), lambda Au, Av: [u * Au, -v * Av], _weights(grid), slack)


def _isotropy(grid: AbstractGrid) -> Iterator[Identity]:
    """It is uniform, and commutes with each reflection and exchange of axes that the grid has."""
    scales = grid.scales()
    yield from _uniformity(grid)
    for k in range(grid.dim if "center" in grid.adjustable else 0):
        yield _commuting_with(grid, partial(np.flip, axis=k))
        if k and (grid.shape[k], scales[k]) == (grid.shape[0], scales[0]):
            yield _commuting_with(grid, partial(np.swapaxes, axis1=0, axis2=k))


#: The facts that can be tried. The other declarations are advice.
IDENTITIES = {
    "is_linear": _linearity,
    "is_symmetric": _symmetry,
    "conserves_mass": _mass,
    "is_uniform": _uniformity,
    "is_isotropic": _isotropy,
}
