"""Derivatives of whole solves in s, p, L, u0 and the source's arguments."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, central_difference, error, gaussian, logistic, lopsided

import fracpde as fp

X = np.array([0.6, 1.8, 3.0, 1.1, 0.7])


def objective(options, linear=False):
    def f(x):
        s, p, L, height, rate = x
        grid = LINE.with_scale(L)
        op = fp.FractionalLaplacian(grid, s) if linear else fp.FractionalPLaplacian(grid, s, p)
        problem = fp.EvolutionProblem(op, height * grid.sample(gaussian), logistic, rate)
        us = fp.solve(problem, [0.113, 0.3], **options).us
        return jnp.sum(us @ LINE.sample(lopsided))

    return f


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [fp.RK4(), fp.Rosenbrock(), fp.RKC()], ids=lambda x: type(x).__name__
)
def test_reverse_mode_with_fixed_steps(solver):
    f = objective({"solver": solver, "dt": 0.005})
    for s, p in [(0.6, 1.8), (0.6, 2.0), (0.8, 2.5)]:
        x = np.r_[s, p, X[2:]]
        assert error(jax.grad(f)(x), central_difference(f, x, 1e-6)) < 1e-5, (s, p)


@pytest.mark.slow
def test_forward_mode_with_adaptive_steps():
    f = objective({"rtol": 1e-8})
    assert error(jax.jacfwd(f)(X), central_difference(f, X, 1e-4)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 0.02}, {"rtol": 1e-8}], ids=["fixed", "adaptive"])
def test_etdrk4_in_both_modes(options):
    f = objective(options, linear=True)
    gradient = jax.grad(f)(X)
    assert error(gradient, central_difference(f, X, 1e-4)) < 1e-6
    forward = objective({**options, "adjoint": diffrax.ForwardMode()}, linear=True)
    assert error(jax.jit(jax.jacfwd(forward))(X), gradient) < 1e-9
