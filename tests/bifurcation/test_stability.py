"""The modes about steady and periodic states, against closed forms and against `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error

import fracpde as fp

INTERVAL, LINE = fp.IntervalGrid(100), fp.Grid(200, L=5.0)
HALF = fp.FractionalLaplacian(INTERVAL, 0.5)
KWASNICKI = np.array([1.1577738837, 2.7547547422, 4.3168010666])


def brusselator(grid, b, s=0.8, time_order=1.0):
    def reaction(t, fields, _):
        u, v = fields["u"], fields["v"]
        return {"u": 2 - (b + 1) * u + u * u * v, "v": b * u - u * u * v}

    op, ones = fp.FractionalLaplacian(grid, s), np.ones(grid.shape)
    return fp.EvolutionProblem(
        {"u": 0.5 * op, "v": 4 * op},
        {"u": 2 * ones, "v": b / 2 * ones},
        reaction,
        time_order=time_order,
    )


def dispersion(b, squares, s=0.8):
    matrices = np.array([[b - 1, 4], [-b, -4]]) - np.ravel(squares)[:, None, None] ** s * np.diag(
        [0.5, 4]
    )
    rates = np.linalg.eigvals(matrices).ravel() + 0j
    return rates[np.lexsort((-rates.imag, -rates.real.round(9)))]


@pytest.mark.parametrize("N", [(24,), (200,), (32, 32)])
@pytest.mark.parametrize("b", [2.5, 5.5])
def test_a_uniform_state_has_the_rates_of_its_dispersion_relation(N, b):
    problem = brusselator(fp.BoxGrid(N, b=5.0, walls="neumann"), b)
    modes = fp.stability(problem, problem.u0, k=6)
    exact = dispersion(b, sum(np.ix_(*[(np.arange(n) * np.pi / 5) ** 2 for n in N])))
    assert error(modes.rates, exact[:6]) < 1e-7
    assert modes.is_stable == (b < 3)
    assert modes.continuum == -np.inf
    assert not (modes.is_neutral | modes.is_continuous).any()
    assert (
        error(sum(modes.grid.integrate(abs(x[0]) ** 2) for x in modes.functions.values()), 1.0)
        < 1e-12
    )


@pytest.mark.parametrize("p", [2.0, 1.7, 3.0])
def test_the_leading_rate_is_that_which_solve_shows(p):
    op = fp.FractionalPLaplacian(INTERVAL, 0.6, p)
    problem = fp.EvolutionProblem(op, lambda x: 1 - x**2, lambda t, u, _: 1 + u * (1 - u))
    state = fp.steady_state(problem)
    modes = fp.stability(problem, state)
    start = state.u + 1e-3 * (1 - INTERVAL.axes[0] ** 2)
    sol = fp.solve(fp.EvolutionProblem(op, start, problem.source), [2.5, 3.0], rtol=1e-10)
    first, second = abs(sol.us - state.u[None]).max(axis=1)
    assert modes.is_stable
    assert error(2 * np.log(second / first), modes.rates[0]) < 2e-3


def test_a_soliton_has_a_shift_and_a_continuum():
    """The values are those of Bennett, Brown, Stansfield, Stroughair and Bona (1983)."""
    op = fp.FractionalLaplacian(LINE, 0.5)
    problem = fp.EvolutionProblem(op, lambda x: 2 / (1 + x**2), lambda t, u, _: u**2 - u)
    modes = fp.stability(problem, lambda x: 2 / (1 + x**2), k=5)
    assert error(modes.rates[:3], [(1 + 5**0.5) / 2, 0, (1 - 5**0.5) / 2]) < 1e-8
    assert modes.is_neutral.tolist() == [False, True, False, False, False]
    assert modes.is_continuous[-1] > modes.is_continuous[:3].any()
    assert error(modes.continuum, -1.0) < 1e-3
    assert not modes.is_stable


def test_a_front_is_stable_though_it_can_be_shifted():
    op = fp.FractionalLaplacian(LINE, 1.0)
    problem = fp.EvolutionProblem(op, lambda x: jnp.tanh(x / 2**0.5), lambda t, u, _: u - u**3)
    assert fp.stability(problem, problem.u0).is_stable
    modes = fp.stability(problem, problem.u0, k=3)
    assert (modes.rates[0], modes.is_neutral[0], modes.is_continuous[2]) == (0, True, True)
    assert error([modes.rates[1], modes.continuum], [-1.5, -2]) < 1e-5


@pytest.mark.parametrize("N", [64, 129])
def test_so_is_one_that_travels(N):
    """Nagumo's, in its own frame. A source that differs from place to place would pin it."""
    grid, speed = fp.Grid(N, L=6.0), 0.25 * 2**0.5
    op, (x,) = fp.FractionalLaplacian(grid, 1.0), grid.axes
    front = 1 / (1 + jnp.exp(x.clip(max=99) / 2**0.5))

    def source(t, u, pinning):
        return u * (1 - u) * (u - 0.25) + speed * grid.gradient(u) - pinning * (u - front)

    free, pinned = (
        fp.stability(fp.EvolutionProblem(op, front, source, c), front) for c in (0.0, 1e-3)
    )
    assert (free.is_stable, free.is_neutral[0], pinned.is_neutral[0]) == (True, True, False)
    assert error([pinned.rates[0], free.continuum], [-1e-3, -0.25]) < 1e-4


