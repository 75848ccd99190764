"""A write that fails, a second writer and a slow reader all leave the user with a whole file."""

import errno
import os
import shutil
import subprocess
import sys

import equinox as eqx
import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import LINE, ROOT, linear_problem, python

import fracpde as fp
from fracpde.io import checkpoint, files

TS = np.linspace(0.05, 0.6, 6)

LIMITED = """
import errno, gc, os, pathlib, resource, sys
import equinox as eqx, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import fracpde as fp

sys.unraisablehook = lambda event: os._exit(3)
os.chdir(sys.argv[1])
op = fp.FractionalLaplacian(fp.Grid(40, 4.0, dim=2), 0.7)
problem, ts = fp.EvolutionProblem(op, lambda x, y: np.exp(-x * x - y * y)), np.linspace(0.1, 0.6, 6)
unbroken, path = fp.solve(problem, ts, checkpoint="run.nc"), pathlib.Path("run.nc")
size = path.stat().st_size


def failure(limit, write):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), before[1]))
    try:
        write()
    except OSError as error:
        assert (error.errno, error.filename) == (errno.EFBIG, "run.nc"), error
        assert set(os.listdir()) <= {"run.nc"}
        return error
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    raise AssertionError(f"no error at {limit} bytes")


lengths = set()
for limit in np.linspace(0, size - 1, 25):
    path.unlink()
    computed = failure(limit, lambda: fp.solve(problem, ts, checkpoint="run.nc")).solution
    saved = fp.load(path).us if path.exists() else unbroken.us[:0]
    assert len(computed) == len(saved) + 1
    assert computed.stats["success"] == (len(computed) == len(ts))
    for us in (saved, computed.us):
        np.testing.assert_array_equal(us, np.asarray(unbroken.us)[: len(us)])
    assert eqx.tree_equal(fp.solve(problem, ts, checkpoint="run.nc"), unbroken)
    assert eqx.tree_equal(fp.load(path), unbroken)
    lengths.add(len(saved))
assert lengths == set(range(len(ts)))

state = fp.SteadyState(unbroken.us[0], op.grid, unbroken.ts[0])
pairs = fp.Eigenpairs(unbroken.ts, unbroken.us, op.grid)
for result in (unbroken, state, pairs, fp.Converged([state], op.grid, 0.1, (), None)):
    result.save(path)
    whole = path.read_bytes()
    for limit in np.linspace(0, len(whole) - 1, 12):
        failure(limit, lambda: result.save("run.nc"))
        assert path.read_bytes() == whole
gc.collect()
print("alive")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of a file.")
def test_every_write_may_fail_at_any_offset(tmp_path):
    result = python(LIMITED, tmp_path)
    assert (result.returncode, result.stdout) == (0, "alive\n"), result.stderr


def test_a_run_that_has_changed_its_solver_resumes_exactly(tmp_path, monkeypatch):
    problem = linear_problem(source=lambda t, u, f: 1e5 * (f - u), args=linear_problem().u0)
    unbroken, publish = fp.solve(problem, TS, checkpoint=tmp_path / "whole.nc"), files.publish
    assert unbroken.stats["solver"] == "Rosenbrock"

    def full_after_two(scratch, target):
        if target.exists() and len(fp.load(target)) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        publish(scratch, target)

    with monkeypatch.context() as patch:
        patch.setattr(files, "publish", full_after_two)
        with pytest.raises(OSError, match="No space left.*`solution`.*run.nc"):
            fp.solve(problem, TS, checkpoint=tmp_path / "run.nc")
    assert eqx.tree_equal(fp.solve(problem, TS, checkpoint=tmp_path / "run.nc"), unbroken)


HOLDER = """
import sys, time
from fracpde.io.checkpoint import Checkpoint
with Checkpoint(sys.argv[1]):
    print(flush=True)
    time.sleep(600)
