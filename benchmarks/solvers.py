"""The solvers against their peers, on the same data, in one run, to a relative gap of 1e-8.

Each measurement runs in a process of its own, so that its peak memory is its own. Name some
sections (grid, covariates, coefficients, log, more, hex8, hex7, scale, automatic,
start) to run only those.
"""

import compileall
import ctypes
import gc
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import peers
from threadpoolctl import threadpool_limits

import laspated_cvx as lsp

RIO = Path(os.environ.get("LASPATED_DATA", Path(__file__).parents[2] / "shared" / "data")) / "rio"
TOL = 1e-8
HALF_HOURS = [t % 48 for t in range(336)]
PATH = np.geomspace(0.01, 20, 20)
MEMORIES = (10, 20, 40)
SECONDS_PER_MEASUREMENT = 2.0
# What is added to the base model, given the rates r and their differences d in time.
MORE = {
    "sum over zones ≤ 4": lambda r, d, data: [r.sum("zone") <= 4],
    "sum over types ≤ 0.3": lambda r, d, data: [r.sum("type") <= 0.3],
    "an order of types": lambda r, d, data: [r.isel(type=0) <= r.isel(type=1)],
    "a ramp of ±0.02": lambda r, d, data: [d <= 0.02, d >= -0.02],
    "first differences": lambda r, d, data: 100 * lsp.sum_squares(d),
    "second differences": lambda r, d, data: (
        100 * lsp.sum_squares(r.roll(time=1) - 2 * r + r.roll(time=-1))
    ),
    "a ratio of types": lambda r, d, data: (
        100 * lsp.sum_squares(r.isel(type=0) - 0.5 * r.isel(type=1))
    ),
    "a ridge": lambda r, d, data: 100 * lsp.sum_squares(r),
    "total variation": lambda r, d, data: lsp.smooth_zones(r, data, norm=1, factor=None),
    "smooth_times": lambda r, d, data: 100 * lsp.smooth_times(r, data, factor=None),
}
# Penalties on the coefficients b of the covariate model.
ON_COEFFICIENTS = {
    "lasso": lambda b: lsp.sum_abs(b),
    "smooth": lambda b: lsp.sum_squares(b - b.roll(time=1)),
    "total variation": lambda b: lsp.sum_abs(b - b.roll(time=1)),
}
TINY_SOLVE = (
    "import laspated_cvx as lsp; "
    "data = lsp.Counts.from_arrays([[[1, 2, 3], [0, 5, 1]]], 2, 1, edges=[(0, 1)]); "
    "lsp.regularized_model(data, zone_weight=1).solve(progress=False)"
)

FIRST_FIT = (
    "import laspated_cvx as lsp; city = lsp.datasets.city(weeks=26); "
    "zones = lsp.Zones.hexagons(city.border, resolution=8); "
    "lsp.fit(lsp.count(city.events, zones, lsp.Calendar.weekly('1h')), progress=False)"
)

README_FIT = (
    "import laspated_cvx as lsp; city = lsp.datasets.city(weeks=104); "
    "zones = lsp.Zones.hexagons(city.border, resolution=8); "
    "data = lsp.count(city.events, zones, lsp.Calendar.weekly('1D')); "
    "lsp.fit(data, dated=True, progress=False)"
)


def counts(name):
    if name == "gainesville":
        import forecasts

        return forecasts.gainesville()[0]
    if isinstance(name, tuple):  # the simulated town, on a grid of this many squares
        city = lsp.datasets.city(weeks=52)
        zones = lsp.Zones.grid(city.border, *name)
        return lsp.count(city.events, zones, lsp.Calendar.weekly("1h"))
    if isinstance(name, str):
        return lsp.read_laspated(RIO / "counts" / name)
    # A square city with a busy centre, as sparse as Rio's finest zoning.
    zone = np.arange(name**2).reshape(name, name)
    sides = (zone[:, :-1], zone[:, 1:]), (zone[:-1], zone[1:]), (zone[:-1, :-1], zone[1:, 1:])
    edges = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in sides])
    x, y = np.indices(zone.shape).reshape(2, -1) / name - 0.5
    rhythm = 1 + 0.6 * np.sin(np.arange(336) * np.pi / 24)
    mean = 0.5 * np.exp(-12 * (x**2 + y**2))[:, None] * rhythm
    arrivals = np.random.default_rng(0).poisson(mean, (3, *mean.shape))
    return lsp.Counts.from_arrays(arrivals, 105, 0.5, edges=edges)


