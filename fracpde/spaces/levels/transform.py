"""K = P diag(symbol) P⁻¹ on many fields at once, as batched matrix products with no transposes.

The fields are held as (image, node of one orthant..., level): each of the 2^n mirror images of the
orthant, and after a butterfly each parity, is one batch of half the size on every axis.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..._core.module import Module
from ..._core.types import Numbers
from ..base.eigenbasis import Eigenbasis

_WRITTEN_OUT = 8  # images. Plain sums fuse with their neighbours, but there are many of them.


def fold(u: Array) -> Array:
    """Nodal values as (image, node of one orthant...)."""
    halves = tuple(slice((N + 1) // 2) for N in u.shape)
    flips = (tuple(np.flatnonzero(bits).tolist()) for bits in np.ndindex((2,) * u.ndim))
    return jnp.stack([jnp.flip(u, axes)[halves] for axes in flips])


def unfold(images: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `fold`."""
    for axis in reversed(range(len(shape))):
        pairs = images.reshape(-1, 2, *images.shape[1:])
        mirrored = jnp.flip(pairs[:, 1], axis + 1)[
            (slice(None),) * (axis + 1) + (slice(shape[axis] % 2, None),)
        ]
        images = jnp.concatenate([pairs[:, 0], mirrored], axis + 1)
    return images[0]


def butterfly(x: Array) -> Array:
    """Sums and differences of the images, which are their parities, and back again."""
    signs = scipy.linalg.hadamard(len(x))
    if len(x) > _WRITTEN_OUT:
        return jnp.tensordot(signs.astype(x.dtype), x, 1)
    images = list(x)
    return jnp.stack(
        [
            sum(
                (a if sign > 0 else -a for a, sign in zip(images[1:], row[1:], strict=True)),
                images[0],
            )
            for row in signs
        ]
    )


class Transform(Module):
    """The matrices of K. Each list has one array for each axis, as (parity, row, column).

    `kernel` is the symbol or, when stored, the three steps along the last axis as one matrix for
    each mode of the others. That saves one of four products in the plane.
    """

    forward: list[Array]
    backward: list[Array]
    kernel: Array
    stored: bool = eqx.field(static=True)

    def __init__(self, basis: Eigenbasis, symbol: Array, stored: bool):
        n = len(basis.axes)
        parities = np.array(list(np.ndindex((2,) * n)))
        self.backward = [axis.vectors[parities[:, k]] for k, axis in enumerate(basis.axes)]
        self.forward = [
            P.transpose(0, 2, 1) * axis.weights[None, None, :] / 2
            for P, axis in zip(self.backward, basis.axes, strict=True)
        ]
        by_axis = symbol.reshape([size for axis in basis.axes for size in axis.eigenvalues.shape])
        by_parity = by_axis.transpose(*range(0, 2 * n, 2), *range(1, 2 * n, 2))
        self.kernel = by_parity.reshape(2**n, -1, by_parity.shape[-1])
        if stored:
            scaled = self.backward[-1][:, None] * self.kernel[:, :, None, :]
            self.kernel = jnp.einsum("epik,ekj->epij", scaled, self.forward[-1])
        self.stored = stored

    def __call__(self, fields: Numbers) -> Array:
        """K on (parity, node of one orthant..., level)."""
        shape, last = fields.shape, len(self.forward) - 1

        def along(x: Numbers, k: int, matrices: Array) -> Array:
            x = x.reshape(len(x), math.prod(shape[1 : k + 1]), shape[k + 1], -1)
            if k == last and not self.stored:
                return jnp.einsum("eki,epiq->epkq", matrices, x)
            batch = (*x.shape[:2], *matrices.shape[-2:])
            return jnp.broadcast_to(matrices.reshape(len(x), -1, *batch[2:]), batch) @ x

        x = functools.reduce(lambda x, k: along(x, k, self.forward[k]), range(last), fields)
        if self.stored:
            x = along(x, last, self.kernel)
        else:
            x = self.kernel[..., None] * along(x, last, self.forward[last])
            x = along(x, last, self.backward[last])
        x = functools.reduce(lambda x, k: along(x, k, self.backward[k]), range(last), x)
        return x.reshape(shape)
