"""The scheme "levels", against the defining integral, radial grids and its own identities."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import PLANE, central_difference, error, gaussian, lopsided, mesh_of, worst

import fracpde as fp
from fracpde import reference
from fracpde.spaces.levels import cost

FINE = fp.Grid(128, L=3.0, dim=2)
MIDDLE = fp.Grid((40, 41), L=(3.0, 2.5))
FUNCTIONS = {
    "algebraic": lambda x, y: (1 + ((x - 0.31) ** 2 + 1.4 * (y + 0.17) ** 2) / 1.5) ** -2,
    "two signs": lambda x, y: (
        np.exp(-((x + 2) ** 2) / 2 - y**2) - np.exp(-((x - 2) ** 2) / 2 - y**2 / 2)
    ),
    "front": lambda x, y: np.tanh(x - 0.2) + 0 * y,
    "heavy tail": lambda x, y: (1 + x**2 + 2 * y**2) ** -0.4,
}
NODES = np.array([75, 48, 59, 80]), np.array([69, 77, 51, 44])


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.usefixtures("heavy")
def test_values_against_the_integral(name):
    f, (x, y) = FUNCTIONS[name], mesh_of(FINE)
    for s, p in [(0.8, 1.3), (0.5, 1.5), (0.95, 2.001), (0.3, 2.5), (0.8, 3.0), (0.5, 6.0)]:
        op = fp.FractionalPLaplacian(FINE, s, p).assemble()
        exact = reference.plane_integral(f, x[NODES], y[NODES], s, p)
        assert error(np.asarray(op(f(x, y)))[NODES], exact) < (3e-3 if p < 1.5 else 2e-3), (s, p)


def test_no_streaks_for_p_close_to_1():
    """The result for a radial function is radial. The pair sum is off by 26% along the axes."""
    r, radial = np.hypot(*mesh_of(FINE)), fp.RadialGrid(200, 3.0, 2)
    ring = (r > 0.4) & (r < 3)
    exact = fp.FractionalPLaplacian(radial, 0.8, 1.1).assemble()(radial.sample(gaussian))
    image = fp.FractionalPLaplacian(FINE, 0.8, 1.1).assemble()(np.exp(-(r**2)))
    assert error(np.asarray(image)[ring], radial.interpolate(exact, r[ring])) < 5e-3


@pytest.mark.parametrize("grid", [MIDDLE, fp.Grid((5, 6, 7), (1.5, 1, 2))], ids=["2-D", "3-D"])
def test_exact_identities(grid):
    rng = np.random.default_rng(2)
    for s, p in zip(rng.uniform(0.05, 0.95, 8), rng.uniform(1.1, 6, 8), strict=True):
        op = fp.FractionalPLaplacian(grid, s, p).assemble()
        u = np.asarray(grid.sample(lopsided)) * rng.uniform(0.5, 1.5, grid.shape)
        image = np.asarray(op(u))
        assert abs(grid.integrate(image)) < 1e-12 * grid.integrate(np.abs(image))
        assert not np.any(op(np.full(grid.shape, 3.7)))
        assert error(op(1e-30 * u), 1e-30 ** (p - 1) * image) < 1e-9
        assert error(op(u + 1e3), image) < 1e-4
        stretched = fp.FractionalPLaplacian(grid.with_scale(3 * grid.L), s, p).assemble()
        assert error(stretched(u), 3 ** (-s * p) * image) < 1e-9
        linear = fp.FractionalLaplacian(grid, s).assemble()
        assert error(fp.FractionalPLaplacian(grid, s, 2).assemble()(u), linear(u)) < 1e-10
    assert np.isnan(op(np.where(u == u.max(), np.nan, u))).all()


def test_it_is_continuous_in_p():
    u = MIDDLE.sample(lopsided)
    for p in (1.5, 1.99, 2.0, 2.01, 2.5, 3.5, 4.0):
        at, *beside = (
            fp.FractionalPLaplacian(MIDDLE, 0.8, p + h).assemble()(u) for h in (0, -1e-8, 1e-8)
        )
        assert worst(error(values, at) for values in beside) < 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_derivatives_hold_to_the_accuracy_of_the_scheme():
    first, second = FINE.sample(lopsided), FINE.sample(gaussian)

    def f(x):
        s, p, L, height = x
        op = fp.FractionalPLaplacian(FINE.with_scale(L), s, p)
        u = first + height * second
        return op.assemble().energy(u)

    gradient = jax.jit(jax.grad(f))
    for p in (1.6, 2.0, 3.0):
        x = np.array([0.7, p, 3.0, 0.3])
        assert error(gradient(x), central_difference(f, x, 1e-4)) < 1e-3


def test_the_derivative_along_u_follows_from_homogeneity_even_at_the_peak():
    op, u = fp.FractionalPLaplacian(PLANE, 0.6, 1.5).assemble(), PLANE.sample(lopsided)
    assert error(op.jacobian(u) @ u.ravel(), 0.5 * op(u).ravel()) < 1e-6


def test_the_jacobian_is_that_of_automatic_differentiation():
    op, u = fp.FractionalPLaplacian(PLANE, 0.7, 1.8).assemble(), PLANE.sample(lopsided)
    direction = np.random.default_rng(0).standard_normal(PLANE.shape)
    expected = jax.jvp(op, (u,), (direction,))[1]
    assert error(op.jacobian(u) @ direction.ravel(), expected.ravel()) < 1e-9


def test_any_storage_and_any_devices_give_the_same():
    op, u = fp.FractionalPLaplacian(MIDDLE, 0.7, 2.2), MIDDLE.sample(lopsided)
    stored = op.assemble()
    tight = fp.FractionalPLaplacian(MIDDLE, 0.7, 2.2, memory_budget="1 MB").assemble()
    assert (stored.storage, tight.storage) == ("stored", "rebuilt")
    assert error(tight(u), stored(u)) < 1e-12
    assert error(op.assemble(mesh=jax.make_mesh((2,), ("x",)))(u), stored(u)) < 1e-12
    with pytest.raises(MemoryError, match="one level at a time.*memory_budget"):
        fp.FractionalPLaplacian(MIDDLE, 0.7, 2.2, memory_budget=1e4).assemble()


@pytest.mark.parametrize(
    ("s", "p", "t", "limit"),
    [
        pytest.param(0.8, 1.7, 0.3, 1e-3, marks=pytest.mark.slow),
        (0.8, 2.5, 0.5, 5e-4),
        (0.95, 4.2, 1.0, 1e-3),
    ],
)
@pytest.mark.usefixtures("heavy")
def test_an_evolution_off_centre_against_a_radial_grid(s, p, t, limit):
    grid = fp.Grid(96, L=2.5, dim=2)
    x, y = mesh_of(grid)
    r, radial = np.hypot(x - 0.31, y + 0.17), fp.RadialGrid(200, 4.0, 2)
    exact = fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(radial, s, p), gaussian), t)
    sol = fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), gaussian(r)), [0, t])
    assert error(sol.us[1], radial.interpolate(exact.us[0], r)) < limit
    assert error(sol.mass[1], sol.mass[0]) < 1e-11


@pytest.mark.usefixtures("coarse")
def test_a_saved_run_keeps_its_scheme_and_its_levels(tmp_path):
    for options in ({}, {"levels": 16}, {"scheme": "monotone"}):
        op = fp.FractionalPLaplacian(PLANE, 0.7, 2.2, **options)
        run = fp.solve(fp.EvolutionProblem(fp.FractionalLaplacian(PLANE, 0.7), gaussian), 0.01)
        eqx.tree_at(lambda sol: sol.op, run, op).save(tmp_path / "run.nc")
        assert eqx.tree_equal(fp.load(tmp_path / "run.nc").op, op)


def test_too_few_levels_are_warned_of():
    op = fp.FractionalPLaplacian(FINE, 0.5, 1.5, levels=10)
    with pytest.warns(fp.AccuracyWarning, match=r"10 levels are too few.*`levels=\d+`"):
        op(FINE.sample(lopsided))


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_the_default_levels_grow_when_u_needs_more(monkeypatch):
    u, many = FINE.sample(lopsided), fp.FractionalPLaplacian(FINE, 0.5, 1.7, levels=96)
    monkeypatch.setattr(cost, "default_levels", lambda grid: 10)
    op = fp.FractionalPLaplacian(FINE, 0.5, 1.7)
    assert error(op(u), many(u)) < 0.2 * error(op.assemble()(u), many(u))
    sol, fine = (fp.solve(fp.EvolutionProblem(2 * x, u), 0.1) for x in (op, many))
    assert error(sol.us, fine.us) < 1e-3
    assert op.levels == 10


def test_the_default_and_the_limits():
    assert fp.FractionalPLaplacian(fp.Grid(600, dim=2), 0.5, 3).scheme == "levels"
    for call, message in [
        (lambda: fp.FractionalPLaplacian(fp.Grid(3000, dim=2), 0.5, 3), "operations; the limit"),
        (lambda: fp.FractionalPLaplacian(fp.Grid(33), 0.5, 3, "levels"), "`scheme` must be"),
        (lambda: fp.FractionalPLaplacian(PLANE, 0.5, 3, "monotone", levels=9), "belongs to"),
        (lambda: fp.FractionalPLaplacian(PLANE, 0.5, 3, levels=2), "`levels` must be an integer"),
    ]:
        with pytest.raises(MemoryError if "the limit" in message else ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_the_last_of_a_solution_that_dies_out_is_warned_of():
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(MIDDLE, 0.5, 1.5), gaussian)
    fp.solve(problem, 0.5)
    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.solve(problem, 1.2)
    assert any("dying out" in str(x.message) for x in caught)
