"""Trying what an operator declares."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._runtime.arrays import float_dtype, is_staging, is_traced, on_device
from .._runtime.warnings import unchecked
from ..grids.base import AbstractGrid
from .base.abstract import AbstractOperator, checked_operator
from .linear import FractionalLaplacian

Image = Callable[[np.ndarray], np.ndarray]

#: An identity may be off by this power of the machine's precision: 1.5e-8 in float64.
_DIGITS = 0.5
#: A grid that is not uniform commutes with a shift only to its own accuracy. So the error may be
#: this much, plus this many times that of the half Laplacian.
_UNDER_A_SHIFT, _TIMES_THE_LAPLACIANS = 0.02, 10.0


def check_operator(op: AbstractOperator) -> None:
    """Try each fact that `op` declares, on seeded vectors, and raise if one does not hold.

    The `ValueError` names the declaration. It also checks that `apply` can be compiled, and then
    gives the same. `diffuses`, `has_drift`, `has_jumps` and `tail_order` are advice, and are not
    tried. The solvers do not call this: they believe what is declared.

    Example:

    >>> class Shift(fp.AbstractOperator):
    ...     grid: fp.Grid
    ...     is_linear = is_symmetric = True
    ...
    ...     def apply(self, u):
    ...         return jnp.roll(u, 1)
    >>> try:
    ...     fp.check_operator(Shift(fp.Grid(64)))
    ... except ValueError as error:
    ...     print(str(error)[:51])
    `Shift` declares `is_symmetric`, but it is not true
    """
    if is_traced(checked_operator(op)) or is_staging():
        raise TypeError(
            "`check_operator` looks at values. Call it outside `jit`, `grad` or `vmap`."
        )
    grid, name, _ = op.grid, type(op).__name__, op._properties
    with unchecked():
        assembled, plain = op.assemble(), op._precompute(None, reused=False)
        image, vectors = _on_numpy(assembled), _vectors(grid)
        if not np.isfinite(image(vectors[0])).all():
            raise ValueError(
                f"`{name}.apply` gives values that are not finite for a smooth, positive bump. "
                "Look for a division by zero, as on the diagonal of a kernel."
            )
        for u in vectors:
            if (
                not _differs(image(u), _on_numpy(plain.apply)(u), np.isfinite(image(u)))
                < _tolerance()
            ):
                raise ValueError(
                    f"`{name}.apply` gives other values once it is assembled and compiled. It must "
                    "depend only on its fields and on u."
                )
        for fact, errors in _TESTS.items():
            if (
                getattr(op, fact)
                and not (error := np.max([0, *errors(grid, image)])) < _tolerance()
            ):
                raise ValueError(
                    f"`{name}` declares `{fact}`, but it is not true: on seeded vectors it is off "
                    f"by a share of {error:.1e}. Mend `apply`, or drop the declaration."
                )


def _tolerance() -> float:
    return float(np.finfo(float_dtype()).eps) ** _DIGITS


def _on_numpy(f: Callable[[Any], Any]) -> Image:
    return lambda u: np.asarray(f(on_device(u.astype(float_dtype()))))


def _differs(a: Any, b: Any, where: Any = True) -> float:
    """The largest difference, over the largest value."""
    a, b = (np.where(where, x, 0) for x in (a, b))
    return np.abs(a - b).max() / (np.max([np.abs(a).max(), np.abs(b).max()]) or 1.0)


def _bump(grid: AbstractGrid, offset: float = 0.0) -> np.ndarray:
    squares = sum((2 * np.asarray(x) - offset) ** 2 for x in grid.tensor.unit_coordinates())
    return np.broadcast_to(np.exp(-squares) * grid.outside.cutoff() ** 8, grid.shape)


def _vectors(grid: AbstractGrid) -> list[np.ndarray]:
    """Smooth and rough ones that vanish far out, and rough ones that reach to every node."""
    noise, weights = np.random.default_rng(0).standard_normal((4, *grid.shape)), grid.unit_weights()
    wide = np.minimum(1.0, (weights.ravel()[_bump(grid).argmax()] / weights) ** 0.5)
    return [_bump(grid, 0.4), _bump(grid, -0.7), *(_bump(grid) * noise[:2]), *(wide * noise[2:])]


def _pairs(grid: AbstractGrid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    vectors = _vectors(grid)
    return zip(vectors[::2], vectors[1::2], strict=True)


def _net(grid: AbstractGrid, *terms: np.ndarray) -> float:
    """The integral of a sum, over that of the sizes of its terms."""
    weighted = np.stack([grid.unit_weights() * x for x in terms])
    return abs(weighted.sum()) / (abs(weighted).sum() or 1.0)


def _linearity(grid: AbstractGrid, image: Image) -> Iterator[float]:
    for u, v in _pairs(grid):
        for a, b in ((0.7, -1.3), (1e-6, 0.0), (-1e6, 3e5), (0.0, 0.0)):
            yield _differs(image(a * u + b * v), a * image(u) + b * image(v))


def _symmetry(grid: AbstractGrid, image: Image) -> Iterator[float]:
    return (_net(grid, v * image(u), -u * image(v)) for u, v in _pairs(grid))


def _mass(grid: AbstractGrid, image: Image) -> Iterator[float]:
    return (_net(grid, image(abs(u))) for u in _vectors(grid))


def _uniformity(grid: AbstractGrid, image: Image) -> Iterator[float]:
    """It makes a constant of a constant, and the same of a bump wherever that is."""

    def change(image: Image) -> float:
        bumps = _bump(grid, -0.3), _bump(grid, 0.5)
        sizes = [np.sum(grid.unit_weights() * u * image(u)) for u in bumps]
        return _differs(*sizes) if _net(grid, bumps[0] * image(bumps[0])) > _UNDER_A_SHIFT else 0.0

    level, scale = image(np.ones(grid.shape)), np.abs(image(_vectors(grid)[-1])).max()
    yield np.abs(level - level.flat[0]).max() / (scale or 1.0)
    if "center" in grid.adjustable:
        allowed = _TIMES_THE_LAPLACIANS * change(_on_numpy(FractionalLaplacian(grid, 0.5)))
        yield (found := change(image)) * (found > _UNDER_A_SHIFT + allowed)


def _isotropy(grid: AbstractGrid, image: Image) -> Iterator[float]:
    """It commutes with each reflection, and each exchange of axes, that the grid has."""
    yield from _uniformity(grid, image)
    u, scales = _vectors(grid)[2], grid.scales()
    for k in range(grid.dim if "center" in grid.adjustable else 0):
        yield _differs(np.flip(image(np.flip(u, k)), k), image(u))
        if (grid.shape[k], scales[k]) == (grid.shape[0], scales[0]):
            yield _differs(image(u.swapaxes(0, k)).swapaxes(0, k), image(u))


_TESTS = {
    "is_linear": _linearity,
    "is_symmetric": _symmetry,
    "conserves_mass": _mass,
    "is_uniform": _uniformity,
    "is_isotropic": _isotropy,
}
