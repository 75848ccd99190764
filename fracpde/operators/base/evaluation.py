"""op(u) and its energy, with the checks that a single call gets."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import is_staging, is_traced, stop_gradient
from ..._core.checks import SolverError, is_float32
from ..._core.functions.pointwise import Sampled
from ..._core.precision import disturbed, unless_sensitive
from ..._core.types import Nodal, Number
from ..._core.warnings import is_checking, warn
from ...spaces.base.discretised import AbstractDiscretised
from ...spaces.monitor import limits
from ...spaces.monitor.checks import can_check, check_fit, check_inspected, check_values
from ...spaces.monitor.measures import Inspection
from .compatibility import AT_ONE_TIME
from .description import AbstractDescription, is_users_own, simple_parts
from .identities import bump

_SMALL_BUMP = 0.1  # of the range of u


def checked_image(op: AbstractDescription, u: Nodal) -> Nodal:
    """op(u), with a warning if the grid resolves either badly."""
    grid, known = op.grid, op._properties
    # The two parts of a complex u are taken one by one, which relies on `is_linear`.
    action = _trusted(op) if jnp.iscomplexobj(u) else op._discretised(reused=False)
    image = accurate_image(action, u)
    if not is_traced(image, u) and not np.isfinite(image).all() and np.isfinite(u).all():
        raise SolverError(
            f"`{type(op).__name__}` made values that are not finite of a `u` that is. Look "
            "for a root, a logarithm or a division that is undefined for it, and rescale a `u` "
            "that is large enough to overflow."
        )
    if not can_check(grid, image):
        return image
    check_growth(op, "u", u)
    given, limit = (
        Inspection(grid, np.asarray(u)),
        limits.DATA if known.allows_jumps else limits.RESULT,
    )
    if check_fit(grid, "u", np.asarray(u)) and check_inspected(given, "`u`", limit):
        if message := action.warning(u):
            warn(message)
        # Cusps, a boundary and a medium with jumps make op(u) rough on any grid.
        elif given.spread and not (known.has_cusps or known.allows_jumps or known.has_jumps):
            check_values(grid, "op(u)", image)
    return image


def check_growth(op: AbstractDescription, name: str, u: Nodal, f: Sampled | None = None) -> None:
    """Refuse data, sampled from `f` if that is given, against which the kernel of `op` diverges."""
    order, degree = stop_gradient((op.tail_order, op._degree()))
    if can_check(op.grid, u, order, degree):
        power = None if order is None else float(order / (1.0 if degree is None else degree))
        op.grid.check_growth(name, np.asarray(u), power, f)


def accurate_image(action: AbstractDiscretised, u: Nodal) -> Nodal:
    """What a discretised operator makes of `u`, provided that float32 has left three digits."""
    image = action.apply(u)
    # Within a solver's steps such noise is damped, and the solver answers for its own result.
    if not is_float32() or (is_staging() and not is_checking()):
        return image
    known, v, first = stop_gradient((action, u, image))

    def least_size() -> Array:
        """If u is nearly at rest, the effect of a small bump on it stands for op(u)."""
        change = _SMALL_BUMP * jnp.ptp(v.real) * bump(known.grid).astype(np.float32)
        return jnp.abs(known.apply(v + change) - first).max()

    return unless_sensitive("op(u)", image, lambda: known.apply(disturbed(v)), least_size)


def degree_of_energy(op: AbstractDescription) -> Number:
    """The degree of `op`, provided that it has an energy."""
    known = op._properties
    if known.varies:
        raise TypeError(AT_ONE_TIME)
    if known.has_exterior:
        raise TypeError(
            "`energy` is that of a function that is zero outside. Leave `exterior` out, and "
            "for a constant one subtract it from u."
        )
    if (degree := op._degree()) is None:
        raise TypeError(
            "This operator is not the gradient of an energy: a drift, a `NonlinearDiffusion`, "
            "an odd symbol, an imaginary factor and a medium that varies have none. Take "
            "`energy` of its other terms. One of your own must declare `is_symmetric`."
        )
    return degree


def energy_of(op: AbstractDescription, degree: Number, u: Nodal) -> Array:
    """That of `u`, for an operator of this `degree`."""
    grid, known, action = op.grid, op._properties, _trusted(op)

    def of(action: AbstractDiscretised, u: Nodal) -> Array:
        image = action.apply(u)
        if known.conserves_mass:  # then the value at infinity adds only a rounding error
            u -= grid.outside.far_value(u)
        # By Euler's identity for a homogeneous function.
        return jnp.real(grid.integrate(jnp.conj(u) * image)) / (degree + 1)

    return unless_sensitive(
        "the energy", of(action, u), lambda: of(stop_gradient(action), disturbed(u))
    )


def _trusted(op: AbstractDescription) -> AbstractDiscretised:
    """For a single use that relies on what `op` declares, which is tried only for repeated use."""
    return op._discretised(reused=any(map(is_users_own, simple_parts(op))))
