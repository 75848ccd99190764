"""No warning without a cause, and a warning ends when its advice is followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from helpers import DISC, error

import fracpde as fp


def inverted(N, f, **options):
    grid = fp.IntervalGrid(N)
    u = fp.FractionalLaplacian(grid, 0.75).resolvent(grid.sample(f, **options), 0)
    return grid.interpolate(u, np.linspace(-0.9, 0.9, 10))


def test_a_jump_in_f_is_judged_by_what_it_does_to_the_resolvent():
    assert error(inverted(100, jnp.sign), inverted(1600, jnp.sign)) < 2e-3

    def f(x):
        return jnp.sign(x - 0.11)

    with pytest.warns(fp.AccuracyWarning, match="jumps.*average=True.*raise N"):
        wrong = inverted(100, f)
    right = inverted(1600, f, average=True)
    assert error(wrong, right) > 1e-2
    assert error(inverted(100, f, average=True), right) < 1e-2
    assert error(inverted(1600, f), right) < 3e-2


def test_a_jump_in_f_on_the_whole_line():
    def peak(N, **options):
        grid = fp.Grid(N, L=2.0)
        f = grid.sample(lambda x: 1.0 * (abs(x) < 1), **options)
        return grid.interpolate(fp.FractionalLaplacian(grid, 1.0).resolvent(f, 1.0), 0.0)

    with pytest.warns(fp.AccuracyWarning, match="average=True"):
        peak(33)
    assert error([peak(64, average=True), peak(512)], 1 - np.exp(-1)) < 5e-3


THIN = {
    "a sharp corner": shapely.union_all(
        [DISC, shapely.Polygon([(0.9, -0.02), (1.6, 0), (0.9, 0.02)])]
    ),
    "a cusp": DISC - shapely.Point(0.5, 0).buffer(0.5, quad_segs=256),
    "a crescent": DISC - shapely.Point(0.5, 0).buffer(0.8),
    "an astroid": shapely.Polygon(np.c_[np.cos(t := np.arange(400) * np.pi / 200), np.sin(t)] ** 3),
}


@pytest.mark.parametrize("N", [64, 256])
@pytest.mark.parametrize("name", THIN)
def test_a_tip_is_no_neck(name, N):
    assert fp.DomainGrid(N, THIN[name]).size > 0


def test_a_neck_and_a_needle_are_warned_of_until_n_is_raised():
    rooms = shapely.union_all(
        [shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1), shapely.box(0, 0.45, 3, 0.55)]
    )
    for region in (rooms, shapely.Polygon([(0, 0), (1, 0), (0, 0.1)])):
        with pytest.warns(fp.AccuracyWarning, match="neck.*Raise N"):
            fp.DomainGrid(32, region)
        assert fp.DomainGrid(128, region).size > 0


def test_a_hole_with_other_values_is_warned_of_until_n_is_raised():
    region = DISC - shapely.Point(0.31, 0.1).buffer(0.1)

    def warm(x, y):
        return 1.0 * (x**2 + y**2 < 0.8)

    with pytest.warns(fp.AccuracyWarning, match="hole.*Raise N"):
        fp.FractionalLaplacian(fp.DomainGrid(32, region), 0.5, exterior=warm)
    fp.FractionalLaplacian(fp.DomainGrid(128, region), 0.5, exterior=warm)
    fp.FractionalLaplacian(fp.DomainGrid(32, region), 0.7, exterior=lambda x, y: x + 1)


def test_a_narrow_pulse_gets_the_same_advice_under_jit():
    def run(width, N=64, L=4.0):
        op = fp.FractionalLaplacian(fp.Grid(N, L=L), 0.5)
        return fp.solve(fp.EvolutionProblem(op, lambda x: jnp.exp(-((x / width) ** 2))), 30.0).us

    for call in (run, jax.jit(run)):
        with pytest.warns(fp.AccuracyWarning, match="Raise N or lower L"):
            jax.block_until_ready(call(0.03)), jax.effects_barrier()
    found = run(0.03, 512, 2.0)
    assert error(found.max(), 0.03 / np.sqrt(np.pi) / 30) < 1e-2


def test_data_that_outgrows_the_kernel_is_refused():
    grid = fp.Grid(64, L=4.0)
    op, x = fp.FractionalLaplacian(grid, 0.75), np.asarray(grid.axes[0])
    payoff = np.maximum(np.exp(x) - 1, 0)
    for call in (
        lambda: fp.EvolutionProblem(op, lambda x: jnp.maximum(jnp.exp(x) - 1, 0)),
        lambda: fp.EvolutionProblem(op, payoff[::-1]),
        lambda: op(x**2),
        lambda: op.propagate(payoff, 1.0),
        lambda: op.resolvent(payoff, 1.0),
    ):
        with pytest.raises(ValueError, match=r"grows towards infinity at least like r\^1.5"):
            call()
    with pytest.warns(fp.AccuracyWarning, match="does not resolve"):
        fp.EvolutionProblem(op, lambda x: jnp.exp(-(((x - 200) / 20) ** 2)))


@pytest.mark.slow
def test_an_extreme_p_on_a_small_tensor_grid_is_warned_of():
    def run(grid):
        op = fp.FractionalPLaplacian(grid, 0.5, 30.0, "monotone")
        return fp.solve(fp.EvolutionProblem(op, lambda *x: jnp.exp(-sum(a**2 for a in x))), 1e-3)

    with pytest.warns(fp.AccuracyWarning, match="With p = 30.*radial grid"):
        run(fp.Grid(24, L=2.5, dim=2))
    assert run(fp.RadialGrid(24, L=2.5, dim=2)).stats["success"]
