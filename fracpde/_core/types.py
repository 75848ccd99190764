"""The types that recur throughout the package, with their shapes as jaxtyping writes them.

"*shape" is the shape of the grid, M its number of nodes, and T a number of times.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact, Num, PyTree, Real

#: An array that is on the host when it is known, and JAX's when it is traced.
Numbers = Array | np.ndarray
#: One number of either kind, or one of Python's.
Number = Numbers | float
#: For a function that returns the kind of array that it is given.
SameKind = TypeVar("SameKind", bound=Numbers)

#: The values of one function at the nodes.
Nodal = Inexact[Array, "*shape"]
#: The same as a user may give them.
NodalLike = Num[ArrayLike, "*shape"]
#: The derivative of flat nodal values with respect to others.
Jacobian = Inexact[Array, "M M"]
#: One real number, which may be traced.
RealLike = Real[ArrayLike, ""]
#: Real numbers as a user may give them: one, an array, or a sequence.
RealsLike = Real[ArrayLike, "..."] | Sequence[float]
#: The state of a problem: one field or, for a system, a tuple or a dict of them.
Fields = PyTree[Nodal]
#: The operator of each field, or `None`, in the structure of the state.
Operators = PyTree
#: What a user passes on to a source or an event.
Args = PyTree
#: A function of the coordinates, which takes one array for each axis.
CoordinateFunction = Callable[..., ArrayLike]


#: One number that an operator or a result holds, and one that may be complex as a user gives it.
Scalar = Float[Array, ""]
NumberLike = Num[ArrayLike, ""]
#: The scale of a grid: one number, or one for each axis.
Scales = Float[Array, "*dim"]
#: A function of the coordinates, or its values at the nodes.
FunctionOrNodal = CoordinateFunction | NodalLike
#: The values of a function at points that broadcast together.
AtPoints = Inexact[Array, "*points"]
