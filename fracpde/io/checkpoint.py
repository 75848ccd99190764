"""Saving a run as it goes, at a cost in proportion to the new data, and recognising it again.

Appending to a file in place is not atomic. So there are two copies: the one at the path, which is
never written, and a hidden one that lags by a snapshot. A save brings the hidden one up to date,
and the two change places. The hidden copy was at the path before, so a backup may still be reading
it. Unless that is ruled out, a new copy is made.
"""

import contextlib
import importlib
import json
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.systems import common_grid, field_keys
from .._core.types import Fields, Operators
from ..operators.base.compatibility import all_simple_parts
from ..operators.integral import AbstractIntegralOperator
from ..solvers.memory import Memory
from . import files, format, hidden_state, migrations
from .damage import checked_run
from .descriptions import describe
from .draft import Draft, edit
from .files import PathLike
from .own_operators import by_value
from .run import Run, statistics, timed_variables, to_dataset

if TYPE_CHECKING:
    import xarray

_NO_EFFECT_ON_RESULTS = {"memory_budget"}
#: These may differ between two machines for one function, since rounding breaks ties among boxes.
_DERIVED = "exterior_values", "exterior_boxes"
#: So many of the `responses` of an `Identity` are those of the source.
SOURCE_RESPONSES = 8
_SAME_PARAMETER = 1e-10  # the relative difference that saving may make
_SAME_DATA = 1e-12  # as a share of the largest value


class Identity(NamedTuple):
    """What must be the same for a call to resume another's run."""

    op: Operators
    u0: Fields
    settings: dict[str, list[Any]]
    #: From the two ends of an interval and the state at the second, numbers that depend on the
    #: user's functions.
    responses: Callable[[float, float, Any], np.ndarray]
    #: The same from both states, with numbers of its own for each function.
    fingerprints: Callable[[float, float, Any, Any], dict[str, np.ndarray]]


class _Published(NamedTuple):
    """A file as it was left. Only if nobody has touched it since can it be appended to."""

    inode: int
    size: int
    modified: int
    layout: tuple[bool, bool]  # whether the nodes move, and whether the solution is followed


