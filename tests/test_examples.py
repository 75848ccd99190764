"""Every example shows what it claims, at a small size. The tests of devices run cluster.py."""

import importlib
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.interpolate
from helpers import ROOT, error, fourier, worst
from matplotlib.figure import Figure

import fracpde as fp


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT / "examples/paper")
    yield importlib.import_module
    plt.close("all")


@pytest.fixture
def figures(monkeypatch):
    """The figures that have been saved, by the name of their file."""
    saved, savefig = {}, Figure.savefig

    def recording(figure, path, **options):
        saved[getattr(path, "stem", None)] = figure
        savefig(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", recording)
    return saved


@pytest.fixture
def run(request, example, tmp_path):
    """The `main` of the example that the test is named after, which must end in a figure."""
    name = request.node.name.removeprefix("test_")

    def main(**sizes):
        found = example(name).main(**sizes, output=tmp_path)
        assert plt.imread(tmp_path / f"{name}.png").std() > 0
        return found

    return main


def test_no_example_is_left_out():
    names = {path.stem for path in (ROOT / "examples").rglob("*.py")}
    assert {name for name in names if f"test_{name}" not in globals()} == {
        "all",
        "cluster",
        "common",
    }


def test_accuracy(run):
    found = run(sizes=(200,))
    for p in (1.6, 2.4):
        assert found[p]["corrected"][0] < 1e-2 < found[p]["collocation"][0]
        assert found[p]["monotone"][0] < found[p]["collocation"][0] / 5
    for p in (2.0, 4.0):
        assert found[p]["collocation"][0] < 1e-6


def test_allen_cahn(run):
    energies = run(N=48, width=0.04, ts=(0.0, 1.0, 2.0), orders=((0.8, 2), (0.7, 2.5)))
    assert np.diff(list(energies.values())).max() < 0


def test_quasi_geostrophic(run):
    found = run(N=64, t_end=4.0)
    assert found["defect"] < 1e-4
    assert found["steepening"] > 1.3


def test_which_laplacian(run):
    kept = run(N=120)
    assert error([kept[x] for x in ("regional", "spectral, Neumann", "periodic")], 1) < 1e-3
    assert kept["spectral, Dirichlet"] < kept["restricted"] < kept["whole space"] < 0.9


def test_barrier_option(run):
    assert run(N=200, paths=20_000)["deviations"].max() < 3


@pytest.mark.slow
def test_breakthrough(run):
    found = run(N=100)
    assert np.all(abs(found["errors"]) < 3 * found["deviations"])
    assert found["deviations"].max() < 0.05


@pytest.mark.slow
def test_gelfand(run):
    folds = run(N=100, panels=([(0.5, 2.0)], [(0.5, 3.0)]))
    assert abs(folds[0.5, 2.0] - 0.416069) < 1e-5 < abs(folds[0.5, 3.0] - 0.416069)


@pytest.mark.slow
def test_persistence(run):
    (lengths,) = run(orders=(1.0,), currents=np.array([1.5, 2.1])).values()
    assert error(lengths[0], 2 * np.pi / 1.75**0.5) < 3e-3
    assert np.isnan(lengths[1])


def test_choose_grid(run):
    found = run(tol=1e-2)
    assert found["true error"] < found["estimated error"] < 1e-2
    assert 28 < found["center"] < 33


def test_demo(run):
    found = run(N=150, dt=2e-3)
    assert found["centres"] == pytest.approx([0.245805] * 2, rel=1e-2)
    assert found["difference"] < 1e-5
    assert worst(found["mass drifts"]) < 1e-12


@pytest.mark.slow
def test_extinction(run):
    found = run(N=60)
    assert found["slope"] == pytest.approx(found["predicted slope"], rel=1e-3)
    assert found["time"] == pytest.approx(1.1194, rel=1e-2)
    assert found["remainder"] < 1e-9


def test_finite_horizon(run):
    found = run(N=200)
    assert found["error"] < 1e-5
    assert found["mass drift"] < 1e-12


def test_first_eigenvalue(run):
    """Kwaśnicki's value, and one from independent discretisations."""
    found = run(ps=(2.0, 3.0))["eigenvalues"]
    assert found[2] == pytest.approx(1.1577738837, abs=1e-6)
    assert found[3] == pytest.approx(0.994894, abs=2e-5)


def test_fisher_kpp(run):
    assert run(N=400, L=30.0, t_end=9.0)["rate"] == pytest.approx(1 / 2, rel=0.05)


def test_gray_scott(run):
    spots = run(N=80, L=20.0, t_end=800.0)["spots"]
    assert [count for count, _ in itertools.groupby(spots)] == [1, 2, 4]


def test_ground_states(run):
    found = run(N=200, orders=(1.0, 0.7, 0.5))
    assert worst([found["errors"][1.0], found["errors"][0.5]]) < 1e-6
    assert worst(found["Pohozaev defects"].values()) < 1e-5


def test_integrators(run):
    tolerances = np.array([1e-4, 1e-6])
    errors = np.array(run(N=48, solvers=(fp.Rosenbrock(),), tolerances=tolerances)["Rosenbrock"])
    assert np.all(errors < 10 * tolerances)
    assert errors[1] < errors[0] / 10


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_inverse_problem(example):
    found = example("inverse_problem").main(N=32, steps=30, draws=100)
    assert found["fitted"] == pytest.approx((0.7, 2.3), rel=0.01)
    assert np.all(np.abs(found["fitted"] - (0.7, 2.3)) < 3 * found["error bars"])
    # The scatter of 100 draws is itself uncertain by 7%.
    assert found["error bars"] == pytest.approx(found["scatter"], rel=0.2)


def test_levy_flights(run):
    found = run()
    assert found["error"] < 1e-4
    assert found["mass drift"] < 1e-10


def test_nls_soliton(run):
    found = run(N=200, L=10.0, t_end=1.0)
    assert found["error"] < 1e-5
    assert found["mass drift"] < 1e-6
    assert found["energy drift"] < 1e-5


def test_porous_medium(run):
    found = run(N=120)
    assert found["error"] < 1e-5
    assert found["mass drift"] < 1e-12


@pytest.mark.slow
def test_sweep_p(run):
    centres = run(N=48)
    assert error(centres[2.0], fourier(lambda k: np.exp(-(k**1.6)), [0.0])) < 1e-3
    # Differences of u are below 1, so a larger p moves less.
    assert np.all(np.diff(list(centres.values())) > 0)


def test_tune_scale(run):
    found = run()
    assert found["true error"] < 1.8 * found["least error"]
    assert 1 / 3 < found["estimated error"] / found["true error"] < 3


@pytest.mark.slow
def test_tune_scale_with_optax(run):
    found = run(N=32, start=3.0, steps=20)
    assert found["tuned error"] < min(1.5 * found["least error"], found["first error"] / 2)


@pytest.mark.slow
def test_two_bumps(run, tmp_path):
    found = run(shape=(36, 32), frames=3)
    assert found["peaks"] == [2, 1]
    assert found["mass drift"] < 1e-10
    assert (tmp_path / "two_bumps.gif").read_bytes().startswith(b"GIF")


def test_conditioning(run, figures):
    run(sizes=(100, 200))
    measured, published = figures["conditioning"].axes[0].lines
    np.testing.assert_allclose(measured.get_ydata(), published.get_ydata(), rtol=0.05)


def test_evolutions(run, figures):
    run(numbers=[4])
    *_, last, guide = figures["evolutions"].axes[0].lines
    assert slope(last, *guide.get_xdata()) == pytest.approx(-(1 + 0.8 * 1.8), rel=0.01)


def slope(line, *ends):
    """On logarithmic axes, between two abscissae."""
    x, y = np.log(np.abs(line.get_data()))
    return (np.diff(np.interp(np.log(ends), x, y)) / np.diff(np.log(ends))).item()


def test_a_run_with_the_settings_of_the_paper(example):
    evolutions = example("all").evolutions
    run = evolutions.RUNS[3]._replace(N=90, dt=2e-3)
    centre, drift, _ = evolutions.measure(run, evolutions.as_in_paper(run))
    assert centre == pytest.approx(0.2458, rel=0.1)
    assert drift < 1e-12


def test_mass(run, figures):
    run(sizes=(50, 51), count=12)
    for line in figures["mass"].axes[0].lines:
        errors = line.get_ydata()
        assert errors.min() < 1e-9 < 1e-2 < min(errors[0], errors[-1])


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_p_sweeps(run, figures):
    """For p = 1.1, the levels lie closer to the radial grid's picture than the sums over pairs."""
    run(N=200, count=3, N_plane=48)
    *tensor, radial = (on_ring(ax) for ax in figures["p_plane"].axes[:4])
    collocation, corrected, levels = (error(values, radial) for values in tensor)
    assert levels < 0.1 < min(collocation, corrected)


def on_ring(ax):
    """The values of a colour map on the unit circle."""
    mesh, angles = ax.collections[0], np.linspace(0, 2 * np.pi, 97)
    corners = np.asarray(mesh.get_coordinates())
    x, y = (
        (corners[0, :-1, 0] + corners[0, 1:, 0]) / 2,
        (corners[:-1, 0, 1] + corners[1:, 0, 1]) / 2,
    )
    return scipy.interpolate.interpn(
        (y, x), np.asarray(mesh.get_array()), np.c_[np.sin(angles), np.cos(angles)]
    )


def test_scale_errors(run, figures):
    run(sizes=(16, 64), orders=(0.5,), count=6, dims=(1,))
    for ax in figures["scale_errors"].axes:
        coarse, fine = (line.get_ydata().min() for line in ax.lines)
        assert fine < 1e-7
        assert fine < max(coarse / 1e3, 1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_spreading(run, figures):
    run(N=240, ts=(1.0, 300.0), s=0.8, p=1.9)
    early, late, profile, _ = figures["spreading"].axes[1].lines
    r, F = profile.get_data()
    misses = [error(np.interp(r, *line.get_data()), F) for line in (early, late)]
    assert misses[1] < 1e-2 < misses[0]


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_plane_schemes(run):
    errors, _ = zip(*run(sizes=(41,)).values(), strict=True)
    levels, corrected = np.ravel(errors)
    assert levels < 2e-3 < corrected


def test_measured_data(run):
    s, diffusivity = run()
    assert abs(s - 0.7) < 0.01
    assert diffusivity == pytest.approx(8.0, rel=0.1)


@pytest.mark.slow
def test_limits_in_p(run):
    near_one, near_infinity = run(ps=(1.02, 99))
    assert near_one == pytest.approx(1, abs=0.01)
    assert near_infinity == pytest.approx(1, abs=0.04)


def test_l_shape(run):
    assert float(run(N=32)["eigenvalues"][0]) == pytest.approx(2.4327, rel=4e-3)


@pytest.mark.slow
def test_square_in_p(run):
    halfway = run(N=24, ps=(1.3, 3.0))["halfway"]
    assert halfway[1.3] > 0.85 > 0.75 > halfway[3.0]


def test_leaving_a_room(run):
    chances = run(N=48, orders=(0.25, 0.9))["behind the pillar"]
    assert 0.3 > chances[0.25] > 10 * chances[0.9] > 0


@pytest.mark.slow
def test_smoothing_a_picture(run, heavy):
    errors = run(N=40)
    assert errors["p = 1.3"] < 0.8 * errors["p = 2"] < 0.5 * errors["noisy"]


@pytest.mark.slow
def test_skewed_tracer(run, heavy):
    assert run(N=48) == pytest.approx({"order": 1.4, "skewness": 0.8}, abs=0.04)


def test_benjamin_ono(run, heavy):
    assert run(N=128)["error"] < 1e-4


def test_two_media(run):
    assert run(N=200)["powers"] == pytest.approx([2.8, 1.8], abs=0.1)


def test_additive_noise(run):
    assert run(paths=1000)["error"] < 3 * np.sqrt(2 / 1000)


def test_exit_time(run):
    found = run(N=100)
    assert error(found["free"], 1.0) < 1e-3  # √(1 - x²) at 0, for s = 1/2
    assert found["in the well"] > 1.2 * found["free"]


@pytest.mark.slow
def test_heated_wall(run, heavy):
    found = run(N=12, periods=1)
    assert 1 > found["swings"][0] > found["swings"][1] > found["swings"][2] > 0


def test_habitats(run):
    found = run(N=100)
    assert error(found["closed"], 1.0) < 1e-3
    assert found["open"] < 1e-3


def test_subdiffusion(run):
    slopes = run(N=60)
    assert error(list(slopes.values()), [-alpha for alpha in slopes]) < 1e-2


@pytest.mark.slow
def test_recover_orders(run):
    found = run(N=48)
    assert error([found["alpha"], found["s"]], [0.7, 0.6]) < 2e-2
