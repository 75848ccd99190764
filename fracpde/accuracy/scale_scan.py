"""Setting up the loss in L for a user's function, and a coarse scan of it."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import float_dtype, is_staging, is_traced, on_device
from .._core.checks import scalar
from .._core.compilation import compiled
from .._core.functions.callbacks import CallbackTable
from .._core.functions.pointwise import as_function_of_points, sample
from .._core.functions.traced import fingerprint
from .._core.progress import report
from .._core.types import CoordinateFunction, RealLike
from ..operators.base.abstract import AbstractOperator, checked_operator
from ..operators.integral import AbstractIntegralOperator
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor import locating
from ..spaces.monitor.placement import box_of
from .error_points import checked_points, default_points
from .scale_loss import (
    Data,
    Interpolant,
    Points,
    Sample,
    ScaleLoss,
    UserFunction,
    outcome,
    with_scales,
)

_SCAN = np.log(2.0) * np.arange(-4, 8.5, 0.5)  # around the width of f
_MAX_ROUNDS = 6
_LEAST_FACTOR = 1.5  # in N, for a finer grid to serve as a reference
_SAME_SCALE = 0.36  # the distance in log L within which the best scale has settled


class Visit(NamedTuple):
    """The loss at some scales."""

    log_scales: np.ndarray
    loss: float


def best(visits: list[Visit]) -> Visit:
    """The one with the least loss."""
    return min(visits, key=lambda visit: visit.loss)


@dataclasses.dataclass(frozen=True)
class Task:
    """What is to be tuned for. The `points` are the user's, or else they lie around f."""

    op: AbstractOperator
    f: Callable[..., Any]
    t: Array | None
    points: Points
    counts: np.ndarray  # for each of them, whether it does
    log_widths: np.ndarray
    fingerprint: Hashable
    #: It holds functions written in NumPy, if the loss is not needed after it closes.
    callback_table: CallbackTable | None = None

    def against(self, reference: Callable[..., Any]) -> ScaleLoss:
        """The loss, given the right result as a function of the coordinates."""

        def read_for(points: Points) -> UserFunction | Interpolant:
            if isinstance(reference, Interpolant):
                return reference
            return self._read("reference", reference, points.coordinates())

        fixed, moving = _sample(self.points, read_for(self.points), self.counts), None
        is_known = np.isfinite(fixed.values)[self.counts]
        if not (np.mean(is_known) > 0.5 if self.points.is_product else is_known.all()):
            raise ValueError(_NOT_FINITE[isinstance(reference, Interpolant)])
        if self.points.is_product:  # nodes would move into the gaps that are left, and out again
            moving = read_for(Points.between(self.op.grid)), on_device(self.counts.all())
        return ScaleLoss(self.op, self._data(self.op.grid), self.t, fixed, moving)

    def on_finer_grid(self, log_scales: np.ndarray) -> Interpolant:
        """The result with three times the nodes on each axis, or as many as the limits allow."""
        op = self.op
        factor = min(3.0, op.grid.max_refinement(), op._properties.max_refinement)
        if factor < _LEAST_FACTOR:
            raise ValueError(
                f"A grid of {op.grid.shape} nodes is too close to the size limits to be compared "
                "with a finer one. Pass a `reference`, or tune on a smaller grid."
            )
        finer = with_scales(op.on_grid(op.grid.refined(factor)), np.exp(log_scales))
        return Interpolant(finer.grid, outcome(finer, self._data(finer.grid), self.t))

    def scan(self, loss: ScaleLoss, shifts: np.ndarray = _SCAN) -> list[Visit]:
        """All axes together, in proportion to the widths of f, and then each axis alone."""

        def visit(x: np.ndarray) -> Visit:
            report(f"scanning, at L = {np.exp(x).round(3).tolist()}")
            return Visit(x, float(loss(on_device(np.exp(x)))))

        visits = [visit(self.log_widths + shift) for shift in shifts]
        for direction in np.eye(len(self.log_widths)) if len(self.log_widths) > 1 else ():
            centre = best(visits).log_scales
            visits += [visit(centre + shift * direction) for shift in (-0.7, -0.35, 0.35, 0.7)]
        return visits

    def scan_against_finer_grid(self) -> tuple[Interpolant, list[Visit]]:
        """The finer grid needs a good scale too, so it follows the best one until that settles."""
        scale, shifts = self.log_widths + np.log(4.0), _SCAN
        for _ in range(_MAX_ROUNDS):
            report("computing a reference on a finer grid")
            reference = self.on_finer_grid(scale)
            visits = self.scan(self.against(reference), shifts)
            found = best(visits).log_scales
            if np.abs(found - scale).max() < _SAME_SCALE:
                break
            scale = found
            shifts = np.mean(found - self.log_widths) + np.log(2.0) * np.arange(-2, 3.5, 0.5)
        return reference, visits

    def _data(self, grid: AbstractGrid) -> Data:
        return Data(self._read("f", self.f, grid.coordinates()), self.fingerprint)

    def _read(self, name: str, f: Callable[..., Any], coords: Sequence[Any]) -> UserFunction:
        function = as_function_of_points(name, f, coords)
        return function if self.callback_table is None else self.callback_table.connect(function)


