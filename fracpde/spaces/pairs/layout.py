"""How the pairs of nodes are cut into strips, so that each is stored and visited once.

A Cartesian grid is folded onto one orthant: its 2^n mirror images share their weights. The folded
nodes are cut into B blocks. Strip I pairs block I with the blocks I, I+1, ..., I + B//2 (mod B)
in every image, which covers all pairs of blocks with strips of one shape.
"""

import dataclasses
import functools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace
from ..._core.types import Numbers
from ..axes.extension import Extension
from ..base.grid import AbstractGrid

_BLOCK = 40  # nodes in a block of a one-dimensional grid
_TILE = 2**19  # pairs evaluated at once: enough to share between threads, few enough for the cache


@dataclasses.dataclass(frozen=True)
class Layout:
    """The strips of a grid of `shape`, to be dealt evenly to `devices`."""

    shape: tuple[int, ...]
    is_folded: bool
    devices: int = 1
    #: Whether its first axis closes on itself.
    is_ring: bool = False

    @classmethod
    def of(cls, grid: AbstractGrid, devices: int = 1) -> Self:
        """The strips of a grid, folded if its nodes have mirror images."""
        is_ring = grid.tensor.extension(0) is Extension.PERIODIC
        return cls(grid.shape, grid.tensor.symmetry.has_mirror_images, devices, is_ring)

    def cells_apart(self, i: Array, j: Array) -> Array:
        """The distance between places on one axis, by the shorter way."""
        direct = jnp.abs(i - j)
        return jnp.minimum(direct, self.shape[0] - direct) if self.is_ring else direct

    @property
    def axis_order(self) -> list[int]:
        """The longest axis first. On a tensor grid a block is a slice across that axis."""
        return sorted(range(len(self.shape)), key=lambda k: -self.shape[k])

    @property
    def folded_shape(self) -> list[int]:
        return [
            (self.shape[k] + 1) // 2 if self.is_folded else self.shape[k] for k in self.axis_order
        ]

    @property
    def images(self) -> int:
        return 2 ** len(self.shape) if self.is_folded else 1

    @property
    def blocks(self) -> int:
        length = self.folded_shape[0]
        if len(self.shape) > 1:
            return length
        # An odd count repeats no pair of blocks.
        count = (length // _BLOCK) | 1
        return math.ceil(count / self.devices) * self.devices

    @property
    def block_size(self) -> int:
        return math.ceil(math.prod(self.folded_shape) / self.blocks)

    @property
    def reach(self) -> int:
        """The number of blocks that a strip pairs its own with."""
        return self.blocks // 2 + 1

    @property
    def strips(self) -> int:
        """One for each block, and empty ones to give every device as many."""
        return math.ceil(self.blocks / self.devices) * self.devices

    @property
    def strip_shape(self) -> tuple[int, int, int]:
        """(tiles, rows in a tile, columns); the rows are padded to fill the last tile."""
        columns = self.images * self.reach * self.block_size
        tiles = math.ceil(self.block_size / max(4, _TILE // (self.images * columns)))
        return tiles, math.ceil(self.block_size / tiles), columns

    @property
    def image_table(self) -> np.ndarray:
        """Entry (g, k) is the image that reflection k takes image g to."""
        return np.bitwise_xor.outer(np.arange(self.images), np.arange(self.images))

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The flat index of the node in each (image, block, slot). Spare slots hold node 0."""
        index = np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)
        index = index.transpose(self.axis_order)
        orthant = tuple(slice(n) for n in self.folded_shape)
        images = [
            np.flip(index, tuple(np.flatnonzero(bits)))[orthant].ravel()
            for bits in list(np.ndindex((2,) * index.ndim))[: self.images]
        ]
        spare = self.blocks * self.block_size - len(images[0])
        return np.pad(images, [(0, 0), (0, spare)]).reshape(self.images, self.blocks, -1)

    @functools.cached_property
    def share(self) -> np.ndarray:
        """How much of its node each (block, slot) is: a node on a mirror is in several images."""
        used = np.arange(self.nodes[0].size).reshape(self.blocks, -1) < math.prod(self.folded_shape)
        return used / np.sum(self.nodes == self.nodes[0], axis=0)

    @property
    def partner_share(self) -> np.ndarray:
        """1/2 for the pairs of blocks that the strips meet twice, else 1."""
        return np.where(2 * np.arange(self.reach) % self.blocks == 0, 0.5, 1.0)

    def partners(self, block: Numbers) -> Array:
        return (block + namespace(block).arange(self.reach, dtype=block.dtype)) % self.blocks

    def pair_indices(self, block: Numbers) -> tuple[Array, Array]:
        """The nodes of a strip, broadcastable to (slot, image, partner, slot)."""
        nodes = namespace(block).asarray(self.nodes)
        return nodes[0, block][:, None, None, None], nodes[:, self.partners(block)][None]

    def pack(self, weights: Array, strip: Numbers) -> Array:
        """Put the raw pair weights of a strip into the form that the pair sum reads."""
        xp, block = namespace(weights, strip), strip % self.blocks
        i, j = self.pair_indices(block)
        share = xp.asarray(self.share)
        rows = xp.where(strip < self.blocks, share[block], 0.0)[:, None, None, None]
        columns = (share[self.partners(block)] * self.partner_share[:, None])[None, None]
        packed = xp.where(i == j, 0.0, weights * rows * columns).reshape(self.block_size, -1)
        return self.into_tiles(packed)

    def into_tiles(self, rows: Array) -> Array:
        """Pad and split a leading axis of slots into (tile, row)."""
        tiles, height, _ = self.strip_shape
        padded = namespace(rows).pad(rows, [(0, tiles * height - len(rows)), (0, 0)])
        return padded.reshape(tiles, height, -1)

    @functools.cached_property
    def home(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each node: its first image, its folded position, and how many images hold it."""
        _, first = np.unique(self.nodes, return_index=True)
        image, position = np.divmod(first.astype(np.int32), self.nodes[0].size)
        return image, position, 1 / self.share.ravel()[position]

    def unfold(self, sums: Array) -> Array:
        """Sums in the shape of `nodes` to sums for each node, whose images hold equal parts."""
        image, position, copies = self.home
        return sums.ravel()[image * self.nodes[0].size + position] * copies

    def unpack(self, strips: Numbers) -> Array:
        """The dense symmetric (M, M) matrix of all packed strips."""
        blocks, size, folded = self.blocks, self.block_size, self.nodes[0].size
        rows = strips.reshape(len(strips), -1, self.images, self.reach, size)[:blocks, :size]
        rows = jnp.pad(
            rows.transpose(2, 1, 0, 3, 4), [(0, 0)] * 3 + [(0, blocks - self.reach), (0, 0)]
        )
        own = np.arange(blocks)[:, None]
        by_block = rows[:, :, own, (np.arange(blocks) - own) % blocks]
        half = by_block.transpose(0, 2, 1, 3, 4).reshape(self.images, folded, folded)
        whole = half + half.transpose(0, 2, 1)
        image, position, copies = (jnp.asarray(x) for x in self.home)
        if not self.is_folded:
            return whole[0, : len(position), : len(position)]
        relative_image = image[:, None] ^ image[None]
        index = (relative_image * folded + position[:, None]) * folded + position[None]
        return whole.ravel()[index] * copies[:, None] * copies[None]
