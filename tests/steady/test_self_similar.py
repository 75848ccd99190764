import numpy as np
import pytest
from helpers import error, gaussian

import fracpde as fp
from fracpde import reference


def test_exponents_and_regimes():
    linear = fp.SelfSimilarity(3, 0.5, 2)
    assert (linear.alpha, linear.beta, linear.tail_exponent) == (3, 1, 4)
    regimes = [fp.SelfSimilarity(1, 0.8, p).regime for p in (1.4, 1.8, 2, 2.2)]
    assert regimes == ["very fast", "fast", "linear", "slow"]
    p_1 = linear.p_1
    below, above = (fp.SelfSimilarity(3, 0.5, p_1 + h).tail_exponent for h in (-1e-9, 1e-9))
    assert below == pytest.approx(above)
    with pytest.raises(ValueError, match=r"p_c = .*1\.6.*received 1\.5.*die out"):
        fp.SelfSimilarity(2, 0.5, 1.5)


@pytest.mark.parametrize(("s", "limit"), [(0.8, 1e-3), (0.5, 1e-3), (0.2, 1e-3), (0.05, 2e-3)])
def test_linear_profiles_at_the_origin(s, limit):
    assert error(fp.barenblatt_profile(1, s, 2)(0), reference.linear_profile_at_origin(s)) < limit


def test_a_profile_whose_tail_leaves_floating_point_is_refused():
    with pytest.raises(ValueError, match="close to p_c.*Raise p or s"):
        fp.barenblatt_profile(1, 0.5, 1.345)


def test_the_whole_profile_for_s_one_half():
    r = np.array([0, 0.5, 3, 1e3, 1e20])
    np.testing.assert_allclose(
        fp.barenblatt_profile(1, 0.5, 2)(r), reference.heat_kernel(r, 1), 1e-3
    )


def test_a_long_evolution_collapses_onto_the_profile():
    F = fp.barenblatt_profile(1, 0.8, 1.8)
    assert error(F(0), 0.23287) < 1e-3  # from an independent steady-state computation
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(200, L=0.3, r_max=1e8), 0.8, 1.8)
    sol = fp.solve(fp.EvolutionProblem(op, lambda r: 3 * gaussian(r)), [1, 1e4], regrid=True)
    early, late = map(fp.SelfSimilarity(1, 0.8, 1.8).rescale, sol)
    assert error(late.u, F(late.grid.axes[0])) < 1e-3 < error(early.u, F(early.grid.axes[0]))
    assert error(late.grid.integrate(late.u), 1) < 1e-12


@pytest.mark.slow
@pytest.mark.usefixtures("heavy")
def test_a_profile_close_to_p_1_has_unit_mass():
    F, log_r = fp.barenblatt_profile(1, 0.9, 1.15), np.arange(-30, 150, 0.05)
    assert error(2 * 0.05 * np.sum(np.exp(log_r) * F(np.exp(log_r))), 1) < 1e-2
