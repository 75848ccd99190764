"""The divergence lets nothing out at infinity, so it refuses a flux for which that matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, mesh_of

import fracpde as fp

LINE, BALL = fp.Grid(200, L=5.0), fp.RadialGrid(100, 4.0, 3)
X, R = LINE.axes[0], BALL.axes[0]


@pytest.mark.parametrize(
    ("grid", "F"),
    [(LINE, np.ones(200)), (LINE, jnp.tanh(X)), (BALL, R / (1 + R**2) ** 1.5), (BALL, R)],
    ids=["constant", "front", "Coulomb", "dilation"],
)
def test_a_flux_that_leaves_through_infinity_is_refused(grid, F):
    with pytest.raises(ValueError, match="does not decay"):
        grid.divergence(F)
    with pytest.raises(ValueError, match="does not decay"):
        jax.grad(lambda c: grid.divergence(c * F)[0])(1.0)


def test_the_remedy_for_a_front_is_right():
    assert error(LINE.gradient(jnp.tanh(X)), 1 - jnp.tanh(X) ** 2) < 1e-10


def test_an_outflow_that_leaves_the_values_right_is_let_through():
    flux = jnp.exp(-(X**2))
    assert error(LINE.divergence(flux + 1e-5), -2 * X * flux) < 1e-4
    plane = fp.Grid(64, L=2.0, dim=2)
    x, y = mesh_of(plane)
    bell = 1 / (1 + x**2 + y**2)
    assert error(plane.divergence((x * bell, y * bell)), 2 * bell**2) < 1e-3
