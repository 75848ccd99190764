"""What every operator must do, on every grid that it takes."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from helpers import compilations, error
from operator_cases import GRIDS, OPERATORS, data, laplacian, reading
from own_operators import LinearSmoothing, Smoothing, Well

import fracpde as fp

pytestmark = pytest.mark.usefixtures("coarse")

# The `reading` of each by release feaa32c, except for p ≠ 2 and on an interval or in a ball, whose
# schemes are now more accurate and are pinned as they stand. The pairs that it refused are missing.
RELEASED = {
    "laplacian": {
        "line": 0.9341687643447,
        "plane": 1.75485386883,
        "radial": 2.764028211545,
        "interval": 15.08254145308,
        "ball": 154.4837707764,
        "region": 2.816839131358,
    },
    "p-laplacian": {
        "line": 0.660021563429,
        "plane": 1.221721917101,
        "radial": 1.950969083152,
        "log": 1.950925002968,
        "interval": 26.13633400999,
        "ball": 264.0110612416,
        "region": 2.815280695447,
    },
    "sum": {
        "line": 1.267079433372,
        "plane": 1.875465577047,
        "radial": 3.549042507532,
        "interval": 8.490754759534,
        "ball": 81.28071970631,
        "region": 1.877929229039,
    },
    "wave": {
        "line": 1.494165300184,
        "plane": 2.453480918673,
        "radial": 4.280948092777,
        "interval": 15.74718027617,
        "ball": 157.3109547991,
        "region": 3.14549589571,
    },
    "medium": {
        "line": 1.658669182146,
        "plane": 3.141150613042,
        "radial": 5.614572650717,
        "interval": 33.01631524006,
        "ball": 348.2240507844,
        "region": 5.179568989267,
    },
    "porous": {
        "line": 1.942139241211,
        "plane": 3.217397028694,
        "radial": 5.343345192771,
        "interval": 20.89379665744,
        "ball": 210.5122565707,
        "region": 4.753285693922,
    },
    "heated": {"interval": -6.308795427966, "ball": -98.65044306621, "region": 3.065833056788},
    "tempered": {"line": 0.9752880745144, "plane": 1.439293562211, "radial": 2.584367947687},
    "skewed": {"line": 0.8775000939125, "plane": 1.497813317979},
    "drift": {"line": 0.4380747723949, "plane": 0.9264306410238, "radial": 0.6951534833056},
    "order": {"line": 0.9296094657558, "plane": 1.745819444448, "radial": 2.916545867335},
}
SINCE_THEN = [(name, "log") for name in ("laplacian", "sum", "wave", "medium", "porous")]
IN_DOMAINS = "regional", "regional p-laplacian", "closed drift", "heated drift"
SINCE_THEN += [
    (name, grid)
    for name in ("drift", "order", *IN_DOMAINS)
    for grid in ("interval", "ball", "region")
]
BOXES = "ring", "channel", "torus", "slab"
#: What their walls forbid, each with its own message, as tests/boxes shows.
FORBIDDEN = [("p-laplacian", "channel"), ("skewed", "slab"), ("drift", "slab")]
SINCE_THEN += [
    (name, grid)
    for name in RELEASED
    for grid in BOXES
    if name != "heated" and (name, grid) not in FORBIDDEN
]
SINCE_THEN += [
    ("jumps", "line"),
    ("jumps", "ring"),
    ("jumps", "interval"),
    ("paid jumps", "interval"),
]
SINCE_THEN += [(name, "half-line") for name in OPERATORS if name not in ("tempered", "skewed")]
OWN = {
    "well": lambda grid: laplacian(grid) + Well(grid, jnp.asarray(2.0)),
    "own linear": lambda grid: LinearSmoothing(grid, jnp.asarray(0.8)),
    "own nonlinear": lambda grid: Smoothing(grid, jnp.asarray(0.8), 0.5),
}
PINNED = [(name, grid) for name, row in RELEASED.items() for grid in row]
CASES = (
    PINNED
    + SINCE_THEN
    + [(name, grid) for name in OWN for grid in ("line", "ball", "region", "channel", "half-line")]
)
NONLINEAR = "p-laplacian", "regional p-laplacian", "porous", "own nonlinear"


def build(name, grid):
    return (OPERATORS | OWN)[name](GRIDS[grid])


@pytest.mark.parametrize(("name", "grid"), PINNED)
def test_the_value_is_that_of_the_last_release(name, grid):
    # Data outside is sampled on cells that follow N, where that release had fixed ones.
    limit = 1e-5 if name == "heated" else 1e-10
    assert reading(build(name, grid)) == pytest.approx(RELEASED[name][grid], rel=limit)


def test_every_other_pair_is_refused_with_a_grid_that_serves():
    for name in OPERATORS:
        for grid in (grid for grid in GRIDS if (name, grid) not in CASES + FORBIDDEN):
            with pytest.raises(TypeError, match=r"`\w*Grid`"):
                build(name, grid)


@pytest.mark.parametrize(("name", "grid"), CASES)
def test_its_declarations_hold_and_its_forms_agree(name, grid):
    op = build(name, grid)
    fp.check_operator(op)
    assert op.is_linear == (name not in (*NONLINEAR, "heated", "heated drift", "paid jumps"))
    assembled, u = op.assemble(), data(op.grid)
    assert isinstance(assembled, fp.AbstractOperator)
    assert error(assembled(u), op(u)) < 1e-12
    assert error(op.apply(jnp.asarray(u)), op(u)) < 1e-12
    change = u * np.random.default_rng(0).standard_normal(u.shape)
    differences = (assembled(u + 1e-6 * change) - assembled(u - 1e-6 * change)) / 2e-6
    limit = 1e-2 if getattr(op, "levels", None) else 1e-4  # see docs/accuracy.md
    assert error(op.jacobian(u) @ change.ravel(), differences.ravel()) < limit
    if op.is_symmetric and not op.is_complex:
        assert error(op.energy(u), op.grid.integrate(u * op(u)) / 2) < 1e-10


def exponential(matrix):
    """SciPy's loses the slow modes of a graded grid, whose matrices are small enough for mpmath."""
    if np.abs(matrix).max() < 1e5:
        return scipy.linalg.expm(matrix)
    with mpmath.workdps(25):
        return np.array(mpmath.expm(mpmath.matrix(matrix)).tolist(), complex)


