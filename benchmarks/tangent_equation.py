"""Seeded problems for derivatives through `solve`, and their truth, which SciPy finds.

All belong to one family, so that one compiled program serves every state:

    u_t + op(u) = r·u(1 - u) - (k + a/(1+x²) + c(x))·u + b·exp(-x² - 8(t - T/2)²) + f(x)

At the point of differentiation a, b and c are zero. The state rests, because f balances all else;
or it decays, by three to five decades; or it moves, as a growing population.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.sparse

import fracpde as fp

GRID = fp.Grid(32, L=2.5)
X = np.asarray(GRID.axes[0])
STATES = ("rests", "decays", "moves")
#: What may be varied: four numbers, and two things that have a value at each node.
VARIED = ("a", "b", "s", "e", "c", "u0")
STEP_IN_S = 1e-5


class Case(NamedTuple):
    """`e` is the amplitude of a bump that is added to `u0`."""

    s: float
    p: float
    r: float
    k: float
    T: float
    f: np.ndarray
    u0: np.ndarray
    c: np.ndarray
    a: float = 0.0
    b: float = 0.0
    e: float = 0.0

    @property
    def ts(self):
        return self.T * jnp.array([0.6, 1.0])

    def operator(self, is_linear):
        if is_linear:
            return fp.FractionalLaplacian(GRID, self.s)
        return fp.FractionalPLaplacian(GRID, self.s, self.p)

    def start(self):
        return self.u0 + self.e * np.exp(-((X + 0.4) ** 2))

    def source(self, t, u):
        pulse = self.b * jnp.exp(-(X**2) - 8 * (t - self.T / 2) ** 2)
        return self.r * u * (1 - u) - (self.k + self.a / (1 + X**2) + self.c) * u + pulse + self.f


def draw(rng, state, is_linear):
    s, p = rng.uniform(0.3, 0.8), 2.0 if is_linear else rng.uniform(1.6, 3.0)
    distance = rng.uniform(0.5, 1.5) * (X - rng.uniform(0.1, 0.6)) ** 2
    bump, zero = np.exp(-distance), 0 * X
    if state == "decays":
        return Case(s, p, rng.uniform(0, 0.5), rng.uniform(2, 2.5), 4.0, zero, bump, zero)
    if state == "moves":
        return Case(s, p, rng.uniform(0.5, 1.5), 0.0, rng.uniform(2, 4), zero, 0.3 * bump, zero)
    # Its tails are not flat, since for p ≠ 2 there is no derivative where values stay equal.
    u0 = 1 + 0.4 / (1 + distance)
    case = Case(s, p, rng.uniform(0.5, 2), 0.0, rng.uniform(3, 6), zero, u0, zero)
    with fp.unchecked():
        return case._replace(f=case.operator(is_linear)(case.u0) - case.source(0.0, case.u0))


def solution(case, is_linear, **options):
    """The snapshots, by `solve`."""
    with fp.unchecked():
        op = case.operator(is_linear)
        problem = fp.EvolutionProblem(op, case.start(), lambda t, u, _: case.source(t, u))
        return fp.solve(problem, case.ts, **options)


def _mean(x):
    """Along the nodes, which are the first axis."""
    return np.broadcast_to(np.average(x, axis=0, weights=GRID.weights), np.shape(x))


@jax.jit(static_argnums=0)
def _rates(varied, operators, case, t, u, columns, diffusivity):
    """Those of u and its tangent, and the Jacobian. The `operators` are at s and beside it."""
    op, above, below = operators

    def rate(u, value):
        changed = case._replace(**{varied: value})
        slope = (above(u) - below(u)) / (2 * STEP_IN_S) if varied == "s" else 0.0
        return changed.source(t, u) - diffusivity * (op(u) + (changed.s - case.s) * slope)

    value = jnp.asarray(getattr(case, varied))
    in_u, in_value = jax.jacfwd(rate, (0, 1))(u, value)
    return jnp.c_[rate(u, value), in_u @ columns + in_value.reshape(columns.shape)], in_u


def true_jacobian(case, varied, is_linear):
    """The derivative of the snapshots, (time, node, varied), from the tangent equation.

    For p < 2 a decaying u can become constant in finite time. From then on diffusion is infinitely
    fast, so the tangent is constant too, and only the means of both move.
    """
    is_stiff = case.p < 2 and case.k > 0  # the lower u falls, the faster it diffuses
    orders = case.s + STEP_IN_S * np.array([0, 1, -1])
    operators = [case._replace(s=s).operator(is_linear).assemble() for s in orders]
    case = jax.tree.map(jnp.asarray, case)
    start = jax.jacfwd(lambda value: jnp.asarray(case._replace(**{varied: value}).start()))
    state = np.c_[case.start(), np.reshape(start(getattr(case, varied)), (len(X), -1))]

    def evaluated(t, y, is_level):
        y = y.reshape(len(X), -1)
        found = _rates(varied, operators, case, t, y[:, 0], y[:, 1:], 1.0 - is_level)
        return [_mean(np.asarray(x)) if is_level else np.asarray(x) for x in found]

    def rates(*at):
        return evaluated(*at)[0].ravel()

    def diagonal_blocks(*at):
        """Enough of the Jacobian for Newton's method."""
        return scipy.sparse.kron(evaluated(*at)[1], scipy.sparse.eye(state.shape[1]), "csc")

    def levels_off(t, y, is_level):
        u = y.reshape(len(X), -1)[:, 0]
        return 1.0 if is_level or not is_stiff else np.ptp(u) / u.max() - 1e-5

    levels_off.terminal = True
    options = {"rtol": 1e-8, "atol": 1e-12, "max_step": float(case.T) / 50, "events": levels_off}
    options |= {"method": "BDF", "jac": diagonal_blocks} if is_stiff else {"method": "DOP853"}
    t, is_level, snapshots = 0.0, False, []
    for output in np.asarray(case.ts):
        while t < output:
            found = scipy.integrate.solve_ivp(
                rates, (t, output), state.ravel(), args=(is_level,), **options
            )
            assert found.success, found.message
            t, state = found.t[-1], found.y[:, -1].reshape(len(X), -1)
            if found.status == 1:
                is_level, state = True, _mean(state)
        snapshots.append(state[:, 1:])
    return np.array(snapshots)