@pytest.mark.parametrize("b", [2.7, 3.1])
def test_turings_instability_on_the_line_lies_in_the_continuum(b):
    problem = brusselator(LINE, b)
    modes = fp.stability(problem, problem.u0, k=2)
    assert modes.is_continuous.all()
    assert abs(modes.continuum - dispersion(b, np.linspace(0, 9, 9999))[0].real) < 2e-3
    assert modes.is_stable == (b < (1 + 2 / 8**0.5) ** 2)


@pytest.mark.slow
def test_a_ground_state_in_the_plane_has_two_shifts():
    op = fp.FractionalLaplacian(fp.Grid(64, L=3.0, dim=2), 1.0)
    problem = fp.EvolutionProblem(
        op, lambda x, y: 2.2 * jnp.exp(-x * x - y * y), lambda t, u, _: u**3 - u
    )
    modes = fp.stability(problem, fp.steady_state(problem), k=4)
    radial = fp.RadialGrid(64, L=3.0, dim=2)
    in_r = fp.EvolutionProblem(op.on_grid(radial), lambda r: 2.2 * jnp.exp(-r * r), problem.source)
    assert error(modes.rates[0], fp.stability(in_r, fp.steady_state(in_r)).rates[0]) < 1e-4
    assert modes.is_neutral.tolist() == [False, True, True, False]
    assert modes.is_continuous.tolist() == [False, False, False, True]


def test_a_conserved_mass_is_neutral():
    op = fp.FractionalLaplacian(fp.BoxGrid(32, b=np.pi, walls="neumann"), 0.7)

    def exchange(t, fields, _):
        return fields[1] - fields[0], fields[0] - fields[1]

    problem = fp.EvolutionProblem((op, None), (np.ones(32), np.ones(32)), exchange)
    modes = fp.stability(problem, (1.0, 1.0), k=2)
    assert modes.is_stable
    assert modes.is_neutral.tolist() == [True, False]
    assert error(modes.rates, [0, (5**0.5 - 3) / 2]) < 1e-10


def test_a_source_that_is_not_local():
    """Each mode but the constant gains 2."""
    grid = fp.BoxGrid(200, b=np.pi, walls="neumann")
    op = fp.FractionalLaplacian(grid, 1.0)
    problem = fp.EvolutionProblem(op, np.zeros(200), lambda t, u, _: 2 * u - 50 * u.mean())
    assert error(fp.stability(problem, 0.0, k=3).rates, [1, -2, -7]) < 1e-8


@pytest.mark.parametrize(("order", "is_stable"), [(0.95, False), (0.8, True)])
def test_memory_narrows_the_sector_of_growth(order, is_stable):
    """The rates are 0.4 ± 1.96i, at 0.87 of a right angle."""
    problem = brusselator(fp.BoxGrid(16, b=0.3, walls="neumann"), 5.8, time_order=order)
    modes = fp.stability(problem, problem.u0)
    assert error(modes.rates, 0.4 + 3.84**0.5 * 1j) < 1e-9
    assert modes.is_stable == is_stable


def test_the_derivative_of_a_rate_through_the_steady_state():
    def rate(a):
        problem = fp.EvolutionProblem(HALF, lambda x: 1 - x**2, lambda t, u, _: u * (a - u))
        return fp.stability(problem, fp.steady_state(problem).u).rates[0]

    assert error(jax.grad(rate)(2.0), (rate(2.001) - rate(1.999)) / 0.002) < 1e-6


@pytest.mark.parametrize("period", [0.2, pytest.param(2 * np.pi, marks=pytest.mark.slow)])
def test_floquets_exponents_of_a_swinging_coefficient(period):
    op = fp.TimeDependent(lambda t: (0.8 + 0.5 * jnp.cos(2 * np.pi * t / period)) * HALF)
    problem = fp.EvolutionProblem(op, lambda x: 1 - x**2)
    modes = fp.stability(problem, problem.u0, k=3, period=period)
    assert error(modes.rates / (-0.8 * KWASNICKI), 1.0) < 1e-4
    assert modes.is_stable


