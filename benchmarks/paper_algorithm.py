"""The algorithm of Constantin, Cuesta and de la Hoz, in NumPy: the baseline of the benchmarks.

It diagonalises Dxx by a general `eig` and an inverse, and transforms a whole array for each node.
"""

import functools
import math

import numpy as np

import fracpde as fp


def eigendecomposition(Dxx):
    """λ ≥ 0, P and P⁻¹, with Dxx = -P diag(λ) P⁻¹ and the constant mode made exact."""
    eigenvalues, P = (x.real.copy() for x in np.linalg.eig(Dxx))
    constant = np.abs(eigenvalues).argmin()
    eigenvalues[constant], P[:, constant] = 0.0, len(P) ** -0.5
    return -eigenvalues, P, np.linalg.inv(P)


def transform(matrices, u):
    """Each matrix applied along its own axis. Every step is one product, with no copy."""
    for matrix in matrices:
        u = u.reshape(matrix.shape[1], -1).T @ matrix.T
    return u.reshape([len(matrix) for matrix in matrices])


class PaperOperator:
    """Both operators on a `Grid`."""

    def __init__(self, grid, s, p=2.0):
        scales = np.broadcast_to(grid.L, grid.dim)
        matrices = (
            fp.differentiation_matrices(*axis)[1] for axis in zip(grid.shape, scales, strict=True)
        )
        eigenvalues, self.P, self.inverse = zip(
            *map(eigendecomposition, map(np.asarray, matrices)), strict=True
        )
        self.p, self.symbol = p, functools.reduce(np.add.outer, eigenvalues) ** (s * p / 2)
        gammas = math.gamma(1 - s * p / 2) / (math.gamma((p + 1) / 2) * math.gamma(1 - s))
        self.constant = math.sqrt(math.pi) * 2 ** (2 * s - s * p - 1) * gammas

    def linear(self, u):
        return transform(self.P, self.symbol * transform(self.inverse, u))

    def phi(self, d):
        return np.sign(d) * np.abs(d) ** (self.p - 1)

    def loopless(self, u):
        """On the line, all nodes at once by matrix products: the paper's faster form."""
        coefficients = self.inverse[0] @ self.phi(u[:, None] - u)
        return self.constant * np.diag(self.P[0] @ (self.symbol[:, None] * coefficients))

    def loop(self, u, nodes):
        """The values at `nodes`, one after another. Every node costs the same."""
        values = []
        for node in map(tuple, nodes):
            coefficients = self.symbol * transform(self.inverse, self.phi(u - u[node]))
            rows = [P[i : i + 1] for P, i in zip(self.P, node, strict=True)]
            values.append(self.constant * transform(rows, coefficients).item())
        return np.array(values)

    def evolve(self, u, t, dt):
        """Classical RK4, on the line."""
        for _ in range(round(t / dt)):
            a = self.loopless(u)
            b = self.loopless(u - dt / 2 * a)
            c = self.loopless(u - dt / 2 * b)
            u = u - dt / 6 * (a + 2 * b + 2 * c + self.loopless(u - dt * c))
        return u
