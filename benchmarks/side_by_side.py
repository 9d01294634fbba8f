"""This checkout's solvers against those of another checkout, which take turns on one machine.

    git worktree add ../released COMMIT
    python benchmarks/side_by_side.py ../released [words of the rows to run]

Each row runs in two fresh processes, one for each package.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import solvers
from solvers import covariates, ours, regularized

HERE = Path(__file__).resolve().parent
SECONDS_PER_TURN, SECONDS_PER_ROW, FEWEST_TURNS = 0.1, 6.0, 3
ROWS = {
    "grid, built-in": ("grid", ours),
    "grid, solver='clarabel'": ("grid", partial(ours, solver="clarabel")),
    "grid, solver='scs'": ("grid", partial(ours, solver="scs")),
    "grid, covariates": ("grid", partial(ours, build=covariates)),
    "hex8, 2 threads": ("hex8", partial(ours, threads=2)),
    "hex8, 1 thread": ("hex8", partial(ours, threads=1)),
    "hex8, time groups": ("hex8", partial(ours, build=partial(regularized, group_weight=0.01))),
    "hex7, w = 0.01": ("hex7", ours),
    "hex7, w = 20": ("hex7", partial(ours, build=partial(regularized, w=20))),
    "hex7, 20 weights, cold": ("hex7", lambda data: solvers.cold_and_warm(data)[0]),
    "hex7, 20 weights as a path": ("hex7", lambda data: solvers.cold_and_warm(data)[1]),
    "1.6M cells": (40, ours),
    "16M cells": (126, ours),
    "lsp.fit on Gainesville": ("gainesville", solvers.automatic_fit),
}


def serve(row):
    """Print the peak memory of a row's work, and then its time whenever a line comes."""
    warnings.simplefilter("ignore")
    instance, prepare = ROWS[row]
    work = prepare(solvers.counts(instance))
    work()
    before = solvers.reset_peak()
    work()
    print(solvers.memory("VmHWM") - before, flush=True)
    for _ in sys.stdin:
        times = []
        while sum(times) < SECONDS_PER_TURN:
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        print(np.median(times), flush=True)


def compare(row, checkouts):
    servers, peaks, times = [], [], []
    for checkout in checkouts:
        servers.append(
            subprocess.Popen(
                [sys.executable, "-P", "-c", f"import side_by_side; side_by_side.serve({row!r})"],
                env=os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(HERE)])},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        peaks.append(float(servers[-1].stdout.readline()))
    began = time.monotonic()
    while len(times) < 2 * FEWEST_TURNS or time.monotonic() - began < SECONDS_PER_ROW:
        for server in servers:
            print(file=server.stdin, flush=True)
            times.append(float(server.stdout.readline()))
    for server in servers:
        server.communicate()
    return np.reshape(times, (-1, 2)), peaks


def starts(checkouts):
    """Yield the times of importing, and of a first and a second process that solve."""

    def timed(code, caches):
        return [
            solvers.python(code, PYTHONSAFEPATH="1", PYTHONPATH=str(own), NUMBA_CACHE_DIR=cache)
            for own, cache in zip(checkouts, caches, strict=True)
        ]

    for checkout in checkouts:
        compileall.compile_dir(checkout / "laspated_cvx", quiet=1)
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        yield "import", [timed("import laspated_cvx", (old, new)) for _ in range(31)]
        yield "import and a tiny solve, compiling", [timed(solvers.TINY_SOLVE, (old, new))]
        yield (
            "the same in a second process",
            [timed(solvers.TINY_SOLVE, (old, new)) for _ in range(15)],
        )
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        yield "import and the first lsp.fit, compiling", [timed(solvers.FIRST_FIT, (old, new))]


def show(row, times, peaks=None):
    old, new = 1e3 * np.median(times, axis=0)
    ratio = np.median(np.divide(*np.transpose(times)[::-1]))
    memory = " | ".join(f"{each:,.0f}" for each in peaks) if peaks else " | "
    print(f"| {row} | {old:,.1f} | {new:,.1f} | {ratio:.2f} | {memory} |", flush=True)


def main(other, *words):
    checkouts = Path(other).resolve(), HERE.parent
    print(
        "| Row | Other, ms | This, ms | This ÷ other | Other, MB | This, MB |\n|---"
        + "|--:" * 5
        + "|"
    )
    for row, (instance, _) in ROWS.items():
        wanted = not words or any(word in row for word in words)
        if wanted and (solvers.RIO.is_dir() or not isinstance(instance, str)):
            show(row, *compare(row, checkouts))
    for row, times in starts(checkouts) if not words or "import" in words else ():
        show(row, times)


if __name__ == "__main__":
    main(*sys.argv[1:])