def regularized(data, w=0.01, group_weight=0):
    groups = HALF_HOURS if group_weight else None
    return lsp.regularized_model(data, zone_weight=w, time_groups=groups, group_weight=group_weight)


def extended(data, added):
    """Return the base model with one more term, or more constraints."""
    base = regularized(data)
    r = base.variable
    part = MORE[added](r, r - r.roll(time=1), data)
    if isinstance(part, list):
        return lsp.Model(base.loss, base.constraints + part)
    return lsp.Model(base.loss + part, base.constraints)


def covariates(data):
    return lsp.covariate_model(data, bounds={"x3": (0, 1)})


def penalised(data, penalty, weight, bounded):
    b = lsp.Coefficients(data)
    limits = [(last := b.isel(covariate=-1)) >= 0, last <= 1] if bounded else []
    return lsp.Model(lsp.poisson(b, data) + weight * ON_COEFFICIENTS[penalty](b), limits)


def log_linear(data):
    mean, level = lsp.Variable(data, "type"), lsp.Variable(data, ("type", "zone"))
    cycle, local = (
        lsp.Variable(data, ("type", "time")),
        lsp.Variable(data, ("zone", {"time": HALF_HOURS})),
    )
    loss = lsp.poisson(lsp.exp(mean + level + cycle + local), data)
    loss += 0.1 * lsp.sum_squares(level) + 2 * lsp.smooth_zones(level, data)
    loss += 0.1 * lsp.sum_squares(cycle) + 20 * lsp.smooth_times(cycle, data)
    loss += 10 * lsp.sum_squares(local) + 5 * lsp.smooth_zones(local, data)
    return lsp.Model(loss)


# Each of these prepares, untimed, a function that does the work and returns its relative gap.


def ours(data, build=regularized, **options):
    return lambda: build(data).solve(progress=False, **options).certificate.relative_gap


def on_threads(data):
    return [ours(data, threads=2), ours(data, threads=1)]


def automatic_fit(data):
    return lambda: lsp.fit(data, progress=False).certificate.relative_gap


def in_turns(data, builds):
    return [ours(data, build) for build in builds]


def cold_and_warm(data):
    build = partial(regularized, data)
    return [
        lambda: max(f.certificate.relative_gap for f in [build(w).solve() for w in PATH]),
        lambda: max(f.certificate.relative_gap for f in lsp.solve_path(build, PATH)),
    ]


def evaluation(data, group_weight=0):
    peer = peers.Regularized(data, 0.01, group_weight)
    x = peer.start()
    return lambda: peer.evaluate(x)[0] * np.nan


def gradient_peer(data, method, setting):
    peer, optimum = peers.Regularized(data, 0.01), optimum_of(regularized(data))
    threadpool_limits(1)  # on vectors this short, more BLAS threads only slow these down
    return lambda: getattr(peer, method)(optimum * (1 + TOL), setting) / optimum - 1


def log_linear_peer(data, memory):
    peer, optimum = peers.LogLinear(data), optimum_of(log_linear(data))
    threadpool_limits(1)
    return lambda: peer.lbfgsb(optimum * (1 + TOL), memory) / optimum - 1


def conic_peer(data, solver, **options):
    peer, optimum = peers.Regularized(data, 0.01), optimum_of(regularized(data))
    return lambda: peer.cvxpy(solver, **options) / optimum - 1


def covariate_peer(data):
    optimum = optimum_of(covariates(data))
    return lambda: peers.covariates_in_cvxpy(data) / optimum - 1


def penalised_peer(data, **case):
    optimum = optimum_of(penalised(data, **case))
    return lambda: peers.penalised_covariates_in_cvxpy(data, **case) / optimum - 1