class Checkpoint:
    """A saved run, with the identity of its call.

    As a context it keeps other solves off the file, reads what is `saved`, and clears up.
    """

    identity: Identity

    def __init__(self, path: PathLike):
        files.import_xarray()
        self.given_path, self.path = path, files.as_path(path)
        self.saved: Run | None = None
        self._dataset: Any = None
        self._trusted = 0  # the saved snapshots that are beyond doubt
        self._responses: list[np.ndarray] = []
        self._fingerprints: list[dict[str, np.ndarray]] = []
        self._is_writer = jax.process_index() == 0  # of several processes, the first one writes
        self._held, self._is_claimed = contextlib.ExitStack(), False
        self._spare: Path | None = None
        self._published: _Published | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as unless_entered:
            unless_entered.push(self)
            try:
                self._claim()
            except BlockingIOError:
                raise
            except OSError:  # a finished run can be read where nothing can be written
                if not self.path.exists():
                    raise
            if self.path.exists():
                self._read()
            unless_entered.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _claim(self) -> None:
        if self._is_writer and not self._is_claimed:
            remedy = "The solve was not started. Choose another path, or try again later"
            with files.errors_naming(self.given_path, remedy):
                self._held.enter_context(files.claimed(self.path))
                self._held.callback(files.clear_scratch, self.path)
                self._is_claimed = True
                files.clear_scratch(self.path)

    def _read(self) -> None:
        contents = migrations.opened(self.path)
        if (kind := contents.dataset.attrs["kind"]) != "Solution":
            self._refuse(f"it holds a saved `{kind}`, not a checkpoint")
        self._dataset = contents.dataset
        self.saved, self._trusted = checked_run(contents, self.path)

    def began_with(self, u0: Fields) -> bool:
        """Whether there is a saved run, and these were its initial values."""
        return self.saved is not None and _starts_from(self._dataset, self.saved, u0)

    def _refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self.path} belongs to a different problem: {difference}. It was "
            "left as it is. Choose another path, or delete it to start afresh."
        )

    def resume(self, identity: Identity, ts: np.ndarray) -> Run | None:
        """Hand over what an earlier attempt saved, if any. Another call's file is refused."""
        dataset, saved = self._dataset, self.saved
        self.identity, self._dataset, self.saved = identity, None, None
        if saved is None:
            return None
        if self._trusted < len(saved.ts):  # the others are computed again
            dataset, saved = dataset.isel(t=slice(self._trusted)), saved.part(slice(self._trusted))
            saved = saved._replace(counts=saved.counts | {"stopped_by_event": False})
        if difference := self._difference(dataset, saved, ts):
            self._refuse(difference)
        if len(saved.ts) < len(ts) and not saved.counts["stopped_by_event"]:
            if "time_order" in identity.settings and saved.solver != "exact":
                saved = saved._replace(memory=self._memory_in(dataset, saved))
            saved = saved._replace(followed=hidden_state.followed_in(dataset, saved))
            self._claim()  # fail now if it cannot be written, rather than after the next interval
        return saved

    def _memory_in(self, dataset: "xarray.Dataset", saved: Run) -> Memory:
        if (memory := hidden_state.memory_in(dataset, saved)) is None:
            raise ValueError(
                f"The checkpoint {self.path} does not hold the memory of its last snapshot, as "
                "happens when snapshots are cut from it, so the run cannot go on from there. It "
                "was left as it is. Choose another path to start afresh."
            )
        return memory

    def save(self, run: Run) -> None:
        """Bring the file up to `run`, atomically."""
        if not self._is_writer:
            return
        remedy = (
            f"The solve stopped at t = {run.ts[-1]:g}, and the `solution` of this error holds it "
            "so far. The checkpoint is whole as it was last saved: once it can be written again, "
            "the same call resumes from it"
        )
        layout = run.nodes_move, run.followed is not None
        with files.errors_naming(self.given_path, remedy):
            if self._published is not None and self._published == self._at_path(layout):
                self._append(run)
            else:
                self._write_whole(run)
            self._published = self._at_path(layout)

    def _at_path(self, layout: tuple[bool, bool]) -> _Published | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return _Published(status.st_ino, status.st_size, status.st_mtime_ns, layout)

    def _write_whole(self, run: Run) -> None:
        dataset = to_dataset(run)
        dataset.attrs["checkpoint_settings"] = json.dumps(self.identity.settings)
        field = format.field_names(field_keys(run.op))[0]
        parts = [part for u in self._initial_fields() for part in (u.real, u.imag)]
        dims = ("checkpoint_part", *dataset[field].dims[1:])
        pictures = common_grid(run.op).tensor.node_set.picture(np.stack(parts))
        dataset["checkpoint_u0"] = (dims, pictures, {"long_name": "initial values"})
        rows = np.array(self._responses_to(run))
        meaning = {"long_name": "fingerprint of the source"}
        dataset["checkpoint_source"] = (("t", "checkpoint_probe"), rows, meaning)
        if (rows := self._fingerprint_rows(run)).size:
            meaning = {"long_name": "fingerprints of the functions"}
            dataset["checkpoint_functions"] = (("t", "checkpoint_number"), rows, meaning)
        for name, (axes, values, long_name) in hidden_state.variables(run).items():
            dataset[name] = (axes, values, {"long_name": long_name})
        files.clear_scratch(self.path)
        self._spare = None
        files.write(dataset, self.path, growing=True)

    def _append(self, run: Run) -> None:
        copy = self._spare
        if copy is None or not files.is_unshared(copy):
            files.clear_scratch(self.path)
            copy = Path(shutil.copyfile(self.path, files.scratch_path(self.path)))
        rows = {"checkpoint_source": np.array(self._responses_to(run))}
        if (numbers := self._fingerprint_rows(run)).size:
            rows["checkpoint_functions"] = numbers
        edit(copy, lambda draft: _extend(draft, run, rows))
        self._spare = files.scratch_path(self.path)
        try:
            os.link(self.path, self._spare)
        except OSError:  # this file system has no hard links, so each save makes a copy
            self._spare = None
        files.publish(copy, self.path)

    def _initial_fields(self) -> list[np.ndarray]:
        return [np.asarray(u) for u in jax.tree.leaves(self.identity.u0)]

    def _responses_to(self, run: Run) -> list[np.ndarray]:
        for k in range(len(self._responses), len(run.ts)):
            u = jax.tree.map(lambda us, k=k: us[k], run.us)
            self._responses.append(self.identity.responses(run.ts[k - 1] if k else 0, run.ts[k], u))
        return self._responses

    def _fingerprints_of(self, run: Run) -> list[dict[str, np.ndarray]]:
        def state(k: int) -> tuple[float, Any]:
            if k < 0:
                return 0.0, jax.tree.map(np.asarray, self.identity.u0)
            return run.ts[k], jax.tree.map(lambda us: us[k], run.us)

        for k in range(len(self._fingerprints), len(run.ts)):
            (start, before), (end, after) = state(k - 1), state(k)
            self._fingerprints.append(self.identity.fingerprints(start, end, before, after))
        return self._fingerprints

    def _fingerprint_rows(self, run: Run) -> np.ndarray:
        return np.array([np.concatenate([[], *x.values()]) for x in self._fingerprints_of(run)])

    def _changed_function(self, dataset: "xarray.Dataset", saved: Run) -> str | None:
        """The name of the first that no longer does what it did."""
        if "checkpoint_functions" not in dataset:
            return None
        rows = zip(
            dataset["checkpoint_functions"].values, self._fingerprints_of(saved), strict=True
        )
        for row, named in rows:
            if len(row) != sum(map(len, named.values())):
                return "source"  # any other function would have shown before
            for name, numbers in named.items():
                old, row = np.split(row, [len(numbers)])
                if not _close(old, numbers) and migrations.is_comparable(dataset, saved, name):
                    return name.rstrip()
        return None

    def _difference(self, dataset: "xarray.Dataset", saved: Run, ts: np.ndarray) -> str | None:
        if "checkpoint_settings" not in dataset.attrs:
            return "it is a saved run, not a checkpoint"
        if difference := _operator_difference(saved.op, self.identity.op):
            return difference
        there, here = (
            migrations.comparable_settings(dataset, settings)
            for settings in (
                json.loads(dataset.attrs["checkpoint_settings"]),
                self.identity.settings,
            )
        )
        # The default solver follows from the other settings, so it is named last.
        for name in sorted(there.keys() | here.keys(), key=lambda x: (x == "solver", x)):
            if there.get(name, []) != here.get(name, []):
                return f"its `{name}` differs"
        if not _starts_from(dataset, saved, self.identity.u0):
            return "its `u0` differs"
        if _kinds_of_number(saved.us) != _kinds_of_number(self.identity.u0):
            return "its `u0` is real in one and complex in the other"
        reached = saved.ts[: len(saved.ts) - saved.counts["stopped_by_event"]]
        if len(saved.ts) > len(ts) or not np.array_equal(reached, ts[: len(reached)]):
            return "its times are not the first ones of `ts`"
        if function := self._changed_function(dataset, saved):
            return f"its `{function}` differs, on the states of the run"
        rows = dataset["checkpoint_source"].values, self._responses_to(saved)
        is_same = all(
            _close(a[part], b[part]) for a, b in zip(*rows, strict=True) for part in _parts(a)
        )
        return None if is_same else "its `source` or a function in `op` differs"


