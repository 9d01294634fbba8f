"""Whatever becomes of numba's cache files, kernels run and give the right values."""

import errno
import importlib.util
import os
import sys

import numba
import pytest

SOURCE = """
from laspated_cvx._solvers.compile import kernel

@kernel
def scaled(x):
    return {} * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a kernel anew, and return its value and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "kernels.py").write_text(SOURCE.format(3))

    def run():
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "kernels", module)
        return module.scaled(2), bool(module.scaled.stats.cache_hits)

    assert [run(), run()] == [(6, False), (6, True)]
    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:100] + bytes(64) + content[164:],
    ],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_cache_is_mended(run, tmp_path, suffix, damage):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(6, False), (6, True)]


@pytest.mark.parametrize("failing", [".nbi", ".nbc"])
def test_a_full_disk_leaves_no_stale_code(run, tmp_path, monkeypatch, failing):
    (tmp_path / "kernels.py").write_text(SOURCE.format(50))
    replace = os.replace

    def full(source, target):
        if str(target).endswith(failing):
            raise OSError(errno.ENOSPC, "full")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert [run(), run()] == [(100, False), (100, False)]
    assert [run(), run()] == [(100, False), (100, True)]
