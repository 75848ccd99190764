import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import LINE, PLANE, RADIAL, central_difference, error, gaussian, lopsided

import fracpde as fp


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "scheme"),
    [
        (LINE, "corrected"),
        (LINE, "collocation"),
        (RADIAL, "monotone"),
        (PLANE, "corrected"),
        (PLANE, "monotone"),
    ],
    ids=["line", "collocation", "radial", "plane", "plane-monotone"],
)
def test_derivatives_in_s_p_L_and_u(grid, scheme):
    """The data is symmetric, with tails that underflow, so it is full of equal values."""
    u, weights = grid.sample(gaussian), grid.sample(lopsided)

    @jax.jit
    def f(x):
        op = fp.FractionalPLaplacian(
            grid.with_scale(x[3:].reshape(grid.L.shape)), x[0], x[1], scheme
        )
        op, v = op.assemble(), u * (1 + x[2] * u)
        return jnp.sum(weights * op(v)) + op.energy(v)

    forward, reverse = jax.jit(jax.jacfwd(f)), jax.jit(jax.grad(f))
    exponents = [(0.7, 1.5), (0.6, 2.0), (0.6, 2.02), (0.4, 3.0), (0.7, 3.3)]
    for s, p in exponents + [(0.8, 2.5)] * (scheme != "collocation"):
        x = np.r_[s, p, 0.1, np.ravel(grid.L)]
        assert error(reverse(x), central_difference(f, x, 1e-6)) < 1e-6, (s, p)
        assert error(forward(x), reverse(x)) < 1e-10


def test_linear_derivatives_are_finite_at_the_zero_eigenvalue():
    u = PLANE.sample(lopsided)

    @jax.jit
    def f(x):
        op = fp.FractionalLaplacian(PLANE.with_scale(x[1:]), x[0])
        return jnp.sum(u * (op(u) + op.propagate(u, 0.3) + op.resolvent(u, 1.0)))

    x = np.array([0.3, 2.0, 1.5])
    assert error(jax.grad(f)(x), central_difference(f, x)) < 1e-7


@pytest.mark.parametrize("p", [1.6, 2.0, 3.0])
def test_jacobian_is_the_derivative(p):
    op = fp.FractionalPLaplacian(PLANE, 0.6, p, "corrected").assemble()
    u = np.random.default_rng(0).uniform(size=PLANE.shape)
    direction = np.asarray(PLANE.sample(lopsided))
    change = (op(u + 1e-8 * direction) - op(u - 1e-8 * direction)) / 2e-8
    assert error(op.jacobian(u) @ direction.ravel(), change.ravel()) < 1e-5


def test_the_slope_at_equal_values_is_one_for_p_2():
    zero = jnp.zeros(33)
    computed = jax.jacfwd(fp.FractionalPLaplacian(LINE, 0.6, 2).assemble())(zero)
    assert error(computed, fp.FractionalLaplacian(LINE, 0.6).jacobian(zero)) < 1e-10


@pytest.mark.slow
def test_optax_moves_s_p_and_L_and_nothing_is_stale():
    op, u = fp.FractionalPLaplacian(LINE, 0.6, 2.4), LINE.sample(lopsided)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda op: op.energy(u)))(op)
    optimizer = optax.adamw(0.01, weight_decay=0.1)
    moved = eqx.apply_updates(op, optimizer.update(gradient, optimizer.init(op), op)[0])
    before, after = (np.array(jax.tree.leaves(x)) for x in (op, moved))
    assert before.shape == (3,)
    assert np.all(np.abs(after - before) > 1e-3)
    fresh = fp.FractionalPLaplacian(fp.Grid(33, float(moved.grid.L)), moved.s, moved.p)
    np.testing.assert_array_equal(moved.assemble()(u), fresh.assemble()(u))
    with pytest.raises(ValueError, match="`s`"):
        eqx.tree_at(lambda x: x.s, op, jnp.array(1.2))(u)


def test_vmap_over_p():
    u, ps = LINE.sample(lopsided), jnp.array([1.5, 2.0, 3.0])
    batched = jax.vmap(lambda p: fp.FractionalPLaplacian(LINE, 0.6, p)(u))(ps)
    assert error(batched, [fp.FractionalPLaplacian(LINE, 0.6, p).assemble()(u) for p in ps]) < 1e-12


@pytest.mark.slow
def test_the_reverse_pass_takes_a_small_multiple_of_the_memory():
    grid = fp.Grid(96, L=3.0, dim=2)
    op, u = fp.FractionalPLaplacian(grid, 0.6, 2.4), grid.sample(lopsided)

    def workspace(f):
        return jax.jit(f).lower(op, u).compile().memory_analysis().temp_size_in_bytes

    def total(op, u):
        return jnp.sum(op(u) ** 2)

    forward, reverse = workspace(total), workspace(jax.grad(total, (0, 1)))
    assert reverse < 5 * forward, (forward, reverse)
    assert reverse < 8 * grid.size**2 / 2
