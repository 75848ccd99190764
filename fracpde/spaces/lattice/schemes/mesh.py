"""The sum over a lattice in O(M log M): near pairs directly, and the rest on a coarse mesh.

As in particle-mesh methods, K = near + far. The far kernel is K beyond `REACH` cells, and within
them its Taylor polynomial in r², so it is smooth. Cubic B-splines spread the nodes onto a mesh in
x, y and the levels of u. There Φ is a small matrix along the levels, and the far kernel is an FFT.
The same splines gather the result, so each pair's flux is antisymmetric, and the mass is kept.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.arrays import namespace
from ...._core.module import Module
from ...._core.types import Numbers
from ...levels import spline
from ...nonlinearity.rounding import reach
from ..nodes import periods_for
from .kernel import transform_of

#: In cells: the radius within which pairs are summed directly, and the spacing of the mesh.
REACH, SPACING = 10, 3
LEVELS_AT_ONCE = 8
_TAYLOR_DEGREE = 3
#: Points of the mesh by which its period is longer, since undoing the splines reaches that far.
_MARGIN = 3

#: One of each two opposite offsets within `REACH`.
_OFFSETS = np.array(
    [
        (i, j)
        for i in range(REACH)
        for j in range(-REACH, REACH)
        if (i, j) > (0, 0) and i * i + j * j < REACH**2
    ]
)
#: The four splines of the mesh at each of the points between two of its own, as (spline, point).
_SPLINES = np.array(spline.basis((np.arange(SPACING) + 0.5) / SPACING))  # type: ignore[arg-type]


class SplitKernel(Module):
    """The `near` kernel at each of the offsets, and the symbol of the `far` one on the mesh."""

    near: Array
    far: Array
    periods: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, table: Numbers, sigma: Numbers, shape: tuple[int, ...]):
        i, j = np.abs(_OFFSETS.T)
        self.near = table[i, j] - _far_kernel(i * i + j * j, sigma)
        self.periods = periods_for(tuple(-(-n // SPACING) + 3 for n in shape), _MARGIN)
        squares = (SPACING * np.arange(max(self.periods) // 2 + 1.0)) ** 2
        symbol = transform_of(_far_kernel(squares[:, None] + squares[None], sigma), self.periods)
        kx, ky = np.fft.fftfreq(self.periods[0]), np.fft.rfftfreq(self.periods[1])
        across, along = ((2 + np.cos(2 * np.pi * k)) / 3 for k in (kx, ky))
        self.far = symbol / np.outer(across, along) ** 2

    def over_near_pairs(
        self, v: Array, roots: Array, areas: Array, phi: Callable[[Array, Array], Array]
    ) -> Array:
        """a_i Σ_j a_j near(i-j) Φ(v_i - v_j), for pictures. Each pair's flux is computed once.

        `phi` takes the difference and the window of a pair, for which `roots` are the √δ.
        """
        rows, width = len(v), v.shape[1] + REACH
        margin, size = REACH * (width + 1), rows * width
        # Laid end to end with a gap, the rows are shifted by any offset as one array.
        ends = [
            jnp.pad(jnp.pad(x, [(0, 0), (0, REACH)]).ravel(), margin) for x in (v, roots, areas)
        ]

        @jax.checkpoint
        def add(total: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            shift, weight, cells = pair
            (v_i, v_j), (root_i, root_j), (a_i, a_j) = (
                (x[:-margin], lax.dynamic_slice_in_dim(x, shift, margin + size)) for x in ends
            )
            flux = weight * a_i * a_j * phi(v_i - v_j, cells * root_i * root_j)
            flux = lax.optimization_barrier(flux)
            return total + flux[margin:] - lax.dynamic_slice_in_dim(
                flux, margin - shift, size
            ), None

        pairs = _OFFSETS @ [width, 1], self.near, reach(np.hypot(*_OFFSETS.T).astype(v.dtype))
        total = lax.scan(add, jnp.zeros(size, v.dtype), pairs)[0]
        return total.reshape(rows, width)[:, :-REACH]

    def over_the_mesh(self, places: Array, areas: Array, table: Array) -> Array:
        """The same with far(i-j), for a picture of the nodes' `places` among the levels.

        `table` is Φ̃ of `spline.coefficients`. A point that is no node has no area.
        """
        shape, extra = places.shape, -len(table) % LEVELS_AT_ONCE
        places, areas = (jnp.pad(x, [(0, -n % SPACING) for n in shape]) for x in (places, areas))
        batches = np.arange(len(table) + extra, dtype=places.dtype).reshape(-1, LEVELS_AT_ONCE)

        @jax.checkpoint
        def spread(levels: Array) -> Array:
            return _spread(_spread(areas[None] * _shares(places, levels), 1), 2)

        @jax.checkpoint
        def gather(total: Array, batch: tuple[Array, Array]) -> tuple[Array, None]:
            levels, fields = batch
            modes = jnp.fft.rfft2(fields, self.periods) * self.far[None]
            fields = jnp.fft.irfft2(modes, self.periods)[:, : fields.shape[1], : fields.shape[2]]
            terms = _shares(places, levels) * _gathered(_gathered(fields, 2), 1)
            return sum(terms, total), None

        masses = lax.map(spread, batches)
        fields = jnp.pad(table, (0, extra)) @ masses.reshape(batches.size, -1)
        total = lax.scan(gather, jnp.zeros_like(places), (batches, fields.reshape(masses.shape)))[0]
        return (areas * total)[: shape[0], : shape[1]]


def _far_kernel(squares: np.ndarray, sigma: Numbers) -> Array:
    xp, power, inwards = namespace(sigma), 1 + sigma / 2, (1 - squares / REACH**2).clip(min=0)
    series = 1.0
    for k in range(_TAYLOR_DEGREE, 0, -1):
        series = 1 + (power + k - 1) / k * inwards * series
    return xp.asarray(squares.clip(min=REACH**2), sigma.dtype) ** -power * series


def _shares(places: Array, levels: Array) -> Array:
    """The B-spline of each of these levels at each place, as (level, x, y)."""
    t = places[None] - (levels[:, None, None] - 1)
    t = jnp.where(t < 0, -t, t)
    outer, inner = jnp.maximum(2 - t, 0), jnp.maximum(1 - t, 0)
    return (outer**3 - 4 * inner**3) / 6


def _spread(values: Array, axis: int) -> Array:
    """From the lattice to the mesh, along one axis."""
    shape = values.shape
    cells = lax.optimization_barrier(values).reshape(*shape[:axis], -1, SPACING, *shape[axis + 1 :])
    parts = [lax.index_in_dim(cells, k, axis + 1, keepdims=False) for k in range(SPACING)]
    total = jnp.zeros((), values.dtype)
    for k, weights in enumerate(_SPLINES.tolist()):
        padding = [(k, 3 - k) if other == axis else (0, 0) for other in range(values.ndim)]
        total += jnp.pad(sum(w * x for w, x in zip(weights, parts, strict=True)), padding)
    return total


def _gathered(values: Array, axis: int) -> Array:
    """The transpose of `_spread`."""
    shape, values = values.shape, lax.optimization_barrier(values)
    total = jnp.zeros((), values.dtype)
    for k, weights in enumerate(_SPLINES.astype(values.dtype)):
        window = lax.slice_in_dim(values, k, shape[axis] - 3 + k, axis=axis)
        total += jnp.expand_dims(window, axis + 1) * weights.reshape(
            [-1 if other == axis + 1 else 1 for other in range(values.ndim + 1)]
        )
    return total.reshape(*shape[:axis], -1, *shape[axis + 1 :])
