"""The paper's hardest run, which spreads over fourteen decades, and its collapse onto F."""

import matplotlib.pyplot as plt
from common import OUTPUT, gaussian, save

import fracpde as fp
from fracpde import plot


def main(N=400, ts=(1.0, 10.0, 20.0, 39.0, 100.0, 400.0), s=0.2, p=1.84, output=OUTPUT):
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(N, L=0.3, dim=2, r_max=1e24), s, p)
    sol = fp.solve(fp.EvolutionProblem(op, gaussian), ts, regrid=True, progress=True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    plot.snapshots(list(sol)[:4], left).set_title(f"$n = 2$, $s = {s}$, $p = {p}$")
    plot.collapse(sol, right, profile=fp.barenblatt_profile(2, s, p))
    right.set_title("In self-similar variables")
    save(figure, output, "spreading")


if __name__ == "__main__":
    main()
