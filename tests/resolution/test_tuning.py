import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, error, gaussian

import fracpde as fp
from fracpde import reference

S = 0.7

pytestmark = pytest.mark.usefixtures("coarse")


def exact(x):
    return reference.gaussian(x, S)


def true_error(op):
    return np.abs(op(op.grid.sample(gaussian)) - exact(op.grid.axes[0])).max()


def operator(L):
    return fp.FractionalLaplacian(fp.Grid(32, L), S)


@pytest.fixture(scope="module")
def best_of_scan():
    with fp.unchecked():
        return min(true_error(operator(L)) for L in np.arange(1, 301) / 10)


@pytest.mark.parametrize("start", [0.1, 25])
@pytest.mark.parametrize("given", [exact, None], ids=["reference", "none"])
def test_against_a_scan(best_of_scan, start, given):
    tuned = fp.tune_scale(operator(start), gaussian, reference=given)
    assert true_error(tuned.operator) < 1.8 * best_of_scan
    assert 0.3 < tuned.error / true_error(tuned.operator) < 10
    assert tuned.error < 0.99 * tuned.history.error[0]
    assert tuned.L == tuned.operator.grid.L


def test_lbfgs(best_of_scan):
    tuned = fp.tune_scale(operator(1), gaussian, reference=exact, optimizer=optax.lbfgs(), steps=8)
    assert tuned.error < 0.99 * tuned.history.error[0]
    assert true_error(tuned.operator) < 1.8 * best_of_scan


@pytest.mark.slow
def test_each_axis_finds_its_own_scale():
    op = fp.FractionalLaplacian(fp.Grid(32, dim=2), S)
    tuned = fp.tune_scale(op, lambda x, y: gaussian(x, y / 10))
    assert 5 < tuned.L[1] / tuned.L[0] < 20


def test_a_longer_evolution_wants_a_larger_scale():
    def kernel(r, t=1.0):
        return t / jnp.pi**2 / (t**2 + r**2) ** 2

    op = fp.FractionalLaplacian(fp.RadialGrid(24, dim=3), 0.5)
    early, late = (fp.tune_scale(op, kernel, t=t) for t in (0.1, 20))
    assert late.L > 1.5 * early.L
    evolved = late.operator.propagate(late.operator.grid.sample(kernel), 20)
    assert error(evolved, kernel(late.operator.grid.axes[0], 21)) < 1e-2


@pytest.mark.slow
def test_the_p_laplacian():
    def true_error(op):
        r = np.asarray(op.grid.axes[0])
        nodes = np.array([np.abs(r - point).argmin() for point in (0.3, 0.7, 1.5)])
        integral = reference.radial_integral(lambda r: np.exp(-r * r), r[nodes], 0.5, 2.6, 2)
        return error(op(op.grid.sample(gaussian))[nodes], integral)

    op = fp.FractionalPLaplacian(fp.RadialGrid(24, L=25, dim=2), 0.5, 2.6)
    assert true_error(fp.tune_scale(op, gaussian, steps=10).operator) < 2e-3 < true_error(op) / 10


def test_hopeless_input_is_reported():
    with pytest.raises(ValueError, match="constant"):
        fp.tune_scale(operator(1), lambda x: 1)
    with pytest.warns(fp.AccuracyWarning, match="No scale resolves"):
        fp.tune_scale(operator(1), lambda x: gaussian(x - 30), steps=0)


def test_f_is_read_afresh_at_each_call():
    settings, scales = {}, []

    def f(x):
        return gaussian(x / settings["width"])

    for settings["width"] in (1.0, 30.0):
        scales.append(fp.tune_scale(operator(1), f, steps=0).L)
    assert scales[1] / scales[0] == pytest.approx(30, rel=0.05)


def test_the_same_call_again_compiles_nothing():
    fp.tune_scale(operator(1), gaussian)
    with compilations() as compiled:
        fp.tune_scale(operator(1), gaussian)
    assert compiled == []
