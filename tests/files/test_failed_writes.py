"""A write that the system refuses gives one error, and changes nothing."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import laspated_cvx as lsp

FIT = Path(__file__).parents[1] / "saved" / "v1-fit.nc"
NAMES = ["fit.nc", "counts.nc", "a.csv", "a.csv.gz", "a.parquet", "a.gpkg", "a.geojson", "dat"]
WRITE_PAST_A_LIMIT = """
import json, resource, sys
from pathlib import Path
import laspated_cvx as lsp

fit, limits = lsp.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
writers = {"fit.nc": fit.save, "counts.nc": fit.data.save}
writers["dat"] = lambda folder: fit.data.select_periods([0]).to_laspated(folder)

def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

def attempt(write, path, limit):
    before, message = contents(), None
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        write(path)
    except lsp.InputError as error:
        message = str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return message, contents() == before

results = {}
for name in sys.argv[2:]:
    write = writers.get(name, fit.export)
    write(name)
    files = list(Path(name).iterdir()) if name == "dat" else [Path(name)]
    size = max(file.stat().st_size for file in files)
    for file in files:
        file.write_text("the earlier file")
    results[name] = [attempt(write, name, limit) for limit in (0, min(3000, size // 2), size - 9)]
    results[name].append(attempt(write, "new/dat" if name == "dat" else "new" + name, size // 2))
print(json.dumps(results))
"""


@pytest.fixture(scope="module")
def attempts(tmp_path_factory):
    pytest.importorskip("resource")
    command = [sys.executable, "-B", "-c", WRITE_PAST_A_LIMIT, FIT, *NAMES]
    done = subprocess.run(command, cwd=tmp_path_factory.mktemp("out"), capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_limit_on_the_size_of_files(attempts, name):
    for message, unchanged in attempts[name]:
        assert message.startswith("Cannot write ")
        assert message.endswith(f"{name}: {os.strerror(errno.EFBIG)}.")
        assert unchanged


@pytest.mark.parametrize("failing", range(3))
def test_a_disk_that_is_found_full_late_keeps_all_three_files(failing, tmp_path, monkeypatch):
    earlier, later = (lsp.Counts.from_arrays([[n] * n] * n, n, 0.5) for n in (1, 2))
    earlier.to_laspated(tmp_path)
    before, calls = {path: path.read_bytes() for path in tmp_path.iterdir()}, iter(range(3))

    def fsync(_):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(lsp.InputError, match=os.strerror(errno.ENOSPC)):
        later.to_laspated(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_name_that_is_too_long(tmp_path):
    with pytest.raises(lsp.InputError, match="Cannot write"):
        lsp.load(FIT).save(tmp_path / ("a" * 300 + ".nc"))
    assert not list(tmp_path.iterdir())
