"""Telling bound states from the continuous spectrum, of which a grid makes false eigenvalues.

On the whole space the continuum starts at an edge: V at infinity, plus the least value of the
operator's symbol. A function of the continuum is spread over all of space, so nearly all of ∫u²
lies on the outermost nodes, which stand for by far the largest volumes.
"""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.arrays import float_dtype
from .._core.compilation import compiled
from .._core.systems import common_grid, operator_list
from .._core.types import Number, Operators
from .._core.warnings import note_share, refuse_on_this_grid, warn
from ..operators.base.abstract import AbstractOperator
from ..operators.base.compatibility import joint_properties
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor.checks import OR_CONVERGE
from ..spaces.monitor.measures import Inspection
from .complex_spectrum import Spectrum
from .linearised import Linearised
from .spectra import own_potential

#: A value that is further below the edge than this share of the depth of the well is bound, even if
#: the grid is too small to show that.
_NEAR_THE_EDGE = 0.1
#: Shares of ∫u² on the outermost nodes. Above the first a state is cut short by the grid, and above
#: the second it cannot be told from the continuum.
_CUT_SHORT, _SPREAD_OUT = 1e-3, 0.1
#: A wave has most of ∫u² beyond this share of the nodes' reach, and beyond so many times L.
_FAR_OUT = 0.05, 3.0
#: The share of the scale of the values within which one may lie on the edge.
_ROUNDING = 1e-6
#: A drift grows faster than x if it gains this factor where x gains 3.
_FASTER = 4.5


def check_bound(
    grid: AbstractGrid, bottom: float, V: np.ndarray, values: np.ndarray, functions: np.ndarray
) -> bool:
    """Whether all are bound states that the grid holds. `bottom` is the least of the symbol."""
    if not (far_potentials := [face.outermost.min() for face in grid.outside.faces(V)]):
        return True
    edge = min(far_potentials) + bottom
    outer_shares = np.array([_outer_share(grid, u) for u in functions])
    outer_shares[~(edge - values < _NEAR_THE_EDGE * (edge - V.min())) | np.isinf(edge)] = 0.0
    outer_shares[values >= edge] = 1.0
    if (is_false := outer_shares > _SPREAD_OUT).any():
        count = int(is_false.argmax())
        note_share(grid.shape, outer_shares[count] ** 0.5)
        refuse_continuum(values, count, edge)
    elif (share := outer_shares.max()) > _CUT_SHORT:
        note_share(grid.shape, share**0.5)
        warn(
            f"Eigenfunction {outer_shares.argmax()} is so weakly bound that {share:.1%} of ∫u² "
            f"lies on the outermost nodes. Raise L or N, {OR_CONVERGE}",
            of_grid=True,
        )
    return bool(outer_shares.max() <= _CUT_SHORT)


def refuse_continuum(values: np.ndarray, count: int, edge: Number) -> None:
    """Refuse `values` of which only the first `count` are eigenvalues."""
    remedy = f"Pass `k={count}`" if count else "Deepen the well"
    refuse_on_this_grid(
        ValueError(
            f"Only {count} of these {len(values)} values are eigenvalues. From "
            f"{values[count]:.3g} on they belong to the continuous spectrum, which starts at "
            f"{edge:.3g}, and so only to the grid. {remedy}. If a weakly bound state is "
            f"expected, raise L, {OR_CONVERGE}"
        )
    )


def _outer_share(grid: AbstractGrid, u: np.ndarray) -> float:
    density = grid.host_weights() * u * u
    return float(sum(face.outermost.sum() for face in grid.outside.faces(density)) / density.sum())


