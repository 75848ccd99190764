"""Derivatives through `solve`: python benchmarks/derivatives.py [sweep [seed]] [cost] [second]."""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import print_table
from tangent_equation import STATES, VARIED, X, draw, solution, true_jacobian

import fracpde as fp

#: Each solver, and whether it gets the linear operator or p between 1.6 and 3.
SOLVERS = {
    "ETDRK4": (fp.ETDRK4(), True),
    "Rosenbrock": (fp.Rosenbrock(), False),
    "RKC": (fp.RKC(), False),
    "Tsit5": (diffrax.Tsit5(), False),
    "Kvaerno5": (diffrax.Kvaerno5(), True),
    "KenCarp4": (diffrax.KenCarp4(), True),
}
READING = np.exp(-((X - 0.2) ** 2))  # reverse mode differentiates this mean of the last snapshot


def errors_of(solver, is_linear, varied):
    """A function of a case and its truth: the errors in forward and in reverse mode."""

    def snapshots(case, rtol):
        def of(value):
            changed = case._replace(**{varied: value})
            return solution(changed, is_linear, solver=solver, rtol=rtol).us

        return of, jnp.asarray(getattr(case, varied))

    @jax.jit
    def forward(case, rtol, direction):
        f, value = snapshots(case, rtol)
        return jax.jvp(f, (value,), (direction.reshape(value.shape),))[1]

    @jax.jit
    def reverse(case, rtol):
        f, value = snapshots(case, rtol)
        return jax.grad(lambda value: READING @ f(value)[-1])(value)

    def errors(case, truth, direction, rtol):
        pushed, pulled = truth @ direction, READING @ truth[-1]
        missed = np.abs(forward(case, rtol, direction) - pushed).max(axis=1)
        return (
            np.max(missed / np.abs(pushed).max(axis=1)),
            np.abs(reverse(case, rtol) - pulled).max() / np.max(READING @ np.abs(truth[-1])),
        )

    return errors


def sweep(seed=1, solvers=SOLVERS):
    """The largest error of each derivative, over its largest value, in the worse mode."""

    def row(name, varied):
        solver, is_linear = SOLVERS[name]
        rng = np.random.default_rng([seed, list(SOLVERS).index(name), VARIED.index(varied)])
        errors, found = errors_of(solver, is_linear, varied), []
        for state in STATES:
            case = draw(rng, state, is_linear)
            truth = true_jacobian(case, varied, is_linear)
            direction = rng.standard_normal(truth.shape[-1])
            found.append([max(errors(case, truth, direction, rtol)) for rtol in (1e-6, 1e-8)])
        jax.clear_caches()
        return [name, varied, *(f"{a:.1e}, {b:.1e}" for a, b in found)]

    print(f"Seed {seed}. Each cell has the error at the default rtol, and at 1e-8.\n")
    rows = (row(name, varied) for name in solvers for varied in VARIED)
    print_table(["solver", "varied", *STATES], rows)


if __name__ == "__main__":
    sweep(int(sys.argv[2]), sys.argv[3:] or SOLVERS)
