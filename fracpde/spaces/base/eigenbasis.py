"""What an eigenbasis of -Δ offers, and one that is held as matrices, split by parity."""

import abc
import functools
import operator
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, namespace, on_device, on_host
from ..._core.module import Module
from ..._core.types import Numbers
from ...linalg.symmetric import symmetric_eigenpairs

HostBasis = tuple[np.ndarray, np.ndarray, np.ndarray]

_SHORT_AXIS = 128
_BEYOND_CACHE = 10**6  # nodes


class AxisBasis(Module):
    """The eigenvectors of one axis at L = 1, orthonormal under its quadrature weights.

    A Cartesian axis has two parities, even and odd, each held on the nodes x ≤ 0. With N odd,
    one null vector pads the odd half. A radial axis has one parity.
    """

    eigenvalues: Array  # (parity, mode)
    vectors: Array  # (parity, node, mode)
    weights: Array  # (node,), each counting its mirror image too
    N: int = eqx.field(static=True)

    def analyse(self, u: Array) -> Array:
        """Nodal values (rest, N) to coefficients (modes, rest)."""
        return self._cheapest(self._analyse_by_parity, u)

    def synthesise(self, coefficients: Array) -> Array:
        """Coefficients (rest, modes) to nodal values (N, rest)."""
        return self._cheapest(self._synthesise_by_parity, coefficients)

    def _cheapest(self, transform: Callable[[Array], Array], rows: Array) -> Array:
        """Parity halves the arithmetic but adds passes over memory, which rule on short axes."""
        if self.N <= _SHORT_AXIS and len(rows) > self.N:
            return transform(jnp.eye(rows.shape[1], dtype=rows.dtype)) @ rows.T
        return transform(rows)

    def _analyse_by_parity(self, u: Array) -> Array:
        half = len(self.weights)
        parts = [u]
        if len(self.vectors) == 2:
            left, right = u[:, :half], u[:, ::-1][:, :half]
            parts = [(left + right) / 2, (left - right) / 2]
        weights = self.weights[None, :]
        return jnp.concatenate(
            [P.T @ (weights * part).T for part, P in zip(parts, self.vectors, strict=True)]
        )

    def _synthesise_by_parity(self, coefficients: Array) -> Array:
        parts = jnp.split(coefficients, len(self.vectors), axis=1)
        even, *odd = (P @ part.T for part, P in zip(parts, self.vectors, strict=True))
        if not odd:
            return even
        return jnp.concatenate([even + odd[0], (even - odd[0])[: self.N // 2][::-1]])


class AbstractTransform(Module):
    """The way between nodal values and the coefficients of modes."""

    @abc.abstractmethod
    def analyse(self, u: Array) -> Array:
        """The coefficients of nodal values."""

    @abc.abstractmethod
    def synthesise(self, c: Array) -> Array:
        """The nodal values of coefficients."""

    def bound(self, c: Array) -> Array | None:
        """One on the largest of those values, if it has one that takes no transform."""
        return None


class AbstractEigenbasis(Module):
    """The eigenfunctions of -Δ, which are products of those of the axes."""

    @abc.abstractmethod
    def along_axes(self) -> list[Numbers]:
        """The eigenvalues of each axis at L = 1. The least is first, and the last are large."""

    @abc.abstractmethod
    def multiply(self, multiplier: Array, u: Array) -> Array:
        """P diag(multiplier) P⁻¹ u."""

    def eigenvalues(self, scales: Numbers) -> Array:
        """The eigenvalues λ ≥ 0 of -Δ, laid out as a multiplier is."""
        per_axis = (x / L**2 for x, L in zip(self.along_axes(), scales, strict=True))
        return functools.reduce(operator.add, namespace(self, scales).ix_(*per_axis))


class Eigenbasis(AbstractEigenbasis, AbstractTransform):
    """The tensor product of the matrices of all axes."""

    axes: tuple[AxisBasis, ...]

    def along_axes(self) -> list[Numbers]:
        return [on_host(axis.eigenvalues).ravel() for axis in self.axes]

    def analyse(self, u: Array) -> Array:
        if jnp.iscomplexobj(u):
            return jax.lax.complex(self.analyse(u.real), self.analyse(u.imag))
        for axis in reversed(self.axes):
            u = axis.analyse(u.reshape(-1, axis.N))
        return u.reshape([axis.eigenvalues.size for axis in self.axes])

    def synthesise(self, c: Array) -> Array:
        if jnp.iscomplexobj(c):
            return jax.lax.complex(self.synthesise(c.real), self.synthesise(c.imag))
        for axis in reversed(self.axes):
            c = axis.synthesise(c.reshape(-1, axis.eigenvalues.size))
        return c.reshape([axis.N for axis in self.axes])

    def multiply(self, multiplier: Array, u: Array) -> Array:
        # Outer nodes carry huge weights, so a constant background would swamp the transform.
        background = u.ravel()[-1]
        short = all(axis.N <= _SHORT_AXIS for axis in self.axes)
        with jax.numpy_dtype_promotion("standard"):
            level = multiplier.ravel()[0] * background
            if short and u.size > _BEYOND_CACHE and not jnp.iscomplexobj(level):
                return self._multiply_in_slices(multiplier, u - background, level)
            return self.synthesise(multiplier * self.analyse(u - background)) + level

    def _multiply_in_slices(self, multiplier: Array, u: Array, level: Array) -> Array:
        """One mode of the first axis at a time, in place, so that the other axes stay in cache."""
        forward = [axis.analyse(jnp.eye(axis.N)) for axis in self.axes]
        backward = [axis.synthesise(jnp.eye(axis.eigenvalues.size)) for axis in self.axes]

        def transform(matrices: list[Array], v: Array) -> Array:
            for matrix in matrices:
                v = jnp.tensordot(v.reshape(matrix.shape[1], -1), matrix, (0, 1))
            return v.ravel()

        def visit(k: Array, c: Array) -> Array:
            image = transform(backward[1:], multiplier[k].ravel() * transform(forward[1:], c[k]))
            return c.at[k].set(image + jnp.where(k == 0, level / backward[0][0, 0], 0.0))

        c = jax.lax.fori_loop(0, len(multiplier), visit, forward[0] @ u.reshape(len(u), -1))
        return (backward[0] @ c).reshape(u.shape)


def cached_basis(build: Callable[..., HostBasis], N: int, *key: Hashable) -> AxisBasis:
    """The basis `build(N, *key)`, computed once on the host in float64."""
    return _cached_basis(build, float_dtype(), N, *key)


@functools.lru_cache(maxsize=64)
def _cached_basis(
    build: Callable[..., HostBasis], dtype: np.dtype, N: int, *key: Hashable
) -> AxisBasis:
    with jax.ensure_compile_time_eval():
        eigenvalues, vectors, weights = (on_device(x.astype(dtype)) for x in build(N, *key))
    return AxisBasis(eigenvalues, vectors, weights, N)


def pin_constant_mode(eigenvalues: np.ndarray, Q: np.ndarray, weights: np.ndarray) -> None:
    """Make the first column of Q = W^(1/2) P exactly the constant mode, in place.

    The others are made orthogonal to it, so that constants and mass are kept to rounding.
    """
    constant = np.sqrt(weights / weights.sum())
    Q -= np.outer(constant, constant @ Q)
    Q[:, 0], eigenvalues[0] = constant, 0.0


def split_by_parity(rows: np.ndarray, w: np.ndarray) -> HostBasis:
    """Diagonalise a Laplacian that is symmetric under the weights `w` and under reflection.

    `rows` are its rows for the nodes x ≤ 0. The even and the odd problem are each a symmetric
    one of half the size, so nothing is inverted.
    """
    half, pairs = len(rows), len(w) // 2
    share = np.where(np.arange(half) < pairs, 1.0, 0.5)
    weights = 2 * share * w[:half]
    root = np.sqrt(weights)
    eigenvalues, vectors = np.zeros((2, half)), np.zeros((2, half, half))
    for parity, (sign, n) in enumerate([(1, half), (-1, pairs)]):
        folded = (rows[:n, :n] + sign * rows[:n, ::-1][:, :n]) * share[:n]
        # LAPACK keeps small eigenvalues accurate only if it meets the large entries first.
        graded = (-root[:n, None] * folded / root[:n])[::-1, ::-1]
        values, Q = symmetric_eigenpairs((graded + graded.T) / 2)
        Q = Q[::-1]
        if parity == 0:
            pin_constant_mode(values, Q, weights)
        eigenvalues[parity, :n], vectors[parity, :n, :n] = values, Q / root[:n, None]
    return eigenvalues, vectors, weights
