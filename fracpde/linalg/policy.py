"""When a dense matrix pays. Every choice between a factorisation and an iteration is made here."""

from typing import NamedTuple

#: A dense matrix of this many rows takes 3.2 GB.
MAX_DENSE = 20_000


class DenseLimit(NamedTuple):
    """The most unknowns for a dense matrix.

    Grids of one axis are graded, and so are far stiffer than others of as many nodes. Iterations
    are slow there, as they are for any operator that the preconditioners suit badly.
    """

    if_iteration_is_slow: int
    otherwise: int

    def allows(self, unknowns: int, is_iteration_slow: bool) -> bool:
        """Whether the matrix is to be formed."""
        return unknowns <= (self.if_iteration_is_slow if is_iteration_slow else self.otherwise)


#: For a few factorisations: a resolvent, Newton's method or eigenpairs (benchmarks/steady.py).
FOR_A_SOLVE = DenseLimit(6000, 1700)
#: For the steps of `BDF` or `Rosenbrock`, against `RKC` (benchmarks/speed.py and levels.py).
FOR_EACH_STEP = DenseLimit(4000, 1000)
#: For the few dozen products of matrices in an exponential, which then take about ten seconds on
#: two cores, and a third of a second.
FOR_AN_EXPONENTIAL = DenseLimit(2000, 600)


def check_dense_size(nodes: int) -> None:
    """Refuse a dense Jacobian that is too large."""
    if nodes > MAX_DENSE:
        raise MemoryError(
            f"A dense Jacobian of {nodes} nodes takes {8e-9 * nodes**2:.3g} GB; the limit is "
            f"{MAX_DENSE} nodes. Use `jax.jvp`, or the matrix-free solver `RKC()`."
        )
