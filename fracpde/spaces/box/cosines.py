"""The cosine transform by one real FFT of the same length (Makhoul, 1980).

With the even nodes first and the odd ones backwards after them, the FFT's mode k, turned by the
angle πk/2N, is c_k - i c_(N-k). JAX's own takes a complex FFT, and up to three times as long.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _turns(N: int, like: Array) -> np.ndarray:
    turns = 2 / N * np.exp(-0.5j * np.pi * np.arange(N // 2 + 1) / N)
    return turns.astype(np.result_type(like.dtype, np.complex64)).reshape(
        *[1] * (like.ndim - 1), -1
    )


def to_cosines(u: Array, axis: int) -> Array:
    """The c with u_j = c_0/2 + Σ c_k cos(πk(j + 1/2)/N), along one axis of real values."""
    lines, N = jnp.moveaxis(u, axis, -1), u.shape[axis]
    reordered = jnp.concatenate([lines[..., ::2], jnp.flip(lines[..., 1::2], -1)], -1)
    modes = jnp.fft.rfft(reordered) * _turns(N, u)
    upper = -jnp.flip(modes.imag[..., 1 : (N + 1) // 2], -1)
    return jnp.moveaxis(jnp.concatenate([modes.real, upper], -1), -1, axis)


def from_cosines(c: Array, axis: int) -> Array:
    """The inverse of `to_cosines`."""
    lines, N = jnp.moveaxis(c, axis, -1), c.shape[axis]
    upper = jnp.concatenate([0 * lines[..., :1], jnp.flip(lines, -1)[..., : N // 2]], -1)
    reordered = jnp.fft.irfft(lax.complex(lines[..., : N // 2 + 1], -upper) * (1 / _turns(N, c)), N)
    even, odd = (x[..., : (N + 1) // 2] for x in (reordered, jnp.flip(reordered, -1)))
    in_order = jnp.stack([even, odd], -1).reshape(*lines.shape[:-1], -1)[..., :N]
    return jnp.moveaxis(in_order, -1, axis)
