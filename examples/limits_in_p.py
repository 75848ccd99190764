"""The first eigenvalue and the torsion function on (-1, 1), towards p = 1 and p = ∞.

Without the constant C1, λ tends to the Cheeger constant 2^(1-s)/(s(1-s)) as p → 1, and
so does the peak of the torsion function to the power 1 - p. As p → ∞, λ^(1/p) tends to R^-s, where
R = 1 is the inradius (Lindgren and Lindqvist).
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main(
    N=200, s=0.5, ps=(1.02, 1.05, 1.1, 1.2, 1.5, 2.5, 5, 10, 25, 50, 99), output=Path("output")
):
    grid, ps, eigenvalues, peaks = fp.IntervalGrid(N), np.array(ps, float), [], []
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for p, colour in zip(ps, plt.get_cmap("viridis")(np.linspace(0, 0.9, len(ps))), strict=True):
        op = fp.FractionalPLaplacian(grid, s, p, normalized=False)
        with fp.unchecked():  # for large p, λ is off by much more than its p-th root is
            eigenvalues.append(float(fp.eigenpairs(op).values[0]))
            torsion = fp.steady_state(fp.EvolutionProblem(op, np.ones(N), lambda t, u, _: 1.0)).u
        peaks.append(float(torsion.max()))
        right.plot(grid.axes[0], torsion / peaks[-1], color=colour)

    cheeger, roots = 2 ** (1 - s) / (s * (1 - s)), eigenvalues ** (1 / ps)
    low = ps < 2
    left.semilogx(ps[low] - 1, np.array(eigenvalues)[low], "o-", label=r"$\lambda_1$")
    left.semilogx(ps[low] - 1, (peaks ** (1 - ps))[low], "s-", label=r"$(\max u)^{1-p}$")
    left.axhline(cheeger, color="k", ls=":", label="Cheeger's constant")
    left.set(xlabel="$p - 1$", title=r"$p \to 1$")
    left.tick_params(which="minor", labelbottom=False)
    middle.semilogx(ps[~low], roots[~low], "o-", label=r"$\lambda_1^{1/p}$")
    middle.axhline(1.0, color="k", ls=":", label="$R^{-s}$")
    middle.set(xlabel="$p$", title=r"$p \to \infty$")
    right.plot(grid.axes[0], (1 - abs(grid.axes[0])) ** s, "k:", label="$(1 - |x|)^s$")
    right.set(xlabel="$x$", ylabel=r"$u / \max u$", title="Torsion, from low p to high")
    for ax in (left, middle, right):
        ax.legend(fontsize="small")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "limits_in_p.png")
    return eigenvalues[0] / cheeger, roots[-1]


if __name__ == "__main__":
    main()
