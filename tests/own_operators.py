"""Operators as a user would write them."""

import jax
import jax.numpy as jnp

import fracpde as fp


class Well(fp.AbstractOperator):
    grid: fp.Grid
    depth: jax.Array
    is_linear = is_symmetric = True

    def apply(self, u):
        return self.depth * self.grid.sample(lambda x, *_: jnp.tanh(x) ** 2) * u


class Smoothing(fp.AbstractOperator):
    """∫ exp(-|x - y|²/width²) Φ(u(x) - u(y)) dy, near the centre. It declares nothing."""

    grid: fp.Grid
    width: jax.Array
    cubic: float = 0.0

    def apply(self, u):
        count, weights = u.size, self.grid.weights.ravel()
        coords = [
            self.grid.sample(lambda *x, k=k: x[k]).ravel() for k in range(len(self.grid.axes))
        ]
        near = jnp.exp(-sum(x**2 for x in coords) / 4)
        squares = sum((x[:, None] - x[None]) ** 2 for x in coords)
        kernel = jnp.exp(-squares / self.width**2) * near[:, None] * (near * weights)[None]
        d = u.reshape(count, 1) - u.reshape(1, count)
        return jnp.sum(kernel * (d + self.cubic * d**3), axis=1).reshape(u.shape)


class LinearSmoothing(Smoothing):
    is_linear = is_symmetric = conserves_mass = True
