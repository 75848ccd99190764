"""The lowest eigenvalues of an operator with a potential, and their functions."""

import threading
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array

from .. import _unstable
from .._arrays import (
    Numbers,
    float_dtype,
    frozen,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
)
from .._background import interruptibly, stoppable
from .._checks import SolverError, integer, require, when_known
from .._compilation import compiled
from .._linear_algebra import lowest_first
from .._memory import TooLargeError, require_memory
from .._progress import Ticker, report
from .._threads import one_blas_thread
from .._warnings import warn
from ..grids.base import AbstractGrid, map_grids
from ..grids.capabilities import eigenbasis_of
from ..monitor.checks import can_check, check_values
from ..operators.assembled import MAX_DENSE_NODES, AbstractAssembled
from ..operators.base import AbstractOperator
from ..results.stationary import Eigenpairs
from .first_eigenpair import FirstEigenpair
from .newton import find_root
from .preconditioning import is_small, rough_inverse

#: Each iteration solves a dense problem of three times this size, which cannot be interrupted.
MAX_ITERATED = 400

_FILTERS = threading.Lock()  # those of `warnings` are shared, and two threads would mix them up
_MAX_ITERATIONS = 400
_DENSE_COPIES = 7  # of the matrix, which its inverse and LAPACK's workspace take
_BLOCK_COPIES = 14  # of the block of vectors, which LOBPCG holds
_HIGHEST_WALL = 1e12  # times the operator's own scale: a higher potential is no different


