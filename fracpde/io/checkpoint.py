"""Saving a run as it goes, at a cost in proportion to the new data, and recognising it again.

Appending to a file in place is not atomic. So there are two copies: the one at the path, which is
never written, and a hidden one that lags by a snapshot. A save brings the hidden one up to date,
and the two change places.
"""

import importlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._fields import field_keys
from . import files, format
from .descriptions import describe
from .run import Run

_NO_EFFECT_ON_RESULTS = {"memory_budget"}


class Identity(NamedTuple):
    """What must be the same for a call to resume another's run."""

    op: Any
    u0: Any
    settings: dict[str, list[Any]]
    #: From the two ends of an interval and the state at the second, numbers that depend on the
    #: user's functions.
    responses: Callable[[float, float, Any], np.ndarray]


class Checkpoint:
    """A saved run, with the identity of its call. As a context, it clears up after itself."""

    identity: Identity

    def __init__(self, path: Any):
        files.import_xarray()
        self.path = files.as_path(path)
        self._dataset = files.read(self.path) if self.path.exists() else None
        self.saved = (
            None if self._dataset is None else format.from_dataset(self._dataset, self.path)
        )
        self._responses: list[np.ndarray] = []
        # Of several processes, the first one writes.
        self._writes = jax.process_index() == 0
        self._spare: Path | None = None
        self._layout: bool | None = None  # whether the file at the path has nodes that move

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writes:
            files.clear_scratch(self.path)

    def resume(self, identity: Identity, ts: np.ndarray) -> Run | None:
        """Hand over what an earlier attempt saved, if any. Another call's file is refused."""
        dataset, saved = self._dataset, self.saved
        self.identity, self._dataset, self.saved = identity, None, None
        # Fail now if it cannot be written, rather than after the first interval.
        if saved is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path.parent).close()
            return None
        if difference := self._difference(dataset, saved, ts):
            raise ValueError(
                f"The checkpoint {self.path} belongs to a different problem: {difference}. It was "
                "left as it is. Choose another path, or delete it to start afresh."
            )
        if self._writes:
            files.clear_scratch(self.path)
        return saved

    def save(self, run: Run) -> None:
        """Bring the file up to `run`, atomically."""
        if not self._writes:
            return
        layout = bool(run.counts["num_regrids"])
        if layout != self._layout:
            self._write_whole(run)
            self._layout = layout
            return
        try:
            spare = self._extended(self._spare, run)
        except OSError:  # a reader still has the spare copy open, from when it was at the path
            spare = self._extended(None, run)
        self._spare = files.scratch_path(self.path)
        try:
            os.link(self.path, self._spare)
        except OSError:  # this file system has no hard links, so each save makes a copy
            self._spare = None
        files.publish(spare, self.path)

    def _write_whole(self, run: Run) -> None:
        dataset = format.to_dataset(run)
        dataset.attrs["checkpoint_settings"] = json.dumps(self.identity.settings)
        field = format.variable_names(field_keys(run.op))[0][0]
        parts = [part for u in self._initial_fields() for part in (u.real, u.imag)]
        dims = ("checkpoint_part", *dataset[field].dims[1:])
        dataset["checkpoint_u0"] = (dims, np.stack(parts), {"long_name": "initial values"})
        rows = np.array(self._responses_to(run))
        meaning = {"long_name": "fingerprint of the source"}
        dataset["checkpoint_source"] = (("t", "checkpoint_probe"), rows, meaning)
        files.write(dataset, self.path, growing=True)
        files.clear_scratch(self.path)
        self._spare = None

    def _extended(self, copy: Path | None, run: Run) -> Path:
        """An earlier copy, or a new one, with what it lacks of `run` appended."""
        if copy is None or copy.stat().st_nlink > 1:  # a user's link must not change under them
            files.clear_scratch(self.path)
            copy = Path(shutil.copyfile(self.path, files.scratch_path(self.path)))
        with importlib.import_module("h5py").File(copy, "r+") as file:
            known = len(file["t"])
            new = run.part(slice(known, None))
            columns = {name: values for name, (_, values, _) in format.timed_variables(new).items()}
            columns["checkpoint_source"] = np.array(self._responses_to(run)[known:])
            for name, values in columns.items():
                file[name].resize(len(run.ts), axis=0)
                file[name][known:] = values
            for name, value in format.statistics(run).items():
                if np.ravel(file.attrs[name])[0] != value:
                    file.attrs[name] = value
        return copy

    def _initial_fields(self) -> list[np.ndarray]:
        return [np.asarray(u) for u in jax.tree.leaves(self.identity.u0)]

    def _responses_to(self, run: Run) -> list[np.ndarray]:
        for k in range(len(self._responses), len(run.ts)):
            u = jax.tree.map(lambda us, k=k: us[k], run.us)
            self._responses.append(self.identity.responses(run.ts[k - 1] if k else 0, run.ts[k], u))
        return self._responses

    def _difference(self, dataset: Any, saved: Run, ts: np.ndarray) -> str | None:
        if "checkpoint_settings" not in dataset.attrs:
            return "it is a saved run, not a checkpoint"
        if difference := _operator_difference(saved.op, self.identity.op):
            return difference
        there, here = json.loads(dataset.attrs["checkpoint_settings"]), dict(self.identity.settings)
        if dataset.attrs["format_version"] == 1:
            # It recorded a solver with the defaults of its day filled in, so only the name counts.
            there["solver"], here["solver"] = there["solver"][:1], here["solver"][:1]
        for name in sorted(there.keys() | here.keys()):
            if there.get(name, []) != here.get(name, []):
                return f"its `{name}` differs"
        parts = dataset["checkpoint_u0"].values
        if not all(map(_close, parts[::2] + 1j * parts[1::2], self._initial_fields())):
            return "its `u0` differs"
        reached = saved.ts[: len(saved.ts) - saved.counts["stopped_by_event"]]
        if len(saved.ts) > len(ts) or not np.array_equal(reached, ts[: len(reached)]):
            return "its times are not the first ones of `ts`"
        rows = dataset["checkpoint_source"].values, self._responses_to(saved)
        return None if all(map(_close, *rows)) else "its `source` or a function in `op` differs"


def _operator_difference(saved: Any, wanted: Any) -> str | None:
    (there, old), (here, new) = describe(saved), describe(wanted)
    for name, value in here.items():
        if name in _NO_EFFECT_ON_RESULTS or np.array_equal(there.get(name, ""), value):
            continue
        if name == "operators":
            return "its `op` has other terms or parameters"
        return f"its `{name}` is {there.get(name)}, not {value}"
    same = all(
        a.shape == b.shape and np.allclose(a, b, 1e-10, 0, equal_nan=True)
        for a, b in zip(old.values(), new.values(), strict=True)
    )
    return None if same else "a function in its `op` differs"


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal but for the rounding by which machines differ."""
    return bool(np.abs(a - b).max() <= 1e-12 * np.abs(a).max())
