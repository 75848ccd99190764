import shutil
import signal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import (
    LINE,
    RADIAL,
    ROOT,
    error,
    gaussian,
    linear_problem,
    logistic,
    lopsided,
    python,
)

import fracpde as fp
from fracpde.evolution.stepping.integration import SolveRequest
from fracpde.io import files

TS = [0.1, 0.2, 0.3]


def log_run():
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(40, 0.7, 2, 1e6), 0.5, 1.9, normalized=False)
    return fp.solve(fp.EvolutionProblem(op, gaussian), [0.1, 3], regrid=True)


RUNS = {
    "line": lambda: fp.solve(linear_problem(), TS),
    "complex": lambda: fp.solve(linear_problem(u0=lambda x: (1 - 2j) * lopsided(x)), TS),
    "plane": lambda: fp.solve(linear_problem(grid=fp.Grid((40, 41), (3, 4))), 0.01),
    "4-D": lambda: fp.solve(linear_problem(u0=gaussian, grid=fp.Grid(12, 2.0, 4)), 0.01),
    "radial": lambda: fp.solve(linear_problem(grid=RADIAL), TS),
    "regridded": lambda: fp.solve(
        linear_problem(grid=fp.Grid((40, 41), (3, 4))), [0.1, 30], regrid=True
    ),
    "log": log_run,
}


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_comes_back_bit_for_bit(kind, tmp_path):
    sol, path = RUNS[kind](), tmp_path / "new földer" / "run 1.nc"
    assert (sol.stats["num_regrids"] > 0) == (kind in ("regridded", "log"))
    sol.save(str(path))
    loaded = fp.load(path)
    assert eqx.tree_equal(loaded, sol)
    assert loaded.stats == sol.stats
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_plain_xarray_opens_it(tmp_path):
    sol = RUNS["plane"]()
    sol.save(tmp_path / "run.nc")
    data = xarray.load_dataset(tmp_path / "run.nc")
    assert data.u.dims == ("t", "x", "y")
    np.testing.assert_array_equal(data.y, sol.grid.axes[1])
    expected = {"s": 0.7, "p": 2, "solver": "exact", "grid": "Grid", "format_version": 12}
    assert {name: data.attrs[name] for name in expected} == expected


def test_format_1_opens():
    """This file must never be rewritten: it stands for what users have saved."""
    sol = fp.load(ROOT / "tests/data/format1.nc")
    assert (sol.op.s, sol.op.p, sol.op.scheme, sol.op.normalized) == (0.5, 1.9, "monotone", False)
    assert (sol.stats["solver"], sol.ts.tolist(), sol.us.shape) == ("Rosenbrock", [0.1, 3], (2, 40))
    assert error(sol[0].grid.r_max, 1e6) < 1e-12
    assert sol[1].grid.L > 5 * sol[0].grid.L
    assert error([shot.grid.integrate(shot.u) for shot in sol], sol.mass) < 1e-14
    assert error(sol.mass, np.pi) < 1e-2


