"""Trying an operator of a user's, ahead of any use."""

import numpy as np

from .._core.arrays import float_dtype, is_staging, is_traced, on_device
from .._core.functions.traced import Traced
from .._core.warnings import unchecked
from .base.abstract import AbstractOperator, checked_operator
from .base.declarations import try_declarations
from .base.description import is_users_own
from .base.identities import Identity, disturbed, seeded_vectors


def check_operator(op: AbstractOperator) -> None:
    """Try each fact that `op` declares, on seeded vectors, and raise if one does not hold.

    The `ValueError` names the declaration. The solvers make the same trial by themselves. This also
    checks that `apply` is finite and can be compiled, and then gives the same. `diffuses`,
    `has_drift`, `has_jumps` and `tail_order` are advice, and are not tried.

    Example:

    >>> class Shift(fp.AbstractOperator):
    ...     grid: fp.Grid
    ...     is_linear = is_symmetric = True
    ...
    ...     def apply(self, u):
    ...         return jnp.roll(u, 1)
    >>> try:
    ...     fp.check_operator(Shift(fp.Grid(64)))
    ... except ValueError as error:
    ...     print(str(error)[:51])
    `Shift` declares `is_symmetric`, but it is not true
    """
    if is_traced(checked_operator(op)) or is_staging():
        raise TypeError(
            "`check_operator` looks at values. Call it outside `jit`, `grad` or `vmap`."
        )
    name, _ = type(op).__name__, op._properties
    vectors = np.array(seeded_vectors(op.grid), float_dtype())
    with unchecked():
        assembled, plain = op.assemble(), op._discretised(reused=False)

        def both_ways(u: np.ndarray) -> np.ndarray:
            images = np.array([assembled.apply(on_device(u)), plain.apply(on_device(u))])
            return np.where(np.isfinite(images[0]), images, 0)

        if not np.isfinite(assembled.apply(on_device(vectors[0]))).all():
            raise ValueError(
                f"`{name}.apply` gives values that are not finite for a smooth, positive bump. "
                "Look for a division by zero, as on the diagonal of a kernel."
            )
        for u in vectors:
            agreement = Identity((u, u), lambda first, second: [first, -second])
            images, eps = both_ways(u), float(np.finfo(u.dtype).eps)
            if not np.isfinite(images).all() or agreement.violation(
                images, both_ways(disturbed(u)), eps
            ):
                raise ValueError(
                    f"`{name}.apply` gives other values once it is assembled and compiled. It must "
                    "depend only on its fields and on u."
                )
        if not is_users_own(op):  # a user's own was tried as it was assembled
            try_declarations(op, Traced(lambda u: assembled.apply(u), vectors[0]))
