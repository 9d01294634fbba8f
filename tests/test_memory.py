"""Work that the memory cannot hold is refused before it starts, and no other work is."""

import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import laspated_cvx as lsp
from laspated_cvx._base import memory

MIB = 2**20
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are read on Linux")
pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="macOS adds swap on demand")
COUNT_UNDER_A_LIMIT = """
import resource, sys
import geopandas as gpd, pandas as pd, psutil, shapely
import laspated_cvx as lsp

rows = pd.DataFrame({"t": ["2024-01-01 10:00", "2024-01-07 11:00"], "c": ["a", "b"], "x": 0.5})
events = lsp.read_events(rows.assign(y=0.5), time="t", x="x", y="y", type="c")
zones = lsp.Zones.grid(gpd.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326), 20, 20)
used = psutil.Process().memory_info()
limit = {"RLIMIT_AS": used.vms, "RLIMIT_DATA": used.data}[sys.argv[1]] + 3 * 2**30
resource.setrlimit(getattr(resource, sys.argv[1]), (limit, limit))
print(lsp.count(events, zones, lsp.Calendar.weekly("1min")).arrivals.sum().item())
try:
    lsp.count(events, zones, lsp.Calendar.weekly("1s"))
except lsp.LimitError as error:
    print(error)
"""


@pytest.fixture
def available(monkeypatch):
    def set_to(size, swap=0):
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=size))
        monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=swap))

    return set_to


def zeros(mebibytes):
    return lsp.Counts.from_arrays(np.broadcast_to(0, (1, mebibytes * 128, 1024)), 1, 1)


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_slots_of_a_second_under_a_limit_of_the_process(kind, flag):
    command = [sys.executable, "-c", COUNT_UNDER_A_LIMIT, kind]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    counted, refusal = done.stdout.splitlines()
    assert counted == "2"
    assert "483,840,000 cells (2 types × 400 zones × 604,800 times) needs" in refusal
    assert f"(ulimit {flag})" in refusal


@pytest.mark.slow
def test_swap_counts_as_memory(available):
    available(50 * MIB)
    with pytest.raises(lsp.LimitError, match="at least 70 MiB of memory, and 50 MiB is available"):
        zeros(70)
    available(50 * MIB, swap=30 * MIB)
    assert zeros(70).arrivals.nbytes == 70 * MIB


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize(
    ("own", "folder", "limit", "usage", "prefix", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "", "max"),
        (
            "5:cpu,cpuacct:/\n4:memory:/job/step\n0::/",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
            2**63 - 4096,
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limit_of_a_group_above(
    own, folder, limit, usage, prefix, unlimited, tmp_path, monkeypatch
):
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    for name, most in (("job", 500 * MIB), ("job/step", unlimited)):
        (group := tmp_path / folder / name).mkdir(parents=True)
        (group / limit).write_text(f"{most}\n")
        (group / usage).write_text(f"{480 * MIB}\n")
        (group / "memory.stat").write_text(
            f"anon 7\n{prefix}active_file {20 * MIB}\n{prefix}inactive_file {40 * MIB}\n"
        )
    assert zeros(70).arrivals.nbytes == 70 * MIB
    with pytest.raises(lsp.LimitError, match="80 MiB is available under the limit of this cont"):
        zeros(90)


def validate(data, _):
    def build(counts, weight):
        return lsp.regularized_model(counts, zone_weight=weight)

    return lsp.cross_validate(build, data, [0], folds=2, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "subject"),
    [
        (lambda data, _: lsp.fit(data, progress=False), "Fitting 96,000 cells"),
        (lambda data, _: lsp.baseline(data, seed=None), "A baseline of 96,000 cells"),
        (validate, "Cross-validating 96,000 cells"),
        (lambda _, path: lsp.load(path), "Loading"),
    ],
)
def test_work_runs_in_what_it_takes_and_is_refused_well_below(
    work, subject, available, monkeypatch, tmp_path
):
    data = lsp.Counts.from_arrays(np.random.default_rng(0).poisson(0.01, (4, 1000, 24)), 10, 1)
    data.save(path := tmp_path / "a.nc")
    work(data, path)  # imports and compiles
    tracemalloc.start()
    work(data, path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    available(peak)
    work(data, path)
    available(peak // 8)
    with pytest.raises(lsp.LimitError, match=subject):
        work(data, path)
