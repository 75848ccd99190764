"""The derivatives of a simple eigenvalue and its function, by the implicit function theorem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import float_dtype, is_traced, on_device, stop_gradient
from .._core.types import Numbers
from ..linalg.bordered import Border
from ..linalg.dense import LinearMap
from ..solvers.term import flatten, unflatten
from .complex_spectrum import Spectrum, real_if_it_can_be
from .linearised import Linearised
from .newton import AbstractEquations, as_root
from .spectra import with_positive_peak

#: The factorisation is moved off the eigenvalue by this power of the precision, times its scale. A
#: multiple one that the parameter does not split then has its derivative too.
_OFF_THE_VALUE = 0.6


class _Eigenpair(AbstractEquations):
    """A v = λ v with `dual` @ v = 1. The unknowns are v and λ, with real parts before imaginary."""

    linear: Linearised
    dual: Array
    offset: Array

    def parts(self, x: Array) -> tuple[Array, Array]:
        """v and λ."""
        v, value = unflatten(x, (self.dual, self.dual[0]))
        return v, value

    def residual(self, x: Array, smoothing: Numbers) -> Array:
        v, value = self.parts(x)
        return flatten((self.linear.product(v) - value * v, self.dual @ v - 1))

    def border(self, x: Array, smoothing: Numbers) -> Border:
        return Border(_as_real(-self.parts(x)[0][:, None]).T, _as_real(self.dual[None]))

    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        shift = self.parts(x)[1] + self.offset
        return _as_real(self.linear.matrix() - shift * jnp.eye(len(self.dual)))

    def approximate_inverse(self, x: Array, smoothing: Numbers) -> LinearMap | None:
        inverse = self.linear.approximate_inverse(-self.parts(x)[1].real)
        return inverse and (lambda r: flatten(inverse(unflatten(r, self.dual))))

    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        return jnp.zeros_like(x)

    def size(self, change: Array, x: Array) -> Array:
        return abs(change).max() / abs(x).max()


def _as_real(matrix: Array) -> Array:
    if not jnp.iscomplexobj(matrix):
        return matrix
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def with_derivatives(linear: Linearised | None, found: Spectrum) -> tuple[Array, Array]:
    """The values and the functions of a spectrum, as they depend on the numbers in `linear`."""
    values, functions = map(real_if_it_can_be, (found.values, found.functions))
    if linear is None or not is_traced(linear):
        return on_device(values), on_device(functions)
    known = stop_gradient(linear)
    dtype = np.result_type(values, functions, jax.eval_shape(known.product, known.state.ravel()))
    weights = np.broadcast_to(known.grid.host_weights(), functions.shape[1:]).ravel()
    offset = on_device(
        np.asarray(np.finfo(dtype).eps ** _OFF_THE_VALUE * found.scale, float_dtype())
    )
    pairs = []
    for value, v in zip(
        values.astype(dtype), functions.reshape(len(values), -1).astype(dtype), strict=True
    ):
        equations = _Eigenpair(linear, on_device((weights * v.conj()).astype(dtype)), offset)
        pairs.append(equations.parts(as_root(equations, flatten((v, value)), equations.tolerance)))
    rows, moving = (jnp.stack(x) for x in zip(*pairs, strict=True))
    # The norm and the phase are held as they are for known values.
    squares = (rows * rows.conj()).real
    norms = jnp.sqrt(squares @ jnp.broadcast_to(linear.grid.weights, functions.shape[1:]).ravel())
    rows = with_positive_peak((rows / norms[:, None]).reshape(functions.shape))
    return (
        moving if np.iscomplexobj(values) else moving.real,
        rows if np.iscomplexobj(functions) else rows.real,
    )
