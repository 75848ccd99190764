"""The look along t of `source_scan.py`, for operators that change in time."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import is_staging, is_traced, namespace, on_host, stop_gradient
from ..._core.functions.traced import Traced
from ..._core.module import Module
from ..._core.systems import common_grid, map_operators
from ..._core.types import Args, Fields, Number, Operators, RealLike
from ..._core.warnings import unchecked, warn
from ...operators.base.compatibility import joint_properties
from ...operators.time_dependent import Varying
from ...spaces.base.compound import innermost_parts
from .escape import escapes, tails_of
from .fields import checked_operators, well_posed
from .source import SourceTerm
from .source_scan import SourceScan, scan_source

_LOOKS = 5  # at the operator, along the run


class _AsSource(Module):
    """One of the signals of the operators, as if it were a source that is the same everywhere."""

    signals: list[list[Traced]]  # for each field
    index: int = eqx.field(static=True)

    def __call__(self, t: Number, u: Fields, args: Args) -> PyTree:
        fields, structure = jax.tree.flatten(u)
        levels = (sum(f(t)[self.index] for f in own) for own in self.signals)
        rates = [jnp.full_like(v, level) for v, level in zip(fields, levels, strict=True)]
        return jax.tree.unflatten(structure, rates)


def check_along_the_run(ops: Operators, orders: PyTree, end: RealLike) -> None:
    """Refuse, before any step, operators that are seen to leave their range by the time `end`.

    Whether mass escapes is decided at t = 0, so it also warns if that would change.
    """
    known, orders, end = stop_gradient((ops, orders, end))
    if not joint_properties(ops).varies or is_staging() or is_traced(known, orders, end):
        return
    regimes = set()
    for t in np.linspace(0, 1 - 1e-6, _LOOKS) * float(end):
        try:
            with unchecked():
                then = checked_operators(map_operators(operator.methodcaller("at", t), known))
                regimes.add(_which_escape(well_posed(then, orders)))
        except ValueError as error:
            raise ValueError(
                f"At t = {t:.4g}, a `TimeDependent` is out of range. {error}"
            ) from error
    if len(regimes) > 1:
        warn(
            "This grid cannot show the mass of this run, since the operator lets it leave through "
            "infinity at some times and not at others. Solve in legs that meet where p = 2n/(n+s)."
        )


def _which_escape(ops: Operators) -> tuple[bool, ...]:
    return tuple(bool(escapes(common_grid(ops), tail)) for tail in tails_of(ops))


def with_operators(
    scan: SourceScan | None, operators: Operators, u: Fields, *span: PyTree
) -> SourceScan | None:
    """The `scan` of the source, with the limits on the steps that discretised operators ask for.

    Data outside also adds to a field, as a source does. `span` is as for `scan_source`.
    """
    parts = [[] if op is None else innermost_parts(op) for op in operators]
    varying = [[x for x in own if isinstance(x, Varying)] for own in parts]
    if not any(varying):
        return scan
    has_exterior = any(x.has_exterior for own in varying for x in own)
    one_node = jax.tree.map(lambda v: on_host(v).ravel()[:1], u)
    for index in range(1 + has_exterior):
        function: Any = _AsSource([[x.signals for x in own] for own in varying], index)
        found = scan_source(SourceTerm(function, True, True, False, False), [], one_node, *span)
        found = dataclasses.replace(found, shares=index * on_host(found.shares))
        if scan is not None:
            reach, shares = zip(*on_host([(x.reach, x.shares) for x in (scan, found)]), strict=True)
            found = dataclasses.replace(
                scan, reach=namespace(reach).minimum(*reach), shares=shares[0] + shares[1]
            )
        scan = found
    return scan
