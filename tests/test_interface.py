"""What users see of an object: its members, and how it prints."""

import jax
import jax.numpy as jnp
import pytest
from helpers import LINE, linear_problem

import fracpde as fp

OF_OPERATORS = """grid apply assemble energy jacobian propagate resolvent at on_grid check_data
is_linear is_symmetric is_complex conserves_mass is_uniform is_isotropic diffuses has_drift
has_jumps tail_order"""
OP = fp.FractionalLaplacian(LINE, 0.5)


@pytest.mark.parametrize(
    ("make", "members"),
    [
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
    ],
)
def test_an_operator_leaves_all_other_names_to_its_users(make, members):
    assert {name for name in dir(make()) if not name.startswith("_")} == set(members.split())


def test_operators_print_as_they_are_written():
    grid = fp.Grid(64, L=4.0)
    op = fp.FractionalPLaplacian(grid, 0.6, 2.5)
    assert repr(op) == "FractionalPLaplacian(Grid(64, L=4.0), s=0.6, p=2.5)"
    closed = fp.FractionalPLaplacian(fp.IntervalGrid(20), 0.6, 3, normalized=False, regional=True)
    total = 0.5 * op + fp.NonlinearDiffusion(fp.Multiplier(grid, jnp.sqrt), jnp.tanh)
    for made in (closed, total, fp.Drift(grid, jnp.tanh), op.assemble()):
        assert repr(eval(repr(made), vars(jnp) | vars(fp))) == repr(made)
    seen = []
    jax.jit(lambda s: seen.append(repr(fp.FractionalLaplacian(grid, s))))(0.5)
    assert seen[0].endswith("s=<traced>)")


def test_results_print_a_summary():
    problem = linear_problem(source=lambda t, u, args: -u)
    sol, pairs = fp.solve(problem, [0.1, 0.2]), fp.eigenpairs(OP, 1, lambda x: x**2)
    assert "t: 0.1, 0.2" in repr(sol)
    assert "1.01" in repr(pairs)
    for text in map(
        repr, (problem, sol, sol[0], pairs, fp.SteadyState(sol.us[0], LINE, sol.ts[0]))
    ):
        assert len(text) < 250
        assert "Grid(33" in text
        assert "f64" not in text
