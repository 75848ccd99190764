"""In float32 a result is right to three digits, or is refused with the line that turns on float64.

JAX keeps what it has traced at one precision, so these cases run in an interpreter of their own.
"""

import json

import numpy as np
import pytest
import scipy.special
from helpers import error, python

import fracpde as fp

QUARTER = np.pi**2 / 4  # the first eigenvalue of -u'' on (-1, 1), whatever the boundary

PREAMBLE = """
import json, sys, warnings
import jax, jax.numpy as jnp, numpy as np
import fracpde as fp
from fracpde.operators.base.identities import IDENTITIES

warnings.simplefilter("ignore", fp.AccuracyWarning)
interval, line, fine = fp.IntervalGrid(200), fp.Grid(64, L=4.0), fp.Grid(512, L=4.0)
sine = interval.sample(lambda x: jnp.sin(jnp.pi * x / 2))
cosine = interval.sample(lambda x: jnp.cos(jnp.pi * x / 2))
closed = fp.FractionalLaplacian(interval, 1.0, regional=True)

def gaussian(grid):
    return grid.sample(lambda *x: jnp.exp(-sum(y**2 for y in x)))

def share(u, mode):
    return interval.integrate(u * mode) / interval.integrate(mode**2)

def at_centre(s, grid=line):
    return grid.interpolate(fp.FractionalLaplacian(grid, s)(gaussian(grid)), 0.0)

def potential(s):
    plane = fp.Grid(32, L=3.0, dim=2)
    return plane.interpolate(fp.FractionalLaplacian(plane, s).resolvent(gaussian(plane), 5.0), 0, 0)

def declarations(ours):
    facts = {fact: getattr(ours, fact) for fact in IDENTITIES}
    members = {"__annotations__": {"grid": fp.Grid}, "apply": lambda self, u: ours.apply(u)}
    own = type(fp.AbstractOperator)("Own", (fp.AbstractOperator,), members | facts)
    return fp.check_operator(own(ours.grid)) or 1

def outcome(case):
    try:
        return np.asarray(eval(case), float).tolist()
    except Exception as error:
        return str(error)

print(json.dumps({case: outcome(case) for case in sys.argv[1:]}))
"""


def slope_of_potential(s):
    k = np.exp(np.arange(-20, 3, 0.05))
    weights = 0.05 * k**2 * np.exp(-(k**2) / 4) / 2
    return -np.sum(weights * 2 * np.log(k) * k ** (2 * s) / (5 + k ** (2 * s)) ** 2)


RIGHT = {
    "fp.eigenpairs(closed, 2).values": [0, QUARTER],
    "share(closed.resolvent(sine, 0.5), sine)": 1 / (0.5 + QUARTER),
    "share(closed.propagate(sine, 1.0), sine)": np.exp(-QUARTER),
    "jax.jit(lambda op: fp.eigenpairs(op, 2).values)(closed)": [0, QUARTER],
    "share(jax.jit(lambda op: op.resolvent(sine, 0.5))(closed), sine)": 1 / (0.5 + QUARTER),
    "fp.stability(fp.EvolutionProblem(fp.FractionalLaplacian(interval, 0.5), sine), 0.0, 2)"
    ".rates": [-1.157774, -2.754755],
    "jnp.array([(x.parameter, x.kind == 'fold') for x in fp.branch(lambda a: fp.EvolutionProblem("
    "fp.FractionalLaplacian(fp.IntervalGrid(400), 1.0), np.zeros(400), lambda t, u, _: a * "
    "jnp.exp(u)), 0.0, 1.0, 60, progress=False).bifurcations]).sum(axis=0)": [0.878458, 1],
    "1e6 * fp.Jumps(fp.BoxGrid(8, b=2 * np.pi, walls='periodic'), 0.25, 0.0, 1e4)("
    "jnp.cos((np.arange(8) + 0.5) * np.pi / 4))[0] / np.cos(np.pi / 8)": 2**0.5 / 8,
    "at_centre(0.7)": 4**0.7 * scipy.special.gamma(1.2) / np.sqrt(np.pi),
    "jax.jit(at_centre)(0.5)": 2 / np.sqrt(np.pi),
    "jax.grad(potential)(0.8)": slope_of_potential(0.8),
    "1 + closed(jnp.full(200, 0.3))": np.ones(200),
    "declarations(closed)": 1,
    "declarations(fp.FractionalLaplacian(fine, 2.0))": 1,
    "fp.Multiplier(fine, lambda k: (k - 1) ** 2 + k**3).radial": 1,
}
REFUSED = [
    "fp.stability(fp.EvolutionProblem(closed, sine), 0.0, 2).rates",
    "at_centre(2.0, fine)",
    "jax.jit(at_centre)(jnp.asarray(2.0), fine)",
    "fp.FractionalLaplacian(fine, 2.0).assemble()(gaussian(fine))",
    "fp.eigenpairs(fp.FractionalLaplacian(fine, 2.0), 2, lambda x: x**2).values",
    "fp.FractionalLaplacian(interval, 0.9).propagate(sine, 1e5j)",
    "((2 + gaussian(fine)) * fp.FractionalLaplacian(fine, 2.0)).resolvent(gaussian(fine), 1.0)",
    "jax.grad(lambda s: fp.FractionalLaplacian(interval, s).energy(cosine))(1.0)",
    "jax.grad(lambda c: fp.eigenpairs(c * closed, 2).values[1])(1.0)",
    "jax.grad(lambda s: fp.steady_state(fp.EvolutionProblem(fp.FractionalPLaplacian("
    "fp.IntervalGrid(24), s, 1.6), lambda x: 1 - x * x, lambda t, u, _: 1 - u)).u[9])(0.5)",
    "fp.steady_state(fp.EvolutionProblem(closed, sine, lambda t, u, _: 1 - u - u**3)).u",
]
DECAY = "fp.FractionalLaplacian(interval, 1.0).propagate(cosine, 4.0)"


@pytest.fixture(scope="module")
def outcomes():
    result = python(PREAMBLE, *RIGHT, *REFUSED, DECAY)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("case", RIGHT)
def test_it_is_right_to_three_digits(case, outcomes):
    found, exact = outcomes[case], np.array(RIGHT[case])
    assert not isinstance(found, str), found
    assert np.abs(found - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize("case", REFUSED)
def test_or_it_is_refused(case, outcomes):
    assert 'jax.config.update("jax_enable_x64", True)' in outcomes[case]


def test_the_order_1_in_a_domain_is_that_of_float64(outcomes):
    grid = fp.IntervalGrid(200)
    double = fp.FractionalLaplacian(grid, 1.0).propagate(np.cos(np.pi * grid.axes[0] / 2), 4.0)
    assert error(np.array(outcomes[DECAY]) / double.max(), double / double.max()) < 1e-4
