"""What every grid offers: to its users, and to the rest of the package."""

import abc
import copy
import math
import re
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact, Num, PyTree

from ..._core.arrays import is_traced, namespace, on_device, on_host
from ..._core.checks import numeric, scalar, shaped
from ..._core.compilation import compiled
from ..._core.functions.pointwise import sample
from ..._core.labels import along_nodes, axes_of, in_order_of
from ..._core.module import Module
from ..._core.types import (
    AtPoints,
    CoordinateFunction,
    Fields,
    Nodal,
    NodalLike,
    Numbers,
    RealsLike,
    Scales,
)
from ..axes.outside import Outside
from ..axes.tensor import TensorAxes
from ..data.jumps import by_cells_if_it_jumps, means_over_cells
from ..data.measured import resample
from ..monitor.checks import check_sample
from .interpolation import without_repeats


class Comparison(NamedTuple):
    """The differences between two functions, at `points` whose coordinates broadcast to them."""

    differences: np.ndarray
    points: list[np.ndarray]


class AbstractDerivatives(Module):
    """What takes first derivatives on a grid."""

    @abc.abstractmethod
    def gradient(self, u: Array) -> list[Array]:
        """The components of ∇u."""

    @abc.abstractmethod
    def divergence(self, flux: list[Array]) -> Array:
        """div F, from the components of F."""

    def check_gradient(self, outside: Outside, u: Array) -> None:
        """Warn of a gradient that is wrong for what `u` does at the ends."""

    def check_outflow(self, outside: Outside, flux: list[Array], divergence: Array) -> None:
        """Refuse a `divergence` that is wrong for what this flux does at the ends."""


