"""Derivatives through `solve`: python benchmarks/derivatives.py [sweep] [cost] [reverse] [second].

A number among the arguments is the seed, and the names of solvers, or of what is varied, restrict
the sweep to those.
The tolerances of the control were fitted on seeds 0 and 7, and that of an explicit solver's probes
on 11 too. The whole sweep takes about an hour.
"""

import contextlib
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    best_times,
    duration,
    gaussian,
    in_fresh_process,
    lopsided,
    print_table,
    release,
    seconds,
)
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
#: A solve that takes more steps than this has infinite outputs, and so an infinite error.
GIVING_UP = {"max_steps": 100_000, "throw": False}
READING = np.exp(-((X - 0.2) ** 2))  # reverse mode differentiates this mean of the last snapshot


def errors_of(solver, is_linear, varied):
    """A function of a case and its truth: the errors in forward and in reverse mode."""

    def snapshots(case, rtol):
        def of(value):
            changed = case._replace(**{varied: value})
            return solution(changed, is_linear, solver=solver, rtol=rtol, **GIVING_UP).us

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


def sweep(seed=11, solvers=SOLVERS, variables=VARIED):
    """The largest error of each derivative, over its largest value, in the worse mode."""

    def row(name, varied):
        solver, is_linear = SOLVERS[name]
        rng = np.random.default_rng([seed, list(SOLVERS).index(name), VARIED.index(varied)])
        errors, found = errors_of(solver, is_linear, varied), []
        # An explicit solver needs thousands of steps for p < 2, and their reverse pass is slow.
        rtols = 1e-6, 1e-7 if (name, varied) == ("Tsit5", "u0") or name == "RKC" else 1e-8
        for state in STATES:
            case = draw(rng, state, is_linear)
            truth = true_jacobian(case, varied, is_linear)
            direction = rng.standard_normal(truth.shape[-1])
            found.append([max(errors(case, truth, direction, rtol)) for rtol in rtols])
        jax.clear_caches()
        return [name, varied, *(f"{a:.1e}, {b:.1e}" for a, b in found)]

    print(f"Seed {seed}. Each cell has the error at the default rtol, and at a tighter one.\n")
    rows = (row(name, varied) for name in solvers for varied in variables)
    print_table(["solver", "varied", *STATES], rows)


LINE, PLANE = fp.Grid(256, L=10.0), fp.Grid((24, 20), L=2.5)


def spreading(grid, s, p, u0, ts, **options):
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, s, p), u0)
    return fp.solve(problem, ts, **options)


def growth(rate, s=0.6, u0=gaussian):
    op = fp.FractionalLaplacian(LINE, s)
    return fp.solve(fp.EvolutionProblem(op, u0, lambda t, u, r: r * u * (1 - u), rate), [1.0, 2.0])


TS, RKC = [0.5, 1.0, 2.0], {"solver": fp.RKC()}
#: A solve as a function of what is varied, and the value of that. In all of them u moves.
GRADIENTS = {
    "s; line, p = 1.8": (lambda s: spreading(LINE, s, 1.8, gaussian, TS), 0.8),
    "s; line, p = 1.5, lopsided": (lambda s: spreading(LINE, s, 1.5, lopsided, TS), 0.8),
    "s and p; line, p = 2.5": (lambda x: spreading(LINE, *x, lopsided, TS), [0.6, 2.5]),
    "s; 24×20, p = 1.6, `RKC`": (lambda s: spreading(PLANE, s, 1.6, lopsided, 0.2, **RKC), 0.7),
    "s and a rate; line, `ETDRK4`": (lambda x: growth(*x), [1.0, 0.6]),
    "a rate at each node; line, `ETDRK4`": (growth, np.ones(256)),
    "u0; line, `ETDRK4`": (lambda u0: growth(1.0, u0=u0), LINE),
    "u0; line, p = 1.8": (lambda u0: spreading(LINE, 0.8, 1.8, u0, TS), LINE),
    "u0; line, p = 2.5": (lambda u0: spreading(LINE, 0.6, 2.5, u0, TS), LINE),
    "u0; 24×20, p = 1.6, `RKC`": (lambda u0: spreading(PLANE, 0.7, 1.6, u0, 0.2, **RKC), PLANE),
}