@stoppable
def eigenpairs(
    op: AbstractOperator, k: int = 1, potential: Any = None, *, progress: bool = True
) -> Eigenpairs:
    """The lowest `k` solutions of op(u) + V u = λ u, or for p ≠ 2 the first of
    op(u) + V Φ(u) = λ Φ(u), where Φ(u) = |u|^(p-2) u.

    `potential` gives V, as a function of the coordinates or as nodal values. On a radial grid
    only the radial eigenfunctions are found. On the whole space, only values below V at infinity
    are eigenvalues: it warns of any other, which belongs to the continuous spectrum. The results
    can be differentiated, but not at a multiple eigenvalue that the parameter splits.

    `k` is at most a fifth of the nodes, and at most 400 on more than 20,000 nodes. If the call
    takes more than ten seconds it says how far it has come, unless `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> found = fp.eigenpairs(op, 2, potential=lambda x: x**2)
    >>> print(found.values.round(4))  # zeros of Airy's function and its derivative
    [1.0188 2.3381]
    """
    if not isinstance(op, AbstractOperator):
        raise TypeError(f"`op` must be an operator, not yet assembled; received {type(op)}.")
    grid, k = op.grid, integer("k", k, 1, max(1, op.grid.size // 5), "Raise N for more.")
    if (degree := op.degree()) is None:
        raise TypeError(
            "`eigenpairs` needs a real, symmetric operator of one degree: no drift, imaginary "
            "factor or `NonlinearDiffusion`, and no sum with different p."
        )
    is_linear = not is_traced(degree) and degree == 1
    if k > 1 and not is_linear:
        raise ValueError(f"For p ≠ 2 only the first eigenpair can be found; received `k` = {k}.")
    if potential is None and not grid.outside.absorbs_mass:
        raise ValueError(
            "On the whole space this operator has a continuous spectrum and no eigenvalues. Give a "
            "`potential` with a well, or use an `IntervalGrid` or a `BallGrid`."
        )
    is_dense = is_small(grid) or k > MAX_ITERATED
    if is_linear:
        _check_size(grid, k, is_dense)
    V, op = _checked_potential(grid, potential), op.for_evolution()
    with one_blas_thread(grid.size), Ticker("eigenpairs", progress, first=10.0):
        assembled = map_grids(AbstractGrid.centred, op.as_linear().assemble())
        if not is_linear:
            values, functions = _nonlinear(op, assembled, V, degree + 1)
        elif is_dense:
            values, functions = _dense(assembled, V, k)
        else:
            values, functions = _iterative(assembled, op.tail_order(), V, k)
    when_known(_review, grid, assembled, V, values, functions)
    return Eigenpairs(values, functions, grid)


def _check_size(grid: AbstractGrid, k: int, is_dense: bool) -> None:
    if k > MAX_ITERATED and grid.size > MAX_DENSE_NODES:
        raise TooLargeError(
            f"On more than {MAX_DENSE_NODES} nodes `eigenpairs` finds at most {MAX_ITERATED} "
            f"pairs; received `k` = {k} on {grid.size} nodes. Lower `k` or N."
        )
    numbers = _DENSE_COPIES * grid.size**2 if is_dense else _BLOCK_COPIES * grid.size * (k + 2)
    require_memory(8 * numbers, f"Finding {k} eigenpairs on {grid.size} nodes", "Lower `k` or N.")


def _checked_potential(grid: AbstractGrid, potential: Any) -> Array:
    if potential is None or (not callable(potential) and np.ndim(potential) == 0):
        potential = (0.0 if potential is None else potential) + np.zeros(grid.shape)
    given = grid.checked_sample("potential", potential) if callable(potential) else potential
    V = on_host(grid.checked_values("potential", given, allow_complex=False))
    hint = "It may be +inf, but not NaN or -inf: look for 0/0, and for a node at a singularity."
    return on_device(require(V, -np.inf < V, "`potential` must be bounded below", hint))


def _walled(op: AbstractAssembled, V: Array) -> tuple[Array, Array]:
    """The potential with its walls cut to a finite height, and the operator's own scale."""
    bump = op.grid.outside.bump(V, 1.0 + op.grid.dim)
    scale = frozen(jnp.abs(op.grid.integrate(bump * op(bump))) / op.grid.integrate(bump**2))
    return jnp.minimum(V, frozen(jnp.min(V)) + _HIGHEST_WALL * scale), scale


def _signed(functions: Numbers) -> Numbers:
    """With the sign that makes the first of the largest values positive."""
    xp, flat = namespace(functions), functions.reshape(len(functions), -1)
    first = (abs(flat) > 0.999 * abs(flat).max(axis=1, keepdims=True)).argmax(axis=1)
    return (flat * xp.sign(flat[xp.arange(len(flat)), first])[:, None]).reshape(functions.shape)


def _least_symbol(op: AbstractAssembled) -> Any:
    """The bottom of the operator's own spectrum on the whole space."""
    linear, _ = op.split()
    return 0.0 if linear is None else linear.symbol.min()


def _dense(op: AbstractAssembled, V: Array, k: int) -> tuple[Array, Array]:
    matrix, shift = on_host(_positive_matrix(op, V))
    values, vectors = lowest_first(matrix)
    functions = vectors[:, :k].T / op.grid.host_weights().reshape(1, -1) ** 0.5
    return on_device(values[:k] + shift), on_device(_signed(functions.reshape(k, *V.shape)))


@compiled
def _positive_matrix(op: AbstractAssembled, V: Array) -> tuple[Array, Array]:
    """op + V - shift as a symmetric matrix, and a shift that lies below the spectrum."""
    (V, scale), root = _walled(op, V), jnp.sqrt(op.grid.weights).ravel()
    shift = frozen(jnp.min(V) + _least_symbol(op) - scale)
    matrix = root[:, None] * op.jacobian(op.grid.outside.bump(V, 1.0)) / root[None, :]
    return matrix + jnp.diag(V.ravel() - shift), shift


def _iterative(op: AbstractAssembled, order: Any, V: Array, k: int) -> tuple[Array, Array]:
    """By SciPy's LOBPCG, on the host. Rayleigh quotients then carry the derivatives."""
    known, order, walled = frozen((op, order, _walled(op, V)[0]))
    if is_traced(known, order, walled) or is_staging():
        raise ValueError(
            f"On {V.size} nodes `eigenpairs` iterates on the host, so it cannot run under jit or "
            "vmap. Call it outside them, where `jax.grad` of its values works, or lower N."
        )
    root, basis = np.sqrt(known.grid.host_weights()), eigenbasis_of(known.grid)

    def on_columns(f: Any, *fixed: Any) -> Any:
        def apply(X: np.ndarray) -> np.ndarray:
            images = []
            for x in X.reshape(V.size, -1).T:
                images.append((root * np.asarray(f(*fixed, x.reshape(V.shape) / root))).ravel())
            return np.stack(images, axis=1)

        return apply

    A = on_columns(_with_potential, known, walled)
    M = on_columns(_rough, known, basis, np.asarray(order), walled)
    envelope = (root * np.asarray(known.grid.outside.bump(walled, 2.0 + V.ndim))).reshape(-1, 1)
    iterations = 0

    def counted(X: np.ndarray) -> np.ndarray:
        nonlocal iterations
        iterations += 1
        return M(X)

    def iterate() -> np.ndarray:
        noise = np.random.default_rng(0).standard_normal((V.size, k + 2))
        start = np.linalg.qr(M(M(envelope * noise)))[0]
        return scipy.sparse.linalg.lobpcg(
            A, start, M=counted, largest=False, tol=1e-8, maxiter=_MAX_ITERATIONS
        )[1]

    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its result is judged here
        vectors = interruptibly(
            iterate, waiting=lambda: report(f"iteration {iterations} of at most {_MAX_ITERATIONS}")
        )
    functions = on_device(_signed(vectors[:, :k].T.reshape(k, *V.shape) / root))
    values = jax.vmap(lambda u: _quotient(op, _walled(op, V)[0], u))(functions)
    found = vectors[:, :k]
    left = np.linalg.norm(M(A(found) - found * np.asarray(frozen(values))), axis=0)
    if left.max() > 1e-4:
        warn(f"`eigenpairs` did not converge: its functions are off by about {left.max():.0e}.")
    return values, _without_derivative(functions, values)


@jax.custom_jvp
def _without_derivative(functions: Array, values: Array) -> Array:
    return functions


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """NaN in forward mode and an error in reverse, rather than a zero that would be wrong."""
    reason = "On so large a grid, only the `values` of `eigenpairs` can be differentiated."
    change = _unstable.nondifferentiable_backward(jnp.sum(tangents[1]), msg=reason)
    return primals[0], change * jnp.full_like(primals[0], jnp.nan)


@compiled
def _with_potential(op: AbstractAssembled, V: Array, u: Array) -> Array:
    return op(u) + V * u


@compiled
def _rough(op: AbstractAssembled, basis: Any, order: Array, V: Array, r: Array) -> Array:
    return rough_inverse(
        basis, op, order, op.grid.outside.bump(V, 1.0), V - jnp.min(V) + _walled(op, V)[1]
    )(r)


def _quotient(op: AbstractAssembled, V: Array, u: Array) -> Array:
    return op.grid.integrate(u * _with_potential(op, V, u)) / op.grid.integrate(u * u)


def _nonlinear(
    op: AbstractOperator, assembled: AbstractAssembled, V: Array, p: Any
) -> tuple[Array, Array]:
    basis = None if is_small(op.grid) else eigenbasis_of(op.grid)
    p, order = (namespace(x).asarray(x, float_dtype()) for x in (p, op.tail_order()))
    equations, start = _posed(assembled, p, V, order, basis)
    root = find_root(equations, start, drag=1.0)
    values, functions, positive = _read(root.x, V)
    found = on_host(frozen(root.converged & positive))
    message = "`eigenpairs` did not find the first eigenpair, or the potential binds none."
    if is_traced(found):
        return eqx.error_if((values, functions), ~found, message)
    if not found:
        raise SolverError(f"{message} Try another L or N, or a p nearer to 2.")
    return values, functions


@compiled
def _posed(
    op: AbstractAssembled, p: Array, V: Array, order: Array, basis: Any
) -> tuple[Any, Array]:
    equations, grid = FirstEigenpair(op, p, _walled(op, V)[0], order, basis), op.grid
    shape = grid.outside.ground_state_shape(V, order, p)
    return equations, frozen(equations).start(frozen(shape))


@compiled
def _read(x: Array, like: Array) -> tuple[Array, Array, Array]:
    functions = _signed(x[:-1].reshape(1, *like.shape))
    return x[-1:], functions, jnp.min(functions) > -1e-2 * jnp.max(functions)


def _review(grid: AbstractGrid, op: Any, V: Any, values: Any, functions: Any) -> None:
    """Warn of values that belong only to the grid, and of functions that it does not resolve."""
    if not np.isfinite(values).all():
        raise SolverError(
            "`eigenpairs` needs an operator that is positive: check its coefficients."
        )
    for j, (value, u) in enumerate(zip(values, functions, strict=True)):
        if far_potentials := [face.outermost.min() for face in grid.outside.faces(V)]:
            edge = min(far_potentials) + _least_symbol(op)
            density = grid.host_weights() * u * u
            outer = sum(face.outermost.sum() for face in grid.outside.faces(density))
            if value >= edge or outer > 1e-3 * density.sum():
                warn(
                    f"Only {j} of these {len(values)} values are eigenvalues. From {value:.3g} on "
                    f"they belong to the continuous spectrum, which starts at {edge:.3g}, and so "
                    "only to the grid. If a weakly bound state is expected, raise L."
                )
                return
        if can_check() and not check_values(grid, f"eigenfunction {j}", u):
            return