class Drifts(NamedTuple):
    """Whether any field has one; and whether all grow inwards faster than x, and leave no wave."""

    are_present: bool
    confine: bool

    @classmethod
    def of(cls, ops: Operators) -> Self:
        """Those of known operators."""

        def confines(op: AbstractOperator | None) -> bool:
            if op is None or (b := op._velocity()) is None:
                return False
            x = np.array(np.broadcast_arrays(*op.grid.tensor.unit_coordinates()))
            inwards = -(np.real(b) * x).sum(axis=0) / (1 + np.linalg.norm(x, axis=0))
            faces = op.grid.outside.faces(inwards)
            return all(np.min(x.outermost) > _FASTER * max(np.min(x.inner), 0) for x in faces)

        is_whole = common_grid(ops).outside.reaches_infinity
        return cls(
            joint_properties(ops).has_drift, is_whole and all(map(confines, operator_list(ops)))
        )


def rates_far_away(linear: Linearised, drifts: Drifts) -> np.ndarray:
    """The rates of growth of plane waves at each end, for the wavenumbers that the grid has.

    Of an operator without a symbol, only the longest waves are known. They are those that grow
    fastest, but for Turing's instability. Under a drift the waves are those of finite mass, which
    it neither raises nor lowers.
    """
    grid, found = linear.grid, [np.zeros(0)]
    if drifts.confine or not grid.outside.reaches_infinity:
        return found[0]
    of_fields = [np.zeros(1)] * len(linear.state)
    potentials = np.zeros(linear.state.shape, complex)
    for k, op in enumerate(linear.operators):
        if op is not None:
            if (diagonal := op.split()[0]) is not None:
                of_fields[k] = np.ravel(diagonal.symbols()[0])
            potentials[k] = 0.0 if drifts.are_present else own_potential(op)
    symbols = np.stack(np.broadcast_arrays(*of_fields), axis=1)
    probes = np.kron(np.eye(len(linear.state)), np.ones((1, grid.size))).astype(float_dtype())
    responses = np.reshape([_of_reaction(linear, x) for x in probes], (-1, *linear.state.shape))
    for axis, end in itertools.product(range(grid.axis_count), grid.tensor.symmetry.ends):
        node = tuple(end if k == axis else N // 2 for k, N in enumerate(grid.shape))
        at_node: tuple[Any, ...] = (..., *node)
        couplings = responses[at_node].T - np.diag(potentials[at_node])
        found.append(np.linalg.eigvals(couplings - symbols[:, None] * np.eye(len(probes))).ravel())
    return np.concatenate(found)


_of_reaction = compiled(Linearised.of_reaction)


def are_continuous(
    grid: AbstractGrid, found: Spectrum, far_away: np.ndarray, drifts: Drifts
) -> np.ndarray:
    """Which modes belong to the continuum with these `rates_far_away`, and so only to the grid.

    All do that lie beyond its edge, unless they oscillate faster than any of its waves, which a
    drift makes as fast as one likes. Those, and the modes near the edge, are known by their shape.
    """
    values, edge, slack = found.values, edge_of(far_away), _ROUNDING * found.scale
    is_slow = abs(values.imag) <= abs(far_away.imag).max(initial=0) + _ROUNDING**0.5 * found.scale
    is_within = (values.real > edge + slack) & (is_slow | drifts.are_present)
    is_near = values.real > edge - _NEAR_THE_EDGE * found.scale
    modes = zip(is_within, is_near, found.functions, strict=True)
    return np.array([inside or (near and is_a_wave(grid, u)) for inside, near, u in modes])


def is_a_wave(grid: AbstractGrid, fields: np.ndarray) -> bool:
    """Whether a mode runs outwards until the nodes are too far apart for it, or to the last."""
    u = max(fields, key=lambda x: abs(x).max())
    distances = abs(np.array(np.broadcast_arrays(*grid.tensor.unit_coordinates()))).max(axis=0)
    is_far = distances > max(_FAR_OUT[0] * distances.max(), _FAR_OUT[1])
    density = grid.unit_weights() * abs(u) ** 2
    is_spread = density[is_far].sum() > density.sum() / 2
    return bool(is_spread or Inspection(grid, u).roughness().share > _SPREAD_OUT)


def edge_of(rates: np.ndarray) -> float:
    """The least real part of the continuous spectrum of A, from its `rates_far_away`."""
    return float(0.0 - rates.real.max(initial=-np.inf))
