import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, error, gaussian

import fracpde as fp
from fracpde import reference

S, X = 0.7, np.sinh(np.linspace(-5, 5, 801))

pytestmark = pytest.mark.usefixtures("coarse")


def exact(x):
    return reference.gaussian(x, S)


def true_error(op):
    return np.abs(op.grid.interpolate(op(op.grid.sample(gaussian)), X) - exact(X)).max()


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
    assert 0.5 < tuned.error / true_error(tuned.operator) < 2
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


def evolved(op, t=1.0, **options):
    with fp.unchecked():
        return fp.solve(fp.EvolutionProblem(op, gaussian), t, **options).us[-1]


def nonlinear(N, L=1.0, s=0.4, p=1.7):
    return fp.FractionalPLaplacian(fp.Grid(N, L), s, p)


@pytest.mark.slow
def test_an_evolution_is_tuned_for_the_points_that_are_read():
    x, fine = np.linspace(-8, 8, 161), nonlinear(384, 4.0)
    truth = fine.grid.interpolate(evolved(fine, rtol=1e-8), x)

    def true_error(L):
        op = nonlinear(32, L)
        return np.abs(op.grid.interpolate(evolved(op), x) - truth).max()

    tuned = fp.tune_scale(nonlinear(32), gaussian, t=1.0, points=x, steps=10)
    assert true_error(tuned.L) < 1.5 * min(map(true_error, np.geomspace(0.5, 10, 25)))
    assert 0.5 < tuned.error / true_error(tuned.L) < 2
    found = tuned.operator.grid.interpolate(evolved(tuned.operator), x)
    assert np.abs(found - tuned.reference(x)).max() == pytest.approx(tuned.error, rel=1e-6)
    assert np.array_equal(tuned.points[0], x)


@pytest.mark.parametrize(("s", "p"), [(0.4, 1.7), (0.8, 1.5), (0.5, 3.0)])
def test_the_error_of_a_singular_operator_is_true_where_it_is_stated(s, p):
    """With (0.8, 1.5) it is infinite at each extremum."""

    def f(x):
        return np.exp(-((x - 1.2) ** 2)) + np.exp(-((x + 1.2) ** 2)) / 2

    tuned = fp.tune_scale(nonlinear(48, 1.0, s, p), f, steps=5)
    (x,), op = tuned.points, tuned.operator
    extrema = np.array([-1.18, -0.22, 1.2])
    assert np.abs(x[:, None] - extrema).min() > 0.15
    assert np.any((x > 0.1) & (x < 0.9))
    truth = reference.line_integral(f, x, s, p)
    true_error = np.abs(op.grid.interpolate(op(op.grid.sample(f)), x) - truth).max()
    assert 0.5 < tuned.error / true_error < 2


def test_an_error_that_two_grids_share_at_one_point_is_not_trusted():
    tuned = fp.tune_scale(op := nonlinear(48), gaussian, points=[0.5], steps=200)
    grid = tuned.operator.grid
    value = grid.interpolate(tuned.operator(grid.sample(gaussian)), 0.5)
    truth = reference.line_integral(lambda x: np.exp(-x * x), 0.5, op.s, op.p)
    assert 0.3 < tuned.error / abs(value - truth) < 3
    assert tuned.error == pytest.approx(abs(value - tuned.reference(0.5)))


@pytest.mark.parametrize(
    ("points", "dim", "message"),
    [
        ([], 1, "empty"),
        (50, 1, "not a count"),
        ([0.0, np.nan], 1, "finite"),
        (np.zeros((5, 2)), 2, "one for each axis"),
        ((np.zeros(3), np.zeros(4)), 2, "np.ix_"),
    ],
)
def test_bad_points_are_refused(points, dim, message):
    with pytest.raises(ValueError, match=message):
        fp.tune_scale(fp.FractionalLaplacian(fp.Grid(16, dim=dim), S), gaussian, points=points)


def test_an_optimiser_that_was_not_called_is_refused():
    with pytest.raises(TypeError, match="`optimizer` must be"):
        fp.tune_scale(fp.FractionalLaplacian(fp.Grid(16), S), gaussian, optimizer=optax.adam)


@pytest.mark.parametrize("t", [None, pytest.param(0.5, marks=pytest.mark.slow)])
def test_other_numbers_compile_nothing(t):
    def tune(s, p, width):
        op, later = nonlinear(32, 1.0, s, p), t and t * width
        return float(fp.tune_scale(op, lambda x: gaussian(x / width), t=later, steps=2).L)

    first = tune(0.4, 1.7, 1.1)
    with compilations() as compiled:
        assert tune(0.6, 2.0, 3.0) != first
    assert compiled == []


def test_another_reference_in_numpy_compiles_nothing():
    def tune(s):
        op = fp.FractionalLaplacian(fp.Grid(32), s)
        return fp.tune_scale(op, gaussian, reference=lambda x: reference.gaussian(x, s)).error

    tune(0.7)
    with compilations() as compiled:
        assert tune(0.5) < 1e-5  # against the first reference it would be 0.2
    assert compiled == []
