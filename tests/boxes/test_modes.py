"""The linear operators of a box, on functions whose series are known."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import error, mesh_of

import fracpde as fp

WALLS = "periodic", "dirichlet", "neumann"
MIXES = [x for dim in (1, 2) for x in itertools.product(WALLS, repeat=dim)]
MIXES += [("neumann", "periodic", "dirichlet"), ("periodic",) * 4]
SHAPE, A, B = (12, 9, 8, 7), np.array([-0.3, 1.0, 0.0, 2.0]), np.array([1.7, 2.5, 0.5, 3.0])


def box(walls):
    n = len(walls)
    return fp.BoxGrid(SHAPE[:n], A[:n], B[:n], walls=walls)


class Mode:
    """A product of waves, drawn from a seed, with its wave vector."""

    def __init__(self, walls, seed):
        rng, n = np.random.default_rng(seed), len(walls)
        is_periodic = np.array(walls) == "periodic"
        halves = rng.integers(1, 4, n) * (1 + is_periodic)
        self.k = np.pi * halves / (B - A)[:n]
        self.phases = np.where(is_periodic, rng.uniform(0, 6, n), 0.0)
        self.phases -= np.pi / 2 * (np.array(walls) == "dirichlet")

    def __call__(self, *x, derivative=None):
        rows = enumerate(zip(x, self.k, self.phases, strict=True))
        return np.prod(
            [
                -k * np.sin(k * (y - A[j]) + c) if j == derivative else np.cos(k * (y - A[j]) + c)
                for j, (y, k, c) in rows
            ],
            axis=0,
        )


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("walls", MIXES, ids="-".join)
def test_a_mode_has_its_eigenvalue_its_derivatives_and_its_values_between_the_nodes(walls):
    grid, mode = box(walls), Mode(walls, 1)
    x, squared = mesh_of(grid), np.sum(mode.k**2)
    u = mode(*x)
    for s in (0.3, 1.0, 2.2):
        assert error(fp.FractionalLaplacian(grid, s)(u), squared**s * u) < 1e-11
    op = fp.FractionalLaplacian(grid, 0.7)
    assert error(op.resolvent(u, 2j), u / (2j + squared**0.7)) < 1e-13
    assert (
        error(op.propagate((1 + 2j) * u, 0.01), (1 + 2j) * np.exp(-0.01 * squared**0.7) * u) < 1e-13
    )
    slopes = [mode(*x, derivative=j) for j in range(grid.dim)]
    assert error(np.reshape(grid.gradient(u), np.shape(slopes)), slopes) < 1e-13
    assert error(grid.divergence(grid.gradient(u)), -squared * u) < 1e-13
    points = np.random.default_rng(0).uniform(A, B, (7, 4)).T[: grid.dim]
    assert error(grid.interpolate(u, *points), mode(*points)) < 1e-13


def halves_of(walls, N):
    """The half-waves in each mode of an axis."""
    n = np.arange(N)
    return {"neumann": n, "dirichlet": n + 1, "periodic": n + n % 2}[walls]


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("walls", MIXES[:-1], ids="-".join)
def test_the_whole_spectrum_and_the_adjoint_of_the_gradient(walls):
    grid = box(walls)
    squares = [(np.pi * halves_of(*x) / w) ** 2 for *x, w in zip(walls, SHAPE, B - A, strict=False)]
    exact = np.sort(sum(np.ix_(*squares)).ravel()) ** 0.6
    matrix = fp.FractionalLaplacian(grid, 0.6).jacobian(np.zeros(grid.shape))
    assert error(matrix, matrix.T) < 1e-14
    assert error(np.linalg.eigvalsh(matrix), exact) < 1e-14
    u, flux = np.split(np.random.default_rng(0).normal(size=(grid.dim + 1, *grid.shape)), [1])
    u = u[0]
    assert error(grid.interpolate(u, *mesh_of(grid)), u) < 1e-13
    slopes = np.reshape(grid.gradient(u), np.shape(flux))
    assert error(np.sum(u * grid.divergence(flux)), -np.sum(slopes * flux)) < 1e-12


@pytest.mark.parametrize(
    ("N", "walls"), [(16, ("periodic", "neumann")), (48, ("dirichlet", "periodic"))]
)
def test_eigenpairs_from_the_symbol_and_by_a_matrix_or_iteration(N, walls):
    grid = fp.BoxGrid(N, b=(2.0, 1.3), walls=walls)
    squares = [(np.pi * halves_of(x, N) / w) ** 2 for x, w in zip(walls, (2.0, 1.3), strict=True)]
    op, exact = fp.FractionalLaplacian(grid, 0.4), np.sort(sum(np.ix_(*squares)).ravel())[:5] ** 0.4
    for potential in (None, 1e-13 * np.cos(np.pi * mesh_of(grid)[0])):
        found = fp.eigenpairs(op, 5, potential=potential)
        assert error(found.values, exact) < 1e-10
        assert error(op(found.functions[3]), exact[3] * found.functions[3]) < 1e-5
        products = np.tensordot(found.functions, grid.weights[None] * found.functions, [(1, 2)] * 2)
        assert error(products, np.eye(5)) < 1e-9


def test_a_constant_that_an_iteration_finds_is_not_warned_of():
    grid = fp.BoxGrid(48, dim=2, walls="neumann")
    potential = 1e-13 * mesh_of(grid)[0]
    assert (
        abs(fp.eigenpairs(fp.FractionalLaplacian(grid, 0.6), potential=potential).values[0]) < 1e-9
    )


@pytest.mark.parametrize(("shape", "b", "s"), [((32, 8), (1e7, 1.0), 1.0), (512, 1.0, 3.0)])
def test_a_spectrum_of_many_decades_is_right_or_refused(shape, b, s):
    grid = fp.BoxGrid(shape, b=b, walls=("dirichlet", "neumann")[: np.size(b)])
    op, exact = fp.FractionalLaplacian(grid, s), (np.pi / np.max(b) * np.array([1, 2])) ** (2 * s)
    assert error(fp.eigenpairs(op, 2).values, exact) < 1e-13
    with pytest.raises(fp.SolverError, match="rounding would change them"):
        fp.eigenpairs(op, 2, potential=exact[0] * mesh_of(grid)[0] / np.max(b))


def test_the_eigenvalues_in_a_periodic_potential_are_mathieus():
    op = fp.FractionalLaplacian(fp.BoxGrid(32, b=np.pi, walls="periodic"), 1.0)
    found = fp.eigenpairs(op, 3, potential=lambda x: 6 * jnp.cos(2 * x))
    a, b = scipy.special.mathieu_a, scipy.special.mathieu_b
    assert error(found.values, [a(0, 3), b(2, 3), a(2, 3)]) < 1e-11


def skewed(k, q):
    return (k**2 + q**2) ** 0.6 + 1j * k * abs(k) - 0.5j * q + 0.1 * k * q


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("factor", [1.0, 1 + 0.01j])
def test_a_signed_symbol_multiplies_each_wave_and_keeps_real_data_real(factor):
    grid = box(("periodic",) * 2)
    op, (x, y) = factor * fp.Multiplier(grid, skewed, radial=False), mesh_of(grid)
    for k, q in 2 * np.pi * np.array([[2, -1], [-3, 4], [0, -2]]) / (B - A)[None, :2]:
        wave, (m, other) = np.exp(1j * (k * x + q * y)), factor * skewed(*np.outer([k, q], [1, -1]))

        def on_its_real_part(f, wave=wave, m=m, other=other):
            return (f(m) * wave + f(other) * wave.conj()) / 2

        assert error(op(wave), m * wave) < 1e-13
        found = op(wave.real), op.propagate(wave.real, 0.01), op.resolvent(wave.real, 0.5)
        functions = (lambda z: z, lambda z: np.exp(-0.01 * z), lambda z: 1 / (0.5 + z))
        for image, f in zip(found, functions, strict=True):
            assert np.iscomplexobj(image) == np.iscomplexobj(factor)
            assert error(image, on_its_real_part(f)) < 1e-12
        assert (
            error(op.resolvent(wave.real, 1 + 1j), on_its_real_part(lambda z: 1 / (1 + 1j + z)))
            < 1e-12
        )


def test_a_symbol_may_be_odd_only_along_periodic_axes():
    grid, mode = box(("neumann", "periodic")), Mode(("neumann", "periodic"), 3)
    with fp.unchecked():
        image = fp.Multiplier(grid, lambda k, q: 1j * q * k**2, radial=False)(mode(*mesh_of(grid)))
    assert error(image, mode.k[0] ** 2 * mode(*mesh_of(grid), derivative=1)) < 1e-12
    with pytest.raises(ValueError, match="even along each axis that has Dirichlet or Neumann"):
        fp.Multiplier(grid, lambda k, q: 1j * k + 0 * q, radial=False)


def test_between_dirichlet_walls_a_symbol_may_have_a_pole_at_zero():
    grid = fp.BoxGrid(16, walls="dirichlet")
    u = np.sin(2 * np.pi * grid.axes[0])
    assert error(fp.Multiplier(grid, lambda k: k**-2.0)(u), u / (2 * np.pi) ** 2) < 1e-14


@pytest.mark.parametrize("walls", [("periodic", "periodic"), ("periodic", "neumann")])
def test_a_stream_function_is_the_resolvent_of_data_of_mean_zero(walls):
    grid, mode = fp.BoxGrid(24, A[:2], B[:2], walls=walls), Mode(walls, 2)
    u, op = mode(*mesh_of(grid)), fp.FractionalLaplacian(grid, 0.5)
    exact = u / np.linalg.norm(mode.k)
    for resolvent in (
        op.resolvent,
        eqx.filter_jit(op.resolvent),
        fp.Multiplier(grid, jnp.abs).resolvent,
    ):
        assert error(resolvent(u, 0.0), exact) < 1e-13
        with pytest.raises((ValueError, RuntimeError), match="the mean of `f` must be 0"):
            resolvent(u + 0.01, 0.0).block_until_ready()
    in_s = jax.grad(lambda s: fp.FractionalLaplacian(grid, s).resolvent(u, 0)[3, 4])(0.5)
    assert error(in_s, -np.log(np.sum(mode.k**2)) * exact[3, 4]) < 1e-12


@pytest.mark.parametrize(
    ("symbol", "shift", "unsolvable"),
    [
        (lambda k, q: k**2 + 0 * q, 0.0, (0, 1)),
        (lambda k, q: abs(k) ** 0.3 + 0 * q, 0.0, (0, 2)),
        (lambda k, q: 1j * (k - 2 * q), 0.0, (2, 1)),
        (lambda k, q: k**2 + q**2 - 4, 0.0, (0, 2)),
        (lambda k, q: k**2 + q**2, -5.0, (1, 2)),
    ],
)
def test_any_null_space_is_left_out_or_refused(symbol, shift, unsolvable):
    grid = fp.BoxGrid(16, b=2 * np.pi, dim=2, walls="periodic")
    op, (x, y) = fp.Multiplier(grid, symbol, radial=False), mesh_of(grid)
    exact = (np.exp(1j * (x + y)) / (shift + symbol(1.0, 1.0))).real
    assert error(op.resolvent(np.cos(x + y), shift), exact) < 1e-13
    with pytest.raises(ValueError, match="has a null space"):
        op.resolvent(np.cos(x + y) + 0.01 * np.sin(unsolvable[0] * x + unsolvable[1] * y), shift)


@pytest.mark.parametrize("N", [16, 48])
def test_in_a_medium_it_is_the_mean_of_f_over_a_that_must_vanish(N):
    grid = fp.BoxGrid(N, b=2 * np.pi, dim=2, walls="periodic")
    u = np.cos(mesh_of(grid)[0])
    op = (2 + u) * fp.FractionalLaplacian(grid, 0.6)
    assert error(op.resolvent((2 + u) * u, 0), u) < 1e-9
    with pytest.raises(ValueError, match="that of f/a"):
        op.resolvent(u, 0)


@pytest.mark.parametrize("N", [24, 80])
def test_with_a_drift_too_the_shift_may_be_zero(N):
    grid = fp.BoxGrid(N, b=2 * np.pi, dim=2, walls="periodic")
    x, y = mesh_of(grid)
    op = fp.FractionalLaplacian(grid, 0.5) + fp.Drift(grid, lambda x, y: (jnp.sin(y), 0 * x))
    u = np.cos(3 * x + 4 * y)
    assert error(op.resolvent(5 * u - 3 * np.sin(y) * np.sin(3 * x + 4 * y), 0), u) < 1e-9


@pytest.mark.parametrize("walls", WALLS)
def test_an_order_that_varies(walls):
    grid, mode = fp.BoxGrid(64, A[0], B[0], walls=walls), Mode((walls,), 5)
    x = np.asarray(grid.axes[0])
    s = 0.55 + 0.4 * np.sin(np.pi * x)
    assert error(fp.VariableOrder(grid, s)(mode(x)), mode.k[0] ** (2 * s) * mode(x)) < 1e-9


def test_derivatives_in_the_size_of_the_box():
    grid = fp.BoxGrid(16, walls="dirichlet")

    def least(L):
        return fp.eigenpairs(fp.FractionalLaplacian(grid.with_scale(L), 0.7)).values[0]

    assert error(jax.grad(least)(0.8), -1.4 / 0.8 * (np.pi / 1.6) ** 1.4) < 1e-11
