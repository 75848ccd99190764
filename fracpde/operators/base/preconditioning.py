"""Preconditioners for op' + d, for grids on which a dense derivative is too large."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..._runtime.arrays import Numbers, float_dtype, namespace, on_device
from ..._runtime.public import Module
from ..._special import spectral_power
from ...geometry.cut_cells import cut_cells
from ...geometry.lattice import Lattice
from ...grids.base import AbstractGrid
from ...grids.capabilities import HasEigenbasis, HasLattice
from ...grids.eigenbasis import Eigenbasis
from ...grids.lattice_nodes import LatticeNodes
from ...linalg import policy
from ...linalg.dense import LinearMap
from .abstract import AbstractOperator
from .properties import Properties

_RATIO = 3.0  # of one scale of a lattice to the one before
#: Without a damping, the spectral one is shifted by this share of the operator's own size.
_LEAST_DAMPING = 0.03
_HIGHEST_MEASURED_ORDER = 4.0


class AbstractPreconditioner(Module):
    """What a grid contributes to a preconditioner."""

    @abc.abstractmethod
    def inverse(self, op: AbstractOperator, u: Array, damping: Array) -> LinearMap:
        """About (op'(u) + |damping|)⁻¹, for a precomputed operator. The map is a pytree."""


def preconditioner_for(grid: AbstractGrid, order: Numbers | None) -> AbstractPreconditioner:
    """That of a grid for which `is_small` can be false, and an operator with this `tail_order`."""
    if isinstance(grid, HasLattice):
        return _OverScales(grid.lattice)
    assert isinstance(grid, HasEigenbasis)
    order = None if order is None else namespace(order).asarray(order, float_dtype())
    return _Spectral(grid.eigenbasis(), order)


def is_small(
    grid: AbstractGrid,
    properties: Properties,
    fields: int = 1,
    limit: policy.DenseLimit = policy.FOR_A_SOLVE,
) -> bool:
    """Whether a dense matrix pays. Without a preconditioner there is nothing else."""
    is_iteration_slow = grid.axis_count == 1 or properties.needs_factorisation
    has_preconditioner = isinstance(grid, HasEigenbasis | HasLattice)
    return not has_preconditioner or limit.allows(fields * grid.size, is_iteration_slow)


def without_operator(damping: Array) -> LinearMap:
    """The preconditioner for a field that does not diffuse."""
    least = 1e-3 * jnp.max(jnp.abs(damping)) + jnp.finfo(damping.dtype).tiny
    return lambda r: r / jnp.maximum(jnp.abs(damping), least)


class _Spectral(AbstractPreconditioner):
    """r ↦ D (c (-Δ)^(order/2) + m)⁻¹ D r, with D² = m / max(m, |damping|).

    The operator is replaced by the power of -Δ that acts alike on a bump of the grid's scale. m is
    the damping where the nodes are, and D takes in what lies above that, as in a confining well.
    """

    basis: Eigenbasis
    order: Numbers | None  # if it is unknown, a second bump measures it

    def inverse(self, op: AbstractOperator, u: Array, damping: Array) -> LinearMap:
        grid, basis, (linear, rest) = op.grid, self.basis, op._split()
        symbol: Any = 0.0 if linear is None else jnp.abs(linear.symbol)
        bump = jnp.exp(-9 * sum(jnp.square(x) for x in grid.tensor.unit_coordinates()))

        def action(image: Array, bump: Array = bump) -> Array:
            return jnp.abs(grid.integrate(bump * image)) / grid.integrate(bump**2)

        sizes = jnp.abs(damping)
        if rest is not None:
            derivative, order = jax.linearize(rest.apply, u)[1], self.order
            # What a linear term does to a constant is a potential, which D takes in.
            local = derivative(jnp.ones_like(u)) if rest._properties.is_affine else 0.0
            sizes, strength = sizes + jnp.abs(local), action(derivative(bump) - local * bump)
            if order is None:
                half = bump**4  # as wide
                ratio = action(derivative(half) - local * half, half) / strength
                order = jnp.clip(jnp.nan_to_num(jnp.log2(ratio)), 0, _HIGHEST_MEASURED_ORDER)
            power = spectral_power(basis.eigenvalues(grid.scales()), order / 2)
            symbol += power * strength / action(basis.multiply(power, bump))
        least = _LEAST_DAMPING * action(basis.multiply(symbol, bump))
        level = jnp.maximum(jnp.minimum(action(sizes * bump), jnp.median(sizes)), least)
        D = jnp.sqrt(level / jnp.maximum(level, sizes))
        return eqx.Partial(_between, D, basis, 1 / (symbol + level))


def _between(D: Array, basis: Eigenbasis, multiplier: Array, r: Array) -> Array:
    return D * basis.multiply(multiplier, D * r)


class _OverScales(AbstractPreconditioner):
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

    def smoothed(self, rows: Array) -> Array:
        """Each row over its own scale."""
        return self.nodes.convolved(self.filters, rows)

    def inverse(self, op: AbstractOperator, u: Array, damping: Array) -> LinearMap:
        (i, j), lengths = self.nodes.indices, self.lengths[:, None]
        masks = jnp.minimum(self.depths[None] / (0.7 * lengths), 1.0)
        if op._properties.conserves_mass:  # then Green's function does not fall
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
        c = jnp.maximum(c, 1e-12 * c.max() + jnp.finfo(c.dtype).tiny)
        D = masks * jnp.sqrt(jnp.maximum(jnp.diff(1 / c, axis=0), 0.0))
        return eqx.Partial(_over_scales, self, c[0], D)


def _over_scales(scales: _OverScales, finest: Array, D: Array, r: Array) -> Array:
    r *= scales.areas  # which makes it symmetric under the grid's weights
    return r / finest + jnp.sum(D * scales.smoothed(D * r[None]), axis=0)
