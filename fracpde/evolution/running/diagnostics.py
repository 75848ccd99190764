"""Watching a solve for the signs that its result should not be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import max_norm, namespace, on_host
from ..._core.checks import SolverError
from ..._core.module import Module
from ..._core.types import Fields, Number, Numbers
from ..._core.warnings import current_trial, is_checking, note_error, note_share, warn
from ...io.run import Run
from ...solvers.base import STEP_ERROR_LIMIT
from ...spaces.base.grid import AbstractGrid
from ...spaces.monitor import limits
from ...spaces.monitor.checks import OR_CONVERGE
from ...spaces.monitor.history import FieldMonitor, FieldProperties
from ...spaces.monitor.measures import Inspection, Unresolved
from ..derivatives.columns import MAX_PARAMETERS
from ..derivatives.guide import MAX_PLANNED_STEPS, Report
from ..posing.escape import mass_and_doubt
from ..posing.source_scan import SourceScan
from ..stepping.stepper import Position, Status

_SECOND_DERIVATIVE = 1e-2  # the accuracy that is promised of a second derivative
_FOR_THE_MASS = "Raise L and N, or for radial data use a `LogRadialGrid` with a large `r_max`."
_LOOSE = 1e-4  # from this `rtol` on, an explicit solver can leave ripples that look like a loss
_NEAR_ATOL = 100  # below this multiple of `atol`, u has less than two digits
_BALANCED = 1e-3  # the share of ∫|u0| below which its two signs balance
_CANCELLED = 1e-4  # the share of ∫|u0| below which errors of regridding may be all that is left


class Declared(NamedTuple):
    """What is known of the times at which the source or the operator jumps."""

    by_the_user: bool
    switches: Any  # those that were found, or `None` if nothing could switch


class Expectations(Module):
    """What the checks need to know of a call of `solve`. It can pass through a callback."""

    grid: AbstractGrid
    u0: Fields
    rtol: Any
    atols: tuple[Any, ...] | None  # for adaptive steps
    dt: Any
    solver: str
    damps_ripples: bool  # whether the solver damps the finest modes, as a stiff one does
    traits: tuple[FieldProperties, ...]  # none if the check of resolution is compiled out
    unresolved_u0: float  # the share that has been warned of, or 0
    is_u0_unseen: bool
    source_reads_time: bool
    declared: Declared
    powers: list[Any]  # for each field, the least p other than 2
    tails: list[Any]

    @property
    def least_p(self) -> Number:
        return namespace(self.powers).array(self.powers).min()

    def has_extreme_p(self) -> Numbers:
        """Whether u has corners that so small a tensor grid rounds off."""
        p, (low, high), shape = self.least_p, limits.P_OF_EVOLUTIONS, self.grid.shape
        is_coarse = len(shape) > 1 and min(shape) < limits.NODES_FOR_EXTREME_P
        return ((p < low) | ((high < p) & (p < np.inf))) & np.asarray(is_coarse)

    def may_doubt(self, end: Position) -> Numbers:
        """Whether `RunMonitor` may find fault with p, or with the steps that led to this `end`."""
        found = self.has_extreme_p() | (end.step_error > STEP_ERROR_LIMIT)
        for atol, u in zip(self.atols or (), jax.tree.leaves(end.u), strict=False):
            found |= False if atol is None else _is_near_atol(u, atol)
        if (report := end.derivatives) is not None:
            found |= (report.step_error > STEP_ERROR_LIMIT) | (report.order > 1)
            found |= (report.unplanned > 0) | report.regrew
        return found


def _is_near_atol(u: Numbers, atol: Numbers) -> Numbers:
    return (max_norm(u) > 0) & (max_norm(u) < _NEAR_ATOL * atol.max())


class RunMonitor:
    """It is shown the solution along the way, and at the end refuses it, or warns of each kind of
    fault once."""

    def __init__(self, expected: Expectations, can_regrid: Callable[[], bool] = bool):
        self.expected, self.can_regrid = on_host(expected), can_regrid
        traits = self.expected.traits if is_checking() else ()
        pairs = zip(jax.tree.leaves(self.expected.u0), traits, strict=False)
        self.fields = [FieldMonitor(self.expected.grid, *pair) for pair in pairs]
        self.warnings: dict[str, str] = {}
        self.refusals: list[str] = []
        self.saw_change: list[bool] = []

    def begin(self, scan: SourceScan | None) -> None:
        """Look at the source of a segment of the run."""
        if scan is None or not np.ptp(on_host(scan.times)):
            return
        if scan.sharp_beside_breakpoints():
            self._note(
                "pulse",
                "Beside a breakpoint the source changes faster than steps of `dt` can follow. "
                "Declare both ends of each pulse in `breakpoints`, lower `dt`, or leave it out.",
            )
        by_the_user, switches = self.expected.declared
        if by_the_user:
            return
        self.saw_change.append(scan.saw_change() or switches is not None)
        known, times = np.zeros(0) if switches is None else switches, on_host(scan.times)
        remedy = "Declare the times at which it switches or peaks as `breakpoints` of the problem."
        if (t := scan.lone_pulse(known)) is not None:
            self.refusals.append(
                f"The source has a pulse near t = {t:.6g} so short that it was found only by "
                f"chance, and others may have been missed. {remedy}"
            )
        has_stops, dt = np.any((known > times[0]) & (known < times[-1])), self.expected.dt
        if dt is not None and not has_stops and scan.missed_by(float(dt)):
            self._note("pulse", f"The source has a pulse that `dt` is too long to see. {remedy}")

    def look(self, t: float, u: Fields, grid: AbstractGrid, is_output: bool = True) -> float:
        """Look at the solution, and return the share of it that is unresolved."""
        if not self.fields:
            return np.nan
        if is_output:
            self._look_at_mass(t, u, grid)
        pairs = zip(self.fields, jax.tree.leaves(u), strict=True)
        return max(
            self.expected.unresolved_u0, *(x.look(float(t), v, grid, is_output) for x, v in pairs)
        )

    def _look_at_mass(self, t: float, u: Fields, grid: AbstractGrid) -> None:
        for tail, field in zip(self.expected.tails, jax.tree.leaves(u), strict=True):
            if tail is None or not (doubt := mass_and_doubt(grid, tail, t, field)[1]) > 0:
                continue
            share = doubt / (mass_and_doubt(grid, tail, t, np.abs(field))[0] or np.inf)
            note_error(
                "mass", float(share), f"Mass that escapes limits it. {_FOR_THE_MASS}", of_sums=True
            )
            if share > limits.MASS and current_trial() is None:
                self._note(
                    "mass",
                    f"This grid cannot show the mass at t = {t:g}. It leaves through infinity, "
                    "down a tail that reaches far past the last node, so `sol.mass` is in doubt by "
                    f"{min(share, 1):.0%} or more, and so is u as it dies out. {_FOR_THE_MASS}",
                )

    def forget_what_is_pending(self) -> None:
        """The steps since the last output are about to be taken again."""
        for field in self.fields:
            field.pending.clear()

    def ask(self, operators: tuple[Any, ...], t: float, u: Fields, rates: Number = 0.0) -> None:
        """Ask the assembled operators whether their schemes are accurate for this solution.

        `rates` are the relative rates at which the fields are falling.
        """
        decays = np.broadcast_to(t * rates, len(operators))
        fields = zip(operators, jax.tree.leaves(u), decays, self.fields, strict=False)
        for op, field, decay, monitor in fields:
            if op is not None and (
                message := op.warning(field, decay * monitor.traits.keeps_level)
            ):
                self._note("operator", f"At t = {t:g}, {message}")

    def note_unresolved_source(self, t: float, found: Unresolved) -> None:
        """The source is too sharp for the grid."""
        grid = self.expected.grid
        note_share(grid.shape, found.share)
        self._note(
            "grid",
            f"The grid does not resolve the source at t = {t:g}: {found.in_words(grid)}. "
            f"{found.remedy(grid)}, {OR_CONVERGE}",
        )

    def cause_of_failure(self) -> str:
        """What to say of a failure, if the solution had been lost to its grid before."""
        if (found := next(filter(None, (x.cause_of_failure() for x in self.fields)), None)) is None:
            return ""
        return f"It had gone wrong before that. {found.message(self.can_regrid)}"

    def end(self, position: Position) -> None:
        """Look at the steps of a segment of the run."""
        expected = self.expected
        if position.status >= Status.STEP_LIMIT:
            self.saw_change.append(True)
            return
        if position.step_error > STEP_ERROR_LIMIT:
            self._note(
                "steps",
                f"`dt` is too large for {expected.solver}: one step had an estimated error of "
                f"{position.step_error:.1e} times the solution, so it is unstable or inaccurate. "
                "Lower `dt`, or leave out `dt` and `solver` to get adaptive stiff steps.",
            )
        if position.derivatives is not None:
            self._look_at_derivatives(position.derivatives)
        for atol, u in zip(expected.atols or (), jax.tree.leaves(position.u), strict=False):
            if atol is not None and _is_near_atol(u, atol):
                peak = max_norm(u)
                self._note(
                    "tolerance",
                    f"The solution has fallen to {peak:.1e}, where `atol` = {np.max(atol):.1e} no "
                    "longer controls its error. If values so small matter, pass a lower `atol`.",
                )

    def _look_at_derivatives(self, report: Report) -> None:
        expected = self.expected
        if report.step_error > STEP_ERROR_LIMIT:
            self._note(
                "steps",
                f"The fixed steps are too long for the derivative: one of {expected.solver}'s had "
                f"an estimated error of {report.step_error:.1e} times its size. Lower `dt`, or "
                "leave out `dt` and `solver` to get adaptive steps, which control that error.",
            )
        if report.unplanned:
            self.refusals.append(
                f"The error of this derivative can be controlled over {MAX_PLANNED_STEPS} steps, "
                f"and it took {report.unplanned} more. Take fewer, with a stiff solver or a looser "
                f"`rtol`, or vary at most {MAX_PARAMETERS} numbers at a time."
            )
        if report.regrew:
            self.refusals.append(
                "This derivative decayed so far that its error was no longer controlled, and then "
                "grew again, so it may be wrong by any factor. Solve in two legs that meet near "
                "the minimum, or take fixed steps."
            )
        if report.order > 1 and expected.least_p < report.order:
            self.refusals.append(
                f"For p = {expected.least_p:g}, a derivative of order {report.order} is singular "
                "wherever two nodal values cross, and would be off by several per cent or more. "
                "Take differences of the gradient or, in a fit, the Gauss-Newton matrix."
            )
        if np.any(np.isfinite(expected.powers) & (report.moved_extrema > _SECOND_DERIVATIVE)):
            self.refusals.append(
                "This second derivative moves an extremum of u. For p other than 2 that is a cusp, "
                "at which it is unbounded. Take differences of the gradient over several cells or, "
                "in a fit, the Gauss-Newton matrix."
            )
        if report.order > 1 and self.fields:
            self._look_at_cusps(report.tangent)

    def _look_at_cusps(self, first_derivatives: Fields) -> None:
        """A cusp is sharper in each further derivative, so the first must be resolved to spare."""
        grid = self.expected.grid
        for p, values in zip(self.expected.powers, jax.tree.leaves(first_derivatives), strict=True):
            found = Inspection(grid, np.asarray(values)).roughness()
            if np.isfinite(p) and found.share > _SECOND_DERIVATIVE:
                self.refusals.append(
                    "This second derivative needs more nodes at a cusp of u. Of the first one, "
                    f"{found.in_words(grid)}. {found.remedy(grid)}, or in a fit use the "
                    "Gauss-Newton matrix."
                )

    def after_following(self, run: Run) -> None:
        """Say how much of a solution that was followed lies beyond the user's nodes."""
        if run.followed is None or not self.fields:
            return
        first, (t, u, L) = self.expected.grid, run.followed
        masses = [
            (
                np.sum(first.host_weights() * abs(us[-1])),
                np.sum(first.with_scale(L).host_weights() * abs(v)),
            )
            for us, v in zip(jax.tree.leaves(run.us), jax.tree.leaves(u), strict=True)
        ]
        if shares := [1 - on_nodes / whole for on_nodes, whole in masses if whole > 0]:
            # The weights of sparse outer nodes can make up for all that lies beyond them.
            part = f"{max(shares):.0%}" if max(shares) >= 0.01 else "some"
            self._note(
                "beyond",
                f"The solution has outrun its grid, and by t = {t:g}, {part} of the "
                "mass lies beyond the nodes. It was followed on a larger grid, so `sol.us` and "
                "`sol.mass` are right. But the nodes are too sparse for an integral of `sol.us`, "
                "or for values between the outer ones. To keep all of it, pass `regrid=True`.",
            )

    def after_regridding(self, regrids: int, last: Fields, grid: AbstractGrid) -> None:
        """Look for the errors that transfers between grids have left in the `last` state."""
        if not regrids:
            return
        first = self.expected.grid
        inner = (grid.tensor.symmetry.inner_nodes(),) * len(grid.shape)
        fields = jax.tree.leaves(self.expected.u0), jax.tree.leaves(last), self.expected.tails
        for u0, u, tail in zip(*fields, strict=True):
            may_be_fast = tail is not None and not 2 < self.expected.least_p < np.inf
            limit = limits.LUMPED_IN_FAST_DIFFUSION if may_be_fast else limits.LUMPED_MASS
            masses, initial = grid.host_weights() * np.abs(u), first.host_weights() * u0
            if not masses.any():
                continue
            if regrids >= 4 and (share := 1 - masses[inner].sum() / masses.sum()) > limit:
                self._note(
                    "tail",
                    f"The tail is too heavy for this grid: {share:.0%} of the mass lies on the "
                    "outermost nodes, and after regridding u may be off by about as much. Raise N, "
                    "or for radial data use a `LogRadialGrid` with a large `r_max`.",
                )
            total = np.abs(initial).sum()
            if abs(initial.sum()) < _BALANCED * total and masses.sum() < _CANCELLED * total:
                self._note(
                    "signs",
                    f"The two signs of u have cancelled to {masses.sum() / total:.0e} of the "
                    "initial ∫|u|, and the errors of regridding may exceed what is left. Compare "
                    "with a larger N, or use one large grid.",
                )

    def report(self) -> None:
        """Refuse a result that may be wrong on any grid, and warn of all else that was seen."""
        if self.expected.source_reads_time and self.saw_change and not any(self.saw_change):
            self.refusals.append(
                "The source depends on t, but was the same at every time at which it was sampled, "
                "so it may act in pulses that were missed. Declare their times as `breakpoints` of "
                "the problem, or pass `breakpoints=[]` if there are none."
            )
        if self.refusals:
            raise SolverError(self.refusals[0])
        self._look_at_p()
        outrun = None
        if findings := [x.first for x in self.fields if x.first is not None]:
            first = min(findings, key=lambda x: x.t)
            message, outrun = (
                first.message(self.can_regrid),
                first.unresolved.is_far_out(first.grid),
            )
            is_loose = self.expected.rtol >= _LOOSE and not self.expected.damps_ripples
            if is_loose and not (first.is_heap or first.unresolved.at_edge):
                message += " It may also be noise from the steps in time: try a lower `rtol`."
            self._note("grid", message)
        # Unstable steps look like a loss of resolution, and a missed `u0` has been warned of.
        if self.expected.unresolved_u0 or self.warnings.keys() & {"steps", "tail", "signs"}:
            self.warnings.pop("grid", None)
        if self.expected.unresolved_u0 or len(self.warnings) > 1:
            self.warnings.pop("beyond", None)  # which would vouch for values that are in doubt
        for kind, message in self.warnings.items():
            warn(message, of_grid=kind in ("grid", "tail", "signs", "operator"), outrun=outrun)

    def _look_at_p(self) -> None:
        """For an extreme p, u has corners that a tensor grid rounds off, and yet looks smooth."""
        p, (low, high) = self.expected.least_p, limits.P_OF_EVOLUTIONS
        is_silent = self.fields and not any(x.first for x in self.fields)
        if is_silent and self.expected.has_extreme_p() and current_trial() is None:
            self._note(
                "grid",
                f"With p = {p:g}, outside {low:g} to {high:g}, an evolution on so small a tensor "
                "grid can be off by several per cent, though it looks resolved. Use a radial grid "
                f"for radial data, raise N to {limits.NODES_FOR_EXTREME_P}, {OR_CONVERGE}",
            )

    def _note(self, kind: str, message: str) -> None:
        self.warnings.setdefault(kind, message)
