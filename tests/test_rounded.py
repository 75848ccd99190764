"""The eigenproblem of a matrix in float32 keeps three digits of its derivatives too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracpde.linalg.rounded import OnConstants, lowest_first_of_rounded

N = 60


def lowest_rates(diffusivity, absorption):
    """Those of a chain with closed ends, whose modes are cosines."""
    differences = jnp.diff(jnp.eye(N), axis=0)
    matrix = diffusivity * differences.T @ differences + absorption * jnp.eye(N)
    known = OnConstants(jnp.ones(N), jnp.full(N, absorption))
    return lowest_first_of_rounded(matrix, known)[0][:3]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_small_absorption_beside_fast_diffusion_and_its_derivatives(mode):
    squares = 4 * np.sin(np.pi * np.arange(3) / (2 * N)) ** 2
    with jax.enable_x64(False):
        rates = np.asarray(jax.jit(lowest_rates)(1e4, 1e-2))
        slopes = np.asarray(jax.jit(mode(lowest_rates, (0, 1)))(1e4, 1e-2))
    np.testing.assert_allclose(rates, 1e4 * squares + 1e-2, rtol=1e-5)
    np.testing.assert_allclose(slopes, [squares, np.ones(3)], rtol=1e-4, atol=1e-9)
