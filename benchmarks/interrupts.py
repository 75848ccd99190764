"""How long Ctrl-C takes to stop each kind of long call, and how long the process then lives."""

import signal
import subprocess
import sys
import time

import numpy as np
from harness import gaussian, print_table

import fracpde as fp


def forced(op):
    return fp.EvolutionProblem(op, gaussian, lambda t, u, args: 1 - u)


CALLS = {
    "`eigenpairs`, p = 1.6, 3000 nodes": lambda: fp.eigenpairs(
        fp.FractionalPLaplacian(fp.IntervalGrid(3000), 0.5, 1.6)
    ),
    "`eigenpairs`, p = 2, 6000 nodes": lambda: fp.eigenpairs(
        fp.FractionalLaplacian(fp.IntervalGrid(6000), 0.5)
    ),
    "`eigenpairs`, k = 400 on 300²": lambda: fp.eigenpairs(
        fp.FractionalLaplacian(fp.Grid(300, 5.0, 2), 0.5), 400, lambda x, y: x * x + y * y
    ),
    "`steady_state`, p = 1.6, 4000 nodes": lambda: fp.steady_state(
        forced(fp.FractionalPLaplacian(fp.IntervalGrid(4000), 0.5, 1.6))
    ),
    "`solve`, p = 1.6 on 256²": lambda: fp.solve(
        fp.EvolutionProblem(fp.FractionalPLaplacian(fp.Grid(256, 4.0, 2), 0.7, 1.6), gaussian), 5.0
    ),
    "the eigenbasis of 16,000 nodes": lambda: fp.FractionalLaplacian(
        fp.Grid(16_000), 0.5
    ).assemble(),
}


def child(name):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    print(flush=True)
    signal.alarm(120)  # in case the signal is lost
    try:
        CALLS[name]()
    except KeyboardInterrupt:
        print("stopped", flush=True)
        raise


def delays(name, after):
    """The seconds from the signal to `KeyboardInterrupt`, and to the end of the process."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, __file__, name], **pipes) as process:
        process.stdout.readline()
        time.sleep(after)
        sent = time.perf_counter()
        process.send_signal(signal.SIGINT)
        if not process.stdout.readline():  # it had finished
            return np.nan, np.nan
        stopped = time.perf_counter() - sent
        process.wait()
        return stopped, time.perf_counter() - sent


def rows():
    for name in CALLS:
        stopped, ended = np.nanmax([delays(name, after) for after in (2.0, 9.0)], axis=0)
        yield name, f"{stopped:.1f} s", f"{ended:.1f} s"


if __name__ == "__main__":
    if sys.argv[1:]:
        child(sys.argv[1])
    else:
        print_table(["call", "until it stops", "until Python exits"], rows())
