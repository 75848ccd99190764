"""Steps for a derivative in many numbers, which must not depend on its direction.

Otherwise it would not be linear in that, and would have no reverse mode. So a first pass carries
seeded probes in place of the true tangent, and records the steps that they need. A second pass
takes those steps, and is the one that JAX differentiates.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.leaves import jvp_in, leaves_at, no_change, with_rule
from ..._core.types import Fields
from ...solvers.base import is_explicit
from .guide import AbstractGuide, Attempt, Verdict
from .tangents import TangentAxes

#: What a leaf is a part of. Each has its own probe, since one tangent may decay beside another.
STATE, OPERATOR, SOURCE = range(3)

_WAVES = 4  # of a probe's smooth part, along each axis


class Plan(AbstractGuide):
    """It proposes the `ends` of steps in turn. The controller may still reject one."""

    ends: Array

    def start(self, u: Fields, proposal: Array) -> tuple[Array, Array]:
        index = jnp.zeros((), int)
        return self._planned(index, proposal), index

    def review(
        self, state: Array, attempt: Attempt, verdict: Verdict, earlier_memory: PyTree
    ) -> tuple[Verdict, Array]:
        index = state + (verdict.keep & attempt.is_first_try)
        proposal = jnp.where(verdict.keep, self._planned(index, verdict.proposal), verdict.proposal)
        return verdict._replace(proposal=proposal), index

    def _planned(self, index: Array, proposal: Array) -> Array:
        end = jnp.asarray(self.ends).at[index].get(mode="fill", fill_value=jnp.inf)
        # It moves as the proposal does, which may be a jump whose time is being varied.
        return jnp.where(end < jnp.inf, end + (proposal - lax.stop_gradient(proposal)), proposal)


def roughness(solver: diffrax.AbstractSolver) -> float:
    """The height of a probe's rough part, beside its smooth one.

    A stiff solver needs it only at early outputs. An explicit one must be kept stable by it.
    """
    return 1.0 if is_explicit(solver) else 0.1


def probed(
    run: Callable[[TangentAxes, Any], Any], x: PyTree, roles: list[int | None], roughness: float
) -> tuple[PyTree, Array]:
    """`run(levels, x)` with no derivative. Each differentiation adds a level of probes instead.

    `roles` has an entry for each leaf of `x`, which is `None` for one that needs no probe.
    """
    return lax.stop_gradient(_probed(run, x, roles, roughness, depth=0))


def _probed(
    run: Callable[[TangentAxes, Any], Any],
    x: PyTree,
    roles: list[int | None],
    roughness: float,
    depth: int,
) -> tuple[PyTree, Array]:
    def rule(x: PyTree, moved: list[int], _: list[Any]) -> tuple[Any, Any]:
        moved = [k for k in moved if roles[k] is not None]
        kinds = [roles[k] for k in moved]
        groups = [role for role in (STATE, OPERATOR, SOURCE) if role in kinds]
        name = f"fracpde_probes_{depth}" if len(groups) > 1 else None

        def carrying_probes(outer: TangentAxes, x: PyTree) -> PyTree:
            rng = np.random.default_rng(depth)
            pairs = zip(leaves_at(x, moved), kinds, strict=True)
            probes = [_probe(lax.stop_gradient(y), role, rng, roughness) for y, role in pairs]

            def along(group: PyTree) -> PyTree:
                change = [dx * (role == group) for dx, role in zip(probes, kinds, strict=True)]
                return jvp_in(lambda y: run((name, *outer), y), x, moved, change)[0]

            if name is None:
                return along(groups[0])
            return jax.vmap(along, out_axes=None, axis_name=name)(np.array(groups))

        found = _probed(carrying_probes if moved else run, x, roles, roughness, depth + 1)
        return found, no_change(found)

    return with_rule(lambda x: run((), x), rule, x)


def _probe(x: Array, role: int | None, rng: np.random.Generator, roughness: float) -> Array:
    """A change of `x` with smooth and rough parts. Noise alone would hide the slow modes."""
    pattern = jnp.asarray(rng.uniform(0.5, 1.0))
    for length in x.shape:
        angles = np.pi * (np.arange(length) + 0.5) / length
        weights = rng.uniform(0.5, 1.0, _WAVES) / np.arange(1, _WAVES + 1)
        # It vanishes at the ends, since a constant would outlast all else.
        profile = np.sin(angles) * (weights @ np.cos(np.outer(np.arange(_WAVES), angles) + 0.5))
        profile += roughness * rng.normal(size=length)
        pattern = jnp.tensordot(pattern, profile, 0)
    height = jnp.nan_to_num(jnp.abs(x), posinf=0.0)
    peak = jnp.max(height, initial=0.0)
    # The entries of a kernel or a symbol span many decades, and each varies by a share of itself.
    scale = jnp.where(peak > 0, height if role == OPERATOR else peak, 1.0)
    return (scale * pattern * (1 + 0.7j if jnp.iscomplexobj(x) else 1)).astype(x.dtype)
