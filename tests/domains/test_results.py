"""Results on a `DomainGrid`, in files and in figures."""

import shutil

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray
from helpers import DISC, ROOM, ROOT, error

import fracpde as fp


def heated(grid=ROOM, side=2.0):
    op = fp.FractionalLaplacian(grid, 0.7, exterior=lambda x, y: jnp.where(x > side, 1.0, 0.0))
    return fp.EvolutionProblem(op, np.zeros(grid.shape))


def test_a_file_is_a_picture_and_holds_the_region_and_the_exterior(tmp_path):
    sol = fp.solve(heated(), [0.5, 1.0])
    sol.save(tmp_path / "run.nc")
    picture = xarray.load_dataset(tmp_path / "run.nc").u
    assert picture.dims == ("t", "x", "y")
    assert np.isnan(picture.sel(x=1.5, y=1.5, method="nearest")).all()
    np.testing.assert_array_equal(picture[-1], ROOM.picture(sol.us[-1]))
    assert ROOM.integrate(picture[-1].T) == pytest.approx(float(sol.mass[-1]))
    loaded = fp.load(tmp_path / "run.nc")
    assert loaded.grid.region.equals(ROOM.region)
    np.testing.assert_array_equal(loaded.us, sol.us)
    np.testing.assert_array_equal(loaded.op(sol.us[0]), sol.op(sol.us[0]))


def test_the_other_results_come_back_whole(tmp_path):
    ring = fp.DomainGrid(24, shapely.transform(DISC - DISC.buffer(-0.7), lambda xy: xy / 3 + 0.1))
    op = fp.FractionalLaplacian(ring, 0.5)
    modes, steady = fp.eigenpairs(op, 2), fp.steady_state(heated())
    both = fp.Converged({"u": modes.functions, "mask": modes.functions > 1}, ring, 0.1, (), None)
    for k, result in enumerate((modes, steady, both)):
        result.save(tmp_path / f"{k}.nc")
    np.testing.assert_array_equal(fp.load(tmp_path / "0.nc").functions, modes.functions)
    np.testing.assert_array_equal(fp.load(tmp_path / "0.nc").grid.nodes, ring.nodes)
    np.testing.assert_array_equal(fp.load(tmp_path / "1.nc").u, steady.u)
    np.testing.assert_equal(
        fp.load(tmp_path / "2.nc").value, {k: np.asarray(v) for k, v in both.value.items()}
    )


def test_a_checkpoint_resumes_only_the_same_problem(tmp_path):
    path = tmp_path / "run.nc"
    fp.solve(heated(), [0.2, 0.5], checkpoint=path)
    resumed = fp.solve(heated(), [0.2, 0.5, 0.7, 1.0], checkpoint=path)
    assert error(resumed.us[-1], fp.solve(heated(), 1.0).us[0]) < 1e-4
    np.testing.assert_array_equal(fp.load(path).us, resumed.us)
    mirrored = fp.DomainGrid(16, shapely.transform(ROOM.region, lambda xy: 2 - xy))
    plain = fp.EvolutionProblem(fp.FractionalLaplacian(ROOM, 0.7), np.zeros(ROOM.shape))
    for other in (heated(side=2.1), heated(mirrored), plain):
        with pytest.raises(ValueError, match="different problem"):
            fp.solve(other, [0.2, 0.5, 0.7, 1.0], checkpoint=path)


def test_plots_draw_the_outline_and_nothing_outside():
    sol = fp.solve(heated(), [0.5, 1.0])
    ax = fp.plot.plane(sol)
    assert shapely.Polygon(ax.lines[0].get_xydata()).equals(ROOM.region)
    assert ax.collections[0].get_array().mask.mean() == pytest.approx(0.25, abs=0.01)
    assert len(fp.plot.snapshots(sol).lines) == 2
    assert "data:image" in fp.plot.animate(sol).to_jshtml()
    plt.close("all")


def test_a_file_of_format_4_opens_and_its_operator_still_balances():
    """It holds the steady state of `heated()`, as a run of one snapshot."""
    sol = fp.load(ROOT / "tests/data/format4.nc")
    assert sol.grid.region.equals(ROOM.region)
    assert error(sol.us[0], fp.steady_state(heated()).u) < 1e-3
    assert np.abs(sol.op(sol.us[0])).max() < 1e-2


@pytest.mark.parametrize("version", [6, 7])
@pytest.mark.parametrize("name", ["interval", "room"])
def test_a_checkpoint_with_data_outside_resumes(name, version, tmp_path):
    """These files must never be rewritten. Each was made by this call, with its first time."""
    grid = ROOM if name == "room" else fp.IntervalGrid(40, 1.0, 4.0)

    def problem(side):
        op = fp.FractionalLaplacian(grid, 0.6, lambda x, *_: jnp.where(x > side, 1.0, 0.0))
        return fp.EvolutionProblem(2 * op, np.zeros(grid.shape))

    path = shutil.copy(ROOT / f"tests/data/format{version}_{name}.nc", tmp_path)
    with pytest.raises(ValueError, match="different problem"):
        fp.solve(problem(5.5), [0.1, 0.2], checkpoint=path)
    before, resumed = fp.load(path), fp.solve(problem(5), [0.1, 0.2], checkpoint=path)
    np.testing.assert_array_equal(resumed.us[0], before.us[0])
    assert error(resumed.us, fp.solve(problem(5), [0.1, 0.2]).us) < 2e-3
    np.testing.assert_array_equal(fp.load(path).us, resumed.us)


@pytest.mark.slow
def test_equal_values_of_a_symmetric_eigenfunction_do_not_stall_newtons_method(heavy):
    disc = fp.DomainGrid(64, shapely.Point(0, 0).buffer(1, quad_segs=1024))
    found, exact = (
        fp.eigenpairs(fp.FractionalPLaplacian(grid, 0.2, 1.5), progress=False).values
        for grid in (disc, fp.BallGrid(100))
    )
    assert error(found, exact) < 3e-4
