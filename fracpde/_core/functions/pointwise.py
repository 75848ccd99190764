"""Functions of one point at a time, whether written with JAX, NumPy or `math`."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..arrays import float_dtype, is_staging, is_traced, namespace, on_device, on_host
from ..checks import numeric, shaped
from ..compilation import compiled
from ..labels import check_ascending
from ..types import Numbers, RealsLike
from .mixing import check_unmixed, primitives_of, unless_mixed
from .on_host import OnHost, ignores
from .traced import TRACING_ERRORS, Traced, fingerprint

#: What a function raises when it is given a kind of array that it was not written for.
_WRONG_KIND = (TypeError, ValueError, IndexError, *TRACING_ERRORS)

#: At so many points, a function that JAX cannot see through is called again, one at a time.
_PROBES = 48
#: The same where truncation to integers may have left nothing of a small bump.
_PROBES_FOR_INTEGERS = 20_000
_SAME_VALUE = 1e-5  # the relative difference within which two evaluations agree
_SAME_ZERO = 1e-9  # the same near zero, as a share of the largest value


class Sampled(NamedTuple):
    """The `values` of a user's function, and what has been learnt of it in getting them."""

    values: Array
    #: The same function on other arrays of coordinates, unchecked.
    function: Callable[..., Any]
    #: Whether it takes a call of Python for each point, so that further points are costly.
    is_looped: bool

    def on_product(self, axes: Sequence[np.ndarray]) -> np.ndarray | None:
        """The function on a product of axes, or `None` if it cannot be had."""
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.function(*np.meshgrid(*axes, indexing="ij")))
        except Exception:  # it was promised only the nodes, and may hold arrays of their shape
            return None


def evaluate(name: str, f: Callable[..., Any], *coords: Array) -> Array:
    """`f` at each point of coordinate arrays of one shape, as an array of that shape."""
    return sample(name, f, *coords).values


