"""What the grids on a bounded domain answer."""

import abc
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, magnitude, namespace, on_host
from ..._core.types import Number, Numbers
from ..base.capabilities import Flow
from ..base.discretised import AbstractDiscretised
from ..base.properties import Properties
from ..base.scheme import Given
from ..base.stiffness import Evolution, of_integral
from ..exterior import checks, data, tables
from ..exterior.surroundings import HasSurroundings
from ..monitor.damping import Carried
from . import walls
from .faces import FiniteVolumes
from .transport import transport


class AbstractDomain(HasSurroundings):
    """A space with a boundary all round."""

    adjustable: ClassVar[tuple[str, ...]] = ()
    #: Whether its nodes crowd the boundary.
    _is_graded: ClassVar[bool]

    @abc.abstractmethod
    def finite_volumes(self) -> FiniteVolumes:
        """The faces through which a drift carries u."""

    @abc.abstractmethod
    def cells_by_walls(self) -> np.ndarray:
        """For each of the walls of those, the cell of the `surroundings` that lies beyond it."""

    def facts_of_integral(self, regional: bool) -> Properties:
        return Properties(diffuses=True, conserves_mass=regional, loses_mass=not regional)

    def stiffness(self, evolution: Evolution) -> Numbers:
        xp, u = namespace(evolution), evolution.u
        extent = xp.maximum(xp.ptp(u), magnitude(u - evolution.level_outside).max())
        return of_integral(self, evolution, extent, self._is_graded)

    def transport(
        self, b: Array, exterior: Given, is_closed: bool, reused: bool
    ) -> AbstractDiscretised:
        if callable(exterior):
            cells, places = np.unique(self.cells_by_walls(), return_inverse=True)
            outside = data.values_in_cells(self, exterior, cells)[places]
        else:
            outside = on_host(np.zeros((), float_dtype()) if exterior is None else exterior)
        return transport(self.centred(), b, outside, is_closed)

    def check_walls(self, flow: Flow) -> None:
        if flow.is_closed and flow.regional_order is not None:
            walls.check_walls(self.finite_volumes(), flow)

    def carried(self, flows: list[Flow], diffusivity: Numbers) -> Carried:
        if not flows:
            return Carried(np.zeros((self.axis_count, *self.shape)), False, 0.0, diffusivity)
        speeds = abs(namespace(flows).stack([x.velocity for x in flows])).max(axis=0)
        is_closed = flows[0].is_closed
        singularity: Number = 0.0
        if is_closed and flows[-1].regional_order is not None:
            singularity = walls.singularity(self.finite_volumes(), flows, speeds.max())
        return Carried(speeds, is_closed, singularity, diffusivity)

    def checked_exterior(self, exterior: object) -> Given:
        return data.checked_exterior(self, exterior)

    def read_exterior(self, exterior: Given, s: Numbers, p: Numbers) -> PyTree:
        return data.read(self, exterior, s, p)

    def check_exterior(self, exterior: Given, s: Numbers, p: Numbers) -> None:
        checks.check_exterior(self, data.read(self, exterior, s, p), s, p)

    def values_outside(self, exterior: Given) -> Numbers:
        return data.values_near(self, exterior)

    def probe_of_exterior(self, exterior: Given) -> PyTree:
        return data.closed_over(self, exterior)

    def describe_exterior(self, exterior: Given) -> dict[str, Any]:
        return tables.describe_exterior(self, exterior)

    def restore_exterior(self, saved: dict[str, Any]) -> Given:
        return tables.restore_exterior(self, saved)
