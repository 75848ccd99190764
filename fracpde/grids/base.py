"""What every grid offers: to its users, and to the rest of the package."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._arrays import Numbers, float_dtype, is_traced, namespace, on_device, on_host
from .._checks import numeric, scalar, shaped
from .._compilation import compiled
from .._labels import axes_of, in_order_of
from .._special import smooth_step
from .._warnings import warn
from ..functions.pointwise import sample
from ..monitor.checks import can_check, check_sample
from .derivatives import Derivatives, lets_nothing_out
from .eigenbasis import Eigenbasis
from .measured import resample


class AbstractGrid(eqx.Module):
    """Nodes and quadrature weights, proportional to a scale `L`.

    `L` is the only leaf. All else follows from the static fields and is cached on the host.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    dim: eqx.AbstractVar[int]
    L: eqx.AbstractVar[Array]

    def __repr__(self) -> str:
        def shown(values: Any) -> str:
            listed = ", ".join(f"{x:.12g}" for x in values)
            return listed if len(values) == 1 else f"({listed})"

        if not eqx.is_array(self.L) or is_traced(self.L) or self.L.size != len(self.shape):
            return super().__repr__()
        arguments = (f"{name}={shown(np.ravel(x))}" for name, x in self.arguments().items())
        return f"{type(self).__name__}({shown(self.shape)}, {', '.join(arguments)})"

    @property
    def size(self) -> int:
        """The number M of nodes."""
        return math.prod(self.shape)

    @property
    def center(self) -> Any:
        """The point about which the nodes lie, in the shape of `L`."""
        return self.origin[0] if len(self.shape) == 1 else np.array(self.origin)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The ascending nodes of each axis; `(r,)` on a radial grid."""
        return tuple(map(on_device, self.nodes()))

    @property
    def weights(self) -> Array:
        """Weights, in the grid's shape, such that Σ w u approximates ∫ u."""
        return on_device(self.host_weights())

    def sample(self, f: Callable[..., Any]) -> Array:
        """The values at the nodes of `f(x, y, ...)`, or of `f(r)` on a radial grid.

        It warns of a bump that lies wholly between the nodes.

        `f` may be written with JAX, NumPy or `math`. The result has the shape `grid.shape`.

        Example:

        >>> fp.Grid((8, 9)).sample(lambda x, y: x * y).shape
        (8, 9)
        """
        sampled = sample("f", f, *self.mesh())
        check_sample(self, "f", sampled)
        return sampled.values

    def integrate(self, u: Any) -> Array:
        """The integral of `u` over R^n.

        It has no meaning unless `u` decays, and neither has the `mass` of a solution.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.integrate(u) ** 2:.6f}")
        3.141593
        """
        u = on_host(self.checked_values("u", u))
        return on_device((self.host_weights().astype(u.dtype) * u).sum())

    def interpolate(self, u: Any, *coords: Any) -> Array:
        """`u` at any points, given as one array for each axis, broadcast together.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(grid.interpolate(u, [0.0, 1.0]).round(4))
        [1.     0.3679]
        """
        if len(coords) != len(self.shape):
            raise ValueError(
                f"`coords` must be {len(self.shape)} array(s), one for each axis of the grid; "
                f"received {len(coords)}."
            )
        points = [
            on_host(numeric("coords", x)) - c for x, c in zip(coords, self.origin, strict=True)
        ]
        return _interpolate(self.centred(), self.checked_values("u", u), points)

    def resample(
        self, points: Any, values: Any, *, outside: float | Literal["edge"] | None = None
    ) -> Array:
        """Bring samples taken on other points onto the nodes, by cubic splines.

        `points` is one array of coordinates, in any order, or a tuple with one for each axis;
        axis k of `values` runs along coordinate k. Nodes beyond the samples get the number
        `outside`, or the nearest sample for `"edge"`. With `None` they get zero, provided that
        the samples have decayed to a thousandth of their peak.

        The labels of an xarray `DataArray`, and the index and columns of a pandas `Series` or
        `DataFrame`, are followed. It warns if the splines overshoot, as at a jump or on noise.
        Samples that the nodes miss altogether are refused, with a grid that would fit them.

        Example:

        >>> x = np.linspace(6, -6, 200)
        >>> fp.Grid(64, L=4.0).resample(x, np.exp(-x**2)).shape
        (64,)
        """
        return on_device(resample(self, points, values, outside))

    def gradient(self, u: Any) -> Any:
        """∇u: a tuple of components, or one array on the line and on a radial grid.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.interpolate(grid.gradient(u), 1.0):.4f}")
        -0.7358
        """
        parts = _gradient(self.derivatives(), self.checked_values("u", u))
        return parts[0] if len(parts) == 1 else tuple(parts)

    def divergence(self, F: Any) -> Array:
        """div F, for a flux in the form that `gradient` returns, which must decay at infinity.

        It is the negative adjoint of `gradient` under `weights`, so its integral is zero.

        Example:

        >>> grid = fp.Grid(64, L=4.0)
        >>> u = grid.sample(lambda x: jnp.exp(-x**2))
        >>> print(f"{grid.interpolate(grid.divergence(grid.gradient(u)), 0.0):.4f}")
        -2.0000
        """
        count = len(self.shape)
        parts = [F] if count == 1 and np.ndim(F) == 1 else F
        if not hasattr(parts, "__len__") or len(parts) != count:
            raise ValueError(f"`F` must have {count} component(s), each in the grid's shape.")
        parts = [self.checked_values("F", part) for part in parts]
        result = _divergence(self.derivatives(), parts)
        if can_check(result) and not all(lets_nothing_out(self, on_host(x)) for x in parts):
            warn(
                "The flux of `F` does not decay at infinity, but `divergence` lets none out, so "
                "its result is wrong. Subtract what `F` tends to, or add up parts of `gradient`."
            )
        return result

    def with_scale(self, L: Any) -> Self:
        """The same grid at another scale. It shares the eigenbasis.

        Example:

        >>> fp.Grid(64).with_scale(4.0)
        Grid(64, L=4)
        """
        return self.replace(L=self._checked_scale(L))

    # The protocol: what the rest of the package asks of a grid. It is no public interface.

    #: Whether the axes are Cartesian, with nodes symmetric about the centre. If not, it is radial.
    mirrored: ClassVar[bool] = False
    #: Whether u is zero outside the nodes' domain, which `L` then fixes. If not, it covers R^n.
    bounded: ClassVar[bool] = False
    #: Whether `eigenbasis` exists. If not, operators are taken by quadrature alone.
    has_eigenbasis: ClassVar[bool] = True
    #: The factor by which u may widen before `enlarged` is due, and the least width to count from.
    growth_limits: ClassVar[tuple[float, float]] = (2.0, 0.1)
    #: The centre's coordinates.
    origin: ClassVar[tuple[float, ...]] = (0.0,)

    @abc.abstractmethod
    def unit_rules(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The nodes and the weights of each axis, at L = 1 and about the origin."""

    @abc.abstractmethod
    def interpolate_unit(self, u: Array, *unit_coords: Array) -> Array:
        """Interpolate at flat arrays of coordinates in the frame of `unit_rules`."""

    @abc.abstractmethod
    def unit_points(self, fractions: np.ndarray) -> np.ndarray:
        """The coordinates, in that frame, at fractions of the range of the uniform variable."""

    @abc.abstractmethod
    def max_refinement(self) -> float:
        """The largest factor for `refined` within the limits on size."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        """The grid that `describe` wrote down, in this release or an earlier one."""

    def arguments(self) -> dict[str, Any]:
        """What its constructor takes beside N."""
        return {"L": self.scales(), "dim": self.dim}

    def describe(self) -> dict[str, Any]:
        """The attributes that define this grid in a file."""
        return {
            "grid": type(self).__name__,
            "dim": self.dim,
            "shape": np.array(self.shape),
            "initial_L": np.array(self.scales(), float),
        }

    def eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of -Δ at L = 1."""
        raise TypeError(
            f"A `{type(self).__name__}` has no eigenbasis. For the fractional Laplacian on it, use "
            "`FractionalPLaplacian(grid, s, p=2)`."
        )

    def derivatives(self) -> Derivatives:
        """The matrices of the first derivatives."""
        raise TypeError(
            f"A `{type(self).__name__}` has no gradient, divergence or drift. Use a `Grid` or a "
            "`RadialGrid`."
        )

    def boundary_distances(self) -> tuple[np.ndarray, np.ndarray]:
        """If bounded: at L = 1, the distance from each node to the boundary in many directions,
        and the solid angle that each direction stands for."""
        raise NotImplementedError

    def shell_weights(self, r: np.ndarray, dr: np.ndarray) -> np.ndarray:
        """The midpoint rule's weights over R^dim, for radii that are odd in its variable."""
        w = sphere_area(self.dim) * r ** (self.dim - 1) * dr
        if self.dim == 2:
            # r u is odd, which leaves the rule an error of Δ² u(0)/24 to remove.
            w[:2] *= 1 - np.array([291, -17]) / 2880
        return w

    def three_point_eigenbasis(self) -> Eigenbasis:
        """On a tensor grid, that of the three-point Laplacian, whose heat flow is positive."""
        raise NotImplementedError

    def enlarged(self, u: np.ndarray, order: float) -> tuple[Self, np.ndarray]:
        """A grid of larger scale and `u` on it, for a tail that falls like r^(-n-order)."""
        raise NotImplementedError

    def refined(self, factor: float) -> Self:
        """The same kind of grid with `factor` times the nodes on each axis."""
        return self.replace(shape=tuple(int(factor * N) for N in self.shape))

    def line(self, axis: int) -> Self:
        """The grid of one axis alone."""
        return self

    def centred(self) -> Self:
        """The same grid about the origin, so that compiled code serves every centre."""
        return self.replace(origin=(0.0,) * len(self.shape)) if any(self.origin) else self

    def replace(self, **fields: Any) -> Self:
        """A copy with other values of some fields, unchecked."""
        grid = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(grid, name, value)
        return grid

    def axis_names(self) -> list[str]:
        """The names of the coordinates, in files and on plots."""
        if not self.mirrored:
            return ["r"]
        return list("xyz"[: self.dim]) if self.dim <= 3 else [f"x{k + 1}" for k in range(self.dim)]

    def scales(self) -> Any:
        """`L` for each axis. Like the next four, it is on the host when it is known."""
        return namespace(self.L).broadcast_to(on_host(self.L), (len(self.shape),))

    def nodes(self) -> list[Any]:
        """`axes`."""
        scales, rules = self.scales(), self.unit_rules()
        return [
            (scales[k] * x + self.origin[k]).astype(float_dtype()) for k, (x, _) in enumerate(rules)
        ]

    def mesh(self) -> list[Array]:
        """The coordinates of all nodes, each in the grid's shape."""
        return list(map(on_device, namespace(self.L).meshgrid(*self.nodes(), indexing="ij")))

    def host_weights(self) -> Any:
        """`weights`."""
        return self.scales().prod() ** (self.dim // len(self.shape)) * self.unit_weights()

    def unit_weights(self) -> Any:
        """The weights at L = 1. In a trace they are a product, rather than one huge constant."""
        xp = namespace(self.L)
        factors = (xp.asarray(w, float_dtype()) for _, w in self.unit_rules())
        return functools.reduce(lambda a, b: xp.tensordot(a, b, 0), factors)

    def at_infinity(self, u: Any) -> Any:
        """The value of `u` far away: a constant that the operators ignore."""
        return 0 * u.ravel()[-1] if self.bounded else u.ravel()[-1]

    def upper_bound(self, size: Any) -> Any:
        """The most that could stand at each node, given the peak and the mass of `size`.

        Radial tails span many decades and carry huge weights, so the peak alone says too little.
        """
        weights = self.unit_weights()
        return namespace(size, weights).minimum(size.max(), (weights * size).sum() / weights)

    def outer_faces(self, u: Any) -> Iterator[tuple[Any, Any]]:
        """For each end of each axis, `u` on the outermost nodes and on those a third as far out."""
        for axis, (x, _) in enumerate(self.unit_rules()):
            inner = min(int(abs(x - x[-1] / 3).argmin()), len(x) - 2)
            yield u.take(-1, axis), u.take(inner, axis)
            if self.mirrored:
                yield u.take(0, axis), u.take(len(x) - 1 - inner, axis)

    def on_uniform_points(self, u: np.ndarray) -> np.ndarray:
        """`u` at the `unit_points` of N equally spaced midpoints, which mostly are the nodes."""
        return u

    def interpolate_along(self, u: np.ndarray, axis: int, points: np.ndarray) -> np.ndarray:
        """`u` at other coordinates along one axis."""
        line, rows = self.line(axis).centred(), np.moveaxis(u, axis, -1)
        unit = (points - self.origin[axis]) / self.scales()[axis]
        found = np.array(_interpolate_rows(line, rows.reshape(-1, rows.shape[-1]), unit))
        return np.moveaxis(found.reshape(*rows.shape[:-1], -1), -1, axis)

    def separation(self, i: Array, j: Array) -> Array:
        """|x_i - x_j| at L = 1, on a grid of one axis."""
        x = jnp.asarray(self.unit_rules()[0][0])
        return jnp.abs(x[i] - x[j])

    def beyond_last_node(self, sigma: Array) -> Array:
        """The weight, relative to their own, that the outermost nodes need to stand for infinity.

        The kernel's tail r^(-n-σ) is barely integrable for small σ. The weight is chosen to
        integrate (1+r²)^(-(n+σ)/2) exactly; it fades out for 2 < σ < 3, where it is negligible.
        """
        x, w = self.unit_rules()[0]
        n, sigma = self.dim, jnp.minimum(sigma, 3.0)
        terms = w * (1 + x**2) ** (-(n + sigma) / 2)
        exact = jnp.pi ** (n / 2) * jnp.exp(gammaln(sigma / 2) - gammaln((n + sigma) / 2))
        missing = (exact - terms.sum()) / terms[np.abs(x) == x[-1]].sum()
        return smooth_step(3 - sigma) * jnp.maximum(missing, -0.1)

    def checked_values(self, name: str, u: Any, *, allow_complex: bool = True) -> Array:
        """A user's `u` as nodal values at working precision."""
        if callable(u):
            raise TypeError(f"`{name}` must be nodal values, not a function: use `grid.sample`.")
        if axes_of(name, u) is not None:
            remedy = "Bring it onto the grid's nodes with `grid.resample`."
            u = in_order_of(name, u, self.axis_names(), self.nodes(), remedy)
        return on_device(shaped(name, numeric(name, u, allow_complex=allow_complex), self.shape))

    def _checked_scale(self, L: Any) -> Array:
        return scalar("L", L, 0.0)


_gradient, _divergence = compiled(Derivatives.gradient), compiled(Derivatives.divergence)


@compiled
def _interpolate(grid: AbstractGrid, u: Array, points: list[Array]) -> Array:
    points, scales = jnp.broadcast_arrays(*points), grid.scales()
    unit = (x.ravel() / scales[k] for k, x in enumerate(points))
    return grid.interpolate_unit(u, *unit).reshape(points[0].shape)


@compiled
def _interpolate_rows(line: AbstractGrid, rows: Numbers, points: Numbers) -> Array:
    return jax.vmap(line.interpolate_unit, (0, None))(rows, points)


def map_grids(f: Callable[[Any], AbstractGrid], tree: Any) -> Any:
    """`tree` with `f(grid)` in place of every grid in it."""

    def is_grid(x: Any) -> bool:
        return isinstance(x, AbstractGrid)

    return jax.tree.map(lambda x: f(x) if is_grid(x) else x, tree, is_leaf=is_grid)


def sphere_area(dim: int) -> float:
    """The area of the unit sphere in R^dim."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