_NOT_FINITE = {
    False: "`reference` is not finite where the error is to be measured: does it give NaN far out?",
    True: "The result on a finer grid is not finite. Does `f` give NaN far out? If it does not, "
    "the evolution took too many steps: pass a `reference`, or a shorter `t`.",
}


@compiled
def _sample(points: Points, reference: UserFunction | Interpolant, counts: Any) -> Sample:
    return Sample.of(points, reference, counts)


def checked_task(
    op: AbstractOperator, f: CoordinateFunction, t: RealLike | None, points: PyTree
) -> Task:
    """The task that a user's arguments set, or a refusal."""
    op = checked_operator(op)
    if "L" not in op.grid.adjustable:
        raise ValueError(
            "On a bounded grid L is the size of the domain, so it cannot be tuned. To choose N, "
            "use `converge`."
        )
    op.on_grid(op.grid)  # which refuses one that cannot be moved
    if is_staging() or is_traced(op, t, points):
        raise TypeError(
            "Tuning looks at the values of `op`, `f`, `t` and `points`, which are not known under "
            "`jit`, `grad` or `vmap`. Call `scale_loss` outside, and transform what it returns."
        )
    t = None if t is None else scalar("t", t, 0.0)
    op = op if t is None else op._for_evolution()
    widths = _widths(op.grid, f)
    if points is None:
        is_singular = t is None and bool(op._properties.has_cusps)
        found = default_points(op.grid, widths, f if is_singular else None)
    else:
        found = checked_points(op.grid, points)
    return Task(op, f, t, *found, np.log(widths), _fingerprint(op))


def _fingerprint(op: AbstractOperator) -> Hashable:
    are_integrals = all(isinstance(term, AbstractIntegralOperator) for _, term in op._terms())
    if are_integrals and not op._properties.has_exterior:
        return None  # they call no function
    return fingerprint(lambda op, u: op.apply(u), op, np.zeros(op.grid.shape, float_dtype()))


def _widths(grid: AbstractGrid, f: Callable[..., Any]) -> np.ndarray:
    """For each axis, about the distance from the centre within which half of f's variation lies."""
    sampled = sample("f", f, *grid.coordinates())
    if (box := locating.search(grid, sampled, left_out=0.25)) is None:
        box = box_of(grid.tensor.known_nodes(), np.asarray(sampled.values), left_out=0.25)
    if box is None:
        raise ValueError(
            "`f` is constant on every point tried, so no scale is better than another."
        )
    distances = np.abs(box - np.array(grid.origin)[:, None]).mean(axis=1)
    return np.where(distances > 0, distances, 1.0)
