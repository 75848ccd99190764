"""The paper's twelve evolutions and their convergence."""

import sys
from pathlib import Path

from harness import print_table

import fracpde as fp

sys.path.insert(0, str(Path(__file__).parent.parent / "examples/paper"))
from evolutions import NODES, RUNS, measure, resolved


def row(number):
    run = RUNS[number - 1]
    centre, drift, slope = measure(run, resolved(run))
    finer = measure(run, resolved(run, 3 * NODES // 2, further=1e4))[0]
    return (
        *(number, *run[:4], f"{centre:.4e}", f"{abs(finer / centre - 1):.0e}", f"{drift:.0e}"),
        *(f"{-slope:.3f}", f"{fp.SelfSimilarity(*run[:3]).tail_exponent:.3f}"),
    )


if __name__ == "__main__":
    columns = ["run", "n", "s", "p", "t", "u(0, t)", "refinement", "mass drift", "tail", "theory"]
    numbers = [int(number) for number in sys.argv[1:]] or range(1, len(RUNS) + 1)
    print_table(columns, map(row, numbers))
