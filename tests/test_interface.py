"""Tab completion shows users what the reference lists, and nothing else."""

import jax.numpy as jnp
import pytest
from helpers import LINE, RADIAL, ROOM, linear_problem

import fracpde as fp

OF_GRIDS = """shape dim L size center axes weights sample resample integrate interpolate gradient
divergence with_scale"""
OF_OPERATORS = """grid apply assemble energy jacobian propagate resolvent at on_grid check_data
is_linear is_symmetric is_complex conserves_mass is_uniform is_isotropic diffuses has_drift
has_jumps tail_order"""
OP = fp.FractionalLaplacian(LINE, 0.5)


@pytest.mark.parametrize(
    ("make", "members"),
    [
        (lambda: LINE, f"{OF_GRIDS} with_center"),
        (lambda: RADIAL, OF_GRIDS),
        (lambda: fp.LogRadialGrid(200), f"{OF_GRIDS} r_max"),
        (lambda: fp.IntervalGrid(20), f"{OF_GRIDS} a b"),
        (lambda: fp.BallGrid(20), f"{OF_GRIDS} radius"),
        (lambda: ROOM, f"{OF_GRIDS} region spacing nodes picture"),
        (lambda: OP, f"{OF_OPERATORS} s exterior regional"),
        (
            lambda: fp.FractionalPLaplacian(LINE, 0.5, 3),
            f"{OF_OPERATORS} s p scheme normalized memory_budget levels exterior regional",
        ),
        (lambda: fp.Multiplier(LINE, jnp.sqrt), f"{OF_OPERATORS} symbol radial"),
        (lambda: fp.VariableOrder(LINE, 0.5), f"{OF_OPERATORS} s"),
        (lambda: LINE.weights * OP, f"{OF_OPERATORS} a op"),
        (lambda: fp.Drift(LINE, jnp.tanh), f"{OF_OPERATORS} velocity exterior regional"),
        (lambda: fp.TimeDependent(lambda t: t * OP), f"{OF_OPERATORS} function"),
        (lambda: fp.NonlinearDiffusion(OP, jnp.tanh), f"{OF_OPERATORS} op phi"),
        (lambda: 2 * OP, f"{OF_OPERATORS} coefficients"),
        (OP.assemble, f"{OF_OPERATORS} op storage kernel"),
        (linear_problem, "op u0 source args breakpoints time_order grid term imex_term"),
        (
            lambda: fp.solve(linear_problem(), 0.1),
            "ts us mass op resolution stats grid to_xarray save",
        ),
    ],
)
def test_only_public_members_are_listed(make, members):
    assert {name for name in dir(make()) if not name.startswith("_")} == set(members.split())