def test_bad_files_get_a_clear_error(tmp_path):
    sol, path = RUNS["line"](), tmp_path / "run.nc"
    sol.save(path)
    whole, data = path.read_bytes(), sol.to_xarray()
    values = np.asarray(sol.us).tobytes()[:64]
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"t,u\n0,1\n",
        whole.replace(values, values[::-1]),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, corrupt"):
            fp.load(path)
    for changed, message in [
        (data.drop_attrs(), "not a run saved by fracpde"),
        (data.assign_attrs(format_version=99), "version 99.*Upgrade"),
        (data.drop_vars("mass"), "damaged"),
        (data.isel(x=slice(None, None, -1)), "edited"),
    ]:
        changed.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            fp.load(path)
    with pytest.raises(FileNotFoundError):
        fp.load(tmp_path / "missing.nc")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write(b"half")
        raise OSError("disk full")

    sol, path = RUNS["line"](), tmp_path / "run.nc"
    sol.save(path)
    monkeypatch.setattr(xarray.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        sol.save(path)
    assert eqx.tree_equal(fp.load(path), sol)
    assert list(tmp_path.iterdir()) == [path]


KILLED = """
import os, signal, sys, jax
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, sys.argv[1])
import fracpde as fp, helpers

def die_late(t):
    if t > 0.25:
        os.kill(os.getpid(), signal.SIGKILL)

def source(t, u, rate):
    jax.debug.callback(die_late, t)
    return helpers.logistic(t, u, rate)

fp.solve(helpers.linear_problem(source=source, args=1.0), [0.1, 0.2, 0.3], checkpoint=sys.argv[2])
"""


@pytest.fixture
def starts(monkeypatch):
    """The times from which integrations start."""
    times, integration = [], SolveRequest.integration

    def spy(self, term, u, t0, *rest, **options):
        times.append(float(t0))
        return integration(self, term, u, t0, *rest, **options)

    monkeypatch.setattr(SolveRequest, "integration", spy)
    return times


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, starts):
    path, problem = tmp_path / "run.nc", linear_problem(source=logistic, args=1.0)
    result = python(KILLED, ROOT / "tests", path)
    assert result.returncode == -signal.SIGKILL, result.stderr
    saved = fp.load(path)
    assert saved.ts.tolist() == TS[:2]
    assert len(list(tmp_path.iterdir())) > 1, "the kill leaves a temporary file"
    resumed, straight = (fp.solve(problem, TS, checkpoint=x) for x in (path, tmp_path / "other.nc"))
    assert starts == [0.2, 0.0, 0.1, 0.2]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["other.nc", "run.nc"]
    np.testing.assert_array_equal(resumed.us[:2], saved.us)
    assert error(resumed.us, straight.us) < 1e-13
    assert resumed.stats == straight.stats
    assert eqx.tree_equal(fp.load(path), resumed)


