import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import gaussian, linear_problem

import fracpde as fp


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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
    fp.plot.animate(sol).save(tmp_path / "run.gif", writer="pillow")
    assert (tmp_path / "run.gif").read_bytes().startswith(b"GIF")
    with pytest.raises(ValueError, match="snapshots"):
        fp.plot.plane(fp.solve(linear_problem(), 0.1))


def test_collapse_draws_the_predicted_slope():
    ax = fp.plot.collapse(fp.solve(linear_problem(0.5, grid=fp.Grid(400, 5)), [0, 1, 2]))
    (dx,), (dy,) = np.diff(np.log(ax.lines[-1].get_data()))
    assert dy / dx == pytest.approx(-2)
