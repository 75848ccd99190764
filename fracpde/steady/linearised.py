"""A = op'(u) - reaction'(u), for one field or a system, on flat vectors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import namespace
from .._core.compilation import compiled
from .._core.module import Module
from .._core.types import Fields, Number, Numbers
from ..linalg.dense import LinearMap
from ..linalg.power import power_iteration
from ..solvers.term import Equation, flatten, unflatten
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.preconditioner import AbstractPreconditioner, without_operator
from .spectra import least_symbol

_POWER_STEPS = 10


class Survey(NamedTuple):
    """What is cheap to know of the spectrum of A."""

    #: As (node, field, field): what the fields at a node do to each other's rates of growth. That
    #: is the local part of the reaction, less the least of each operator's symbol.
    couplings: Numbers
    #: The spectral radius of the rest of the reaction.
    nonlocal_rate: Numbers
    #: The rates at which the operators, and then the reaction, change a broad bump.
    of_operators: Numbers
    of_reaction: Numbers


class Linearised(Module):
    """The `state` has its fields along a first axis. The `reaction` maps flat states to flat rates.

    There are `preconditioners` if the matrix is too large to be formed.
    """

    grid: AbstractGrid
    operators: tuple[AbstractDiscretised | None, ...]
    state: Array
    reaction: Callable[[Array], Array]
    preconditioners: list[AbstractPreconditioner] | None

    @classmethod
    def of(
        cls, equation: Equation, u: Fields, preconditioners: list[AbstractPreconditioner] | None
    ) -> Self:
        """That of an equation at t = 0, about real fields."""
        reaction = eqx.Partial(_flat_source, equation.source_alone(), u)
        state = jnp.stack(jax.tree.leaves(u))
        return cls(equation.sizes[0].grid, equation.operators, state, reaction, preconditioners)

    def weights(self) -> Numbers:
        """Those of the grid at L = 1, for each unknown."""
        return namespace(self.grid).tile(self.grid.unit_weights().ravel(), len(self.state))

    def product(self, v: Array) -> Array:
        """A v."""
        return by_parts(lambda x: self._of_operators(x) - self.of_reaction(x), v)

    def of_reaction(self, v: Array) -> Array:
        """The reaction's derivative, on a real `v`."""
        return jax.jvp(self.reaction, (self.state.ravel(),), (v,))[1]

    def _of_operators(self, v: Array) -> Array:
        parts = zip(self.operators, self.state, v.reshape(self.state.shape), strict=True)
        images = [0 * x if op is None else jax.jvp(op.apply, (u,), (x,))[1] for op, u, x in parts]
        return jnp.stack(images).ravel()

    def matrix(self) -> Array:
        """A."""
        pairs = zip(self.operators, self.state, strict=True)
        blocks = (jnp.zeros((u.size,) * 2) if op is None else op.jacobian(u) for op, u in pairs)
        return jax.scipy.linalg.block_diag(*blocks) - jax.jacfwd(self.reaction)(self.state.ravel())

    def approximate_inverse(self, shift: Number = 0.0) -> LinearMap | None:
        """A preconditioner for A plus a real `shift`, if it needs one."""
        if self.preconditioners is None:
            return None
        owners, inverses = jnp.arange(self.state.size) // self.grid.size, []
        for k, (op, u) in enumerate(zip(self.operators, self.state, strict=True)):
            slopes = self.of_reaction(1.0 * (owners == k)).reshape(self.state.shape)[k]
            damping = jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0) - shift
            if op is None:
                inverses.append(without_operator(damping))
            else:
                inverses.append(self.preconditioners[k].inverse(op, u, damping))
        return eqx.Partial(by_parts, eqx.Partial(_field_by_field, inverses, self.grid.shape))

    def survey(self) -> Survey:
        """The local part is read off random signs, in which a part that is not local cancels."""
        count, size = len(self.state), self.grid.size
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size).astype(self.state.dtype)
        probes = np.kron(np.eye(count, dtype=signs.dtype), signs[None])
        responses = lax.map(self.of_reaction, jnp.asarray(probes)).reshape(count, count, size)
        local = (responses * signs[None, None]).T

        def rest(v: Array) -> Array:
            return (
                self.of_reaction(v)
                - jnp.einsum("ifg,gi->fi", local, v.reshape(count, size)).ravel()
            )

        growths, _ = power_iteration(rest, self._noise(), _POWER_STEPS)
        least = jnp.array([least_symbol(op) if op is not None else 0.0 for op in self.operators])
        bump = self.grid.outside.bump(jnp.zeros(self.grid.shape), 1.0 + self.grid.dim).ravel()
        shares = self.grid.unit_weights().ravel() * bump
        shares /= shares @ bump
        images = self._of_operators(jnp.tile(bump, count)).reshape(count, size)
        return Survey(
            couplings=local - jnp.diag(least)[None],
            nonlocal_rate=growths[-2:].prod() ** 0.5,
            of_operators=abs(images @ shares).max(),
            of_reaction=(shares * bump) @ abs(jnp.diagonal(local, 0, 1, 2)).max(axis=1),
        )

    def spectral_radius(self) -> Array:
        """Roughly that of A."""
        start = self._noise().astype(jax.eval_shape(self.product, self._noise()).dtype)
        return power_iteration(self.product, start, _POWER_STEPS)[0][-2:].prod() ** 0.5

    def _noise(self) -> Array:
        return jnp.asarray(np.random.default_rng(1).standard_normal(self.state.size), float)


def by_parts(f: LinearMap, v: Array) -> Array:
    """A linear map that takes only real vectors, on any."""
    return f(v.real) + 1j * f(v.imag) if jnp.iscomplexobj(v) else f(v)


def _flat_source(equation: Equation, like: Fields, v: Array) -> Array:
    return flatten(equation(0.0, unflatten(v, like), None))


def _field_by_field(inverses: list[LinearMap], shape: tuple[int, ...], r: Array) -> Array:
    return flatten([f(y) for f, y in zip(inverses, r.reshape(-1, *shape), strict=True)])


product = compiled(Linearised.product)