def log_linear_rivals(data):
    return [ours(data, log_linear), *(log_linear_peer(data, each) for each in MEMORIES)]


def penalised_rivals(data, **case):
    works = [ours(data, partial(penalised, **case)), penalised_peer(data, **case)]
    works[0]()
    return works


def optimum_of(model):
    return model.solve(tol=1e-11).certificate.upper


@dataclass
class Result:
    seconds: float
    megabytes: float  # peak resident memory above that before the work
    whole_megabytes: float
    gap: float
    cells: int


def memory(field):
    status = Path("/proc/self/status")
    return (
        int(re.search(rf"{field}:\s+(\d+)", status.read_text())[1]) / 1024
        if status.exists()
        else np.nan
    )


def reset_peak():
    if (reset := Path("/proc/self/clear_refs")).exists():
        gc.collect()
        # Hand freed memory back first, or the work would reuse it unseen.
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        reset.write_text("5")
    return memory("VmRSS")


def measure(instance, prepare, options):
    warnings.simplefilter("ignore")
    if prepare in (conic_peer, covariate_peer) or "solver" in options:
        import cvxpy  # noqa: F401
    # Loading the compiled kernels is reported apart.
    small = lsp.Counts.from_arrays(np.ones((3, 4, 8)), 1, 1, edges=[(0, 1)], covariates=np.eye(4))
    regularized(small).solve()
    covariates(small).solve()
    if options.get("build") is log_linear:
        log_linear(lsp.Counts.from_arrays(np.ones((3, 4, 336)), 1, 1, edges=[(0, 1)])).solve()
    if getattr(options.get("build"), "func", None) is extended:
        ours(counts("grid"), options["build"])()
    if prepare is automatic_fit:
        automatic_fit(counts((3, 3)))()
    instances = instance if isinstance(instance, list) else [instance]
    datasets = [counts(each) for each in instances]
    works = [prepare(data, **options) for data in datasets]
    works = works[0] if isinstance(works[0], list) else works
    cells = np.resize([data.arrivals.size for data in datasets], len(works))
    # Rivals take turns, so that the machine's moods fall on all alike. A smaller instance runs
    # several times a turn, or it would always find the caches emptied by the larger.
    repeats = np.round(cells.max() / cells).astype(int)
    if prepare in (log_linear_rivals, penalised_rivals):
        repeats[0] = 10
    times, gaps, peaks = [[] for _ in works], {}, {}
    while sum(map(sum, times)) < SECONDS_PER_MEASUREMENT * min(len(works), 2) ** 2:
        for k in np.repeat(range(len(works)), repeats):
            before = None if k in peaks else reset_peak()
            began = time.perf_counter()
            gaps[k] = works[k]()
            times[k].append(time.perf_counter() - began)
            if before is not None:
                peaks[k] = memory("VmHWM") - before, memory("VmHWM")
    return [Result(np.median(times[k]), *peaks[k], gaps[k], cells[k]) for k in range(len(works))]