def _starts_from(dataset: "xarray.Dataset", saved: Run, u0: Fields) -> bool:
    if "checkpoint_u0" not in dataset:
        return False
    parts = common_grid(saved.op).tensor.node_set.nodal(dataset["checkpoint_u0"].values)
    there, here = parts[::2] + 1j * parts[1::2], np.array(jax.tree.leaves(u0))
    return there.shape == here.shape and all(map(_close, there, here))


def _extend(draft: Draft, run: Run, rows: dict[str, np.ndarray]) -> None:
    """Append to a copy of the checkpoint what it lacks of `run`."""
    with importlib.import_module("h5py").File(draft, "r+") as file:
        known = len(file["t"])
        new = timed_variables(run.part(slice(known, None)))
        columns = {name: variable.values for name, variable in new.items()}
        columns |= {name: values[known:] for name, values in rows.items()}
        for name, values in columns.items():
            variable = file[name]
            variable.resize(len(run.ts), axis=0)
            variable[known:] = values
        for name, variable in hidden_state.variables(run).items():
            file[name][...] = variable.values
        for name, value in statistics(run).items():
            if np.ravel(file.attrs[name])[0] != value:
                file.attrs[name] = value


def _kinds_of_number(fields: PyTree) -> list[str]:
    return [u.dtype.kind for u in jax.tree.leaves(fields)]


def _kinds_of_exterior(ops: Operators) -> set[bool]:
    """For the operators that have an `exterior`, whether that is a function."""
    parts = all_simple_parts(ops)
    found = (x._boundary() for x in parts if isinstance(x, AbstractIntegralOperator))
    return {callable(x[0]) for x in found if x is not None and x[0] is not None}


def _operator_difference(saved: object, wanted: object) -> str | None:
    if _kinds_of_exterior(saved) != _kinds_of_exterior(wanted):
        return "its `exterior` differs"
    wanted = migrations.tabulated_like(saved, wanted)
    (there, old), (here, new) = (describe(op, _DERIVED) for op in (saved, wanted))
    for name in here | there:
        value = here.get(name, "none")
        if name in _NO_EFFECT_ON_RESULTS or np.array_equal(there.get(name, "none"), value):
            continue
        if name in ("region", "regional"):
            return f"its `{name}` differs"
        if name == "operators":
            if all(name in x for x in (here, there)) and _read(there[name]) == _read(value):
                continue
            return "its `op` has other terms or parameters"
        return f"its `{name}` is {there.get(name)}, not {value}"
    for (variable, a), b in zip(old.items(), new.values(), strict=True):
        if a.shape != b.shape or not np.allclose(a, b, _SAME_PARAMETER, 0, equal_nan=True):
            key = re.search(rf'"([a-z]+)\w*": {{"variable": "{variable}"', here["operators"])
            return "a function or an array in its `op` differs" + (f": `{key[1]}`" if key else "")
    return None


def _read(operators: str) -> Any:
    return by_value(json.loads(operators))


def _parts(responses: np.ndarray) -> list[slice]:
    """The numbers of the source, and then that of each operator of the user's, at its own size."""
    return [
        slice(SOURCE_RESPONSES),
        *(slice(k, k + 1) for k in range(SOURCE_RESPONSES, len(responses))),
    ]


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal but for the rounding by which machines differ."""
    return bool(np.abs(a - b).max() <= _SAME_DATA * np.abs(a).max())
