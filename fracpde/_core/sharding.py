"""Spreading the strips of the pair sum over a device mesh."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .arrays import is_staging

_AXIS = "strips"

StripFunction = Callable[[Any, Any], Array]


def flatten_mesh(mesh: Mesh | None) -> Mesh | None:
    """The devices of the user's mesh along one axis, whatever its own axes and their types."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`; received {type(mesh)}. "
            'Try `jax.sharding.Mesh(jax.devices(), ("devices",))`.'
        )
    return Mesh(mesh.devices.reshape(-1), (_AXIS,))


@contextlib.contextmanager
def devices_of(mesh: Mesh | None) -> Iterator[None]:
    """A context for work on `mesh`, in place of any that the user has set with `jax.set_mesh`."""
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        yield
    elif is_staging():
        with jax.sharding.use_abstract_mesh(flatten_mesh(mesh).abstract_mesh):  # type: ignore[union-attr]
            yield
    else:
        with jax.set_mesh(None):
            yield


def map_over_strips(f: StripFunction, mesh: Mesh | None) -> StripFunction:
    """`f(strips, shared)` run by each device on its own strips; the result stays spread."""
    return f if mesh is None else _sharded(f, mesh, PartitionSpec(_AXIS))


def sum_over_strips(f: StripFunction, mesh: Mesh | None) -> StripFunction:
    """`f(strips, shared)` run by each device on its own strips, and summed over the devices."""
    if mesh is None:
        return f
    return _sharded(lambda *args: jax.lax.psum(f(*args), _AXIS), mesh, PartitionSpec())


def _sharded(f: StripFunction, mesh: Mesh, result: PartitionSpec) -> StripFunction:
    inputs = PartitionSpec(_AXIS), PartitionSpec()
    return jax.shard_map(f, mesh=mesh, in_specs=inputs, out_specs=result, check_vma=False)
