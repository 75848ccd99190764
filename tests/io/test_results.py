"""Every kind of result comes back from its file as it was."""

import collections
import dataclasses
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import LINE, ROOT, error, gaussian, linear_problem

import fracpde as fp

OP = fp.FractionalLaplacian(fp.Grid(64, 4.0, center=1.0), 0.5)
Pair = collections.namedtuple("Pair", ["low", "high"])


def round_trip(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = fp.load(tmp_path / "result.nc")
    assert type(loaded) is type(result)
    return loaded


def levels():
    return fp.eigenpairs(OP, 2, lambda x: (x - 1) ** 2)


def steady(keys=None):
    f = OP.grid.sample(lambda x: gaussian(x - 1))
    if keys is None:
        return fp.steady_state(fp.EvolutionProblem(OP, f, lambda t, u, _: f - u))
    u = steady().u
    fields = (u, 2 * u) if keys is tuple else dict(zip(keys, (u, 2 * u), strict=True))
    return dataclasses.replace(steady(), u=fields)


@pytest.mark.parametrize("keys", [None, tuple, ("prey", "fox"), ("x", "a/b\n")])
def test_a_steady_state(keys, tmp_path):
    assert eqx.tree_equal(round_trip(steady(keys), tmp_path), steady(keys))


def test_eigenpairs(tmp_path):
    found = levels()
    assert eqx.tree_equal(round_trip(found, tmp_path), found)
    data = xarray.load_dataset(tmp_path / "result.nc")
    np.testing.assert_array_equal(data.eigenvalue, found.values)
    np.testing.assert_array_equal(data.u.isel(mode=1), found.functions[1])
    data.isel(x=slice(None, None, -1)).to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(ValueError, match="edited"):
        fp.load(tmp_path / "edited.nc")
    with pytest.raises(ValueError, match="saved `Eigenpairs`, not a checkpoint"):
        fp.solve(linear_problem(), 0.1, checkpoint=tmp_path / "result.nc")
    with pytest.raises(ValueError, match="single, finished"):
        jax.tree.map(lambda x: jnp.stack([x, x]), found).save(tmp_path / "batch.nc")


def converged(value):
    history = fp.Attempt(LINE, np.inf, np.nan, 0.1), fp.Attempt(OP.grid, 1e-3, 1e-5, 0.2)
    return fp.Converged(value, OP.grid, 1e-5, history, "It ran out of time: ü")


VALUES = {
    "number": lambda: 0.1,
    "nodal": lambda: (1 + 2j) * steady().u,
    "run": lambda: fp.solve(linear_problem(), [0.1, 100], regrid=True),
    "steady": lambda: steady(("error", "history")),
    "nested": lambda: {
        "runs": [fp.solve(linear_problem(), [0.1, 100], regrid=True), levels()],
        "odd keys": {"a.b": np.float32(2), "": (True, 3, 1j, None, "text")},
        "by order": {0.5: np.arange(6).reshape(2, 3), 0.7: steady().u[None]},
        "last": fp.solve(linear_problem(), 0.1)[0],
        "operator": 2 * OP,
    },
}


@pytest.mark.parametrize("kind", VALUES)
def test_what_converge_returns(kind, tmp_path):
    found = converged(VALUES[kind]())
    loaded = round_trip(found, tmp_path)
    assert eqx.tree_equal((loaded.value, loaded.grid), (found.value, found.grid), typematch=True)
    assert (loaded.error, loaded.limit) == (found.error, found.limit)
    assert repr(loaded.history) == repr(found.history)


def test_a_named_tuple_keeps_its_names_and_a_class_is_refused(tmp_path):
    assert round_trip(converged(Pair(1.0, 2.0)), tmp_path).value.high == 2
    with pytest.raises(TypeError, match="`value.1` is a RK4.*without its code"):
        converged((1.0, fp.RK4())).save(tmp_path / "result.nc")
    assert fp.load(tmp_path / "result.nc").value == (1, 2)


def test_format_3_opens():
    """This file must never be rewritten. It holds one result of each kind."""
    found = fp.load(ROOT / "tests/data/format3.nc")
    run, state, pairs = (found.value[name] for name in ("run", "state", "pairs"))
    assert error(run.grid.interpolate(run.us[-1], 0.0), 1 / 2) < 1e-4
    assert error(state.u, 2 / (1 + state.grid.axes[0] ** 2)) < 1e-4
    assert error(pairs.values, [1.018793, 2.338107]) < 1e-4
    assert (found.limit, found.history[-1].error) == (None, found.error)


def test_a_saved_result_says_what_was_solved(tmp_path, coarse):
    grid, path = fp.IntervalGrid(24), tmp_path / "result.nc"
    linear, nonlinear = fp.FractionalLaplacian(grid, 0.4), fp.FractionalPLaplacian(grid, 0.6, 2.5)
    fp.eigenpairs(linear, potential=lambda x: x * x).save(path)
    assert repr(fp.load(path).op) == repr(linear)
    np.testing.assert_array_equal(fp.load(path).potential, grid.axes[0] ** 2)
    fp.steady_state(fp.EvolutionProblem(nonlinear, np.ones(24), lambda t, u, _: 1.0)).save(path)
    assert (fp.load(path).op.s, fp.load(path).op.p) == (0.6, 2.5)
    orders, u0 = {"a": 0.5, "b": 1.0}, dict.fromkeys("ab", np.ones(24))
    fp.solve(fp.EvolutionProblem(dict.fromkeys("ab", linear), u0, time_order=orders), 1.0).save(
        path
    )
    assert fp.load(path).time_order == orders


def test_a_run_on_cut_cells_from_format_7_opens_as_it_was_and_resumes(tmp_path, coarse):
    """This file must never be rewritten. It was made by this very call, with two times."""
    path = shutil.copy(ROOT / "tests/data/format7_cut_cells.nc", tmp_path)
    grid = fp.DomainGrid(10, [(0, 0), (1, 0), (1, 0.63), (0, 0.77)])
    closed = fp.FractionalLaplacian(grid, 0.8, regional=True)
    op = fp.TimeDependent(lambda t: closed + fp.Drift(grid, lambda x, y: (t + 0 * x, 0 * y)))
    before, raw = fp.load(path), xarray.load_dataset(path)
    np.testing.assert_array_equal(before.mass, raw.mass)
    np.testing.assert_array_equal(before.resolution, raw.resolution)
    assert before.time_order is None
    sol = fp.solve(
        fp.EvolutionProblem(op, lambda x, y: 1 + x * y), [0.1, 0.2, 0.3], checkpoint=path
    )
    np.testing.assert_array_equal(sol.us[:2], before.us)
    np.testing.assert_array_equal(fp.load(path).mass, sol.mass)


def test_format_9_opens():
    """This file must never be rewritten. It holds a map, a run with memory and a potential."""
    found = fp.load(ROOT / "tests/data/format9.nc")
    run, pairs = found.value["run"], found.value["pairs"]
    assert error(run.grid.to_degrees(0.0, 0.0), [11.00871, 64.600329]) < 1e-6
    assert run.time_order == 0.6
    assert error(run.mass, [run.grid.integrate(u) for u in run.us]) < 1e-12
    np.testing.assert_array_equal(pairs.potential, np.ones(32))
    assert error(pairs.values - 1, [1.157774]) < 1e-3
    assert pairs.op.s == 0.5
