"""Preconditioners for op' + d, for grids on which a dense derivative is too large."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._core.module import Module
from ...linalg.dense import LinearMap
from .discretised import AbstractDiscretised

_LEAST_DAMPING = 1e-3  # as a share of the largest


class AbstractPreconditioner(Module):
    """What a grid contributes to a preconditioner."""

    @abc.abstractmethod
    def inverse(self, op: AbstractDiscretised, u: Array, damping: Array) -> LinearMap:
        """About (op'(u) + |damping|)⁻¹. The map is a pytree."""


def without_operator(damping: Array) -> LinearMap:
    """The preconditioner for a field that does not diffuse."""
    least = _LEAST_DAMPING * jnp.max(jnp.abs(damping)) + jnp.finfo(damping.dtype).tiny
    return eqx.Partial(jnp.multiply, 1 / jnp.maximum(jnp.abs(damping), least))
