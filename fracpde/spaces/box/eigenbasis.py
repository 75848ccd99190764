"""The eigenbasis of -Δ in a box, by fast transforms.

A multiplier has one entry for each |k| of each axis, in ascending order. If it tells the directions
apart, it has a first axis as well, with a row for each choice of signs.
"""

import dataclasses
import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import float_dtype
from ..._core.types import Numbers
from ..base.eigenbasis import AbstractEigenbasis, AbstractTransform, HostBasis
from .walls import Dirichlet, Neumann, Periodic, Walls, by_parts


class FastEigenbasis(AbstractEigenbasis, AbstractTransform):
    """Sines, cosines and complex exponentials. Unless it `is_complex`, it takes real values, and
    keeps only k ≥ 0 along its last periodic axis.
    """

    walls: tuple[Walls, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True, default=False)

    @property
    def periodic_axes(self) -> list[int]:
        return [k for k, walls in enumerate(self.walls) if isinstance(walls, Periodic)]

    def along_axes(self) -> list[Numbers]:
        pairs = zip(self.walls, self.shape, strict=True)
        return [((np.pi / 2 * x.numbers(N)) ** 2).astype(float_dtype()) for x, N in pairs]

    def suited_to(self, *values: Numbers) -> Self:
        """The version that is complex if any of these is."""
        return dataclasses.replace(self, is_complex=any(map(jnp.iscomplexobj, values)))

    def analyse(self, u: Array) -> Array:
        for axis, walls in enumerate(self.walls):
            if not isinstance(walls, Periodic):
                u = by_parts(functools.partial(walls.coefficients, axis=axis), u)
        if not (axes := self.periodic_axes):
            return u
        return jnp.fft.fftn(u, axes=axes) if self.is_complex else jnp.fft.rfftn(u, axes=axes)

    def synthesise(self, c: Array) -> Array:
        if axes := self.periodic_axes:
            inverse = jnp.fft.ifftn if self.is_complex else jnp.fft.irfftn
            c = inverse(c, [self.shape[k] for k in axes], axes)
        for axis, walls in enumerate(self.walls):
            if isinstance(walls, Neumann | Dirichlet):
                c = by_parts(functools.partial(walls.values, axis=axis), c)
        return c

    def bound(self, c: Array) -> Array:
        lengths = [self.shape[k] for k in self.periodic_axes]
        copies = 2 if lengths and not self.is_complex else 1
        return copies / math.prod(lengths) * jnp.sum(jnp.abs(c.real) + jnp.abs(c.imag))

    def laid_out(self, multiplier: Array) -> Array:
        """A multiplier with an entry for each coefficient."""
        dim, periodic = len(self.shape), self.periodic_axes
        signs = 2 if multiplier.ndim > dim else 1
        rows = multiplier.reshape(*[signs] * dim, *multiplier.shape[-dim:])
        for axis, N in enumerate(self.shape):
            positive, negative = rows[0], rows[-1]
            rows = positive
            if axis in (periodic if self.is_complex else periodic[:-1]):
                negative = lax.slice_in_dim(negative, 1, (N + 1) // 2, axis=axis - dim)
                rows = jnp.concatenate([positive, jnp.flip(negative, axis - dim)], axis - dim)
        return rows

    def multiply(self, multiplier: Array, u: Array) -> Array:
        return self.suited_to(multiplier, u).product(multiplier, u)

    def product(self, multiplier: Array, u: Array) -> Array:
        """`multiply` in this version, whatever the types are."""
        with jax.numpy_dtype_promotion("standard"):
            return self.synthesise(self.laid_out(multiplier) * self.analyse(u))


def matrices_by_parity(N: int, walls: Walls) -> HostBasis:
    """The modes of a periodic axis or a Neumann one as an `AxisBasis` holds them."""
    half, pairs = (N + 1) // 2, N // 2
    angles = np.pi * (np.arange(half) + 0.5) / N
    weights = np.where(np.arange(half) < pairs, 4 / N, 2 / N)
    # About the centre, cos kθ is even or odd with k, and sin kθ is odd for even k.
    odd_wave, first_odd = (np.sin, 2) if isinstance(walls, Periodic) else (np.cos, 1)
    families = (np.cos, 2 * np.arange(half)), (odd_wave, first_odd + 2 * np.arange(pairs))
    eigenvalues, vectors = np.zeros((2, half)), np.zeros((2, half, half))
    for parity, (wave, k) in enumerate(families):
        modes = wave(np.outer(angles, k))[: len(k)]
        eigenvalues[parity, : len(k)] = (np.pi / 2 * k) ** 2
        vectors[parity, : len(k), : len(k)] = modes / np.sqrt(weights[: len(k)] @ modes**2)
    return eigenvalues, vectors, weights
