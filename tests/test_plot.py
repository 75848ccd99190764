import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import gaussian, linear_problem

import fracpde as fp
from fracpde import plot

FAR = fp.Grid(400, 5.0, center=30.0)
A = fp.FractionalLaplacian(FAR, 0.5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def cauchy(x):
    return 1 / (np.pi * (1 + (x - 30) ** 2))


def run(op, ts=(0.0, 1.0, 3.0)):
    return fp.solve(fp.EvolutionProblem(op, cauchy), ts)


def shot(grid, f, t=0.0):
    """A snapshot of `f`, or of each function in a dict."""
    mesh = np.meshgrid(*grid.axes, indexing="ij")
    u = {name: g(*mesh) for name, g in f.items()} if isinstance(f, dict) else f(*mesh)
    return fp.Snapshot(t, u, grid)


def peak_of(ax):
    """The place and the height of the largest value of a colour map."""
    mesh = ax.collections[0]
    values, corners = mesh.get_array(), mesh.get_coordinates()
    i, j = np.unravel_index(values.argmax(), values.shape)
    return (*(corners[i, j] + corners[i + 1, j + 1]) / 2, values.max())


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_view_shows_the_solution_not_the_outermost_node():
    sol = fp.solve(linear_problem(u0=lambda x: gaussian(x - 3), grid=fp.Grid(400, 5)), [0, 0.2])
    ax = plt.subplots()[1]
    assert fp.plot.snapshots(sol, ax) is ax
    low, high = ax.get_xlim()
    assert -2 < low < 1.5 < 4.5 < high < 8
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("$x$", "$u$", 2)


def test_the_plane_has_x_across(tmp_path):
    problem = linear_problem(u0=lambda x, y: gaussian(x - 2, y + 1), grid=fp.Grid((40, 41), 3))
    sol = fp.solve(problem, [0, 0.1])
    mesh = fp.plot.plane(sol[0]).collections[0]
    peak = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    np.testing.assert_allclose(mesh.get_coordinates()[peak], (2, -1), atol=0.1)
    assert peak_of(plot.plane(sol, index=0))[2] > 0.99 > peak_of(plot.plane(sol))[2]
    fp.plot.animate(sol).save(tmp_path / "run.gif", writer="pillow")
    assert (tmp_path / "run.gif").read_bytes().startswith(b"GIF")
    with pytest.raises(ValueError, match="snapshots"):
        fp.plot.plane(fp.solve(linear_problem(), 0.1))


def test_collapse_draws_the_predicted_slope():
    ax = fp.plot.collapse(fp.solve(linear_problem(0.5, grid=fp.Grid(400, 5)), [0, 1, 2]))
    (dx,), (dy,) = np.diff(np.log(ax.lines[-1].get_data()))
    assert dy / dx == pytest.approx(-2)


def test_collapse_measures_from_the_centre_and_allows_for_a_coefficient():
    """The width is 1 + ct, so at ct = 4 the rescaled curve is a Cauchy density of width 5/4."""
    ax = plot.collapse(run(2 * A, [0.0, 1.0, 2.0]))
    r, v = ax.lines[1].get_data()
    np.testing.assert_allclose(v, fp.reference.heat_kernel(r, 1.25), atol=1e-6)
    assert legend_of(ax)[:2] == ["$t = 1$", "$t = 2$"]


@pytest.mark.parametrize(
    ("op", "reason"),
    [
        (A + fp.FractionalLaplacian(FAR, 0.8), "sum"),
        (A + fp.Drift(FAR, lambda x: 30 - x), "drift"),
        (1j * A, "complex"),
        (fp.Multiplier(FAR, lambda k: k), "Multiplier"),
        (fp.FractionalLaplacian(fp.IntervalGrid(40, 29, 31), 0.5), "bounded"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_collapse_refuses_what_is_not_self_similar(op, reason):
    sol = run(op, [0.0, 0.1, 0.2])
    with pytest.raises(ValueError, match=f"no self-similar form.*{reason}"):
        plot.collapse(sol)
    assert not plt.get_fignums()


def test_a_logarithmic_axis_shows_heavy_tails_and_does_not_follow_a_gaussian():
    shots = [shot(FAR, lambda x: gaussian(x - 30)), shot(FAR, cauchy, 1.0)]
    linear, ax = plot.snapshots(shots), plot.snapshots(shots, log=True)
    (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("linear", "log", "$u$")
    assert (left + right) / 2 == pytest.approx(30)
    assert right - left > 3 * np.ptp(linear.get_xlim())
    assert cauchy(right) / 10 < low < cauchy(right) < 1 < high < 10
    odd = plot.snapshots(shot(FAR, lambda x: (x - 30) * cauchy(x) ** 2), log=True)
    assert (odd.get_ylabel(), odd.lines[0].get_ydata().min() > 0) == ("$|u|$", True)


def test_on_two_logarithmic_axes_a_tail_is_a_power_of_the_distance_from_the_centre():
    ax = plot.snapshots(shot(FAR, cauchy), log="loglog")
    r, u = ax.lines[0].get_data()
    np.testing.assert_allclose(u, cauchy(30 + r))
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "log", "$x -30$")
    assert 0 < ax.get_xlim()[0] < 0.2 < 100 < ax.get_xlim()[1] <= r[-1]
    assert ax.get_ylim()[0] < cauchy(30 + ax.get_xlim()[1])


def test_a_log_radial_grid_gets_logarithmic_axes_for_widths_far_apart():
    grid = fp.LogRadialGrid(100, r_max=1e8)
    narrow, wide = shot(grid, gaussian), shot(grid, lambda r: gaussian(r / 1e3) / 1e3, 1.0)
    assert plot.snapshots(narrow).get_xscale() == "linear"
    ax = plot.snapshots([narrow, wide])
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "log", "$r$")


def test_cuts_go_through_the_centre_and_show_the_modulus():
    grid = fp.Grid(25, 2.5, dim=3, center=(10.0, -20.0, 30.0))
    wave = shot(grid, lambda x, y, z: 1j * gaussian(x - 10, y + 20, z - 30))
    ax = plot.snapshots(wave)
    x, u = ax.lines[0].get_data()
    np.testing.assert_allclose(u, gaussian(x - 10), atol=1e-9)
    assert ax.get_ylabel() == "$|u|$"
    np.testing.assert_allclose(peak_of(plot.plane(wave)), (10, -20, 1), atol=0.03)
    peaks = [peak_of(ax) for ax in plot.slices(wave)]
    np.testing.assert_allclose(peaks, [(10, -20, 1), (10, 30, 1), (-20, 30, 1)], atol=0.03)


@pytest.mark.parametrize(
    "grid", [fp.Grid(25, 2.5, dim=3), fp.RadialGrid(48, 3.0, 3)], ids=["tensor", "radial"]
)
def test_parallel_slices_share_one_colour_bar(grid):
    axes = plot.slices(shot(grid, gaussian), at=[1.0, 0.0], normal="y")
    np.testing.assert_allclose([peak_of(ax)[2] for ax in axes], [np.exp(-1), 1], atol=2e-3)
    assert [ax.get_title() for ax in axes] == ["$y = 1$, $t = 0$", "$y = 0$, $t = 0$"]
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("$x$", "$z$")
    np.testing.assert_allclose(
        [ax.collections[0].get_clim() for ax in axes], [(0, 1)] * 2, atol=2e-3
    )
    assert len(axes[0].figure.axes) == 3
    ax, _ = plot.slices(shot(grid, gaussian), at=[1.0, 0.0], norm="log", vmin=1e-3)
    assert ax.collections[0].norm(np.sqrt(1e-3)) == pytest.approx(0.5, abs=1e-3)


def test_the_view_of_a_bounded_grid_is_its_domain():
    narrow = shot(fp.IntervalGrid(40, 3, 7), lambda x: gaussian(4 * (x - 5)))
    for log in (False, True):
        assert plot.snapshots(narrow, log=log).get_xlim() == (3, 7)
    ball = shot(fp.BallGrid(40, radius=2.0), lambda r: gaussian(4 * r))
    assert plot.snapshots(ball).get_xlim() == (0, 2)
    ax = plot.plane(ball)
    assert ax.get_xlim() == ax.get_ylim() == (-2, 2)
    assert ax.collections[0].get_array().mask.mean() == pytest.approx(1 - np.pi / 4, abs=0.02)


def test_eigenfunctions_are_labelled_by_their_eigenvalues():
    found = fp.eigenpairs(fp.FractionalLaplacian(fp.IntervalGrid(200), 0.5), 2)
    ax = plot.snapshots(found)
    assert legend_of(ax) == [r"$\lambda_{1} = 1.1578$", r"$\lambda_{2} = 2.7548$"]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], found.functions)
    disc = fp.Eigenpairs(np.array([2.0, 5.0]), np.ones((2, 40)), fp.BallGrid(40))
    assert plot.plane(disc).get_title() == r"$\lambda_{1} = 2$"


def test_steady_and_converged_results_are_drawn_like_snapshots():
    u = shot(FAR, cauchy).u
    values = (u, list(u), fp.SteadyState(u, FAR, 0.0))
    for result in (values[-1], *(fp.Converged(x, FAR, 0.0, (), None) for x in values)):
        ax = plot.snapshots(result)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), u)
        assert ax.get_legend() is None
    assert len(plot.collapse(fp.Converged(run(A), FAR, 0.0, (), None)).lines) == 3
    with pytest.raises(ValueError, match="grid's shape"):
        plot.snapshots(fp.Converged(1.5, FAR, 0.0, (), None))


