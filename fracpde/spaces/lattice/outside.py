"""What lies beyond the nodes of a lattice."""

import dataclasses

import numpy as np

from ..._core.types import Number, Numbers
from ..domain.outside import Exterior
from .geometry.lattice import Lattice
from .geometry.region import rings


@dataclasses.dataclass(frozen=True, eq=False)
class BeyondRegion(Exterior):
    """u is zero outside the region of a lattice."""

    lattice: Lattice

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        return np.array(self.axes.origin) + np.asarray(self.axes.scales()) * self.lattice.to_unit(
            points
        )

    def domain(self, axis: int) -> tuple[float, float]:
        low, high = self._in_space(np.reshape(self.lattice.in_cells.bounds, (2, 2)))[:, axis]
        return low, high

    def holds(self, *coords: np.ndarray) -> Numbers:
        unit = (np.stack(np.broadcast_arrays(*coords), -1) - self.axes.origin) / self.axes.scales()
        # A point on an edge must not fall outside by rounding.
        return ~self.lattice.contains(self.lattice.middle + (1 - 1e-9) * self.lattice.N / 2 * unit)

    def outlines(self) -> list[np.ndarray]:
        return list(map(self._in_space, rings(self.lattice.in_cells)))

    def cutoff(self) -> Number:
        return np.sqrt(self.lattice.depths / self.lattice.depths.max())
