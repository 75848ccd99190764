"""The grid on any region of the plane."""

import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Inexact

from ..._core.arrays import float_dtype, is_traced, namespace, on_device, on_host
from ..._core.checks import integer, numeric
from ..._core.labels import as_array, in_order_of
from ..._core.types import Nodal, NodalLike, Numbers, RealsLike, Scalar, Scales
from ..._core.warnings import is_checking, unchecked, warn
from ..axes.outside import Outside
from ..axes.symmetry import Cartesian
from ..axes.tensor import Rule, TensorAxes
from ..base.grid import Comparison
from ..base.interpolation import bicubic_interpolate, is_enclosed
from ..base.preconditioner import AbstractPreconditioner
from ..base.scheme import AbstractLinearScheme, AbstractScheme
from ..domain.differences import Differences
from ..domain.faces import FiniteVolumes
from ..domain.space import AbstractDomain
from . import stencils
from .geometry import region as regions
from .geometry.cut_cells import cut_cells
from .geometry.lattice import Lattice, lattice_of
from .geometry.projection import projector
from .geometry.reading import Saved, checked_region, region_of_pixels
from .geometry.region import Region
from .outside import BeyondRegion
from .preconditioner import OverScales
from .schemes.table import LatticeConvolution, LatticeCorrected, LatticeLevels, LatticeMonotone
from .surroundings import AroundLattice, around

_SHALLOW = 0.15  # cells from the boundary, at which a node is about as fast as any ripple
MIN_CELLS, MAX_CELLS = 8, 1024
#: In cells: a neck and a gap that are narrower get a warning.
THINNEST_NECK, THINNEST_GAP = 3.0, 1.0
_FEWEST_NODES = 4
#: Results are compared this far from the boundary: in coarse cells, and over the inradius.
_MARGINS = 2.5, 0.1