"""


def test_a_second_writer_is_refused_until_the_first_is_killed(tmp_path):
    path = tmp_path / "run.nc"
    sol = fp.solve(linear_problem(), TS[:2], checkpoint=path)
    writes = lambda: fp.solve(linear_problem(), TS, checkpoint=path), lambda: sol.save(path)

    def assert_refused():
        for write in writes:
            with pytest.raises(BlockingIOError, match="Another solve is running.*run.nc"):
                write()

    with checkpoint.Checkpoint(path):
        assert_refused()
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            assert_refused()
        finally:
            holder.kill()
    assert len(writes[0]()) == len(TS)
    assert list(tmp_path.iterdir()) == [path]


def test_a_copy_of_the_folder_leaves_the_lock_in_place(tmp_path):
    path = tmp_path / "runs" / "run.nc"
    with checkpoint.Checkpoint(path):
        shutil.copytree(path.parent, tmp_path / "backup")
        assert "Another solve is running" in python(HOLDER.replace("600", "0"), path).stderr


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, sync, synced = tmp_path / "run.nc", os.fsync, []

    def watched(descriptor):
        synced.append((os.path.samestat(os.fstat(descriptor), tmp_path.stat()), path.exists()))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    fp.solve(linear_problem(), 0.1).save(path)
    assert synced == [(False, False), (True, True)]


@pytest.mark.parametrize("opened_at", [1, 2, 3])
def test_a_slow_backup_gets_the_file_that_it_opened(opened_at, tmp_path, monkeypatch):
    path, publish, seen, read, streams = tmp_path / "run.nc", files.publish, [], [], []
    copies, copy = [], shutil.copyfile

    def publish_and_back_up(scratch, target):
        publish(scratch, target)
        seen.append(target.read_bytes())
        if len(seen) == opened_at:
            streams.append(target.open("rb", buffering=0))
        read.extend(stream.read(3000) for stream in streams)

    monkeypatch.setattr(files, "publish", publish_and_back_up)
    monkeypatch.setattr(shutil, "copyfile", lambda *paths: copies.append(1) or copy(*paths))
    fp.solve(linear_problem(), np.linspace(0.1, 1, 9), checkpoint=path)
    with streams[0] as stream:
        assert b"".join(read) + stream.read() == seen[opened_at - 1]
    if sys.platform == "linux":
        assert len(copies) == 2, "one for the hidden copy, and one in place of the backup's"


def test_a_checkpoint_that_is_removed_meanwhile_is_written_anew(tmp_path, monkeypatch):
    path, save = tmp_path / "run.nc", checkpoint.Checkpoint.save

    def remove_and_save(self, run):
        if len(run.ts) == 4:
            path.unlink()
        save(self, run)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", remove_and_save)
    sol = fp.solve(linear_problem(), TS, checkpoint=path)
    assert eqx.tree_equal(fp.load(path), sol)


def spoilt_problem():
    return linear_problem(grid=fp.Grid(600, 8.0))


def test_a_checkpoint_that_a_full_disk_spoilt_is_refused_and_can_be_mended(tmp_path):
    """The file is what the release of format 2 left on a full disk, after this call."""
    path, ts = shutil.copy(ROOT / "tests/data/format2_full_disk.nc", tmp_path), TS
    for read in (lambda: fp.load(path), lambda: fp.solve(spoilt_problem(), ts, checkpoint=path)):
        with pytest.raises(ValueError, match="never written.*isel") as refusal:
            read()
    names = {"xarray": xarray, "path": path, "new_path": tmp_path / "mended.nc"}
    exec(str(refusal.value).split("`")[1], names)
    resumed = fp.solve(spoilt_problem(), ts, checkpoint=names["new_path"])
    np.testing.assert_allclose(resumed.us, fp.solve(spoilt_problem(), ts).us, atol=1e-12)


@pytest.mark.parametrize("name", ["u", "L", "t"])
def test_zeros_that_the_rest_of_the_file_contradicts_are_refused(name, tmp_path):
    fp.solve(linear_problem(), TS, checkpoint=tmp_path / "run.nc")
    with h5py.File(tmp_path / "run.nc", "r+") as file:
        file[name][4:] = 0
    with pytest.raises(ValueError, match="index 4 was never written"):
        fp.load(tmp_path / "run.nc")


def test_zeros_in_an_old_format_are_in_doubt_and_are_computed_again(tmp_path):
    path = tmp_path / "run.nc"
    sol = fp.solve(linear_problem(), TS, checkpoint=path)
    with h5py.File(path, "r+") as file:
        file["u"][4:], file["mass"][4:], file.attrs["format_version"] = 0, 0, 2
    with pytest.warns(fp.AccuracyWarning, match="2 snapshot.*may never have been written"):
        assert len(fp.load(path)) == len(TS)
    with pytest.warns(fp.AccuracyWarning, match="may never have been written"):
        np.testing.assert_array_equal(fp.solve(linear_problem(), TS, checkpoint=path).us, sol.us)
    fp.solve(linear_problem(u0=jnp.zeros(LINE.shape)), TS).save(path)
    assert not fp.load(path).us.any()


def test_a_stretch_of_the_file_that_has_become_zeros_fails_to_read(tmp_path):
    path = tmp_path / "modes.nc"
    fp.Eigenpairs(jnp.ones(1), jnp.ones((1, 33)), LINE).save(path)
    with h5py.File(path) as file:
        chunk = file["u"].id.get_chunk_info(0)
    with path.open("r+b") as stream:
        stream.seek(chunk.byte_offset)
        stream.write(bytes(chunk.size))
    with pytest.raises(ValueError, match="corrupt"):
        fp.load(path)


def test_a_write_protected_file_is_read_but_never_replaced(tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    sol = fp.solve(linear_problem(), TS[:2], checkpoint=path)
    monkeypatch.setattr(files.os, "access", lambda *_: False)  # the superuser may write anything
    for write in (lambda: sol.save(path), lambda: fp.solve(linear_problem(), TS, checkpoint=path)):
        with pytest.raises(PermissionError, match="write-protected"):
            write()
    assert eqx.tree_equal(fp.solve(linear_problem(), TS[:2], checkpoint=path), sol)
