import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from helpers import ROOT, error, gaussian

import fracpde as fp


@pytest.fixture(scope="module")
def alone():
    """The problem of examples/cluster.py, and its solution on one device."""
    op = fp.FractionalPLaplacian(fp.Grid(16, L=2.5, dim=2), s=0.8, p=2.2, scheme="corrected")
    with fp.unchecked():
        problem = fp.EvolutionProblem(op, lambda x, y: jnp.exp(-((x - 0.3) ** 2) - 2 * y**2))
        return problem, fp.solve(problem, [0.1, 0.5], solver=fp.RK4(), dt=0.01).us


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
def test_two_devices(alone):
    (problem, expected), mesh = alone, jax.make_mesh((2,), ("x",))
    shards = problem.op.assemble(mesh=mesh).kernel.addressable_shards
    assert [2 * shard.data.size for shard in shards] == [problem.op.assemble().kernel.size] * 2
    sol = fp.solve(problem, [0.1, 0.5], solver=fp.RK4(), dt=0.01, mesh=mesh)
    assert error(sol.us, expected) < 1e-12


@pytest.mark.slow
def test_two_devices_with_the_default_solver_on_the_line():
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(fp.Grid(90, 4), 0.6, 2.7), gaussian)
    one, two = (fp.solve(problem, 0.3, mesh=m).us for m in (None, jax.make_mesh((2,), ("x",))))
    assert error(two, one) < 1e-12


@pytest.mark.slow
def test_two_processes(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, ROOT / "examples/cluster.py", "--coordinator", address]
    command += [
        "--scheme",
        "corrected",
        "--processes",
        "2",
        "--nodes",
        "16",
        "--save",
        tmp_path / "run.nc",
        "--rank",
    ]
    ranks = [subprocess.Popen([*command, k], stdout=subprocess.PIPE, text=True) for k in "01"]
    try:
        outputs = [rank.communicate(timeout=400)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert all("holds 50% of the kernel" in output for output in outputs)
    assert error(fp.load(tmp_path / "run.nc").us, alone[1]) < 1e-12


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_mesh_inside_set_mesh(alone):
    (problem, expected), mesh = alone, jax.make_mesh((2,), ("x",))
    image = problem.op(problem.u0)
    with jax.set_mesh(mesh):
        sol = fp.solve(problem, [0.1, 0.5], solver=fp.RK4(), dt=0.01, mesh=mesh)
        assert error(problem.op.assemble(mesh=mesh)(problem.u0), image) < 1e-12
        applied = jax.jit(lambda op, u: op.assemble(mesh=mesh)(u))(problem.op, problem.u0)
    assert error(sol.us, expected) < 1e-12
    assert error(applied, image) < 1e-12