def run(labels, instance, prepare, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = pool.submit(measure, instance, prepare, options).result()
    for label, result in zip(np.atleast_1d(labels), results, strict=True):
        gap = "" if np.isnan(result.gap) else f"{result.gap:.1e}"
        name = instance if isinstance(instance, str) else f"{result.cells / 1e6:.1f}M cells"
        figures = f"{1e3 * result.seconds:,.1f} | {result.megabytes:,.0f} | {gap}"
        print(f"| {name} | {label} | {figures} |", flush=True)
    return results if len(results) > 1 else results[0]


def fastest(label, method, settings):
    """Give a peer the best of its settings."""
    results = [
        run(f"{label} {each:g}", "grid", gradient_peer, method=method, setting=each)
        for each in settings
    ]
    return min(result.seconds for result in results if result.gap <= TOL)


def grid():
    own = run("built-in", "grid", ours).seconds
    batched = run("solver='clarabel'", "grid", ours, solver="clarabel")
    run("solver='scs'", "grid", ours, solver="scs")
    plain = run("plain CVXPY, Clarabel", "grid", conic_peer, solver="CLARABEL")
    run("plain CVXPY, SCS", "grid", conic_peer, solver="SCS", eps=1e-6)
    quasi_newton = fastest("L-BFGS-B, memory", "lbfgsb", (3, 5, 10))
    paper = fastest("paper's method in NumPy, σ", "armijo", (1e-4, 0.1, 0.5))
    yield "grid: plain CVXPY ÷ built-in", plain.seconds / own
    yield "grid: L-BFGS-B ÷ built-in", quasi_newton / own
    yield "grid: paper's method ÷ built-in", paper / own
    yield "grid: plain CVXPY ÷ solver='clarabel'", plain.seconds / batched.seconds
    yield "grid: the same, in memory", plain.megabytes / batched.megabytes


def more():
    plain = run("base model, plain CVXPY, Clarabel", "grid", conic_peer, solver="CLARABEL").seconds
    builds, times = {name: partial(extended, added=name) for name in MORE}, {}
    for name in list(MORE)[:-1]:
        times[name] = run(f"with {name}", "grid", ours, build=builds[name]).seconds
        yield (
            f"grid, {name}: plain CVXPY's base model ÷ built-in",
            plain / times[name],
        )
    pair = [builds["first differences"], builds["smooth_times"]]
    by_hand, named = run(["differences by hand", "smooth_times"], "grid", in_turns, builds=pair)
    yield "grid: differences by hand ÷ smooth_times", by_hand.seconds / named.seconds
    pair = [partial(lsp.regularized_model, zone_weight=0.01, preserve_totals=True), regularized]
    totals, base = run(["preserve_totals", "without"], "grid", in_turns, builds=pair)
    yield "grid: preserve_totals ÷ base model", totals.seconds / base.seconds
    for name in ("total variation", "second differences"):
        large = run(f"with {name}", "hex8", ours, build=builds[name])
        yield f"{name}: hex8 ÷ grid", large.seconds / times[name]
        yield f"hex8, {name}: bytes a cell", large.megabytes * 2**20 / large.cells + 8


def covariate_model():
    own = run("covariates, built-in", "grid", ours, build=covariates)
    plain = run("covariates, plain CVXPY, Clarabel", "grid", covariate_peer)
    yield "grid, covariates: plain CVXPY ÷ built-in", plain.seconds / own.seconds


def coefficients():
    for penalty in ON_COEFFICIENTS:
        for weight, bounded in ((1, False), (100, True), (1e4, False), (1e4, True)):
            case = {"penalty": penalty, "weight": weight, "bounded": bounded}
            name = f"β, {penalty}, w = {weight:,.0f}{', bounded' * bounded}"
            labels = [f"{name}, built-in", f"{name}, plain CVXPY, Clarabel"]
            own, plain = run(labels, "grid", penalised_rivals, **case)
            yield f"grid, {name}: plain CVXPY ÷ built-in", plain.seconds / own.seconds


def log_link():
    for name in ("grid", "hex7"):
        labels = [f"log-linear, L-BFGS-B, memory {each}" for each in MEMORIES]
        own, *rivals = run(["log-linear, built-in", *labels], name, log_linear_rivals)
        best = min(each.seconds for each in rivals if each.gap <= TOL)
        yield f"{name}, log-linear: L-BFGS-B ÷ built-in", best / own.seconds
    large = run("log-linear, built-in", "hex8", ours, build=log_linear)
    yield "hex8, log-linear: bytes a cell", large.megabytes * 2**20 / large.cells + 8


def hex8():
    unit = run("one evaluation", "hex8", evaluation).seconds
    two, one = run(["built-in, 2 threads", "built-in, 1 thread"], "hex8", on_threads)
    grouped_unit = run("time groups, one evaluation", "hex8", evaluation, group_weight=0.01).seconds
    grouped = run(
        "time groups, built-in", "hex8", ours, build=partial(regularized, group_weight=0.01)
    )
    yield "hex8: evaluations", two.seconds / unit
    yield "hex8: MB of the whole process", two.whole_megabytes
    yield "hex8, time groups: evaluations", grouped.seconds / grouped_unit
    yield "hex8: one thread ÷ two", one.seconds / two.seconds


def hex7():
    light = run("w = 0.01", "hex7", ours)
    heavy = run("w = 20", "hex7", ours, build=partial(regularized, w=20))
    labels = ["20 weights from 0.01 to 20, cold", "the same as a path"]
    cold, warm = run(labels, "hex7", cold_and_warm)
    yield "hex7: w = 20 ÷ w = 0.01", heavy.seconds / light.seconds
    yield "hex7: path ÷ cold solves", warm.seconds / cold.seconds


def scale():
    small, large = run(["simulated, built-in"] * 2, [40, 126], ours)
    # The counts were there before the work: add their 8 bytes a cell.
    yield "16 million cells ÷ 1.6 million", large.seconds / small.seconds
    yield "16 million cells: bytes a cell", large.megabytes * 2**20 / large.cells + 8


def automatic():
    if RIO.is_dir():
        run("lsp.fit", "gainesville", automatic_fit)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("the first on a new install", "in a second process"):
            seconds = python(README_FIT, NUMBA_CACHE_DIR=cache)
            print(f"| | the README's dated fit, {label} | {1e3 * seconds:,.1f} | | |")
    small, large = run(["lsp.fit, simulated"] * 2, [(20, 20), (65, 65)], automatic_fit)
    growth = large.seconds / small.seconds / (large.cells / small.cells)
    yield "lsp.fit: time for ten times the cells", 10 * growth
    yield "lsp.fit: bytes a cell", large.megabytes * 2**20 / large.cells + 8


def python(code, **environment):
    """Return the seconds that some code takes in a new process."""
    timed = f"import time; began = time.perf_counter(); {code}; print(time.perf_counter() - began)"
    command = [sys.executable, "-c", timed]
    return float(subprocess.check_output(command, env=os.environ | environment))


def start():
    compileall.compile_dir(Path(lsp.__file__).parent, quiet=1)  # as an install does
    pairs = [(python("import laspated_cvx"), python("import xarray, geopandas")) for _ in range(7)]
    own, others = np.median(pairs, axis=0)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (python(TINY_SOLVE, NUMBA_CACHE_DIR=cache) for _ in range(2))
    for label, seconds in {
        "import laspated_cvx": own,
        "import xarray, geopandas": others,
        "import and a tiny solve, compiling": first,
        "the same in a second process": second,
    }.items():
        print(f"| | {label} | {1e3 * seconds:,.1f} | | |")
    yield "import ÷ that of xarray and geopandas", own / others


def ticks():
    """Return the time that the cores worked, and that a virtual machine's host kept from them."""
    stat = Path("/proc/stat")
    fields = stat.read_text().split()[1:9] if stat.exists() else [np.nan] * 8
    user, nice, system, _, _, _, _, stolen = map(float, fields)
    return np.array([user + nice + system, stolen])


def main(names):
    began = ticks()
    sections = {"grid": grid, "covariates": covariate_model, "log": log_link}
    sections |= {"coefficients": coefficients, "more": more, "hex8": hex8, "hex7": hex7}
    if not RIO.is_dir():
        print("The Rio counts are absent (set LASPATED_DATA), so their sections are skipped.")
        sections = {}
    sections |= {"scale": scale, "automatic": automatic, "start": start}
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print(
        "| Instance | Method | Time, ms | Peak memory, MB | Relative gap |\n|---|---|--:|--:|--:|"
    )
    lines = [
        line
        for name, section in sections.items()
        if name in names or not names
        for line in section()
    ]
    print("\n| Ratio | Measured |\n|---|--:|")
    for label, value in lines:
        shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        print(f"| {label} | {shown} |")
    worked, stolen = ticks() - began
    if stolen > 0:
        print(
            f"\nThe host withheld {stolen / (worked + stolen):.1%} of the time that was asked for."
        )


if __name__ == "__main__":
    main(sys.argv[1:])
