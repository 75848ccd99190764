"""The condition number of the eigenvector matrix P of Dxx, with columns of unit length."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from common import OUTPUT, save
from tqdm.auto import tqdm

import fracpde as fp


def condition_number(N):
    root = np.sqrt(fp.Grid(N).weights)
    _, Q = scipy.linalg.eigh(
        root[:, None] * np.asarray(fp.differentiation_matrices(N)[1]) / root, driver="evd"
    )
    P = Q / root[:, None]
    return np.linalg.cond(P / np.linalg.norm(P, axis=0))


def main(sizes=(100, 200, 400, 800, 1600, 3200), output=OUTPUT):
    values = [condition_number(N) for N in tqdm(sizes, "condition number")]
    slope, intercept = np.polyfit(np.log(sizes), np.log(values), 1)
    figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    ax.loglog(sizes, values, "o", label=f"measured: ${np.exp(intercept):.3f}\\,N^{{{slope:.3f}}}$")
    ax.loglog(sizes, 0.7676 * np.array(sizes) ** 0.7478, label="the paper: $0.768\\,N^{0.748}$")
    ax.set(xlabel="$N$", ylabel=r"$\kappa(P)$")
    ax.legend()
    save(figure, output, "conditioning")


if __name__ == "__main__":
    main()
