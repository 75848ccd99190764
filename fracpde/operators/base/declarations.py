"""Trying what a user's operator declares, whenever it is assembled.

An operator that has passed is remembered by all that its `apply` computes from: the traced program
and every number in it. So a new value of a field or of a global is tried anew. If those numbers are
traced by `jit` or `vmap`, the trial becomes part of the compiled code.
"""

import contextlib
import contextvars
import hashlib
import threading
from collections.abc import Hashable, Iterator

import cachetools
import jax
import numpy as np
from jax import Array

from ..._core.arrays import arrays_in, as_numbers, float_dtype, is_traced, max_norm, stop_gradient
from ..._core.checks import when_known
from ..._core.compilation import compiled
from ..._core.functions.traced import Traced
from ..._core.unstable import eval_context
from ...spaces.base.grid import AbstractGrid
from .description import AbstractDescription
from .identities import IDENTITIES, Identity, disturbed

#: The image of a vector with larger values than this may overflow.
_MODERATE = 10.0
_COARSE = "If the grid is too coarse for its kernel, raise N."
_HINTS = {
    "is_symmetric": "A sum over the nodes needs `grid.weights`.",
    "conserves_mass": "For the derivative of a flux, `grid.divergence` keeps mass on any grid.",
    "is_uniform": _COARSE,
    "is_isotropic": _COARSE,
}
_MOST_REMEMBERED = 64
_IS_IN_A_STEP = contextvars.ContextVar("is_in_a_step", default=False)


@contextlib.contextmanager
def in_every_step() -> Iterator[None]:
    """A context for tracing code that each step of a solver runs, so that no trial may join it."""
    token = _IS_IN_A_STEP.set(True)
    try:
        yield
    finally:
        _IS_IN_A_STEP.reset(token)


def try_declarations(op: AbstractDescription, apply: Traced) -> None:
    """Raise unless each fact that `op` declares holds for `apply`, which was read from it."""
    if not (facts := tuple(fact for fact in IDENTITIES if getattr(op, fact))):
        return
    name, (grid, apply) = type(op).__name__, stop_gradient((op.grid, apply))
    if is_traced(grid, apply):
        if not _IS_IN_A_STEP.get():
            _try(name, facts, _with_known_scale(grid), apply)
        return
    with eval_context():  # all is known, even if the caller is being compiled
        # What a call to Python computes cannot be seen, and so may have changed.
        (_try if apply.calls_back else _try_once)(name, facts, grid, apply)


def _with_known_scale(grid: AbstractGrid) -> AbstractGrid:
    """The identities ask only whether two axes have the same L, which traced ones need not."""
    if not is_traced(grid):
        return grid
    return grid.replace(L=np.arange(1, grid.L.size + 1, dtype=float_dtype()).reshape(grid.L.shape))


def _fingerprint(name: str, facts: tuple[str, ...], grid: AbstractGrid, apply: Traced) -> Hashable:
    digest = hashlib.sha256()
    arrays = [as_numbers(x) for x in arrays_in(grid, apply)]
    for array in arrays:
        digest.update(array.tobytes())
    shapes = tuple((x.shape, x.dtype) for x in arrays)
    return facts, jax.tree.structure((grid, apply)), shapes, digest.digest()


def _try(name: str, facts: tuple[str, ...], grid: AbstractGrid, apply: Traced) -> None:
    identities = [(fact, identity) for fact in facts for identity in IDENTITIES[fact](grid)]
    distinct = {u.tobytes(): u for _, identity in identities for u in identity.vectors}
    rows = {key: row for row, key in enumerate(distinct)}
    vectors, is_linear = np.array(list(distinct.values()), float_dtype()), "is_linear" in facts
    eps = float(np.finfo(vectors.dtype).eps)
    is_moderate = [max_norm(u) < _MODERATE for u in vectors]

    def violation(identity: Identity, images: np.ndarray) -> float:
        exact, rounded = images[:, [rows[u.tobytes()] for u in identity.vectors]]
        with np.errstate(all="ignore"):
            return identity.violation(exact, rounded, eps)

    def judge(images: np.ndarray) -> None:
        images = images.astype(np.result_type(images, np.float64)).reshape(2, *vectors.shape)
        # A nonlinear operator may be undefined for some of the vectors, which proves nothing.
        if is_linear and not np.isfinite(images[0, is_moderate]).all():
            raise ValueError(
                f"`{name}` declares `is_linear`, but gives values that are not finite for some "
                "that are. Look for a division by zero, as on the diagonal of a kernel, and for a "
                "root or a logarithm of u. Mend `apply`, or drop the declaration."
            )
        for fact, identity in identities:
            if share := violation(identity, images):
                raise ValueError(
                    f"`{name}` declares `{fact}`, but it is not true: on seeded vectors it is off "
                    f"by a share of {share:.1e}. Mend `apply`, or drop the declaration. "
                    f"{_HINTS.get(fact, '')}".strip()
                )

    when_known(judge, _images(apply, np.concatenate([vectors, disturbed(vectors)]), is_linear))


_try_once = cachetools.cached(
    cachetools.LRUCache(_MOST_REMEMBERED), _fingerprint, threading.Lock()
)(_try)


@compiled
def _images(apply: Traced, vectors: Array | np.ndarray, is_linear: bool) -> Array:
    """A linear operator takes all vectors at once. Another may hold an array for each pair."""
    apply = apply.partially_evaluated()
    return jax.vmap(apply)(vectors) if is_linear else jax.lax.map(apply, vectors)