def sample(name: str, f: Callable[..., Any], *coords: Array) -> Sampled:
    """`evaluate`, with a way to get more values. `name` is the argument that `f` was given as."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function of the coordinates; received {f!r}.")
    user = _UserFunction.of(name, f)
    values, is_looped = user.by_any_means(*coords)

    def on_arrays(*points: Numbers) -> PyTree:
        return user.by_any_means(*points)[0]

    is_known = not (is_traced(coords, values) or is_staging())
    if not is_looped and is_known and values.ndim and _is_plainly_pointwise(user.f, coords):
        return Sampled(on_device(values), user.as_one_program(), False)
    if not is_looped and not is_known:
        values = unless_mixed(name, user.f, values, coords)
    if is_looped or not (is_known and values.ndim):
        return Sampled(
            on_device(values), user.point_by_point if is_looped else on_arrays, is_looped
        )
    values, coords = on_host((values, coords))
    is_looped = _loops_over_points(user.f, coords)
    if _was_truncated(user, values, coords, is_looped):
        return Sampled(on_device(user.point_by_point(*coords)), user.point_by_point, True)
    return Sampled(on_device(values), on_arrays, is_looped)


def as_real_function(name: str, f: Callable[..., Any], like: np.ndarray) -> Traced | OnHost:
    """`f`, a real function of one number, for compiled code that calls it on arrays `like` this."""
    try:
        return Traced(eqx.Partial(_real_on_whole_arrays, name, f), like)
    except _WRONG_KIND:
        return _UserFunction.of(name, f).called_back((like,))


def as_function_of_points(name: str, f: Callable[..., Any], like: Sequence[Any]) -> Traced | OnHost:
    """`f`, of the coordinates, for compiled code that calls it on arrays `like` these."""
    user = _UserFunction.of(name, f)
    try:
        return Traced(user.on_whole_arrays, *like)
    except _WRONG_KIND:
        return user.called_back(like)


def traced_on_points(name: str, f: Callable[..., Any], like: np.ndarray) -> Traced | None:
    """`f`, of the coordinates, on the rows of `like`; or `None` if JAX cannot see all of it."""
    try:
        traced = Traced(_UserFunction.of(name, f).on_whole_arrays, *like)
    except Exception:  # NumPy, `math` or an `if`, or it works only on the nodes
        return None
    return None if traced.calls_back else traced


def identity_of(f: Callable[..., Any], count: int) -> Hashable | None:
    """For a function of `count` coordinates, a value that changes just when it does.

    It is `None` unless JAX can see all that the function computes.
    """
    like = np.zeros((count, 2), float_dtype())
    try:
        if not Traced(lambda *x: f(*x), *like).calls_back:
            return fingerprint(lambda *x: f(*x), *like)
    except Exception:  # NumPy, `math` or an `if`, and whatever they make of a tracer
        pass
    return None


def _real_on_whole_arrays(name: str, f: Callable[..., Any], x: Array) -> Array:
    return numeric(name, _UserFunction.of(name, f).on_whole_arrays(x))


@dataclasses.dataclass(frozen=True)
class _UserFunction:
    """The ways of calling a user's function. Each gives values in the shape of the coordinates."""

    name: str
    f: Callable[..., Any] = dataclasses.field(hash=False)

    @classmethod
    def of(cls, name: str, f: Callable[..., Any]) -> "_UserFunction":
        if isinstance(f, np.vectorize) and f.otypes is None and f.signature is None:
            f = f.pyfunc  # it would take the type of all results from the first
        return cls(name, f)

    def __call__(self, *coords: np.ndarray) -> np.ndarray:
        """Real values, for a callback."""
        return np.asarray(numeric(self.name, self._without_jax(*coords)[0]))

    def by_any_means(self, *coords: Any) -> tuple[Any, bool]:
        """The values, and whether it had to be called for each point.

        If JAX can trace it, it is read as a solve reads it, and so with its present globals.
        """
        try:
            program = Traced(self.on_whole_arrays, *coords)
        except Exception:  # NumPy, `math` or an `if`. Any true error comes again below.
            pass
        else:
            return program(*coords), False
        try:
            values = self._raw(*coords)
        except _WRONG_KIND:
            if is_traced(coords):
                return self.called_back(coords)(*coords), False
            return self._without_jax(*coords)
        return self._conformed(values, coords), False

    def on_whole_arrays(self, *coords: Any) -> PyTree:
        return self._conformed(self._raw(*coords), coords)

    def as_one_program(self) -> Callable[..., Any]:
        """Called as it stands, each of its operations would be compiled for each new shape."""
        programs: dict[Any, Traced] = {}

        def call(*coords: Numbers) -> PyTree:
            if (key := tuple((x.shape, x.dtype) for x in coords)) not in programs:
                programs[key] = Traced(self.on_whole_arrays, *coords)
            return _call(programs[key], coords)

        return call

    def called_back(self, like: Sequence[Any]) -> OnHost:
        result = jax.ShapeDtypeStruct(like[0].shape, float_dtype())
        return OnHost(self, tuple(like), result, is_pointwise=True)

    def point_by_point(self, *coords: Numbers) -> np.ndarray:
        points = zip(*(np.ravel(x).tolist() for x in coords), strict=True)
        try:
            with np.errstate(over="ignore", under="ignore"):
                values = [self.f(*point) for point in points]
        except OverflowError as error:
            raise ValueError(
                f"`{self.name}` overflowed on coordinates that reach {np.abs(coords).max():.3g}. "
                "Write it with NumPy or jax.numpy, which overflow to inf, instead of `math`."
            ) from error
        except TypeError as error:
            raise TypeError(
                f"`{self.name}` must take {len(coords)} coordinate(s), one argument each, and "
                f"return a number; calling it gave: {error}"
            ) from error
        return self._conformed(np.reshape(values, coords[0].shape), coords)

    def _without_jax(self, *coords: Any) -> tuple[Any, bool]:
        arrays = [np.array(x) for x in coords]
        try:
            values = self._raw(*arrays)
        except _WRONG_KIND:
            return self.point_by_point(*arrays), True
        return self._conformed(values, coords), False

    def _raw(self, *coords: Numbers) -> object:
        with np.errstate(over="ignore", under="ignore"):
            values = self.f(*coords)
        if np.ndim(values) or not coords[0].shape or ignores(self.f, len(coords)):
            return values
        # It has reduced over its arguments, as a norm of [x, y] does.
        if not isinstance(values, Array):
            raise TypeError("it needs one point at a time")
        return jnp.vectorize(self.f)(*coords)

    def _conformed(self, values: PyTree, coords: Sequence[Any]) -> PyTree:
        values = numeric(self.name, check_ascending(self.name, values), allow_complex=True)
        if values.ndim == 0:
            values = namespace(values).broadcast_to(on_host(values), coords[0].shape)
        return shaped(self.name, values, coords[0].shape)


