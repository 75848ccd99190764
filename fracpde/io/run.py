"""A run as plain data: what the solver hands to a file, and what a file hands back."""

from typing import Any, NamedTuple

import jax

COUNTS = ("num_steps", "num_accepted_steps", "num_rejected_steps", "num_regrids")
FLAGS = ("success", "stopped_by_event")


class Run(NamedTuple):
    """The first five have time along their first axis. `us`, `mass` and `op` match in structure."""

    ts: Any
    us: Any
    mass: Any
    scales: Any
    resolution: Any
    op: Any
    counts: dict[str, Any]
    solver: str

    def part(self, times: slice) -> "Run":
        """The same run with only some of its snapshots."""
        columns = jax.tree.map(lambda x: x[times], self[:5])
        return self._replace(**dict(zip(self._fields, columns, strict=False)))