def test_a_field_of_a_system_is_picked_by_name():
    ops, u0 = {"a": A, "b": None}, {"a": cauchy, "b": lambda x: 2 * cauchy(x)}
    sol = fp.solve(fp.EvolutionProblem(ops, u0), [0.0, 1.0])
    ax = plot.snapshots(sol, field="b")
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], sol.us["b"])
    r, v = plot.collapse(sol, field="a").lines[0].get_data()
    np.testing.assert_allclose(v, fp.reference.heat_kernel(r, 2.0), atol=1e-5)
    ax = plt.subplots()[1]
    plot.animate(sol, ax, field="a").to_jshtml()
    (visible,) = (line for line in ax.lines if line.get_visible())
    np.testing.assert_array_equal(visible.get_ydata(), sol.us["a"][1])
    for draw in (plot.snapshots, plot.plane, plot.animate, plot.collapse, plot.slices):
        for field in (None, "c"):
            with pytest.raises(ValueError, match=r"`field` must be one of \['a', 'b'\]"):
                draw(sol, field=field)
    with pytest.raises(ValueError, match="does not diffuse"):
        plot.collapse(sol, field="b")


def test_the_fields_of_a_tuple_stand_side_by_side_in_one_view():
    x = np.asarray(FAR.axes[0])
    u = gaussian(x - 25), gaussian(x - 35)
    left, right = plot.fields(fp.Snapshot(0.0, u, FAR))
    np.testing.assert_array_equal([ax.lines[0].get_ydata() for ax in (left, right)], u)
    assert (left.get_ylabel(), right.get_ylabel()) == ("$u_{0}$", "$u_{1}$")
    assert left.get_xlim() == right.get_xlim()
    assert 20 < left.get_xlim()[0] < 24 < 36 < left.get_xlim()[1] < 40


