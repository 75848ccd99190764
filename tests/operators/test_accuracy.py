"""The p-Laplacian against the paper's program and against the defining integral."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, gaussian, worst

import fracpde as fp
from fracpde import reference

# Output of the loop-based program of Constantin, Cuesta and de la Hoz in GNU Octave 7.3, at four
# flat indices of the ascending nodes.
PAPER = [
    (
        0.8,
        1.8,
        (24,),
        3.0,
        {1: -0.000621095249359, 9: -0.437467720904, 12: 1.44206382838, 16: -0.384344343708},
    ),
    (
        0.2,
        2.5,
        (25,),
        2.0,
        {1: -0.00822869373873, 9: -0.0107795091619, 12: 0.707583246684, 16: 0.220024850978},
    ),
    (
        0.8,
        3.0,
        (16,),
        2.0,
        {1: -0.000799227818588, 6: 0.0918234892558, 8: 0.371754953083, 10: -0.0195448758678},
    ),
    (
        0.8,
        2.2,
        (10, 11),
        (2.0, 1.5),
        {1: -1.71178110258e-05, 37: -0.426209652982, 55: 9.89670309202e-05, 73: -0.910710415059},
    ),
    (
        0.3,
        1.6,
        (9, 8),
        (2.0, 2.5),
        {1: -0.000646920048443, 25: -0.0100568923444, 36: 0.877814067413, 48: -0.000642939393309},
    ),
    (
        0.6,
        2.4,
        (5, 6, 7),
        (1.5, 1.0, 2.0),
        {
            1: -7.65388586471e-05,
            71: -0.0112995614027,
            105: 0.000684469080895,
            140: 0.000372730064145,
        },
    ),
]


@pytest.mark.parametrize(("s", "p", "N", "L", "values"), PAPER)
@pytest.mark.usefixtures("coarse")
def test_collocation_is_the_formula_of_the_paper(s, p, N, L, values):
    grid = fp.Grid(N, L)
    u = grid.sample(
        lambda x, y=0, z=-0.2: jnp.exp(-((x - 0.3) ** 2) - 2 * y**2 - (z + 0.2) ** 2 / 2)
    )
    computed = np.ravel(fp.FractionalPLaplacian(grid, s, p, "collocation")(u))
    np.testing.assert_allclose(computed[list(values)], list(values.values()), rtol=0, atol=1e-9)


def error_on_axis(grid, f, s, p, scheme=None):
    """At the nodes nearest 0.3, 0.7 and 1.5."""
    x = np.asarray(grid.axes[0])
    nodes = np.array([np.abs(x - point).argmin() for point in (0.3, 0.7, 1.5)])
    if isinstance(grid, fp.Grid):
        exact = reference.line_integral(f, x[nodes], s, p)
    else:
        exact = reference.radial_integral(f, x[nodes], s, p, grid.dim)
    return error(fp.FractionalPLaplacian(grid, s, p, scheme)(grid.sample(f))[nodes], exact)


def bell(x):
    return math.exp(-(x**2))


EXPONENTS = [(0.8, 1.4), (0.8, 1.97), (0.8, 2.03), (0.8, 2.5), (0.5, 4.0), (0.1, 1.5), (0.3, 2.9)]


@pytest.mark.parametrize(("s", "p"), [*EXPONENTS, (0.8, 3.0), (0.9, 6.0)])
@pytest.mark.usefixtures("heavy")
def test_line(s, p):
    grid = fp.Grid(2000, L=10.0)
    assert error_on_axis(grid, bell, s, p) < (1e-4 if s * p <= 2 else 2e-3)
    assert error_on_axis(grid, lambda x: bell(x + 0.45), s, p) < 2e-3
    assert error_on_axis(grid, lambda x: 1 / (1 + x**2), s, p) < 2e-3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.usefixtures("heavy")
def test_radial(dim):
    grid = fp.RadialGrid(400, L=4.0, dim=dim)
    assert worst(error_on_axis(grid, bell, s, p) for s, p in EXPONENTS) < 2e-4


def test_log_radial():
    grid = fp.LogRadialGrid(400, L=1.0, dim=3, r_max=1e6)
    assert worst(error_on_axis(grid, bell, s, p) for s, p in EXPONENTS) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "limit"), [("corrected", 2e-2), ("monotone", 0.15)])
@pytest.mark.usefixtures("heavy")
def test_plane(scheme, limit):
    """A bump that is radial about a point off the origin, so that the grid sees no symmetry."""
    for s, p in [(0.8, 1.7), (0.8, 2.5), (0.4, 2.6), (0.8, 4.0)]:
        errors = []
        for N in (32, 128):
            grid = fp.Grid(N, L=4.0, dim=2)
            x = np.asarray(grid.axes[0])
            targets = [(0.8, -0.2), (1.0, 0.5), (-1.0, 0.4), (0.2, -1.3)]
            i, j = np.abs(x - np.transpose(targets)[..., None]).argmin(axis=2)
            exact = reference.radial_integral(bell, np.hypot(x[i] - 0.3, x[j] + 0.2), s, p, 2)
            u = grid.sample(lambda x, y: gaussian(x - 0.3, y + 0.2))
            errors.append(
                error(np.asarray(fp.FractionalPLaplacian(grid, s, p, scheme)(u))[i, j], exact)
            )
        assert errors[1] < min(limit, errors[0]), (s, p, errors)


def test_without_the_constant():
    grid = fp.Grid(2000, L=10.0)
    computed = fp.FractionalPLaplacian(grid, 0.6, 2.7, normalized=False)(grid.sample(gaussian))
    exact = reference.line_integral(bell, grid.axes[0][1040], 0.6, 2.7, normalized=False)
    assert computed[1040] == pytest.approx(exact, rel=1e-5)


def test_p_near_one_on_a_tensor_grid_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="converges slowly.*RadialGrid") as caught:
        fp.FractionalPLaplacian(fp.Grid(32, L=4.0, dim=2), 0.8, 1.1, "corrected")
    assert caught[0].filename == __file__
