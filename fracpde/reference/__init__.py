"""Independent answers to test against: closed forms, and the defining integral by quadrature.

Nothing here shares code with the operators. Everything runs on the host, in float64.
"""

from .closed_forms import (
    algebraic,
    algebraic_p_at_origin,
    arctan,
    erf,
    gaussian,
    heat_kernel,
    linear_profile_at_origin,
)
from .plane import plane_integral
from .quadrature import line_integral, radial_integral
from .relaxation import mittag_leffler

__all__ = [
    "algebraic",
    "algebraic_p_at_origin",
    "arctan",
    "erf",
    "gaussian",
    "heat_kernel",
    "line_integral",
    "linear_profile_at_origin",
    "mittag_leffler",
    "plane_integral",
    "radial_integral",
]
