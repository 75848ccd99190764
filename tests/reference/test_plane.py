import itertools
import math

import numpy as np
import pytest
from scipy.special import hyp1f1

import fracpde as fp
from fracpde import reference
from fracpde.reference import plane_integral
from fracpde.reference.constants import normalisation

X, Y = np.array([0.3, -1.1, 2.4]), np.array([0.5, 0.2, -1.7])
CORNERS = [(0.1, 1.1), (0.95, 1.1), (0.5, 1.7), (0.1, 6.0), (0.95, 6.0)]
# Height, centre and matrix A of each height · exp(-(x - centre)ᵀ A (x - centre)).
BUMPS = [
    (1.0, np.array([0.8, 0.1]), np.array([[3.0, 1.0], [1.0, 0.6]])),
    (-0.7, np.array([-1.5, 1.0]), np.array([[0.5, 0.0], [0.0, 4.0]])),
]


def gaussian(x, y):
    return np.exp(-x * x - y * y)


def bumps(x, y):
    total = 0.0
    for height, (cx, cy), ((a, b), (_, c)) in BUMPS:
        dx, dy = x - cx, y - cy
        total = total + height * np.exp(-a * dx * dx - 2 * b * dx * dy - c * dy * dy)
    return total


def laplacian_of_power(k, order, x, y):
    """(-Δ)^order of bumps^k, a sum of Gaussians, from its Fourier transform along each ray."""
    angles = np.arange(128) * math.pi / 128
    rays, total = np.array([np.cos(angles), np.sin(angles)]), 0.0
    for factors in itertools.product(BUMPS, repeat=k):
        A = sum(a for _, _, a in factors)
        centre = np.linalg.solve(A, sum(a @ c for _, c, a in factors))
        height = math.prod(h * math.exp(-(c - centre) @ a @ (c - centre)) for h, c, a in factors)
        q = np.sum(rays * np.linalg.solve(A, rays), axis=0)
        along = (np.c_[x, y] - centre) @ rays
        mean = np.mean(q ** (-1 - order) * hyp1f1(1 + order, 0.5, -(along**2) / q), axis=1)
        total = total + height / math.sqrt(np.linalg.det(A)) * mean
    return 4**order * math.gamma(1 + order) * total


@pytest.mark.parametrize(("s", "p"), CORNERS)
def test_matches_the_radial_integral_about_another_centre(s, p):
    def ring(r):
        return (1 - r * r) / (1 + r * r) ** 2

    r = np.array([0.6, 2.5, 20.0])
    computed = plane_integral(lambda x, y: ring(np.hypot(x - 1, y)), 1 + 0.6 * r, 0.8 * r, s, p)
    np.testing.assert_allclose(computed, reference.radial_integral(ring, r, s, p, 2), rtol=2e-6)


@pytest.mark.parametrize(("s", "p"), CORNERS)
@pytest.mark.parametrize("profile", [np.tanh, lambda t: np.exp(-t * t)], ids=["front", "ridge"])
def test_matches_the_line_integral_for_a_function_of_one_coordinate(profile, s, p):
    computed = plane_integral(lambda x, y: profile(0.8 * x + 0.6 * y - 1), X[:2], Y[:2], s, p)
    exact = reference.line_integral(profile, 0.8 * X[:2] + 0.6 * Y[:2] - 1, s, p)
    np.testing.assert_allclose(computed, exact, rtol=2e-6)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.95])
def test_matches_the_closed_forms_with_a_harmonic_factor(s):
    r = np.hypot(X, Y)
    computed = plane_integral(lambda x, y: x * y * gaussian(x, y), X, Y, s)
    np.testing.assert_allclose(computed, X * Y * reference.gaussian(r, s, 2, degree=2), rtol=1e-7)
    computed = plane_integral(lambda x, y: x / (1 + x * x + y * y), X, Y, s)
    np.testing.assert_allclose(computed, X * reference.algebraic(r, s, 2, degree=1), rtol=1e-7)


@pytest.mark.parametrize("s", [0.1, 0.4, 0.95])
def test_anisotropic_bumps_match_the_fourier_transform_and_the_expanded_cube(s):
    exact = laplacian_of_power(1, s, X, Y)
    np.testing.assert_allclose(plane_integral(bumps, X, Y, s), exact, rtol=1e-7)
    u, (A1, A2, A3) = bumps(X, Y), (laplacian_of_power(k, 2 * s, X, Y) for k in (1, 2, 3))
    factor = -math.pi * math.gamma(-2 * s) / (16**s * math.gamma(1 + 2 * s))
    computed = plane_integral(bumps, X, Y, s, 4, normalized=False)
    np.testing.assert_allclose(computed, factor * (3 * u**2 * A1 - 3 * u * A2 + A3), rtol=1e-7)