class DomainGrid(AbstractDomain):
    """Functions on a `region` of the plane that are zero outside, or have an operator's `exterior`.

    `region` is a list of vertices, a Shapely polygon, multipolygon or collection, a list of those,
    GeoJSON as a dict or as text, or anything with `__geo_interface__`. The lattice has N square
    cells across the longer side of its bounding box, with N from 8 to 1024. The nodes are the
    centres of the cells that lie inside. Their weights count a cut cell by its true area.

    With `geographic=True` the vertices are longitude and latitude, and are projected to kilometres
    about the region's centre. With `False` they are lengths. A GeoJSON feature, or an object with
    a `crs`, is refused if it could be either.

    Values have the shape `(M,)`, for M nodes. `picture` lays them out along `axes`, and such a
    picture is accepted in their place. `L` is half of the longer side. As on an `IntervalGrid`, the
    operators are the restricted ones, and not the spectral ones.

    Example:

    >>> room = fp.DomainGrid(16, [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    >>> room.shape, float(room.integrate(np.ones(room.shape)))
    ((192,), 3.0)
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    origin: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    lattice: Lattice = eqx.field(static=True)
    #: For a geographic region, the definition for PROJ of the plane in which it lies.
    projection: str | None = eqx.field(static=True)
    linear_scheme: ClassVar[AbstractLinearScheme] = LatticeConvolution()
    has_preconditioner: ClassVar[bool] = True
    _is_graded: ClassVar[bool] = False
    highest_order: ClassVar[float] = 1.5

    def __init__(self, N: int, region: object, geographic: bool | None = None):
        N = integer("N", N, MIN_CELLS, MAX_CELLS)
        region, self.projection = checked_region(region, geographic)
        self.lattice = lattice = lattice_of(region, N)
        if lattice.size < _FEWEST_NODES:
            raise ValueError(
                f"With `N` = {N}, only {lattice.size} node(s) fall within `region`. Raise N."
            )
        self.shape, self.dim = (lattice.size,), 2
        self.L, self.origin = (
            self._checked_scale(lattice.half_length),
            tuple(lattice.centre.tolist()),
        )
        if is_checking() and (message := _misfit(lattice)):
            warn(message, of_grid=True)

    @classmethod
    def from_mask(cls, mask: Any, extent: RealsLike | None = None, N: int | None = None) -> Self:
        """The grid on the pixels that are true in `mask`, whose first axis is x.

        `extent` is (left, right, bottom, top) of all pixels, and by default each is a unit square.
        Unless `N` is given, the cells are the pixels. The `axes` span only those that are true.

        Example:

        >>> mask = np.add.outer(np.arange(16), np.arange(16)) < 20
        >>> fp.DomainGrid.from_mask(mask, extent=(0, 4, 0, 4)).size == int(mask.sum())
        True
        """
        pixels = numeric("mask", mask if np.ma.is_masked(mask) else as_array(mask))
        if pixels.ndim != 2 or not np.isin(pixels, (0, 1)).all() or not pixels.any():
            raise ValueError(
                "`mask` must be a picture of true and false, with some pixels true; received shape "
                f"{pixels.shape}, with values up to {pixels.max(initial=0):g}. Try `mask > 0`."
            )
        shape = np.shape(mask)
        bounds = np.asarray(
            numeric("extent", (0, shape[0], 0, shape[1]) if extent is None else extent)
        )
        if bounds.shape != (4,) or not (
            np.isfinite(bounds).all() and (bounds[::2] < bounds[1::2]).all()
        ):
            raise ValueError(
                "`extent` must be (left, right, bottom, top), with left < right and bottom < top; "
                f"received {extent!r}."
            )
        edges = [
            np.linspace(a, b, n + 1) for (a, b), n in zip(bounds.reshape(2, 2), shape, strict=True)
        ]
        centres, remedy = [(x[1:] + x[:-1]) / 2 for x in edges], "Pass the `extent` of its pixels."
        mask = in_order_of("mask", mask, ["x", "y"], centres, remedy)
        region = region_of_pixels(np.asarray(mask, bool), *edges)
        longer = np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max()
        return cls(round(longer / min(x[1] - x[0] for x in edges)) if N is None else N, region)

    def __repr__(self) -> str:
        if not eqx.is_array(self.L) or is_traced(self.L) or self.L.ndim:
            return super().__repr__()
        region = self.region
        return f"DomainGrid({self.lattice.N}, <{region.geom_type} of area {region.area:.4g}>)"

    @property
    def region(self) -> Region:
        """The region, as a Shapely geometry."""
        import shapely

        lattice, factor = self.lattice, float(self.L) / self.lattice.half_length
        if abs(factor - 1) <= np.finfo(self.L.dtype).eps and self.origin == tuple(lattice.centre):
            return lattice.region
        return shapely.transform(
            lattice.region, lambda xy: self.origin + factor * (xy - lattice.centre)
        )

    @property
    def spacing(self) -> Scalar:
        """The side of a cell."""
        return on_device(2 * on_host(self.L) / self.lattice.N)

    @property
    def nodes(self) -> tuple[Nodal, ...]:
        """The x and the y of the nodes, each in the grid's shape."""
        return tuple(self.coordinates())

    def picture(self, u: NodalLike) -> Inexact[Array, "x y"]:
        """`u` with x along its first axis and y along its second, and NaN outside the region.

        Example:

        >>> grid = fp.DomainGrid(16, [(0, 0), (2, 0), (2, 1), (0, 1)])
        >>> grid.picture(grid.sample(lambda x, y: x * y)).shape
        (16, 8)
        """
        return on_device(self.lattice.picture(on_host(self.checked_values("u", u))))

    def from_degrees(
        self, longitude: RealsLike, latitude: RealsLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """The x and the y, in kilometres, of points on the map of a geographic region.

        Example:

        >>> lake = fp.DomainGrid(16, [(10, 60), (12, 60), (12, 61), (10, 61)], geographic=True)
        >>> print(np.round(lake.from_degrees(12.0, 60.5)))
        [55.  0.]
        """
        return self._projected(longitude, latitude, inverse=False)

    def to_degrees(self, x: RealsLike, y: RealsLike) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and the latitude of points in the plane of a geographic region.

        Example:

        >>> lake = fp.DomainGrid(16, [(10, 60), (12, 60), (12, 61), (10, 61)], geographic=True)
        >>> longitude, latitude = lake.to_degrees(*lake.nodes)
        >>> bool(((60 < latitude) & (latitude < 61)).all())
        True
        """
        return self._projected(x, y, inverse=True)

    def _projected(
        self, x: RealsLike, y: RealsLike, inverse: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.projection is None:
            raise TypeError("This grid has no map. Build it with `geographic=True`.")
        points = np.array(np.broadcast_arrays(x, y), float)
        found = projector(self.projection)(*points, inverse=inverse)
        if np.isinf(found).any():
            raise ValueError(
                "Some of these points are not on the globe. Give the longitude before the "
                "latitude, and write an `exterior`, which is taken at any distance, in kilometres."
            )
        return found

    @property
    def tensor(self) -> TensorAxes:
        lattice, step = self.lattice, 2 / self.lattice.N
        return TensorAxes(
            rules=tuple(
                Rule(step * (np.arange(n) - (n - 1) / 2), np.full(n, step)) for n in lattice.shape
            ),
            L=self.L,
            origin=self.origin,
            dim=2,
            symmetry=Cartesian(),
            thins_out_at=np.inf,
            unit_points=lambda axis, fractions: step * lattice.shape[axis] * (fractions - 0.5),
            # The first layer of nodes is as rough as the boundary is.
            on_uniform_points=lambda u: lattice.picture(
                namespace(u).where(lattice.depths < 1, np.nan, u)
            ),
            node_set=lattice,
        )

    @property
    def outside(self) -> Outside:
        return BeyondRegion(self.tensor, self.lattice)

    def surroundings(self, first: bool = False) -> AroundLattice:
        return around(self.lattice, first)

    def finite_volumes(self) -> FiniteVolumes:
        return stencils.finite_volumes(self.lattice)

    def cells_by_walls(self) -> np.ndarray:
        around, by_walls = self.surroundings(), self.finite_volumes().walls.sides[0]
        places = cut_cells(self.lattice).indices[:, by_walls] + around.rim
        return around.layer[0][around.probed[1][tuple(places)]]

    def schemes(self) -> tuple[AbstractScheme, ...]:
        return LatticeLevels(), LatticeCorrected(), LatticeMonotone()

    def natural_lengths(self) -> Array:
        return self.spacing

    def preconditioner(self, order: Numbers | None) -> AbstractPreconditioner:
        return OverScales(self.lattice)

    def boundary_rates(self, s: Numbers) -> Numbers:
        """The boundary term grows like the distance to the power -s, and a cut cell is small."""
        areas = cut_cells(self.lattice).weights.clip(max=1)
        return (_SHALLOW / self.lattice.depths).clip(min=1) ** s / areas

    def derivatives(self) -> Differences:
        neighbours, weights = stencils.differences(self.lattice)
        return Differences(neighbours, weights, weights, on_host(self.spacing))

    def unit_weights(self) -> Numbers:
        weights = (4 / self.lattice.N**2 * cut_cells(self.lattice).weights).astype(float_dtype())
        return jnp.asarray(weights) if is_traced(self.L) else weights

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        lattice = self.lattice
        points = jnp.broadcast_arrays(*unit_coords)
        x, y = (m + lattice.N / 2 * c.ravel() for m, c in zip(lattice.middle, points, strict=True))
        values = bicubic_interpolate(lattice.filled(u), x, y)
        is_inside = is_enclosed(regions.edges(lattice.in_cells), x, y)
        return jnp.where(is_inside | jnp.isnan(x + y), values, 0).reshape(points[0].shape)

    def compared(self, u: np.ndarray, coarser: Self, v: np.ndarray) -> Comparison:
        """At the nodes away from the boundary, beside which nothing can be interpolated well."""
        depths, ratio = self.lattice.depths, self.lattice.N / coarser.lattice.N
        margin = min(max(_MARGINS[0] * ratio, _MARGINS[1] * depths.max()), depths.max() / 2)
        points = [np.asarray(x)[depths > margin] for x in self.coordinates()]
        return Comparison(u[depths > margin] - np.asarray(coarser.interpolate(v, *points)), points)

    def transferred(self, rows: np.ndarray, other: Self) -> np.ndarray:
        """By splines, on the host."""
        here, there = self.lattice, other.lattice
        places = here.middle + here.N / 2 * there.to_unit(there.indices.T)
        pictures = here.filled(rows)
        return np.array(
            [scipy.ndimage.map_coordinates(u, places.T, mode="nearest") for u in pictures]
        )

    def refined(self, factor: float) -> Self:
        """N stays even, so that an edge through the middle goes on lying between the nodes."""
        N = min(2 * round(factor * self.lattice.N / 2), MAX_CELLS)
        lattice = lattice_of(self.lattice.region, N)
        return self.replace(lattice=lattice, shape=(lattice.size,))

    def max_refinement(self) -> float:
        return MAX_CELLS / self.lattice.N

    def describe(self) -> dict[str, Any]:
        region = {"N": self.lattice.N, "region": regions.as_text(self.lattice.region)}
        return (
            super().describe()
            | region
            | ({"projection": self.projection} if self.projection else {})
        )

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        N, size, L = (np.ravel(attributes[name])[0] for name in ("N", "shape", "initial_L"))
        with unchecked():
            grid = cls(N, Saved(attributes["region"]), geographic=False).with_scale(L)
        if grid.size != size:
            raise ValueError(f"its region holds {grid.size} nodes, and not {size}")
        return grid.replace(projection=attributes.get("projection"))


@functools.lru_cache(maxsize=8)
def _misfit(lattice: Lattice) -> str | None:
    """What the lattice cannot hold of its region, if anything."""
    for kind, width in (("neck or a piece", THINNEST_NECK), ("gap or a hole", -THINNEST_GAP)):
        if (point := regions.thin_place(lattice.in_cells, 0.999 * width)) is not None:
            x, y = lattice.centre + lattice.half_length * lattice.to_unit(point)
            return (
                f"`region` has a {kind} near x = {x:.4g}, y = {y:.4g} that is narrower than "
                f"{abs(width):g} cell(s), which the lattice cannot hold. Raise N."
            )
    return None
