"""A damaged saved file gives an error: no endless loop, no stray traceback, no other numbers."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import laspated_cvx as lsp

OLD = Path(__file__).parents[1] / "saved" / "v1-fit.nc"
LOAD_EACH = """
import sys
import laspated_cvx as lsp

for path in sys.argv[1:]:
    try:
        lsp.load(path)
    except lsp.InputError as error:
        print(error)
"""


@pytest.fixture
def new(tmp_path):
    lsp.load(OLD).save(tmp_path / "new.nc")
    return tmp_path / "new.nc"


def zeroed(content, start, size):
    return content[:start] + bytes(len(content[start : start + size])) + content[start + size :]


def load_each(damaged, folder):
    """Return the errors, from a process of its own: a loop inside HDF5 cannot be interrupted."""
    paths = [folder / f"{k}.nc" for k in range(len(damaged))]
    for path, content in zip(paths, damaged, strict=True):
        path.write_bytes(content)
    command = [sys.executable, "-c", LOAD_EACH, *paths]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.mark.slow
def test_zeroed_heaps_and_halves(new, tmp_path):
    damaged = []
    for content in (OLD.read_bytes(), new.read_bytes()):
        heaps, half = [found.start() for found in re.finditer(b"GCOL", content)], len(content) // 2
        assert len(heaps) > 1
        damaged += [zeroed(content, at + skip, 512) for at in heaps for skip in (0, 16, 40)]
        damaged += [zeroed(content, at, half + 1) for at in (0, 8, 100, 600, half // 2, half)]
        damaged += [content[:half], bytes(len(content))]
    assert sum("may be damaged" in line for line in load_each(damaged, tmp_path)) == len(damaged)


@pytest.mark.slow
def test_a_zeroed_index_of_chunks_is_not_read_as_no_events(tmp_path):
    arrivals = np.random.default_rng(0).poisson(3, (2, 40, 168))
    lsp.Counts.from_arrays(arrivals, 1, 1).save(path := tmp_path / "a.nc")
    content = path.read_bytes()[:-48]  # without the checksum, as in format 1
    # The first index is that of the arrivals. After 24 bytes, 40 of a key and 8 of an address
    # follow for each chunk, and then a last key.
    index = content.index(b"TREE\x01")
    chunks = content[index + 6]
    assert chunks > 2
    starts = [6, 24, 40, 64, 72, 24 + 48 * chunks]
    damaged = [zeroed(content, index + start, 512) for start in starts]
    assert sum("may be damaged" in line for line in load_each(damaged, tmp_path)) == len(damaged)


@pytest.mark.slow
def test_a_flipped_bit_is_found_wherever_it_is(new):
    whole = new.read_bytes()
    for place in [*range(64), *range(64, len(whole), 997), *range(-64, 0)]:
        flipped = bytearray(whole)
        flipped[place] ^= 4
        new.write_bytes(flipped)
        with pytest.raises(lsp.InputError, match="checksum does not match"):
            lsp.load(new)


@pytest.mark.slow
def test_other_programs_read_the_file_and_can_add_to_it(new):
    rates = lsp.load(OLD).intensity
    with xr.open_dataset(new, group="fit") as saved:
        np.testing.assert_array_equal(saved["intensity"], rates)
    xr.Dataset({"a": ("i", [1, 2])}).to_netcdf(new, mode="a", group="mine", engine="h5netcdf")
    xr.testing.assert_identical(lsp.load(new).intensity, rates)


def test_long_and_many_labels_pass_the_check_of_heaps(tmp_path):
    labels = [f"{k}" * (k % 40 + 1) + "é" for k in range(500)] + ["GCOL\x01" * 1000]
    arrivals = xr.DataArray(np.arange(len(labels)), {"zone": np.array(labels, object)})
    lsp.Counts.from_arrays(arrivals, 1, 1).save(path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:-48])  # without the checksum, as in format 1
    assert lsp.load(path).arrivals["zone"].values.tolist() == labels