@pytest.mark.parametrize(("name", "grid"), [case for case in CASES if case[0] not in NONLINEAR])
def test_propagate_and_resolvent_against_a_dense_computation(name, grid):
    op = build(name, grid)
    u, M, assembled = data(op.grid), op.grid.size, op.assemble()
    forcing = np.ravel(assembled(0 * u))
    matrix = np.array([np.ravel(assembled(e.reshape(u.shape))) - forcing for e in np.eye(M)]).T
    extended = np.pad(np.c_[matrix, forcing], [(0, 1), (0, 0)])
    exact = (exponential(-0.3 * extended) @ np.append(u, 1.0))[:-1]
    assert error(op.propagate(u, 0.3).ravel(), exact) < 1e-8
    exact = np.linalg.solve(matrix + (1 + 2j) * np.eye(M), u.ravel() - forcing)
    assert error(op.resolvent(u, 1 + 2j).ravel(), exact) < 1e-8


@pytest.mark.parametrize("name", [*OPERATORS, *OWN])
def test_other_numbers_compile_nothing(name):
    first = GRIDS["interval" if name in ("heated", "paid jumps", *IN_DOMAINS) else "line"]
    u = data(first)
    jax.block_until_ready((OPERATORS | OWN)[name](first.with_scale(1.3)).assemble()(u))
    with compilations() as compiled:
        jax.block_until_ready((OPERATORS | OWN)[name](first.with_scale(1.7)).assemble()(u))
    assert compiled == []