@pytest.mark.slow
def test_seasons_about_a_periodic_population():
    """The uniform solution of u' = u (r(t) - u) has the mean of r, and the exponent minus that."""
    op = fp.FractionalLaplacian(fp.BoxGrid(16, b=np.pi, walls="neumann"), 0.5)
    problem = fp.EvolutionProblem(op, np.ones(16), lambda t, u, _: u * (0.7 + jnp.sin(t) - u))
    with pytest.raises(ValueError, match="does not have this `period`"):
        fp.stability(problem, problem.u0, period=2 * np.pi)
    settled = fp.solve(problem, 12 * np.pi, rtol=1e-9).us[0]
    assert error(fp.stability(problem, settled, 2, 2 * np.pi).rates, [-0.7, -1.7]) < 1e-5
    assert error(fp.stability(problem, 0.0, 2, 2 * np.pi).rates, [0.7, -0.3]) < 1e-5


@pytest.mark.slow
def test_a_limit_cycle_is_neutral_along_itself():
    op = fp.FractionalLaplacian(fp.BoxGrid(16, b=np.pi, walls="neumann"), 0.5)

    def rotation(t, fields, _):
        (u, v), damping = fields, 0.2 * (1 - fields[0] ** 2 - fields[1] ** 2)
        return damping * u - 4 * v, damping * v + 4 * u

    problem = fp.EvolutionProblem((op, op), (np.ones(16), np.zeros(16)), rotation)
    modes = fp.stability(problem, problem.u0, 3, np.pi / 2)
    assert error(modes.rates, [0, -0.4, -1]) < 1e-5
    assert (modes.is_stable, modes.is_neutral.tolist()) == (True, [True, False, False])


def test_modes_are_saved_drawn_and_converged(tmp_path):
    problem = brusselator(fp.BoxGrid(16, b=1.0, walls="neumann"), 5.5)
    modes = fp.stability(problem, problem.u0, k=2)
    modes.save(tmp_path / "modes.nc")
    loaded = fp.load(tmp_path / "modes.nc")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, modes))
    assert len(fp.plot.snapshots(modes, field="v").lines) == 2

    def compute(grid):
        op = fp.FractionalLaplacian(grid, 0.5)
        return fp.stability(fp.EvolutionProblem(op, np.zeros(grid.shape)), 0.0)

    found = fp.converge(compute, fp.IntervalGrid(24), tol=1e-5)
    assert error(found.value.rates, -KWASNICKI[0]) < 1e-5


def test_a_mode_that_the_grid_does_not_resolve_is_warned_of():
    op = 1e-4 * fp.FractionalLaplacian(fp.IntervalGrid(40), 1.0)
    x = op.grid.axes[0]
    with pytest.warns(fp.AccuracyWarning, match="does not resolve mode 0"):
        fp.stability(fp.EvolutionProblem(op, 0 * x, lambda t, u, _: -30 * x**2 * u), 0.0)


def at_rest(source=None, op=HALF, **options):
    return fp.EvolutionProblem(op, np.zeros(100), source, **options)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: fp.stability(HALF, 0.0), TypeError, "must be an `EvolutionProblem"),
        (lambda: fp.stability(at_rest(), lambda x: 1 - x**2), ValueError, "no steady state"),
        (lambda: fp.stability(at_rest(), np.zeros(7)), ValueError, "`u` must have"),
        (lambda: fp.stability(at_rest(), np.nan), ValueError, "`u` must be finite"),
        (lambda: fp.stability(at_rest(), 0.0, k=50), ValueError, "from 1 to 20"),
        (lambda: fp.stability(at_rest(), 0.0, period=-1.0), ValueError, "`period`"),
        (
            lambda: fp.stability(at_rest(lambda t, u, _: t * u), 0.0),
            ValueError,
            "Give its `period`",
        ),
        (
            lambda: fp.stability(at_rest(lambda t, u, _: u**0.5), 0.0),
            ValueError,
            "no finite derivative",
        ),
        (
            lambda: fp.stability(at_rest(lambda t, u, _: jnp.cos(t) * u), 0.0, period=1.0),
            ValueError,
            "does not repeat itself",
        ),
        (lambda: fp.stability(at_rest(time_order=0.5), 0.0, period=1.0), ValueError, "With memory"),
        (
            lambda: jax.jit(lambda u: fp.stability(at_rest(), u).rates)(np.zeros(100)),
            TypeError,
            "under jit",
        ),
        (
            lambda: fp.stability(
                fp.EvolutionProblem((HALF, HALF), (np.zeros(100),) * 2, time_order=(0.5, 1)), (0, 0)
            ),
            ValueError,
            "one `time_order`",
        ),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
