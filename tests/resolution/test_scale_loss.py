import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian

import fracpde as fp
from fracpde import reference

X = np.linspace(-4, 4, 41)

pytestmark = pytest.mark.usefixtures("coarse")


def test_it_is_the_logarithm_of_the_largest_error_at_the_points():
    def exact(x):
        return reference.gaussian(x, 0.7)

    op = fp.FractionalLaplacian(fp.Grid(32), 0.7)
    loss, scales = fp.scale_loss(op, gaussian, reference=exact, points=X), np.array([0.5, 2.0, 9.0])
    for L, found in zip(scales, jax.jit(jax.vmap(loss))(scales), strict=True):
        moved = fp.FractionalLaplacian(fp.Grid(32, L), 0.7)
        errors = moved.grid.interpolate(moved(moved.grid.sample(gaussian)), X) - exact(X)
        assert found == pytest.approx(np.log(np.abs(errors).max()), abs=1e-6)


def test_it_is_what_tune_scale_descends():
    op = fp.FractionalLaplacian(fp.Grid(32), 0.7)
    tuned, loss = fp.tune_scale(op, gaussian, steps=4), fp.scale_loss(op, gaussian)
    assert np.exp(jax.vmap(loss)(tuned.history.L)) == pytest.approx(tuned.history.error, rel=1e-6)
    assert np.exp(loss(tuned.L)) == pytest.approx(tuned.error, rel=1e-6)


@pytest.mark.parametrize("t", [None, pytest.param(0.5, marks=pytest.mark.slow)])
def test_its_gradient_against_differences(t):
    loss = fp.scale_loss(fp.FractionalPLaplacian(fp.Grid(24), 0.5, 2.6), gaussian, t)
    scales = np.array([0.3, 3.0, 6.0])
    differences = [(loss(L * 1.002) - loss(L * 0.998)) / (0.004 * L) for L in scales]
    assert jax.jit(jax.vmap(jax.grad(loss)))(scales) == pytest.approx(
        np.array(differences), rel=1e-2
    )


def test_each_axis_has_its_own_derivative():
    op = fp.FractionalLaplacian(fp.Grid((16, 14), L=(1.0, 1.0)), 0.5)
    loss = fp.scale_loss(op, lambda x, y: gaussian(x, y / 2), points=np.ix_(X[::4], X[::5]))
    L = jnp.array([1.1, 1.7])
    differences = [(loss(L + step) - loss(L - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert jax.grad(loss)(L) == pytest.approx(np.array(differences), rel=1e-5)


def test_it_must_be_made_outside_a_transformation():
    def loss(s):
        return fp.scale_loss(fp.FractionalLaplacian(fp.Grid(16), s), gaussian)(2.0)

    with pytest.raises(TypeError, match="Call `scale_loss` outside"):
        jax.grad(loss)(0.5)


def test_a_scale_must_be_positive():
    loss = fp.scale_loss(fp.FractionalLaplacian(fp.Grid(32), 0.7), gaussian)
    with pytest.raises(ValueError, match="`L`"):
        loss(-1.0)
