"""Floquet's exponents: the logarithms of the eigenvalues of the derivative of one period's map.

That derivative is `solve`'s own. Arnoldi's method finds the multipliers near the largest. Those far
below it are lost in its first, rough vectors, and come from a few orthogonal iterations. There each
column is accurate to its own size, and the wide gaps that hide them make it converge at once.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._core.arrays import float_dtype, is_traced, on_device, on_host
from .._core.checks import SolverError, is_float32
from .._core.compilation import compiled
from .._core.progress import report
from .._core.types import Fields, Numbers
from .._core.warnings import unchecked
from ..evolution.posing.probes import Functions, may_be_nodal, treats_nodes_alike
from ..evolution.posing.problem import EvolutionProblem
from ..evolution.posing.source import rates_of
from ..evolution.solve import solve
from ..linalg.arnoldi import Subspace, Tolerances, TooManyError
from ..operators.base.compatibility import joint_properties
from ..operators.base.identities import bump
from ..solvers.term import Equation, flatten, unflatten
from ..steady.balance import lopsided_bump
from ..steady.complex_spectrum import Spectrum, by_real_parts, cleaned, volume_of_unit
from ..steady.continuum import is_a_wave
from ..steady.leftmost import MAX_ITERATED
from ..steady.setting import Setting, steady_equation, varies_in_time
from ..steady.spectra import with_positive_peak
from .modes import Modes, Neutral

#: As powers of the precision: the `rtol` of the steps, and the tolerance of Arnoldi's method.
_STEPS, _TIGHT = 0.5, 0.35
_LOOSE, _VECTORS = 1e-2, 10
#: Multipliers below this share of the largest are left to the orthogonal iterations.
_FAINT = 1e-3
_SPARE, _MOST_SWEEPS = 1, 6
#: The share of an exponent, or of the scale of all, by which it is settled, and may be in doubt.
_SETTLED, _MOST_DOUBT = 1e-6, 1e-3
#: The share by which a solution may miss its start after one period.
_PERIODIC = 1e-3
#: Fractions of the period, at which the source is tried for differing from place to place.
_PHASES = 0.13, 0.37, 0.71
_SEASONS = 12


def over_a_period(problem: EvolutionProblem, functions: Functions, period: Array, k: int) -> Modes:
    """The `k` fastest growing modes of the solution from `problem.u0`."""
    if problem.orders is not None:
        raise ValueError(
            "With memory no solution repeats itself exactly, so it has no Floquet exponents. Leave "
            "out `period` or `time_order`."
        )
    if is_traced(problem, functions, period):
        raise TypeError("Floquet's exponents cannot be differentiated. Take differences of them.")
    T, root = (
        float(period),
        np.sqrt(np.tile(problem.grid.unit_weights().ravel(), len(jax.tree.leaves(problem.u0)))),
    )
    if varies_in_time(problem, functions):
        _check_repeats(problem, functions, T)
        problem = _with_seasons(problem, T)
    changed = functools.partial(_changed, problem, T, root, problem.u0)
    _check_periodic(problem, T, root)
    neutral = _neutral(problem, functions, T)
    found, doubts = _spectrum(changed, root, T, min(k + neutral.most, len(root) - _VECTORS))
    shape, volume = (
        (-1, len(root) // problem.grid.size, *problem.grid.shape),
        volume_of_unit(problem.grid),
    )
    rows = (found.functions / root[None] / np.sqrt(volume)).reshape(shape)
    found = found._replace(functions=with_positive_peak(rows))
    if (is_lost := doubts[:k] > _MOST_DOUBT).any():
        count = int(is_lost.argmax())
        remedy = f"Pass `k={count}`." if count else "The state is stable."
        raise SolverError(
            f"Only {count} of these exponents can be found: within one period, the other modes die "
            f"out too far for the steps to follow. {remedy}"
        )
    has_waves = problem.grid.outside.reaches_infinity
    is_continuous = np.array([has_waves and is_a_wave(problem.grid, u) for u in found.functions])
    is_neutral = neutral.among(found, root**2)
    return Modes(found, is_neutral, is_continuous, -found.values[is_continuous], 1.0)


def _check_repeats(problem: EvolutionProblem, functions: Functions, T: float) -> None:
    """A state at rest returns after any time, so the equation itself must repeat."""
    equation, shape = steady_equation(problem, functions, is_dense=False), bump(problem.grid, 0.3)
    probe = jax.tree.map(
        lambda u: on_device(u + (abs(u).max() or 1.0) * shape / 10), on_host(problem.u0)
    )
    times = (T * np.add.outer([0, 1], _PHASES)).astype(float_dtype())
    rates = np.array([[_rates(equation, t, probe) for t in row] for row in times])
    rounding = 1e3 * np.finfo(float_dtype()).eps * abs(rates).max()
    if (
        abs(rates[1] - rates[0]).max()
        > 10 * _PERIODIC * np.ptp(rates, axis=(0, 1)).max() + rounding
    ):
        raise ValueError(
            f"The problem does not repeat itself after the `period` {T:g}. If you have written it "
            "for one period alone, put `t % period` in the place of t."
        )


@compiled
def _rates(equation: Equation, t: Numbers, u: Fields) -> Array:
    return flatten(equation(t, u, None))


def _with_seasons(problem: EvolutionProblem, T: float) -> EvolutionProblem:
    """At rest a source shows nothing of its seasons, so the steps are kept short."""
    if problem.source is None or problem.breakpoints is not None:
        return problem
    rates = [rates_of(problem.source, x * T, problem.u0, problem.args) for x in _PHASES]
    if np.ptp(rates, axis=0).any():
        return problem
    times = on_device(np.linspace(0, T, _SEASONS, endpoint=False, dtype=float_dtype())[1:])
    return eqx.tree_at(lambda x: x.breakpoints, problem, times, is_leaf=lambda x: x is None)


def _after(problem: EvolutionProblem, T: float, u: Fields) -> Fields:
    rtol = np.finfo(float_dtype()).eps ** _STEPS / (30 if is_float32() else 1)
    sol = solve(problem._starting_from(u), T, rtol=rtol, regrid=False)
    return jax.tree.map(lambda x: x[0], sol.us)


def _changed(
    problem: EvolutionProblem, T: float, root: np.ndarray, u: Fields, v: np.ndarray
) -> np.ndarray:
    """The derivative of the period's map at `u`. Vectors are times the roots of the weights."""
    report("following a change through one period")
    with unchecked():
        change = unflatten(jnp.asarray(v / root, float), u)
        _, image = jax.jvp(functools.partial(_after, problem, T), (u,), (change,))
    return root * np.asarray(flatten(image))