class AbstractGrid(Module):
    """Nodes and quadrature weights, proportional to a scale `L`.

    `L` is the only leaf. All else follows from the static fields and is cached on the host.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    dim: eqx.AbstractVar[int]
    L: eqx.AbstractVar[Scales]

    def __repr__(self) -> str:
        def shown(values: PyTree) -> str:
            listed = ", ".join(repr(str(x)) if isinstance(x, str) else f"{x:.12g}" for x in values)
            return listed if len(values) == 1 else f"({listed})"

        if not eqx.is_array(self.L) or is_traced(self.L) or self.L.size != len(self.shape):
            return super().__repr__()
        arguments = (f"{name}={shown(np.ravel(x))}" for name, x in self._arguments().items())
        return f"{type(self).__name__}({shown(self.shape)}, {', '.join(arguments)})"

    def in_a_formula(self) -> str:
        """Its `repr` with whole lengths written as floats, as the parameters of an operator are."""
        return re.sub(r"\b(L|a|b|radius)=(-?\d+)(?=[,)])", r"\1=\2.0", repr(self))

    @property
    def size(self) -> int:
        """The number M of nodes."""
        return math.prod(self.shape)

    @property
    def center(self) -> float | np.ndarray:
        """The point about which the nodes lie, in the shape of `L`."""
        return self.origin[0] if self.axis_count == 1 else np.array(self.origin)

    @property
    def axes(self) -> tuple[Float[Array, " _"], ...]:
        """The ascending nodes of each axis; `(r,)` on a radial grid."""
        return tuple(map(on_device, self.tensor.nodes()))

    @property
    def weights(self) -> Nodal:
        """Weights, in the grid's shape, such that Σ w u approximates ∫ u."""
        return on_device(self.host_weights())

    def sample(self, f: CoordinateFunction, average: bool = False) -> Nodal:
        """The values at the nodes of `f(x, y, ...)`, or of `f(r)` on a radial grid.

        It warns of a bump that lies wholly between the nodes. With `average`, each value is the
        mean of `f` over the node's cell. That keeps the mass of data with jumps, which then
        converges at second order and not at first. It has a derivative in the place of a jump.

        `f` may be written with JAX, NumPy or `math`. The result has the shape `grid.shape`.

        Example:

        >>> fp.Grid((8, 9)).sample(lambda x, y: x * y).shape
        (8, 9)
        """
        if not average:
            return self.checked_sample("f", f)
        sampled = sample("f", f, *self.coordinates())
        means = means_over_cells(self.tensor, "f", f, sampled)
        check_sample(self, "f", sampled)
        return means

    def integrate(self, u: NodalLike) -> Inexact[Array, ""]:
        """The integral of `u` over R^n.

        It has no meaning unless `u` decays, and neither has the `mass` of a solution.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.integrate(u) ** 2:.6f}")
        3.141593
        """
        values = on_host(self.checked_values("u", u))
        self.note_integral(values)
        return on_device((self.host_weights().astype(values.dtype) * values).sum())

    def interpolate(self, u: NodalLike, *coords: RealsLike) -> AtPoints:
        """`u` at any points, given as one array for each axis, broadcast together.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(grid.interpolate(u, [0.0, 1.0]).round(4))
        [1.     0.3679]
        """
        if len(coords) != self.axis_count:
            raise ValueError(
                f"`coords` must be {self.axis_count} array(s), one for each axis of the grid; "
                f"received {len(coords)}."
            )
        points = [on_host(numeric("coords", x)) for x in coords]
        shape = np.broadcast_shapes(*(x.shape for x in points))
        if self.axis_count > 1:
            points = list(map(without_repeats, points))
        points = [x - c for x, c in zip(points, self.origin, strict=True)]
        return _interpolate(self.centred(), self.checked_values("u", u), points, shape)

    def resample(
        self,
        points: RealsLike | tuple[RealsLike, ...],
        values: Num[ArrayLike, "*samples"],
        *,
        outside: float | Literal["edge"] | None = None,
    ) -> Nodal:
        """Bring samples taken on other points onto the nodes, by cubic splines.

        `points` is one array of coordinates, in any order, or a tuple with one for each axis;
        axis k of `values` runs along coordinate k. Nodes beyond the samples get the number
        `outside`, or the nearest sample for `"edge"`. With `None` they get zero, provided that
        the samples have decayed to a thousandth of their peak.

        The labels of an xarray `DataArray`, and the index and columns of a pandas `Series` or
        `DataFrame`, are followed. At a jump or on noise, where a spline would overshoot, a
        monotone cubic takes its place. Samples that the nodes miss altogether are refused, with a
        grid that would fit them.

        Example:

        >>> x = np.linspace(6, -6, 200)
        >>> fp.Grid(64, L=4.0).resample(x, np.exp(-x**2)).shape
        (64,)
        """
        return on_device(resample(self, points, values, outside))

    def gradient(self, u: NodalLike) -> Nodal | tuple[Nodal, ...]:
        """∇u: a tuple of components, or one array on the line and on a radial grid.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.interpolate(grid.gradient(u), 1.0):.4f}")
        -0.7358
        """
        derivatives, values = self.derivatives(), self.checked_values("u", u)
        derivatives.check_gradient(self.outside, values)
        parts = _gradient(derivatives, values)
        return parts[0] if len(parts) == 1 else tuple(parts)

    def divergence(self, F: PyTree[NodalLike]) -> Nodal:
        """div F, for a flux in the form that `gradient` returns, which must decay at infinity.

        On the whole space it is the negative adjoint of `gradient` under `weights`, so its integral
        is zero. A flux that does not decay is refused, unless it is traced by `jit` or `vmap`. In a
        domain both use only the nodes inside, and know no boundary condition. In a box it is that
        adjoint too, so nothing passes a Neumann wall.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.interpolate(grid.divergence(grid.gradient(u)), 0.0):.4f}")
        -2.0000
        """
        count = self.axis_count
        parts = [F] if count == 1 and np.ndim(F) == 1 else F
        if not hasattr(parts, "__len__") or len(parts) != count:
            raise ValueError(f"`F` must have {count} component(s), each in the grid's shape.")
        parts = [self.checked_values("F", part) for part in parts]
        derivatives = self.derivatives()
        result = _divergence(derivatives, parts)
        derivatives.check_outflow(self.outside, parts, result)
        return result

    def with_scale(self, L: RealsLike) -> Self:
        """The same grid at another scale. It shares the eigenbasis.

        Example:

        >>> fp.Grid(64).with_scale(4.0)
        Grid(64, L=4)
        """
        return self.replace(L=self._checked_scale(L))

    # The core of the protocol: what the rest of the package asks of every grid. It is no public
    # interface. What concerns operators is in space.py.

    #: The coordinates of the centre.
    origin: ClassVar[tuple[float, ...]] = (0.0,)
    #: Which of "L" and "center" place the nodes, and so can be changed to suit a function.
    adjustable: ClassVar[tuple[str, ...]] = ("L",)
    #: The highest order of convergence that `converge` may believe in.
    highest_order: ClassVar[float] = math.inf

    @property
    @abc.abstractmethod
    def tensor(self) -> TensorAxes:
        """The axes along which its nodes lie."""

    @abc.abstractmethod
    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        """Interpolate at coordinates that broadcast together, taken from the centre and over L."""

    @abc.abstractmethod
    def refined(self, factor: float) -> Self:
        """The same kind of grid with `factor` times the nodes along each axis."""

    @abc.abstractmethod
    def max_refinement(self) -> float:
        """The largest factor for `refined` within the limits on size."""

    @property
    @abc.abstractmethod
    def outside(self) -> Outside:
        """What lies beyond the outermost nodes."""

    @abc.abstractmethod
    def compared(self, u: np.ndarray, coarser: Self, v: np.ndarray) -> Comparison:
        """`u` less the function that is `v` on a `coarser` grid."""

    def describe(self) -> dict[str, Any]:
        """The attributes that define this grid in a file."""
        return {
            "grid": type(self).__name__,
            "dim": self.dim,
            "shape": np.array(self.shape),
            "initial_L": np.array(self.scales(), float),
        }

    @classmethod
    @abc.abstractmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        """The grid that `describe` wrote down, in this release or an earlier one."""

    def derivatives(self) -> AbstractDerivatives:
        """What takes its first derivatives, if anything does."""
        raise TypeError(
            f"A `{type(self).__name__}` has no gradient, divergence or drift. Use a `Grid` or a "
            "`RadialGrid`."
        )

    def note_integral(self, u: Numbers) -> None:
        """Tell `converge` of an error in the integral of `u` that other grids may share."""

    # These follow from the core.

    @property
    def axis_count(self) -> int:
        """The number of coordinates of a node."""
        return len(self.origin)

    @property
    def sliding_axes(self) -> tuple[int, ...]:
        """Those along which a function can be shifted."""
        return tuple(range(self.axis_count)) if "center" in self.adjustable else ()

    def axis_names(self) -> list[str]:
        """The names of the coordinates, in files and on plots."""
        return self.tensor.symmetry.names(self.dim)

    def coordinates(self) -> list[Array]:
        """The coordinates of all nodes, each in the grid's shape."""
        parts = self.tensor.node_set.coordinates(self.tensor.nodes())
        return [on_device(namespace(x).broadcast_to(x, self.shape)) for x in parts]

    def unit_weights(self) -> Numbers:
        """The quadrature weights at L = 1."""
        return self.tensor.unit_weights()

    def scales(self) -> Numbers:
        """`L` for each axis of nodal values. It is on the host if it is known."""
        return namespace(self.L).broadcast_to(on_host(self.L), (len(self.shape),))

    def host_weights(self) -> Numbers:
        """The `weights`, on the host if `L` is known, so that using them compiles nothing."""
        return self.scales().prod() ** (self.dim // len(self.shape)) * self.unit_weights()

    def upper_bound(self, size: Numbers) -> Numbers:
        """The most that could stand at each node, given the peak and the mass of `size`.

        Radial tails span many decades and carry huge weights, so the peak alone says too little.
        """
        weights = self.unit_weights()
        return namespace(size, weights).minimum(size.max(), (weights * size).sum() / weights)

    def transferred(self, rows: np.ndarray, other: Self) -> np.ndarray:
        """Rows of nodal values, interpolated at the nodes of an `other` grid."""
        points = other.coordinates()
        return np.array([self.interpolate(u, *points) for u in rows])

    def centred(self) -> Self:
        """The same grid about the origin, so that compiled code serves every centre."""
        return self.replace(origin=(0.0,) * len(self.origin)) if any(self.origin) else self

    def replace(self, **fields: object) -> Self:
        """A copy with other values of some fields, unchecked."""
        grid = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(grid, name, value)
        return grid

    def checked_sample(self, name: str, f: CoordinateFunction) -> Nodal:
        """`sample`, for a function that the user gave as the argument `name`."""
        sampled = sample(name, f, *self.coordinates())
        check_sample(self, name, sampled)
        return sampled.values

    def checked_data(self, name: str, f: CoordinateFunction) -> Nodal:
        """The same for the data of a problem, which enters by its cell averages if it jumps."""
        sampled = sample(name, f, *self.coordinates())
        means = by_cells_if_it_jumps(self, name, f, sampled)
        check_sample(self, name, sampled)
        return sampled.values if means is None else means

    def checked_values(self, name: str, u: Fields, *, allow_complex: bool = True) -> Array:
        """A user's `u` as nodal values at working precision."""
        if callable(u):
            raise TypeError(f"`{name}` must be nodal values, not a function: use `grid.sample`.")
        if axes_of(name, u) is not None:
            if len(self.shape) < self.axis_count:
                u = along_nodes(name, u, self.axis_names(), self.coordinates())
            remedy = "Bring it onto the grid's nodes with `grid.resample`."
            u = in_order_of(name, u, self.axis_names(), self.tensor.nodes(), remedy)
        u = numeric(name, u, allow_complex=allow_complex)
        if u.shape != self.shape and u.shape == self.tensor.shape:
            u = self.tensor.node_set.nodal(on_host(u))
        return on_device(shaped(name, u, self.shape))

    def _arguments(self) -> dict[str, Any]:
        """What its constructor takes beside N."""
        return {"L": self.scales(), "dim": self.dim}

    def _checked_scale(self, L: RealsLike) -> Array:
        return scalar("L", L, 0.0)


@compiled
def _gradient(derivatives: AbstractDerivatives, u: Array) -> list[Array]:
    return derivatives.gradient(u)


@compiled
def _divergence(derivatives: AbstractDerivatives, flux: list[Array]) -> Array:
    return derivatives.divergence(flux)


@compiled
def _interpolate(
    grid: AbstractGrid, u: Array, points: list[Array], shape: tuple[int, ...]
) -> Array:
    scales, is_one_axis = grid.tensor.scales(), len(points) == 1
    unit = ((x.ravel() if is_one_axis else x) / scales[k] for k, x in enumerate(points))
    values = grid.interpolate_unit(u, *unit)
    return values.reshape(shape) if is_one_axis else jnp.broadcast_to(values, shape)


def map_grids(f: Callable[[Any], AbstractGrid], tree: PyTree) -> PyTree:
    """`tree` with `f(grid)` in place of every grid in it."""

    def is_grid(x: object) -> bool:
        return isinstance(x, AbstractGrid)

    return jax.tree.map(lambda x: f(x) if is_grid(x) else x, tree, is_leaf=is_grid)
