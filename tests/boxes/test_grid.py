"""A box as a grid: its arguments, its checks, and its results in files and on plots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, error, mesh_of
from matplotlib import pyplot

import fracpde as fp

CHANNEL = fp.BoxGrid((16, 12), a=(-1.0, 0.5), b=(1.0, 2.0), walls=("periodic", "neumann"))


def test_its_nodes_are_the_middles_of_equal_cells():
    assert error(CHANNEL.axes[1], 0.5 + 1.5 * (np.arange(12) + 0.5) / 12) < 1e-15
    assert error(CHANNEL.integrate(np.ones((16, 12))), 3.0) < 1e-15
    assert np.array_equal([CHANNEL.a, CHANNEL.b], [[-1.0, 0.5], [1.0, 2.0]])
    assert (
        repr(CHANNEL) == "BoxGrid((16, 12), a=(-1, 0.5), b=(1, 2), walls=('periodic', 'neumann'))"
    )
    assert (
        fp.BoxGrid(8, walls=["Dirichlet"] * 3).shape == fp.BoxGrid(8, dim=3, walls="neumann").shape
    )


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"walls": "open"}, ValueError, '"periodic", "dirichlet" or "neumann"'),
        ({"walls": None}, ValueError, '"periodic", "dirichlet" or "neumann"'),
        ({"walls": [("dirichlet", "neumann")]}, ValueError, "mirror the problem"),
        ({"walls": ("neumann", "periodic"), "dim": 1}, ValueError, "one for each of the 1 axes"),
        ({"walls": ()}, ValueError, "`dim`"),
        ({"a": 1.0}, ValueError, "`a` must be below `b`"),
        ({"b": np.inf}, ValueError, "`b` must be finite"),
        ({"b": (1.0, 2.0), "dim": 3}, ValueError, "`b` must be one number or one for each"),
        ({"N": 3}, ValueError, "`N`"),
        ({"N": 10**5, "dim": 3}, ValueError, "the limit is"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message):
        fp.BoxGrid(**{"N": 8, "walls": "periodic"} | arguments)


def test_walls_have_no_default_and_there_is_no_exterior():
    with pytest.raises(TypeError, match="walls"):
        fp.BoxGrid(8)
    with pytest.raises(TypeError, match="A `BoxGrid` has its `walls`"):
        fp.FractionalLaplacian(CHANNEL, 0.5, exterior=1.0)
    with pytest.raises(TypeError, match="with_scale"):
        jax.grad(lambda b: fp.BoxGrid(8, b=b, walls="neumann").L)(1.0)
    other = fp.BoxGrid((16, 12), CHANNEL.a, CHANNEL.b, walls="neumann")
    with pytest.raises(ValueError, match="share one grid.*walls=.*periodic.* and .*walls="):
        fp.FractionalLaplacian(CHANNEL, 0.5) + fp.FractionalLaplacian(other, 0.5)


def pattern(x, y):
    return jnp.sin(jnp.pi * x + 1) * jnp.cos(jnp.pi * (y - 0.5) / 1.5)


def test_it_interpolates_around_a_period_and_up_to_a_wall():
    x, y = np.array([-7.3, 1.0, 0.2, 0.2]), np.array([0.5, 2.0, 1.0, 2.1])
    found = CHANNEL.interpolate(CHANNEL.sample(pattern), x, y)
    assert error(found, pattern(x, y) * (y <= 2)) < 1e-14


@pytest.mark.parametrize("endpoint", [False, True])
def test_samples_of_one_period_need_nothing_outside(endpoint):
    x, y = np.linspace(0, 2, 40, endpoint=endpoint), np.linspace(0.5, 2, 50)
    found = CHANNEL.resample((x, y), pattern(*np.meshgrid(x, y, indexing="ij")))
    assert error(found, CHANNEL.sample(pattern)) < 1e-5


USES = {
    "op": lambda op, f: op(op.grid.sample(f)),
    "function": fp.EvolutionProblem,
    "values": lambda op, f: fp.EvolutionProblem(op, op.grid.sample(f)),
    "propagate": lambda op, f: op.propagate(op.grid.sample(f), 1.0),
    "resolvent": lambda op, f: op.resolvent(op.grid.sample(f), 1.0),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("f", [jnp.sin, lambda x: jnp.exp(-20 * (x - 0.4) ** 2)])
def test_a_function_that_is_not_periodic_is_named(use, f):
    op = fp.FractionalLaplacian(fp.BoxGrid(64, walls="periodic"), 0.5)
    with pytest.warns(fp.AccuracyWarning, match="is not periodic in x"):
        USES[use](op, f)


def test_noise_and_a_square_wave_are_periodic_enough():
    grid = fp.BoxGrid(64, walls="periodic")
    op, noise = fp.FractionalLaplacian(grid, 0.5), np.random.default_rng(0).normal(size=64)
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: 1.0 * (x < 0.5)), 0.1)
    k = 2 * np.pi * np.arange(1, 99, 2)
    assert (
        error(sol.us[0], 0.5 + np.sin(np.outer(grid.axes[0], k)) @ (4 / k * np.exp(-0.1 * k)))
        < 1e-3
    )
    assert grid.outside.misfit(noise) is None


@pytest.mark.parametrize(
    ("walls", "f", "demand"),
    [
        ("dirichlet", jnp.cos, "vanish at the walls"),
        ("neumann", jnp.sin, "have no slope at the walls"),
    ],
)
def test_so_is_one_that_does_not_fit_other_walls(walls, f, demand):
    grid = fp.BoxGrid(64, walls=walls)
    with pytest.warns(fp.AccuracyWarning, match=f"does not fit the `walls`: u must {demand}"):
        fp.FractionalLaplacian(grid, 0.7)(grid.sample(f))
    with pytest.warns(
        fp.AccuracyWarning, match=f"its gradient is wrong near them. It must {demand}"
    ):
        grid.gradient(grid.sample(f))


def test_and_a_flux_through_a_neumann_wall():
    with pytest.warns(fp.AccuracyWarning, match="`F` does not fit the `walls` along y"):
        CHANNEL.divergence((np.zeros((16, 12)), np.ones((16, 12))))


def test_a_front_that_is_too_sharp_is_warned_of_and_converge_resolves_it():
    def front(grid):
        op = 1e-3 * fp.FractionalLaplacian(grid, 1.0)
        problem = fp.EvolutionProblem(op, lambda x: -jnp.cos(jnp.pi * x), lambda t, u, _: u - u**3)
        return fp.solve(problem, 20.0).us[0]

    with pytest.warns(fp.AccuracyWarning, match="too sharp for its grid"):
        front(grid := fp.BoxGrid(12, walls="neumann"))
    found = fp.converge(front, grid, tol=1e-5, progress=False)
    assert found.grid.walls == ("neumann",)
    assert error(found.value, np.tanh((found.grid.axes[0] - 0.5) / 2e-3**0.5)) < 1e-5


def channel_problem():
    symbol = fp.Multiplier(CHANNEL, lambda k, q: 0.1 * (k**2 + q**2) + 1j * k, radial=False)
    return fp.EvolutionProblem(symbol, pattern, lambda t, u, _: -0.1 * u)


def test_a_run_is_saved_and_resumed(tmp_path):
    whole, path = fp.solve(channel_problem(), [0.1, 0.3]), tmp_path / "run.nc"
    fp.solve(channel_problem(), [0.1], checkpoint=path)
    assert error(fp.solve(channel_problem(), whole.ts, checkpoint=path).us, whole.us) < 1e-7
    loaded, u = fp.load(path), whole.us[0]
    assert repr(loaded.grid) == repr(CHANNEL)
    assert error(loaded.op(u), channel_problem().op(u)) < 1e-14
    x, y = mesh_of(CHANNEL)
    decay = np.exp(-0.03 * (np.pi**2 * (1 + 1 / 1.5**2) + 1))
    assert error(whole.us[1], decay * pattern(x - 0.3, y)) < 1e-7


def test_format_10_opens():
    sol = fp.load(ROOT / "tests/data/format10.nc")
    assert repr(sol.grid) == repr(CHANNEL)
    assert error(sol.us, fp.solve(channel_problem(), sol.ts).us) < 1e-7
    assert error(sol.op(sol.us[0]), channel_problem().op(sol.us[0])) < 1e-13


def test_a_checkpoint_with_other_walls_is_refused(tmp_path):
    def run(walls):
        op = fp.FractionalLaplacian(fp.BoxGrid(16, walls=walls), 0.5)
        return fp.solve(fp.EvolutionProblem(op, np.ones(16)), 1.0, checkpoint=tmp_path / "run.nc")

    run("periodic")
    with pytest.raises(ValueError, match="walls"):
        run("neumann")


def test_plots_show_the_whole_box():
    sol = fp.solve(channel_problem(), [0.0, 0.1])
    ax = fp.plot.plane(sol[-1])
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1.0, 1.0), (0.5, 2.0))
    slab = fp.FractionalLaplacian(fp.BoxGrid(16, b=np.pi, walls="dirichlet"), 0.5)
    x, u = fp.plot.snapshots(fp.solve(fp.EvolutionProblem(slab, jnp.sin), 1.0)).lines[0].get_data()
    assert error([x.min(), x.max()], slab.grid.axes[0][::15]) < 1e-12
    assert error(u, np.sin(x) / np.e) < 1e-12
    pyplot.close("all")
