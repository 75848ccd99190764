"""What holds exactly, for every scheme and grid, on seeded random data."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, RADIAL, error, gaussian, lopsided, worst

import fracpde as fp
from fracpde.spaces.nonlinearity.power import Power

SCHEMES = ("corrected", "monotone", "collocation")
CASES = [(grid, scheme) for grid in (LINE, PLANE, RADIAL) for scheme in SCHEMES]
CASES += [(fp.Grid((5, 6, 7), L=(1.5, 1.0, 2.0)), "corrected")]
CASES += [(fp.LogRadialGrid(90, dim=2, r_max=1e5), scheme) for scheme in SCHEMES[:2]]


def name(value):
    return value if isinstance(value, str) else f"{type(value).__name__}{value.dim}"


@pytest.mark.filterwarnings("ignore:.*converges slowly")
@pytest.mark.parametrize(("grid", "scheme"), CASES, ids=name)
def test_invariants(grid, scheme):
    rng = np.random.default_rng(1)
    exponents = [*zip(rng.uniform(0.05, 0.95, 8), rng.uniform(1.1, 5, 8), strict=True)]
    for s, p in [*exponents, (0.6, 2.0), (0.6, 2.02), (0.4, 3.0), (0.8, 2.5)]:
        if scheme == "collocation" and s * p >= 2:
            continue
        op = fp.FractionalPLaplacian(grid, s, p, scheme).assemble()
        u = np.asarray(grid.sample(lopsided)) * rng.uniform(0.5, 1.5, grid.shape)
        image = np.asarray(op(u))
        assert abs(grid.integrate(image)) < 1e-13 * grid.integrate(np.abs(image))
        assert not np.any(op(np.full(grid.shape, 3.7)))
        assert error(op(-1e-30 * u), -(1e-30 ** (p - 1)) * image) < 1e-11
        stretched = fp.FractionalPLaplacian(grid.with_scale(3 * grid.L), s, p, scheme).assemble()
        assert error(stretched(u), 3 ** (-s * p) * image) < 1e-11
        for axis in range(grid.dim if isinstance(grid, fp.Grid) else 0):
            assert error(np.flip(op(np.flip(u, axis)), axis), image) < 1e-12

        step = 1e-6 / np.abs(image).max()
        assert 0 < op.energy(u - step * image) < op.energy(u)
        direction = np.asarray(grid.sample(lopsided)) * rng.standard_normal(grid.shape)
        change = (op.energy(u + 1e-6 * direction) - op.energy(u - 1e-6 * direction)) / 2e-6
        if scheme == "corrected" and len(grid.shape) == 1:
            # A rounded Φ is a gradient only as far as u is smooth, and this u is noise.
            assert abs(change - grid.integrate(image * direction)) < 0.1 * grid.integrate(
                abs(image * direction)
            )
        else:
            assert error(change, grid.integrate(image * direction)) < 1e-5
        jacobian = np.asarray(op.jacobian(u))
        # Euler's identity for a homogeneous function.
        assert error(jacobian @ u.ravel(), (p - 1) * image.ravel()) < 1e-6
        if scheme == "monotone":
            assert (jacobian - np.diag(np.diag(jacobian))).max() <= 0


@pytest.mark.parametrize("grid", [LINE, PLANE, RADIAL], ids=name)
@pytest.mark.usefixtures("coarse")
def test_corrected_is_the_linear_operator_at_p_2(grid):
    u = grid.sample(lopsided)
    for s in (0.1, 0.5, 0.95):
        op = fp.FractionalPLaplacian(grid, s, 2).assemble()
        assert error(op(u), fp.FractionalLaplacian(grid, s)(u)) < 1e-10


@pytest.mark.parametrize("grid", [LINE, PLANE, RADIAL], ids=name)
def test_corrected_is_continuous_in_p(grid):
    """Across p = 2, sp = 2, the integer shortcuts, and the edges of every blend."""
    u = grid.sample(lopsided)
    for p in (1.95, 1.98, 2.0, 2.02, 2.05, 2.5, 3.0, 3.6, 3.75, 4.0, 5.0):
        at, *beside = (
            fp.FractionalPLaplacian(grid, 0.8, p + h).assemble()(u) for h in (0, -1e-8, 1e-8)
        )
        assert worst(error(values, at) for values in beside) < 1e-6


def test_symmetric_data_stays_exactly_symmetric():
    """For p < 2 an asymmetry of one rounding error would grow to its power p - 1."""
    for grid in (LINE, PLANE):
        image = fp.FractionalPLaplacian(grid, 0.8, 1.4, "corrected").assemble()(
            grid.sample(gaussian)
        )
        np.testing.assert_array_equal(image, image[::-1])


def test_table_power_over_the_whole_range():
    rng = np.random.default_rng(0)
    z = rng.choice([-1, 1], 5000) * 10 ** rng.uniform(-60, 1, 5000)
    for exponent in (-0.45, 0.05, 0.8, 1.2, 3.7):
        power = jax.jit(lambda z, exponent: Power(exponent)(z))
        exact = np.sign(z) * np.abs(z) ** exponent
        np.testing.assert_allclose(power(z, exponent), exact, rtol=2e-14)


def test_a_nan_is_never_hidden():
    u = LINE.sample(gaussian).at[3].set(jnp.nan)
    for p in (1.5, 3.0):
        assert np.isnan(fp.FractionalPLaplacian(LINE, 0.5, p).assemble()(u)).all()


def test_loose_input_gives_the_same_result():
    u = np.arange(33) % 5
    clean = fp.FractionalPLaplacian(LINE, 0.5, 3.0).assemble()(u.astype(float))
    op = fp.FractionalPLaplacian(fp.Grid(np.int64(33), L=3), np.float32(0.5), 3).assemble()
    for loose in (u, u.tolist(), u.astype(np.float32), jnp.asarray(u)):
        np.testing.assert_array_equal(op(loose), clean, strict=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LINE, 1.6, 2), r"`s` must be in the open interval \(0, 1\); received 1.6.*s = α/2"),
        ((LINE, 0.5, 1), r"`p` must be in the open interval \(1, 100\); received 1"),
        ((LINE, math.nan, 2), "`s`.*nan"),
        ((LINE, [0.3, 0.4], 2), "`s`.*vmap"),
        ((LINE, "0.5", 2), "`s` must be a number"),
        ((LINE, 0.8, 2.5, "collocation"), "pole there; received 2.0.*corrected"),
        ((LINE, 0.5, 2, "spectral"), "`scheme`.*'spectral'"),
        ((fp.LogRadialGrid(99), 0.5, 2, "collocation"), "monotone.*LogRadialGrid"),
        ((fp.Grid(600, dim=2), 0.5, 3, "corrected"), "limit is 300000"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(
        MemoryError if "limit" in message else (ValueError, TypeError), match=message
    ):
        fp.FractionalPLaplacian(*arguments)
