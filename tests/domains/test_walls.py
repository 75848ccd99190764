"""Cut cells, closed walls and what a drift carries, against closed forms."""

import itertools

import jax
import numpy as np
import pytest
import shapely.affinity
from helpers import DISC, error
from scipy.special import erfc, erfcx

import fracpde as fp

SQUARE = shapely.box(-1, -1, 1, 1)
SHAPES = {
    "square": SQUARE,
    "tilted": shapely.affinity.rotate(SQUARE, 25),
    "triangle": shapely.Polygon([(-1, -1), (1, -1), (0, 1)]),
    "disc": DISC,
}


def uniform(grid, *b, **boundary):
    return fp.Drift(grid, np.outer(b, np.ones(grid.size)), **boundary)


def regional(grid, s):
    return fp.FractionalLaplacian(grid, s, regional=True)


def random_region(rng):
    angles = np.sort(rng.uniform(0, 2 * np.pi, 7))
    star = rng.uniform(0.5, 1, (7, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    return shapely.make_valid(shapely.Polygon(star)) | shapely.Point(0, 0).buffer(0.4)


@pytest.mark.parametrize("N", [32, 48, 64])
def test_an_edge_within_the_cells_counts_where_it_is(N):
    grid = fp.DomainGrid(N, shapely.box(0, 0, 1, 0.61))
    assert grid.integrate(np.ones(grid.shape)) == pytest.approx(0.61, rel=1e-12)
    assert grid.integrate(np.exp(grid.nodes[1])) == pytest.approx(np.exp(0.61) - 1, rel=0.1 / N**2)


@pytest.mark.parametrize("seed", range(6))
def test_any_region_has_its_area_and_operators_that_keep_their_identities(seed, coarse):
    rng = np.random.default_rng(seed)
    grid = fp.DomainGrid(int(rng.integers(12, 22)), random_region(rng))
    assert grid.weights.min() > 0
    assert grid.weights.sum() == pytest.approx(grid.region.area, rel=1e-9)
    if seed < 2:
        s = rng.uniform(0.2, 1)
        closed = regional(grid, s) + uniform(grid, 1, 2)
        for op in (fp.FractionalLaplacian(grid, s), regional(grid, s), closed):
            fp.check_operator(op)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_closed_walls_are_of_second_order(name, heavy):
    def miss(N, settle):
        grid = fp.DomainGrid(N, SHAPES[name])
        problem = fp.EvolutionProblem(
            regional(grid, 1.0) + uniform(grid, 2, 0), np.ones(grid.shape)
        )
        exact = np.exp(2 * grid.nodes[0])
        return error(settle(problem), exact * grid.region.area / grid.integrate(exact))

    errors = [miss(N, lambda x: fp.steady_state(x).u) for N in (24, 48, 96)]
    assert errors[1] < 1e-2
    assert np.log2(errors[0] / errors[2]) / 2 > 1.7
    assert miss(32, lambda x: fp.solve(x, 100.0).us[0]) < 1e-2


def test_a_layer_at_a_wall_that_the_cells_cannot_hold_is_warned_of():
    grid = fp.DomainGrid(20, SHAPES["tilted"])
    problem = fp.EvolutionProblem(regional(grid, 1.0) + uniform(grid, 8, 0), np.ones(grid.shape))
    with pytest.warns(fp.AccuracyWarning, match="Raise N"):
        fp.steady_state(problem)


@pytest.mark.parametrize(
    "grid", [fp.DomainGrid(16, SQUARE), fp.IntervalGrid(30), fp.BallGrid(30)], ids=repr
)
def test_a_drift_that_gathers_mass_on_a_wall_is_refused(grid):
    b, ones = (0.3, 0)[: grid.axis_count], np.ones(grid.shape)
    op = 0.2 * regional(grid, 0.4) + uniform(grid, *b)
    calls = fp.EvolutionProblem, lambda op, u: op.resolvent(u, 1), lambda op, u: op.propagate(u, 1)
    for call in calls:
        with pytest.raises(ValueError, match="mass gathers on the wall"):
            call(op, ones)
    for other in (0 * regional(grid, 1.0), fp.FractionalPLaplacian(grid, 0.3, 3.0, regional=True)):
        with pytest.raises(ValueError, match="mass gathers on the wall"):
            fp.EvolutionProblem(op + other, ones)
    with pytest.raises(ValueError, match="At t = .*mass gathers on the wall"):
        fp.solve(
            fp.EvolutionProblem(
                fp.TimeDependent(lambda t: regional(grid, 0.4) + t * uniform(grid, *b)), ones
            ),
            1.0,
        )
    fp.EvolutionProblem(op + regional(grid, 0.7), ones)
    fp.EvolutionProblem(regional(grid, 0.4) + fp.Drift(grid, lambda *x: [-y for y in x]), ones)


def test_the_whole_sum_decides_the_boundary_of_a_drift_or_asks_for_it():
    grid = fp.IntervalGrid(60)
    R, K = 0.3 * regional(grid, 0.75), 0.01 * fp.FractionalLaplacian(grid, 0.1)
    for terms in itertools.permutations([R, K, uniform(grid, 1)]):
        with pytest.raises(ValueError, match="`regional=True` for closed walls"):
            sum(terms)
    u, masses = np.cos(grid.axes[0]), {}
    for is_closed in (True, False):
        sums = map(sum, itertools.permutations([R, K, uniform(grid, 1, regional=is_closed)]))
        first, *others = (grid.integrate(op.apply(u)) for op in sums)
        assert error(np.array(others), first) < 1e-6
        masses[is_closed] = first
    assert masses[False] - masses[True] == pytest.approx(np.cos(1), rel=1e-3)
    for terms in itertools.permutations([uniform(grid, 1), uniform(grid, -2, regional=True)]):
        assert sum(terms).conserves_mass


def breakthrough(N, D, x=11.0, t=4.93, b=2.4375):
    grid = fp.IntervalGrid(N, 0.0, 30.0)
    op = D * fp.FractionalLaplacian(grid, 1.0, exterior=1.0) + uniform(grid, b)
    return grid.interpolate(fp.solve(fp.EvolutionProblem(op, np.zeros(N)), t).us[0], x)


@pytest.mark.slow
def test_a_front_behind_an_inlet_and_the_dispersion_that_it_is_fitted_with(coarse):
    """The solution of Ogata and Banks."""
    D, b, t, x = 0.1527, 2.4375, 4.93, np.linspace(9, 15, 13)
    behind, ahead = ((x + sign * b * t) / (2 * np.sqrt(D * t)) for sign in (-1, 1))
    exact = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2
    assert breakthrough(64, D) == pytest.approx(0.811, abs=0.01)
    found, slope = jax.jvp(lambda D: breakthrough(100, D, x), (D,), (1.0,))
    assert abs(slope @ (exact - found) / (slope @ slope)) < 0.03 * D


def puff(width, D):
    grid = fp.DomainGrid(32, shapely.box(0, 0, 1, 1))

    def exact(t):
        squares, variance = sum((x - 0.25 - t) ** 2 for x in grid.nodes), width**2 + 4 * D * t
        return width**2 / variance * np.exp(-squares / variance)

    return D * fp.FractionalLaplacian(grid, 1.0) + uniform(grid, 1, 1), exact(0), exact(0.4)


@pytest.mark.slow
def test_a_puff_crosses_a_square_or_its_damping_is_warned_of():
    op, u0, exact = puff(0.07, 0.01)
    with pytest.warns(fp.AccuracyWarning, match=r"about 1\.\d% of its range"):
        assert 0.01 < error(fp.solve(fp.EvolutionProblem(op, u0), 0.4).us[0], exact) < 0.02
    op, u0, exact = puff(0.07, 1e-4)
    for solve in (fp.solve, jax.jit(fp.solve, static_argnums=1)):
        with pytest.warns(fp.AccuracyWarning, match="too sharp"):
            sol, _ = solve(fp.EvolutionProblem(op, u0), 0.4), jax.effects_barrier()
        assert 1 / 3 < sol.resolution[0] / error(sol.us[0], exact) < 3
    with pytest.warns(fp.AccuracyWarning, match="does not resolve"):
        op.propagate(u0, 0.4)


@pytest.mark.parametrize("name", ["tilted", "disc"])
def test_no_mode_of_a_drift_grows(name):
    grid = fp.DomainGrid(16, SHAPES[name])
    for op in (uniform(grid, 1, 0.6), fp.Drift(grid, lambda x, y: (-y, x))):
        assert np.linalg.eigvals(op.jacobian(np.zeros(grid.shape))).real.min() > -1e-3


@pytest.mark.slow
def test_levy_flights_in_a_well_with_steep_sides(coarse):
    """For s = 1/2 and every potential x^(2m+2), u(0) is 1/π (Dubkov and Spagnolo, 2007)."""
    grid = fp.Grid(256)
    op = fp.FractionalLaplacian(grid, 0.5) + fp.Drift(grid, lambda x: -(x**19))
    problem = fp.EvolutionProblem(op, lambda x: np.exp(-x * x) / np.sqrt(np.pi))
    for u in (fp.steady_state(problem).u, fp.solve(problem, 10.0).us[0]):
        assert grid.interpolate(u, 0.0) == pytest.approx(1 / np.pi, rel=2e-4)


@pytest.mark.parametrize("angle", [10, 25, 45])
def test_an_incompressible_flow_along_slanted_walls_keeps_a_constant(angle):
    grid = fp.DomainGrid(32, shapely.affinity.rotate(shapely.box(0, 0, 1, 1), angle, (0, 0)))
    turn = np.exp(1j * np.radians(angle))
    z = np.pi * (grid.nodes[0] + 1j * grid.nodes[1]) / turn
    b = turn * (np.sin(z.real) * np.cos(z.imag) - 1j * np.cos(z.real) * np.sin(z.imag))
    drift = fp.Drift(grid, [b.real, b.imag], regional=True)
    assert error(drift.propagate(np.ones(grid.shape), 3.0), 1.0) < 5e-3


def test_the_singular_layer_of_a_flow_across_regional_jumps_is_warned_of():
    grid = fp.DomainGrid(32, DISC)
    op = regional(grid, 0.55) + fp.Drift(grid, lambda x, y: (0.1 * x, 0.1 * y))
    with pytest.warns(fp.AccuracyWarning, match="Raise N"):
        fp.steady_state(fp.EvolutionProblem(op, np.ones(grid.shape)))


@pytest.mark.parametrize("speed", [0.0, 0.13])
def test_a_narrow_puff_that_has_spread_keeps_the_error_of_its_start_and_says_so(speed):
    grid, D = fp.DomainGrid(32, [(-1, -1), (1, -1), (1, 1), (-1, 1)]), 5e-3
    op = D * fp.FractionalLaplacian(grid, 1.0)
    op += fp.Drift(grid, lambda x, y: (speed + 0 * x, 0 * y)) if speed else 0

    def puff(t):
        (x, y), variance = grid.nodes, 0.08**2 + 4 * D * t
        return np.exp(-((x - speed * t) ** 2 + y**2) / variance) / variance

    with pytest.warns(fp.AccuracyWarning, match="too sharp for its grid"):
        sol = fp.solve(fp.EvolutionProblem(op, puff(0)), 1.0)
    assert 0.5 < sol.resolution[0] / error(sol.us[0], puff(1)) < 2
