"""Interpolation in a grid's uniform variable: by Fourier series, or by local polynomials."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array

from ..._core.arrays import is_traced
from ..._core.types import Numbers

_WORKSPACE = 2**22  # numbers held at once, however many points are asked for
_STENCIL = 10


class CosineSeries:
    """Σ c_k cos kθ for 0 ≤ k < N, through N values at the angles θ = π(j + 1/2)/N."""

    def coefficients(self, u: Array, axis: int) -> Array:
        """The factors of the `waves` in real values, along one axis."""
        return jax.scipy.fft.dct(u, axis=axis) / u.shape[axis]

    def waves(self, N: int, angle: Array) -> Array:
        """The terms of the series at one angle."""
        return jnp.cos(jnp.arange(N, dtype=angle.dtype) * angle).at[0].set(0.5)


def cosine_interpolate(u: Numbers, *angles: Array) -> Array:
    """`series_interpolate` with cosines on every axis."""
    return series_interpolate(u, angles, [CosineSeries()] * len(angles))


def series_interpolate(
    u: Numbers, angles: Sequence[Array], series: Sequence[CosineSeries]
) -> Array:
    """Interpolate values given at the angles π(j + 1/2)/N of each axis, at other `angles`.

    Those broadcast together. If they form a mesh, it takes one product for each axis.
    """
    if jnp.iscomplexobj(u):
        return jax.lax.complex(*(series_interpolate(x, angles, series) for x in (u.real, u.imag)))
    modes, shape = jnp.asarray(u), jnp.broadcast_shapes(*(x.shape for x in angles))
    waves = [functools.partial(x.waves, N) for x, N in zip(series, u.shape, strict=True)]
    for axis, kind in enumerate(series):
        modes = kind.coefficients(modes, axis)
    if math.prod(x.size for x in angles) != math.prod(shape):
        points = [jnp.broadcast_to(x, shape).ravel() for x in angles]
        return _summed(modes, waves, points).reshape(shape)
    for axis in np.argsort([x.size for x in angles]):  # which keeps the arrays in between small
        along = _summed(jnp.moveaxis(modes, axis, 0), [waves[axis]], [angles[axis].ravel()])
        modes = jnp.moveaxis(along, 0, axis)
    # Each axis of the result runs along one of the arrays of angles.
    table = np.array([(1,) * (len(shape) - x.ndim) + x.shape for x in angles], int)
    order = np.arange(table.size).reshape(table.shape).T.ravel()
    return modes.reshape(table.ravel()).transpose(order).reshape(shape)


def _summed(modes: Array, waves: Sequence[Callable[[Array], Array]], angles: list[Array]) -> Array:
    """For each point, the series along as many leading axes as there are `angles`."""

    def at(point: list[Array]) -> Array:
        value = modes
        for waves_at, angle in zip(waves, point, strict=True):
            value = jnp.tensordot(waves_at(angle), value, 1)
        return value

    batch = max(1, _WORKSPACE // (modes.size // len(modes) + sum(modes.shape)))
    return jax.lax.map(at, angles, batch_size=batch)


def without_repeats(x: Numbers) -> Numbers:
    """A known array, cut to length 1 along each axis on which it is constant, as a mesh is."""
    if is_traced(x) or not x.size:
        return x
    for axis in range(x.ndim):
        if ((first := x.take(np.arange(1), axis)) == x).all():
            x = first
    return x


def local_interpolate(u: Numbers, position: Array, *, even: bool) -> Array:
    """Lagrange interpolation at fractional indices, constant past the last node.

    Before the first node u is continued evenly if `even`, and else as a constant. A local stencil
    keeps the error proportional to the local values, far down a tail.
    """
    position = jnp.clip(position, None if even else 0, len(u) - 1)
    # XLA computes the position twice, for the weights and for the indices, and may round the two
    # differently. So the stencil must not change exactly at a node, where points often lie.
    beside = jnp.finfo(position.dtype).eps ** 0.4
    first = jnp.floor(position + beside) - (_STENCIL // 2 - 1)
    first = jnp.clip(first, None if even else 0, len(u) - _STENCIL)
    offsets = np.arange(_STENCIL, dtype=float)
    others = np.array([offsets[offsets != k] for k in offsets])
    factors = ((position - first)[:, None, None] - others[None]) / (offsets[:, None] - others)[None]
    index = (first[:, None] + offsets[None]).astype(int)
    values = u[jnp.where(index < 0, -1 - index, index)]
    return jnp.sum(jnp.prod(factors, axis=2).astype(u.dtype) * values, axis=1)


def bicubic_interpolate(picture: Numbers, x: Array, y: Array) -> Array:
    """Lagrange interpolation at fractional indices. The picture is continued as a constant."""

    def stencil(position: Array, count: int) -> tuple[Array, Array]:
        first = jnp.floor(position + jnp.finfo(position.dtype).eps ** 0.4)  # as above
        t = position - first
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        weights = jnp.stack([outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)])
        return jnp.clip(first[None] + np.arange(-1, 3)[:, None], 0, count - 1).astype(int), weights

    (i, a), (j, b) = stencil(x, picture.shape[0]), stencil(y, picture.shape[1])
    weights = (a[:, None] * b[None]).astype(picture.dtype)
    return jnp.sum(weights * picture[i[:, None], j[None]], axis=(0, 1))


def is_enclosed(edges: np.ndarray, x: Array, y: Array) -> Array:
    """Whether points, which may be traced, lie within closed curves or within rounding of them."""
    slack = 1e3 * jnp.finfo(x.dtype).eps * np.abs(edges).max()

    def visit(found: tuple[Array, Array], edge: Array) -> tuple[tuple[Array, Array], None]:
        (x0, y0), (x1, y1) = edge
        dx, dy = x1 - x0, y1 - y0
        side, length = (x - x0) * dy - (y - y0) * dx, jnp.hypot(dx, dy)
        crosses = ((y0 > y) != (y1 > y)) & (side * dy < 0)
        along = (x - x0) * dx + (y - y0) * dy - length**2 / 2
        touches = (abs(side) < slack * length) & (abs(along) < (length / 2 + slack) * length)
        return (found[0] ^ crosses, found[1] | touches), None

    x, y, none = *jax.lax.stop_gradient((x, y)), jnp.zeros(x.shape, bool)
    (is_odd, is_on_an_edge), _ = jax.lax.scan(visit, (none, none), jnp.asarray(edges, x.dtype))
    return is_odd | is_on_an_edge
