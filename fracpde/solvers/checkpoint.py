"""Saving a run as it goes, and recognising it again."""

import hashlib
import json
import tempfile
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._fingerprint import as_numbers
from . import netcdf
from .events import thresholds
from .problem import EvolutionProblem
from .solution import Solution

# These may change between attempts, for instance to get past a step limit.
_NO_EFFECT_ON_RESULTS = {"max_steps", "progress_meter", "adjoint", "throw", "memory_budget"}
_PROBES = 8


class Checkpoint:
    """A saved `Solution`, together with what identifies the call that made it."""

    def __init__(self, path: Any, problem: EvolutionProblem, settings: dict[str, Any]):
        netcdf.import_xarray()
        self.path, self.problem = netcdf.as_path(path), problem
        self.settings = {
            name: _summary(value)
            for name, value in (settings | {"args": problem.args}).items()
            if name not in _NO_EFFECT_ON_RESULTS
        }
        if (event := settings.get("event")) is not None:
            self.settings["event"] += thresholds(event, problem)
        self._responses: list[np.ndarray] = []

    def resume(self, ts: np.ndarray) -> Solution | None:
        """What an earlier attempt saved, if there was one. Any other file is refused."""
        if not self.path.exists():
            self._check_writable()
            return None
        dataset = netcdf.read(self.path)
        saved = Solution(*netcdf.solution_fields(dataset, self.path))
        if difference := self._difference(dataset, saved, ts):
            raise ValueError(
                f"The checkpoint {self.path} belongs to a different problem: {difference}. It was "
                "left as it is. Choose another path, or delete it to start afresh."
            )
        return saved

    def save(self, solution: Solution) -> None:
        """Replace the file, atomically. Of several processes, the first one writes."""
        if jax.process_index() != 0:
            return
        dataset = solution.to_xarray()
        dataset.attrs["checkpoint_settings"] = json.dumps(self.settings)
        u0 = np.asarray(self.problem.u0)
        dims = ("checkpoint_part", *dataset["u"].dims[1:])
        dataset["checkpoint_u0"] = (dims, np.stack([u0.real, u0.imag]))
        dataset["checkpoint_source"] = (("t", "checkpoint_probe"), self._source_responses(solution))
        netcdf.write(dataset, self.path)

    def _check_writable(self) -> None:
        """Fail now, rather than after the first interval has been computed."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.path.parent).close()

    def _difference(self, dataset: Any, saved: Solution, ts: np.ndarray) -> str | None:
        if "checkpoint_settings" not in dataset.attrs:
            return "it is a saved run, not a checkpoint"
        for name, value in netcdf.describe(self.problem.op).items():
            there = dataset.attrs.get(name)
            if name not in _NO_EFFECT_ON_RESULTS and not np.array_equal(
                np.ravel(there), np.ravel(value)
            ):
                return f"its `{name}` is {there}, not {value}"
        settings = json.loads(dataset.attrs["checkpoint_settings"])
        for name in sorted(settings.keys() | self.settings.keys()):
            if settings.get(name, []) != self.settings.get(name, []):
                return f"its `{name}` differs"
        real, imaginary = dataset["checkpoint_u0"].values
        if not _close(real + 1j * imaginary, np.asarray(self.problem.u0)):
            return "its `u0` differs"
        reached = np.asarray(saved.ts)[: len(saved) - saved.stats["stopped_by_event"]]
        if len(saved) > len(ts) or not np.array_equal(reached, ts[: len(reached)]):
            return "its times are not the first ones of `ts`"
        rows = zip(dataset["checkpoint_source"].values, self._source_responses(saved), strict=True)
        return None if all(_close(*pair) for pair in rows) else "its `source` differs"

    def _source_responses(self, solution: Solution) -> np.ndarray:
        """A function cannot be compared, so its values at fixed probes in each interval are."""
        source, args = self.problem.source, self.problem.args
        for k in range(len(self._responses), len(solution)):
            start, end = (solution.ts[k - 1] if k else 0.0), solution.ts[k]
            u = solution.us[k]
            pattern = (np.arange(u.size).reshape(u.shape) * 0.6180339887498949 + 0.5) % 1
            row = np.zeros(_PROBES)
            for i in range(_PROBES if source is not None else 0):
                state = u if i % 2 else self.problem.u0 * (0.5 + pattern / 2).astype(u.dtype)
                value = np.asarray(source(start + (end - start) * (i + 1) / _PROBES, state, args))  # type: ignore[misc]
                row[i] = np.sum(np.nan_to_num(value.real + 0.7 * value.imag) * (1 + pattern))
            self._responses.append(row)
        return np.array(self._responses).reshape(-1, _PROBES)


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal but for the rounding by which machines differ."""
    return bool(np.abs(a - b).max() <= 1e-12 * np.abs(a).max())


def _summary(value: Any) -> list[Any]:
    """The classes and the numbers in a setting, in a form that does not depend on the process."""
    summary: list[Any] = [type(value).__name__] if isinstance(value, eqx.Module) else []
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, str):
            summary.append(leaf)
        elif eqx.is_array_like(leaf):
            numbers = as_numbers(jnp.asarray(leaf)).astype(complex) + 0.0
            summary.append(hashlib.sha256(numbers.tobytes()).hexdigest()[:16])
        else:
            summary.append(getattr(leaf, "__name__", type(leaf).__name__))
    return summary
