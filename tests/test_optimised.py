"""One solve of each kind with the compiler's own settings, which are what users get.

`make wheel` also runs this file as a script, where pytest is not installed, so it bears no mark.
"""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import fracpde as fp
from fracpde import reference


def test_with_the_compilers_optimisation_on():
    # The flags are read once, so this takes a process of its own.
    command, env = (
        [sys.executable, "-W", "error::UserWarning", __file__],
        os.environ | {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"},
    )
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == [kind.__name__ for kind in KINDS]


def gaussian(*x):
    return jnp.exp(-sum(a**2 for a in x))


def heat(rate=None, **options):
    """u(0, 1) from the kernel at t = 1, over what it is without growth."""
    op = fp.FractionalLaplacian(fp.Grid(65, 4.0), 0.5)
    source = None if rate is None else lambda t, u, rate: rate * u
    problem = fp.EvolutionProblem(op, reference.heat_kernel(op.grid.axes[0], 1.0), source, rate)
    return fp.solve(problem, 1.0, **options).us[0, 32] / reference.heat_kernel(0.0, 2.0)


def exact():
    return heat(), 1.0


def rk4():
    return heat(solver=fp.RK4(), dt=0.02), 1.0


def etdrk4_and_its_gradient():
    return jax.value_and_grad(heat)(0.3), math.exp(0.3)


def rosenbrock_on_pairs():
    op = fp.FractionalPLaplacian(fp.RadialGrid(100, 4.0, 2), 0.8, 2.2)
    return op.grid.interpolate(fp.solve(fp.EvolutionProblem(op, gaussian), 1.9).us[0], 0), 0.17063


def rkc_on_levels():
    op = fp.FractionalPLaplacian(fp.Grid(81, 2.5, 2), 0.8, 2.2)
    return fp.solve(fp.EvolutionProblem(op, gaussian), 1.9).us[0, 40, 40], 0.17063


def a_system_with_a_drift_and_nonlinear_diffusion():
    grid = fp.Grid(65, 4.0)
    A, u0 = fp.FractionalLaplacian(grid, 0.5), 1 / (1 + np.asarray(grid.axes[0]) ** 2)
    ops = A + fp.Drift(grid, lambda x: -x), fp.NonlinearDiffusion(A, lambda u: 2 * u)
    still, spread = fp.solve(fp.EvolutionProblem(ops, (u0, u0)), 0.5).us
    return (still[0, 32], 2 * spread[0, 32]), 1.0


def newton_on_an_interval():
    return fp.eigenpairs(fp.FractionalPLaplacian(fp.IntervalGrid(60), 0.5, 3)).values, 0.994894


KINDS = [
    exact,
    rk4,
    etdrk4_and_its_gradient,
    rosenbrock_on_pairs,
    rkc_on_levels,
    a_system_with_a_drift_and_nonlinear_diffusion,
    newton_on_an_interval,
]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for kind in KINDS:
        np.testing.assert_allclose(*kind(), rtol=1e-3, err_msg=kind.__name__)
        print(kind.__name__)