def _check_periodic(problem: EvolutionProblem, T: float, root: np.ndarray) -> None:
    """A solution that does not return is refused, unless its changes evolve alike all the same."""
    start, end = problem.u0, _after(problem, T, problem.u0)
    miss, size = (float(abs(x).max()) for x in (flatten(end) - flatten(start), flatten(start)))
    if miss <= _PERIODIC * size:
        return
    v = root * np.tile(np.ravel(lopsided_bump(problem.grid)), len(root) // problem.grid.size)
    first, second = (_changed(problem, T, root, u, v) for u in (start, end))
    if np.linalg.norm(second - first) > _PERIODIC * np.linalg.norm(first):
        raise ValueError(
            "The solution from `u` does not have this `period`: it misses its start by "
            f"{miss:.2g}, where max |u| = {size:.2g}. Let it settle over many periods first, with "
            "`solve`."
        )


def _neutral(problem: EvolutionProblem, functions: Functions, T: float) -> Neutral:
    """If the problem does not change in time, a shift in time is neutral too."""
    is_tied = not joint_properties(problem.op).is_uniform or (
        may_be_nodal(functions) and not all(treats_nodes_alike(problem, x * T) for x in _PHASES)
    )
    equation = steady_equation(problem, functions, is_dense=False).at(0.0)
    neutral = Neutral.of(
        Setting.of(problem, False, is_tied, solves=False).pinned(equation, problem.u0)
    )
    motion, size = (
        np.asarray(flatten(equation(0.0, problem.u0, None))),
        abs(flatten(problem.u0)).max(),
    )
    if varies_in_time(problem, functions) or T * abs(motion).max() <= _PERIODIC * size:
        return neutral
    return neutral._replace(slopes=np.r_[neutral.slopes, motion[None]])


def _spectrum(
    changed: Callable[[np.ndarray], np.ndarray], root: np.ndarray, T: float, count: int
) -> tuple[Spectrum, np.ndarray]:
    """Minus the exponents, with flat vectors as rows; and the share of each that is in doubt."""

    def matters(known: np.ndarray, rest: np.ndarray) -> np.ndarray:
        sizes = np.sort(abs(np.r_[known, rest]))[::-1]
        return abs(rest) > max(sizes[min(count, len(sizes)) - 1] * (1 + _LOOSE), _FAINT * sizes[0])

    precision, none = np.finfo(float_dtype()).eps, np.zeros((len(root), 0))
    space = Subspace(changed, none, Tolerances(_LOOSE, precision**_TIGHT), width=_VECTORS)
    try:
        space.extend(count)
        space.gather(matters, count, MAX_ITERATED)
    except (TooManyError, scipy.sparse.linalg.ArpackError) as error:
        raise SolverError("Floquet's exponents lie too close together. Ask for fewer.") from error
    multipliers, vectors = space.pairs()
    doubts, scale = np.zeros(len(multipliers)), 1 / T
    values = _minus_exponents(multipliers, T)
    order = by_real_parts(values)
    values, vectors = values[order], vectors[:, order]
    if abs(multipliers[order][:count]).min() < _FAINT * abs(multipliers).max():
        values, vectors, doubts = _iterated(changed, vectors, T, count)
    rounding = precision**_TIGHT * np.maximum(scale, abs(values))
    values, vectors = cleaned(values, vectors, rounding)
    return Spectrum(values, (vectors / np.linalg.norm(vectors, axis=0)[None]).T, scale), doubts


def _iterated(
    changed: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, T: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minus the exponents, their vectors and their doubts, from rough ones in their order."""
    noise = np.random.default_rng(0).standard_normal((len(vectors), count + _SPARE))
    rough = np.c_[vectors.real + vectors.imag, noise][:, : count + _SPARE]
    images, values = rough + _SETTLED**2 * noise, np.full(count, np.inf)
    for _ in range(_MOST_SWEEPS):
        basis = np.linalg.qr(images)[0]
        images = np.column_stack(list(map(changed, basis.T)))
        multipliers, combinations = np.linalg.eig(basis.T @ images)
        order = by_real_parts(_minus_exponents(multipliers, T))[:count]
        earlier, values = values, _minus_exponents(multipliers[order], T)
        doubts = abs(values - earlier) / np.maximum(abs(values), 1 / T)
        if doubts.max() < _SETTLED:
            break
    return values, basis @ combinations[:, order], np.nan_to_num(doubts, nan=1.0)


def _minus_exponents(multipliers: np.ndarray, T: float) -> np.ndarray:
    return -np.log(np.where(multipliers == 0, np.finfo(float).tiny, multipliers) + 0j) / T
