"""The first eigenvalue of the fractional p-Laplacian on (-1, 1), with u = 0 outside, against p."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import fracpde as fp

jax.config.update("jax_enable_x64", True)


KWASNICKI = 1.1577738837  # for s = 1/2 and p = 2


def main(N=200, ps=(1.3, 1.6, 2.0, 2.5, 3.0, 4.0, 6.0), output=Path("output")):
    grid, values = fp.IntervalGrid(N, -1.0, 1.0), {}
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for p, colour in zip(ps, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(ps))), strict=True):
        first = fp.eigenpairs(fp.FractionalPLaplacian(grid, s=0.5, p=p))
        values[p], u = float(first.values[0]), first.functions[0]
        print(f"p = {p:3}: λ = {values[p]:.7f}")
        right.plot(grid.axes[0], u / u.max(), color=colour, label=f"$p = {p:g}$")

    left.plot(ps, list(values.values()), "o-")
    left.plot(2, KWASNICKI, "kx", ms=10, label="Kwaśnicki's value")
    left.set(xlabel="$p$", ylabel=r"$\lambda_1$", title="$s = 1/2$")
    right.set(xlim=(-1, 1), xlabel="$x$", ylabel=r"$u / \max u$", title="The eigenfunctions")
    left.legend()
    right.legend(fontsize="small", ncols=2)
    output.mkdir(exist_ok=True)
    figure.savefig(output / "first_eigenvalue.png")
    return {"eigenvalues": values}


if __name__ == "__main__":
    main()