def timed_gradient(name):
    """The first and the warm time, and the steps."""
    solve, at = GRADIENTS[name]
    at = at.sample(lopsided) if isinstance(at, fp.Grid) else jnp.asarray(at)

    def loss(x):
        sol = solve(x)
        return jnp.sum(sol.us**2), sol.stats["num_steps"]

    gradient = jax.grad(loss, has_aux=True)
    with fp.unchecked():
        first, *warm = (seconds(lambda: gradient(at)) for _ in range(4))
        return first, min(warm), int(gradient(at)[1])


def cost(rounds=2):
    """Gradients with the control of their error, and by the last release without it."""

    def row(name):
        found = []
        for _ in range(rounds):
            with release("feaa32c"):
                before = in_fresh_process(timed_gradient, name)
            found.append([before, in_fresh_process(timed_gradient, name)])
        old, new = np.min(found, axis=0)
        times = (f"{duration(new[k])}, {new[k] / old[k]:.2f}×" for k in (0, 1))
        return [name, *times, f"{new[2]:.0f} for {old[2]:.0f}"]

    print_table(["gradient in", "first call", "warm", "steps"], map(row, GRADIENTS))


def reverse():
    """A warm gradient in all of u0, over its solve."""

    def row(name):
        solve, grid = GRADIENTS[name]
        u0, gradient = grid.sample(lopsided), jax.grad(lambda u: jnp.sum(solve(u).us ** 2))
        with fp.unchecked():
            plain, both = best_times(lambda: solve(u0).us, lambda: gradient(u0), repeats=2)
        return name, duration(plain), f"{both / plain:.1f}"

    print_table(["gradient in", "the solve", "over that"], map(row, list(GRADIENTS)[-3:]))


def second(seed=11, draws=6):
    """Second derivatives in s of a snapshot on 144 nodes, against differences on 432."""

    def snapshot(s, p, u0, N, rtol=None):
        grid = fp.Grid(N, L=3.0)
        return spreading(grid, s, p, grid.sample(u0), 0.4, rtol=rtol).us[0]

    def row(p):
        rng, errors = np.random.default_rng([seed, round(100 * p)]), []
        for k in range(draws):
            s, (a, b), other = rng.uniform(0.3, 0.8), rng.uniform(0.4, 1.4, 2), k % 2 / 2

            def u0(x, a=a, b=b, other=other):
                return gaussian(x - a) + other * gaussian(1.4 * (x + b))

            with contextlib.suppress(fp.SolverError):
                found = jax.hessian(snapshot)(s, p, u0, 144)
                ahead, behind = (
                    jax.jacfwd(snapshot)(s + h, p, u0, 432, 1e-8)[1::3] for h in (5e-3, -5e-3)
                )
                errors.append(np.abs(found - (ahead - behind) / 1e-2).max() / np.abs(found).max())
        return [p, draws - len(errors), f"{max(errors, default=np.nan):.0e}"]

    rows = map(row, (2.0, 2.05, 2.2, 2.5, 2.8, 3.0, 4.0))
    print_table(["p", f"refused, of {draws}", "largest error"], rows)


if __name__ == "__main__":
    words = sys.argv[1:] or ["sweep", "cost", "reverse", "second"]
    seed = next((int(word) for word in words if word.isdigit()), 11)
    if "sweep" in words:
        sweep(seed, *([x for x in known if x in words] or known for known in (SOLVERS, VARIED)))
    if "cost" in words:
        cost()
    if "reverse" in words:
        reverse()
    if "second" in words:
        second(seed)
