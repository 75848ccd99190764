import math

import mpmath
import numpy as np
import pytest
from helpers import error

from fracpde import reference

RADII = np.array([0.0, 0.3, 1.9, 2.1, 7.0, 27.0, 28.0, 1e3, 1e7])
POINTS = np.array([0.3, 0.7, 1.5])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("s", [0.13, 0.5, 0.8, 1.7])
def test_closed_forms_match_mpmath_out_to_huge_radii(s, dim):
    with mpmath.workdps(40):
        a, b, squares = mpmath.mpf(s), mpmath.mpf(dim) / 2, [mpmath.mpf(r) ** 2 for r in RADII]
        factor = 4**a * mpmath.rf(b, a)
        exact = [float(factor * mpmath.hyp1f1(a + b, b, -x)) for x in squares]
        np.testing.assert_allclose(reference.gaussian(RADII, s, dim), exact, rtol=1e-10)
        for k in (1, 1.5, 2):
            exact = [
                float(factor * mpmath.rf(k, a) * mpmath.hyp2f1(a + k, a + b, b, -x))
                for x in squares
            ]
            computed = reference.algebraic(RADII, s, dim, power=k)
            np.testing.assert_allclose(computed, exact, rtol=1e-10)


@pytest.mark.parametrize("s", [0.2, 0.5, 0.85])
def test_quadrature_matches_the_linear_closed_forms(s):
    assert error(reference.line_integral(math.erf, POINTS, s), reference.erf(POINTS, s)) < 1e-7
    assert error(reference.line_integral(math.atan, POINTS, s), reference.arctan(POINTS, s)) < 1e-7
    for dim in (1, 2, 3):
        computed = reference.radial_integral(lambda r: math.exp(-r * r), POINTS, s, dim=dim)
        assert error(computed, reference.gaussian(POINTS, s, dim)) < 1e-7


@pytest.mark.parametrize("s", [0.3, 0.7])
def test_quadrature_matches_the_expanded_cube_for_p_4(s):
    def A(k):  # (-Δ)^(2s) of exp(-k x²)
        return k ** (2 * s) * reference.gaussian(k**0.5 * POINTS, 2 * s)

    u = np.exp(-(POINTS**2))
    C = -(math.pi**0.5) * 2 ** (-2 * s - 1) * math.gamma(1 - 2 * s)
    exact = C / (math.gamma(2.5) * math.gamma(1 - s)) * (3 * u**2 * A(1) - 3 * u * A(2) + A(3))
    assert error(reference.line_integral(lambda x: math.exp(-x * x), POINTS, s, 4), -exact) < 1e-7


@pytest.mark.parametrize(("dim", "s", "p"), [(1, 0.4, 1.7), (2, 0.8, 2.5), (3, 0.6, 3.5)])
def test_quadrature_at_an_extremum(dim, s, p):
    computed = reference.radial_integral(lambda r: 1 / (1 + r * r), 0.0, s, p, dim)
    assert computed == pytest.approx(reference.algebraic_p_at_origin(s, p, dim), rel=1e-6)


def test_the_integral_diverges_at_an_extremum_for_small_p():
    assert reference.line_integral(lambda x: math.exp(-x * x), 0.0, 0.8, 1.5) == math.inf


def test_quadrature_refuses_a_wave_that_it_cannot_follow():
    with pytest.raises(ValueError, match="estimated error"):
        reference.line_integral(math.sin, 0.3, 0.1)


def test_heat_kernel_and_profile_agree():
    for dim in (1, 2, 3):
        at_origin = reference.linear_profile_at_origin(0.5, dim)
        assert reference.heat_kernel(0.0, 1.0, dim) == pytest.approx(at_origin)
