"""Evaluation of cosine series, which is spectral interpolation on the mapped grids."""

import jax
import jax.numpy as jnp
import jax.scipy.fft
from jax import Array

_WORKSPACE = 2**22  # numbers held at once, however many points are asked for


@jax.jit
def cosine_interpolate(u: Array, *angles: Array) -> Array:
    """Interpolate values given at the angles π(j + 1/2)/N of each axis, at other angles."""
    if jnp.iscomplexobj(u):
        return jax.lax.complex(*(cosine_interpolate(part, *angles) for part in (u.real, u.imag)))
    for axis, N in enumerate(u.shape):
        u = jax.scipy.fft.dct(u, axis=axis) / N

    def at(point: tuple[Array, ...]) -> Array:
        value = u
        for angle, N in zip(point, u.shape, strict=True):
            waves = jnp.cos(jnp.arange(N, dtype=u.dtype) * angle).at[0].set(0.5)
            value = jnp.tensordot(waves, value, 1)
        return value

    batch = max(1, _WORKSPACE // (u.size // u.shape[0] + sum(u.shape)))
    return jax.lax.map(at, angles, batch_size=batch)