@pytest.mark.parametrize(("s", "p"), CORNERS[:2])
def test_follows_a_rotation_shift_and_dilation(s, p):
    def moved(x, y):
        return bumps(2 * (0.6 * x + 0.8 * y) - 1, 2 * (0.6 * y - 0.8 * x))

    x, y = (0.6 * (X + 1) - 0.8 * Y) / 2, (0.8 * (X + 1) + 0.6 * Y) / 2
    expected = 2 ** (s * p) * plane_integral(bumps, X, Y, s, p)
    np.testing.assert_allclose(plane_integral(moved, x, y, s, p), expected, rtol=2e-6)


@pytest.mark.parametrize(("s", "p"), [(0.1, 1.1), (0.8, 1.7), (0.95, 6.0)])
def test_at_an_extremum(s, p):
    computed = plane_integral(lambda x, y: 1 / (1 + (x - 0.3) ** 2 + y * y), 0.3, 0, s, p)
    assert computed == pytest.approx(reference.algebraic_p_at_origin(s, p, 2), rel=1e-7)


@pytest.mark.parametrize(("s", "p"), [(0.8, 1.5), (0.5, 4 / 3), (0.9, 2 / 1.1)])
def test_diverges_at_an_extremum_for_small_p(s, p):
    assert plane_integral(lambda x, y: gaussian(x, 2 * y), 0, 0, s, p) == math.inf
    assert plane_integral(lambda x, y: -np.exp(-x * x), 0, 1, s, p) == -math.inf


def test_close_to_an_extremum_the_slope_is_not_lost():
    near, nearer = plane_integral(gaussian, [1e-7, 1e-8], 0, 0.9, 1.2)
    assert nearer / near == pytest.approx(0.1 ** (2 * 0.2 - 0.9 * 1.2), rel=1e-4)


def test_a_flat_extremum_converges_for_smaller_p():
    s, p = 0.8, 1.5
    computed = plane_integral(lambda x, y: 1 / (1 + (x * x + y * y) ** 2), 0, 0, s, p)
    a, b = p - 1 - s * p / 4, s * p / 4
    exact = normalisation(2, s, p) * math.pi / 2 * math.gamma(a) * math.gamma(b) / math.gamma(a + b)
    assert computed == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "u", [lambda x, y: np.tanh(x), lambda x, y: x * y * gaussian(x, y), lambda x, y: 3]
)
def test_vanishes_by_symmetry_without_a_warning(u):
    assert abs(plane_integral(u, 0, 0, 0.9, 1.2)) < 1e-7


def test_broadcasts_and_takes_a_function_of_floats():
    grid = plane_integral(gaussian, X[:2, None], Y, 0.5)
    np.testing.assert_allclose(grid, reference.gaussian(np.hypot(X[:2, None], Y), 0.5, 2), 1e-7)
    one = plane_integral(lambda x, y: math.exp(-x * x - y * y), X[0], Y[0], 0.5)
    assert one.shape == ()
    assert one == pytest.approx(grid[0, 0], rel=1e-9)
    assert plane_integral(gaussian, [], 0, 0.5).shape == (0,)


def test_warns_of_a_kink_and_refuses_growth():
    with pytest.raises(ValueError, match="estimated error"):
        plane_integral(lambda x, y: np.log1p(x * x + y * y), 0, 0, 0.1)
    with pytest.warns(fp.AccuracyWarning, match="estimated error") as caught:
        value = plane_integral(lambda x, y: np.exp(-np.hypot(x, y)), 0, 0, 0.1, normalized=False)
    assert value == pytest.approx(2 * np.pi * math.gamma(0.8) / 0.2, rel=1e-4)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"s": 1.0}, ValueError, "`s` must be in"),
        ({"p": 1.0}, ValueError, "`p` above 1"),
        ({"p": math.inf}, ValueError, "`p` must be finite"),
        ({"x": math.nan}, ValueError, "`x` must be finite"),
        ({"y": 1j}, TypeError, "`y` must hold real"),
        ({"x": X, "y": Y[:2]}, ValueError, "broadcast together"),
        ({"u": X}, TypeError, "must be a function"),
        ({"u": lambda x, y: np.sqrt(x)}, ValueError, "`u` must be finite"),
        ({"u": lambda x, y: 1j * x}, TypeError, "real float64"),
        ({"u": lambda x, y: np.float32(x)}, TypeError, "real float64"),
        ({"u": lambda x, y: (x, y)}, ValueError, "one number a point"),
        ({"u": lambda x, y: 1 / math.cosh(x)}, ValueError, "overflowed"),
    ],
)
def test_rejects_bad_input(change, kind, message):
    with pytest.raises(kind, match=message):
        plane_integral(**({"u": gaussian, "x": 0.3, "y": 0.5, "s": 0.5} | change))