@compiled
def _call(f: Traced, coords: Sequence[Any]) -> Array:
    return f(*coords)


def _is_plainly_pointwise(f: Callable[..., Any], coords: Sequence[Numbers]) -> bool:
    """Whether `f` is written with JAX and reduces over nothing. It compiles nothing to find out."""
    equations = primitives_of(f, coords)
    return equations is not None and not any(
        equation.primitive.name.startswith(("reduce_", "dot_")) for equation in equations
    )


class _LoopFoundError(BaseException):
    """It must pass any `except Exception` in a user's function."""


class _NoLoops(np.ndarray):
    """An array that objects to being taken apart into Python's numbers."""

    def __array_finalize__(self, _: object) -> None:
        if self.dtype == object:  # as `np.vectorize` makes it
            raise _LoopFoundError

    def __iter__(self) -> Iterator:
        raise _LoopFoundError

    def __getitem__(self, index: Any) -> Any:
        if np.isscalar(item := super().__getitem__(index)):
            raise _LoopFoundError
        return item


def _loops_over_points(f: Callable[..., Any], coords: Sequence[np.ndarray]) -> bool:
    """Whether a function that takes arrays goes through them in Python, as `np.vectorize` does."""
    try:
        with np.errstate(all="ignore"):
            f(*(np.ravel(x)[:4].copy().view(_NoLoops) for x in coords))
    except _LoopFoundError:
        return True
    except Exception:  # it works only on the whole of the arrays
        return False
    return False


def _was_truncated(user: _UserFunction, values: np.ndarray, coords: Any, is_looped: bool) -> bool:
    """Whether an `np.vectorize` within the function has cut its `values` down to integers.

    That happens if its first result is one. Some points are therefore tried one at a time. If they
    differ because the function mixes the nodes, it is refused.
    """
    flat, size = [np.ravel(x) for x in coords], np.abs(np.nan_to_num(values)).max()
    may_be_cut = is_looped or np.all(values.real == np.round(values.real))
    count = min(values.size, _PROBES_FOR_INTEGERS if may_be_cut else _PROBES)
    middle = np.ravel_multi_index([n // 2 for n in values.shape], values.shape)
    probes = np.r_[middle, np.random.default_rng(0).choice(values.size, count, replace=False)]

    def agree(a: RealsLike, b: RealsLike) -> np.ndarray:
        return np.isclose(a, b, _SAME_VALUE, _SAME_ZERO * size) | np.isnan(a)

    try:
        with np.errstate(all="ignore"):
            for tried in np.array_split(probes, math.ceil(count / _PROBES)):
                alone = user.point_by_point(*(x[tried] for x in flat))
                if not (same := agree(alone, values.flat[tried])).all():
                    break
            if same.all():
                return False
            # One that is scaled by its own maximum or sum is constant on single points.
            is_normalised = agree(alone, alone[np.isfinite(alone).argmax()]).all()
            points, alone = [np.tile(x[tried[~same]], 2) for x in flat], np.tile(alone[~same], 2)
            is_random = not agree(alone, user.point_by_point(*points)).all()
            if is_normalised or is_random:
                return False
            # Among these points the first result is no integer, so nothing is cut.
            if agree(alone, np.asarray(user.f(*points))).all():
                return True
    except Exception:  # it works only on whole arrays
        return False
    check_unmixed(user.name, user.f, values, coords, tried[~same])
    return False
