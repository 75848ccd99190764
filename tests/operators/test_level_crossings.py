"""The rounding of Φ where u crosses a level, and the weights of near neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import error, gaussian, orders

import fracpde as fp
from fracpde import reference
from fracpde.spaces.nonlinearity.rounding import Rounding
from fracpde.spaces.pairs.kernels.quadrature import singularity_corrections

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]


def off_centre(x):
    return 1 / (1 + (x - 0.37) ** 2)


def error_of_the_default(N, s, p):
    grid = fp.Grid(N, L=3.0)
    x = np.asarray(grid.axes[0])
    nodes = [np.abs(x - point).argmin() for point in (-2.0, -0.9, -0.2, 0.9, 1.4, 2.5)]
    image = np.asarray(fp.FractionalPLaplacian(grid, s, p)(off_centre(x)))
    return error(image[nodes], reference.line_integral(off_centre, x[nodes], s, p))


@pytest.mark.parametrize("s", [0.3, 0.6, 0.95])
@pytest.mark.parametrize("p", [1.4, 1.8, 3.0, 4.0])
def test_400_nodes_give_the_integral_to_3e_6(s, p):
    assert error_of_the_default(400, s, p) < 3e-6


def test_the_order_is_kept_for_s_near_1():
    assert orders([error_of_the_default(N, 0.95, 2.5) for N in (100, 200, 400)]).min() > 3.5


@pytest.mark.parametrize("p", [1.05, 1.4, 2.0, 2.7, 2.99])
def test_the_rounded_phi_keeps_its_sign_and_its_first_moment(p):
    q = Rounding(np.float64(0.5), np.float64(p))
    assert q(np.linspace(0, 1, 200)).min() > 0
    moment = scipy.integrate.quad(lambda d: d * d * q(1 - d * d), 0, 1)[0]
    assert moment == pytest.approx(1 / (p + 1), rel=1e-12)


def test_no_neighbour_gets_a_negative_weight():
    rng = np.random.default_rng(0)
    for s, p in zip(
        rng.uniform(0.01, 0.999, 300), 1 + 10 ** rng.uniform(-2, 1.5, 300), strict=True
    ):
        assert singularity_corrections(s, p).min() > -1


@pytest.mark.parametrize("grid", [fp.Grid(48, L=3.0), fp.IntervalGrid(48, -3.0, 3.0)], ids=repr)
def test_rough_positive_data_stays_within_its_bounds(grid):
    rng = np.random.default_rng(3)
    for p in (1.3, 1.7, 3.0):
        u0 = np.asarray(grid.sample(gaussian)) * (rng.random(48) < 0.6)
        with fp.unchecked():
            op = fp.FractionalPLaplacian(grid, rng.uniform(0.7, 0.9), p)
            sol = fp.solve(fp.EvolutionProblem(op, u0), [0.01, 0.1])
        assert sol.us.min() > -1e-7
        assert sol.us.max() < u0.max()


def value_at(point, grid, t, **options):
    def evolved(u0):
        op = fp.FractionalPLaplacian(grid, 0.6, 1.7, **options)
        return grid.interpolate(fp.solve(fp.EvolutionProblem(op, u0), t).us[0], *point)

    return evolved


def test_the_reverse_gradient_in_a_symmetric_u0_is_that_of_a_translation():
    """x·u0 is -u0'/2, so the derivative along it is -∂u/∂x / 2. A fine grid gives 0.2341."""
    grid = fp.Grid(48, L=3.0)
    u0 = grid.sample(gaussian)
    gradient = jax.grad(value_at([0.8], grid, 0.3))(u0)
    assert gradient @ (grid.axes[0] * u0) == pytest.approx(0.2341, rel=5e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (fp.IntervalGrid(48, -1.0, 1.0), {}),
        (fp.DomainGrid(16, SQUARE), {}),
        (fp.DomainGrid(16, SQUARE), {"scheme": "levels"}),
        (fp.Grid(24, L=1.5, dim=2), {}),
    ],
    ids=["interval", "lattice", "levels on a lattice", "plane"],
)
def test_a_derivative_that_breaks_a_symmetry_is_that_of_data_without_it(grid, options):
    """Differences of a finite size take data in which no two mirror images are equal."""
    x = grid.coordinates()
    u0, f = gaussian(*x) ** 3, value_at([0.45, 0.2][: len(x)], grid, 0.05, **options)
    odd = x[0] * u0
    found = jax.jvp(lambda a: f(u0 + a * odd), (0.0,), (1.0,))[1]
    assert error(found, (f(u0 + 0.2 * odd) - f(u0 - 0.2 * odd)) / 0.4) < 1e-2


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    "grid",
    [fp.RadialGrid(48, 3.0, 2), fp.BallGrid(48, 3.0, 2), fp.LogRadialGrid(120, 2.0, 2, 1e3)],
    ids=lambda grid: type(grid).__name__,
)
def test_so_is_one_that_parts_the_two_flanks_of_a_ring(grid):
    (r,) = grid.axes
    u0, f = gaussian(2 * (r - 1.5)), value_at([1.9], grid, 0.1)
    odd = (r - 1.5) * u0
    found = jax.jvp(lambda a: f(u0 + a * odd), (0.0,), (1.0,))[1]
    assert error(found, (f(u0 + 0.2 * odd) - f(u0 - 0.2 * odd)) / 0.4) < 1e-2


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (fp.Grid(33, L=3.0), {}),
        (fp.IntervalGrid(33), {"exterior": 0.3}),
        (fp.DomainGrid(11, SQUARE), {}),
        (fp.DomainGrid(11, SQUARE), {"regional": True}),
    ],
    ids=["line", "interval", "lattice", "closed lattice"],
)
def test_the_jacobian_of_symmetric_data_is_that_of_differences(grid, options):
    op = fp.FractionalPLaplacian(grid, 0.6, 1.7, **options).assemble()
    u = grid.sample(gaussian)
    change = u * jnp.asarray(np.random.default_rng(0).normal(size=grid.shape))
    differences = (op(u + 1e-7 * change) - op(u - 1e-7 * change)) / 2e-7
    assert error(op.jacobian(u) @ change, differences) < 1e-6


@pytest.mark.parametrize("p", [1.4, 1.8, 3.0])
def test_on_smooth_data_it_is_the_gradient_of_its_energy(p):
    grid = fp.Grid(200, L=3.0)
    op, u = fp.FractionalPLaplacian(grid, 0.6, p).assemble(), grid.sample(off_centre)
    change = grid.sample(lambda x: gaussian(x + 0.5))
    assert error(jax.grad(op.energy)(u) @ change, grid.integrate(op(u) * change)) < 2e-4
