"""Every example, at a small size. examples/cluster.py is run by the tests of devices."""

import importlib

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import fracpde as fp

SMALL = {
    "accuracy": {"sizes": (90,)},
    "demo": {"N": 90, "dt": 2e-3},
    "fisher_kpp": {"N": 200, "L": 10.0, "t_end": 3.0},
    "integrators": {"N": 24, "solvers": (fp.Rosenbrock(),), "tolerances": (1e-3, 1e-4)},
    "sweep_p": {"N": 24},
    "tune_scale": {"N": 32},
    "two_bumps": {"shape": (22, 20), "frames": 3},
    "conditioning": {"sizes": (20, 40)},
    "evolutions": {"numbers": [4]},
    "mass": {"sizes": (32, 33), "count": 3},
    "p_sweeps": {"N": 33, "count": 3, "N_plane": 16},
    "scale_errors": {"sizes": (32,), "orders": (0.5,), "count": 2, "dims": (1, 2)},
    "spreading": {"N": 200, "ts": (1.0, 2.0), "s": 0.8, "p": 1.9},
}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT / "examples/paper")
    yield importlib.import_module
    plt.close("all")


def test_no_example_is_left_out():
    names = {path.stem for path in (ROOT / "examples").rglob("*.py")}
    assert names - SMALL.keys() == {"all", "cluster", "common", "inverse_problem"}


@pytest.mark.parametrize("name", SMALL)
def test_an_example_ends_in_a_figure(name, example, tmp_path):
    example(name).main(**SMALL[name], output=tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 5000


def test_the_inverse_problem_recovers_s_and_p(example):
    op = example("inverse_problem").main(N=32, steps=80)
    assert (float(op.s), float(op.p)) == pytest.approx((0.7, 2.3), rel=0.01)


def test_a_run_with_the_settings_of_the_paper(example):
    evolutions = example("all").evolutions
    run = evolutions.RUNS[3]._replace(N=90, dt=2e-3)
    centre, drift, _ = evolutions.measure(run, evolutions.as_in_paper(run))
    assert centre == pytest.approx(0.2458, rel=0.1)
    assert drift < 1e-12
