"""What the monitor asks of a grid. Grids call the monitor, so it cannot import them."""

from typing import Any, Protocol, Self

from ..._core.types import Numbers, RealsLike
from ..axes.outside import Outside
from ..axes.tensor import TensorAxes


class MonitoredGrid(Protocol):
    """Every `AbstractGrid` is one, and describes these members."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def L(self) -> Any: ...

    @property
    def tensor(self) -> TensorAxes: ...

    @property
    def outside(self) -> Outside: ...

    @property
    def adjustable(self) -> tuple[str, ...]: ...

    def __hash__(self) -> int: ...

    def axis_names(self) -> list[str]: ...

    def host_weights(self) -> Numbers: ...

    def with_scale(self, L: RealsLike) -> Self: ...

    def replace(self, **fields: object) -> Self: ...