def test_a_regridded_run_resumes_to_later_times(tmp_path, starts):
    problem, ts = linear_problem(), [10, 100, 1000]
    fp.solve(problem, ts[:2], regrid=True, checkpoint=tmp_path / "run.nc")
    starts.clear()
    resumed = fp.solve(problem, ts, regrid=True, checkpoint=tmp_path / "run.nc")
    assert min(starts) == 100
    assert eqx.tree_equal(fp.load(tmp_path / "run.nc"), resumed)
    assert eqx.tree_equal(resumed, fp.solve(problem, ts, regrid=True))


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    path, same = tmp_path / "run.nc", {"source": logistic, "args": 1.0}
    fp.solve(linear_problem(**same), TS, checkpoint=path)
    before = path.read_bytes()
    for problem, ts, options, cause in [
        (linear_problem(0.6, **same), TS, {}, "`s`"),
        (linear_problem(grid=LINE.with_scale(4), **same), TS, {}, "L`"),
        (linear_problem(u0=gaussian, **same), TS, {}, "`u0`"),
        (linear_problem(source=logistic, args=2.0), TS, {}, "`args`"),
        (linear_problem(source=lambda t, u, a: jnp.sin(u), args=1.0), TS, {}, "`source`"),
        (linear_problem(**same), [0.1, 0.25, 0.3], {}, "times"),
        (linear_problem(**same), TS, {"rtol": 1e-3}, "`rtol`"),
        (linear_problem(**same), TS, {"solver": fp.RKC()}, "`solver`"),
    ]:
        with pytest.raises(ValueError, match=f"different problem.*{cause}"):
            fp.solve(problem, ts, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_checkpoint_knows_its_event_and_its_random_key(tmp_path):
    def run(stop, seed):
        event = diffrax.Event(lambda t, y, args, **kwargs: t > stop)
        problem = linear_problem(args=jax.random.key(seed))
        return fp.solve(problem, 1, solver=fp.RK4(), dt=0.01, event=event, checkpoint=path)

    path = tmp_path / "run.nc"
    assert run(0.105, 0).ts[-1] == run(0.105, 0).ts[-1] == pytest.approx(0.105)
    for stop, seed, name in [(0.305, 0, "`event`"), (0.105, 1, "`args`")]:
        with pytest.raises(ValueError, match=name):
            run(stop, seed)


def test_a_checkpoint_is_appended_to_and_can_be_read_at_any_moment(tmp_path, monkeypatch):
    path, ts, seen, readers = tmp_path / "run.nc", np.linspace(0.05, 1, 8), [], []
    whole, publish = [], files.publish
    write = xarray.Dataset.to_netcdf
    monkeypatch.setattr(
        xarray.Dataset, "to_netcdf", lambda *a, **k: (whole.append(1), write(*a, **k))
    )

    def publish_and_read(scratch, target):
        publish(scratch, target)
        seen.append(fp.load(path))
        if len(seen) == 3:
            readers.append(xarray.open_dataset(path))

    monkeypatch.setattr(files, "publish", publish_and_read)
    sol = fp.solve(linear_problem(), ts, checkpoint=path)
    assert len(whole) == 1
    for k, saved in enumerate(seen, start=1):
        np.testing.assert_array_equal(saved.us, np.asarray(sol.us)[:k])
    with readers[0] as held:
        np.testing.assert_array_equal(held.u, seen[2].us)


def test_saving_keeps_the_permissions(tmp_path):
    path = tmp_path / "run.nc"
    sol = fp.solve(linear_problem(), TS[:1], checkpoint=path)
    path.chmod(0o640)
    fp.solve(linear_problem(), [*TS, 0.4], checkpoint=path)
    assert path.stat().st_mode & 0o777 == 0o640
    sol.save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_checkpoint_of_format_1_resumes(tmp_path, starts):
    """This file must never be rewritten. It was made by this very call, with two times."""
    path = shutil.copy(ROOT / "tests/data/format1_checkpoint.nc", tmp_path)
    op = fp.FractionalPLaplacian(fp.Grid(16, L=2.5, dim=2), s=0.8, p=2.2)
    problem = fp.EvolutionProblem(op, lopsided, logistic, 1.0)
    before, sol = fp.load(path), fp.solve(problem, TS, checkpoint=path)
    assert starts == [0.2]
    assert sol.op.scheme == "corrected"
    np.testing.assert_array_equal(sol.us[:2], before.us)
    assert eqx.tree_equal(fp.load(path), sol)


def test_an_edited_file_is_read_as_it_now_is(tmp_path):
    sol, path = RUNS["line"](), tmp_path / "run.nc"
    data = sol.to_xarray()
    data.assign(u=2 * data.u).to_netcdf(path, engine="h5netcdf")
    assert error(fp.load(path).mass, 2 * sol.mass) < 1e-14
    data.isel(t=[0, 2]).to_netcdf(path, engine="h5netcdf")
    assert fp.load(path).ts.tolist() == [0.1, 0.3]
    data.drop_vars("t").to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="times `t` are missing"):
        fp.load(path)


def test_format_2_opens():
    """This file must never be rewritten either."""
    sol = fp.load(ROOT / "tests/data/format2.nc")
    grid, (drift, _) = sol.grid, sol.op["wave"]._terms()[::-1]
    assert (grid.shape, grid.center, sol.ts.tolist()) == ((33,), 2.0, [0.0, 0.1])
    assert error(drift[1].velocity[0], 2 - grid.axes[0]) < 1e-14
    assert (sol.op["heat"].op.p, sol.op["still"], sol.us["wave"].dtype.kind) == (2.5, None, "c")
    assert error(sol.us["still"][1], grid.sample(lambda x: gaussian(x - 2))) < 1e-14
    assert error([sol.mass[name] for name in sol.mass], np.sqrt(np.pi)) < 1e-5
    assert 0 < sol.resolution.max() < 1e-2
