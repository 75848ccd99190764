"""Results that a grid or an iteration cannot give are refused, and the remedy gives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import LINE, gaussian

import fracpde as fp
from fracpde.linalg import policy
from fracpde.steady import linear_eigenpairs


def at_centre(grid, shift, op=None):
    op = fp.Multiplier(grid, lambda k: k) if op is None else op
    return grid.interpolate(op.resolvent(grid.sample(gaussian), shift), 0.0)


def test_a_resolvent_that_reaches_past_the_grid():
    grid, shift = fp.Grid(64, L=4.0), 1e-3
    medium = np.ones(64) * fp.FractionalLaplacian(grid, 0.5)
    for call in (
        lambda: at_centre(grid, shift),
        lambda: at_centre(grid, shift, medium),
        lambda: jax.jit(at_centre)(grid, shift).block_until_ready(),
    ):
        with pytest.raises((ValueError, RuntimeError), match="past the last node.*Raise L and N"):
            call()
    exact, _ = scipy.integrate.quad(lambda k: np.exp(-(k**2) / 4) / (shift + k), 0, 20, limit=200)
    assert at_centre(fp.Grid(1024, L=30.0), shift) == pytest.approx(exact / np.sqrt(np.pi), 1e-4)


def test_eigenpairs_that_have_not_converged(monkeypatch):
    monkeypatch.setattr(policy.DenseLimit, "allows", lambda *_, **__: False)
    monkeypatch.setattr(linear_eigenpairs, "_MAX_ITERATIONS", 1)
    with pytest.raises(fp.SolverError, match="did not converge"):
        fp.eigenpairs(fp.FractionalLaplacian(LINE, 0.5), potential=jnp.square)
