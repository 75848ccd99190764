"""The preconditioner of a lattice."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..._core.arrays import float_dtype, on_device
from ..._core.types import Numbers
from ...linalg.dense import LinearMap
from ..base.discretised import AbstractDiscretised
from ..base.preconditioner import AbstractPreconditioner
from .geometry.cut_cells import cut_cells
from .geometry.lattice import Lattice
from .nodes import LatticeNodes

_RATIO = 3.0  # of one scale of a lattice to the one before
_LEAST_COEFFICIENT = 1e-12  # as a share of the largest


class OverScales(AbstractPreconditioner):
    """r ↦ r/c₀ + Σ_k D_k G_k D_k r, in the manner of Bramble, Pasciak and Xu.

    G_k smooths over the k-th of ever longer scales. c_k is what the operator does to a wave of that
    scale, place by place, and D_k² = 1/c_k - 1/c_(k-1). D_k also falls to zero at the boundary
    within its own scale, as Green's function does. That keeps the count of iterations level.
    """

    nodes: LatticeNodes
    areas: Array
    depths: Array
    lengths: Array
    filters: Array

    def __init__(self, lattice: Lattice):
        periods = tuple(scipy.fft.next_fast_len(n + 2, real=True) for n in lattice.shape)
        count = max(1, int(np.ceil(np.log(lattice.depths.max()) / np.log(_RATIO))))
        lengths = np.geomspace(1.0, max(lattice.depths.max(), 1.0), count + 1)
        kx, ky = 2 * np.pi * np.fft.fftfreq(periods[0]), 2 * np.pi * np.fft.rfftfreq(periods[1])
        squares = lengths[:, None, None] ** 2 * (kx[:, None] ** 2 + ky[None] ** 2)[None]
        self.nodes = LatticeNodes(lattice, periods)
        self.areas, self.depths, self.lengths, self.filters = (
            on_device(x.astype(float_dtype()))
            for x in (
                cut_cells(lattice).weights,
                lattice.depths,
                lengths,
                1 / (1 + squares / 8) ** 2,
            )
        )

    def smoothed(self, rows: Array) -> Numbers:
        """Each row over its own scale."""
        return self.nodes.convolved(self.filters, rows)

    def inverse(self, op: AbstractDiscretised, u: Array, damping: Array) -> LinearMap:
        (i, j), lengths = self.nodes.indices, self.lengths[:, None]
        masks = jnp.minimum(self.depths[None] / (0.7 * lengths), 1.0)
        if op.conserves_mass:  # then Green's function does not fall
            masks = jnp.ones_like(masks)
        waves = (
            masks
            * jnp.cos(0.8 * (i - i.mean())[None] / lengths)
            * jnp.cos(0.8 * (j - j.mean())[None] / lengths)
        )
        probes = jnp.concatenate([1 - 2.0 * ((i + j) % 2)[None], waves]).astype(u.dtype)
        energies = jnp.abs(probes * jax.lax.map(jax.linearize(op.apply, u)[1], probes))
        energies *= self.areas[None]
        finest = energies[0] / 2

        def local_mean(values: Array) -> Array:
            return jnp.abs(self.smoothed(masks**2 * values[None]) / self.smoothed(masks**2))

        shapes = local_mean(finest)
        strengths = energies[1:].sum(axis=1) / (waves**2 * shapes).sum(axis=1)
        sizes = self.areas * jnp.abs(damping)
        c = jnp.concatenate(
            [(finest + sizes)[None], strengths[:, None] * shapes + local_mean(sizes)]
        )
        c = jnp.maximum(c, _LEAST_COEFFICIENT * c.max() + jnp.finfo(c.dtype).tiny)
        D = masks * jnp.sqrt(jnp.maximum(jnp.diff(1 / c, axis=0), 0.0))
        return eqx.Partial(_over_scales, self, c[0], D)


def _over_scales(scales: OverScales, finest: Array, D: Array, r: Array) -> Array:
    r *= scales.areas  # which makes it symmetric under the grid's weights
    return r / finest + jnp.sum(D * scales.smoothed(D * r[None]), axis=0)
