"""sign(z) |z|^exponent by table look-up, the inner loop of the pair sum.

A logarithm and an exponential cost several times all the rest of a pair. So z is split, by its
bits, into a tabulated number c and a factor 1 + x with |x| < 2^-8, whose power is a short
polynomial. The relative error is about 1e-15 for |exponent| < 6, 1e-11 at 20 and 3e-7 at 100.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import is_perturbed, namespace, stop_gradient
from ..._core.module import Module
from ..._core.rules import differentiated_by
from ..._core.types import Number, Numbers

_BITS = 7  # leading bits of the mantissa that index the table
_DEGREE = 5
_SHIFT = 52 - _BITS
# Adding this keeps z = 0 from dividing 0 by 0, and lands it among the octaves tabulated as zero.
_OFFSET = 1.2345e-306
_ZERO_OCTAVES = 16

# Chebyshev's points, moved a little so that none is 0.
_POINTS = np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE + 1e-3) / 2 ** (_BITS + 1)
_TO_SERIES = np.linalg.inv(np.vander(_POINTS * 2**_BITS, increasing=True))
_TO_SERIES *= 2.0 ** (_BITS * np.arange(_DEGREE))[:, None]
TABLE_BYTES = 8 * 2 ** (12 + _BITS)


class Power(Module):
    """The odd function z ↦ sign(z) |z|^exponent."""

    exponent: Numbers
    table: Numbers  # as bits, so that no adjoint keeps a derivative for each entry
    series: Array  # the coefficients of ((1 + x)^exponent - 1)/x

    def __init__(self, exponent: Numbers):
        self.exponent = exponent
        xp, exponent = namespace(exponent), stop_gradient(exponent)
        self.series = _TO_SERIES @ (xp.expm1(exponent * np.log1p(_POINTS)) / _POINTS)
        if exponent.dtype != jnp.float64:
            self.table = xp.zeros(0, int)
        else:
            self.table = _table(exponent) if xp is jnp else _known_table(float(exponent))

    def __call__(self, z: Numbers) -> Array:
        return _power(z, self)


def _table(exponent: Number) -> Numbers:
    xp, twos = namespace(exponent), np.ldexp(1.0, np.clip(np.arange(2048) - 1023, -1022, 1023))
    octaves = xp.where(np.arange(2048) < _ZERO_OCTAVES, 0.0, twos**exponent)
    mantissas = (1 + (np.arange(2**_BITS) + 0.5) / 2**_BITS) ** exponent
    return xp.outer(xp.concatenate([octaves, -octaves]), mantissas).ravel().view(np.uint64)


@functools.lru_cache(maxsize=4)
def _known_table(exponent: float) -> Array:
    with np.errstate(over="ignore", under="ignore"), jax.ensure_compile_time_eval():
        return jax.device_put(_table(exponent))


def _power_jvp(primals: tuple[Array, Power], tangents: tuple[Array, Power]) -> tuple[Array, Array]:
    """For z > 0, which is all that is ever differentiated."""
    (z, power), (dz, dpower) = primals, tangents
    value = _power(z, power)
    change = jnp.zeros_like(value)
    if is_perturbed(dz):
        change += power.exponent * value / z * dz
    if is_perturbed(dpower.exponent):
        change += value * jnp.log(z) * dpower.exponent
    return value, change


@differentiated_by(_power_jvp)
def _power(z: Array, power: Power) -> Array:
    if z.dtype != jnp.float64:
        return jnp.where(z == 0, 0.0, jnp.sign(z) * jnp.abs(z) ** power.exponent)
    z += _OFFSET
    cell = lax.bitcast_convert_type(z, jnp.uint64) >> _SHIFT
    x = z / lax.bitcast_convert_type((cell << _SHIFT) | (1 << (_SHIFT - 1)), jnp.float64) - 1
    series = power.series[-1]
    for k in reversed(range(_DEGREE - 1)):
        series = series * x + power.series[k]
    index = cell.astype(jnp.int32)
    entry = (
        jnp.asarray(power.table)
        .at[index]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return lax.bitcast_convert_type(entry, jnp.float64) * (1 + series * x)


def octave(size: Array) -> Array:
    """A power of two near `size`, or 1 for 0. Dividing by it rounds nothing."""
    rounded = lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
    return jnp.where(rounded > 0, rounded, 1.0)