@pytest.mark.parametrize("grid", [FAR, fp.Grid((40, 41), 3, center=(30, 0))], ids=["line", "plane"])
def test_the_names_of_fields_stay_text(grid):
    """Read as mathematics, the first two would fail to render."""
    names = {"$a^^b$": r"\$a^^b\$", "_price in $^": r"_price in \$^", "x_1": "x_1"}
    bumps = {
        name: lambda x, *y, k=k: (k + 1) * gaussian(x - 30, *y) for k, name in enumerate(names)
    }
    axes = plot.fields(shot(grid, bumps))
    axes[0].figure.canvas.draw()
    if grid.dim == 1:
        assert [ax.get_ylabel() for ax in axes] == list(names.values())
    else:
        assert [ax.get_title() for ax in axes] == [f"{x}, $t = 0$" for x in names.values()]
        np.testing.assert_allclose([peak_of(ax)[2] for ax in axes], [1, 2, 3], rtol=1e-3)


def test_convergence_tells_placing_from_refining():
    rows = [(32, np.inf, np.nan), (32, 0.2, np.nan), (64, 1e-3, 1e-2), (128, 1e-7, 1e-5)]
    history = tuple(fp.Attempt(fp.Grid(N), share, error, 0.0) for N, share, error in rows)
    ax = plot.convergence(fp.Converged(0.0, history[-1].grid, 1e-5, history, None), tol=1e-4)
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {
        "placing: share barely held": [[32, 0.2]],
        "failed": [[32, 1]],
        "estimated error": [[64, 1e-2], [128, 1e-5]],
        "result": [[128, 1e-5]],
        "tolerance": [[0, 1e-4], [1, 1e-4]],
    }
    assert ax.get_xscale() == ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: plot.snapshots(x.u), "Pass a `Solution`"),
        (lambda x: plot.snapshots([]), "Pass a `Solution`"),
        (lambda x: plot.snapshots(x, log="y"), "`log` must be"),
        (lambda x: plot.snapshots(x, field="a"), "no system"),
        (lambda x: plot.snapshots(fp.Snapshot(0, 0 * x.u, FAR), log=True), "zero everywhere"),
        (lambda x: plot.plane(x, index=1), "out of range"),
        (lambda x: plot.slices(x), "three dimensions"),
        (lambda x: plot.fields(x, plt.subplots(1, 2)[1]), "must hold 1 axes"),
        (lambda x: plot.collapse(x), "needs a `Solution`"),
        (lambda x: plot.convergence(x), "result of `converge`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call(shot(FAR, cauchy))


def test_a_run_that_spreads_over_decades_shows_every_curve():
    op = fp.FractionalLaplacian(fp.Grid(96, 3.0), 0.7)
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: np.exp(-x * x)), [1, 1e6, 1e12], regrid=True)
    ax = fp.plot.snapshots(sol)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    for line in ax.lines:
        x, u = line.get_data()
        (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
        assert np.sum((left < x) & (x < right) & (low < u) & (u < high)) > 10
