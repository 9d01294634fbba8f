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


@pytest.mark.slow_after(2)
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


PARTS = {
    "__init__": "",
    "outer": """
from laspated_cvx._solvers.compile import kernel
from parts.middle import Pair, shifted

@kernel
def result(pair):
    return shifted(pair.a) - pair.b
""",
    "middle": """
from laspated_cvx._solvers.compile import inner
from parts import deep
from parts.numbers import SHIFT, unused
from parts.pair import Pair

@inner
def shifted(x):
    return deep.scaled(x) + SHIFT
""",
    "deep": """
from laspated_cvx._solvers.compile import inner

@inner
def scaled(x):
    return 3 * x
""",
    "numbers": "SHIFT = 100\ndef unused(): return 1",
    "pair": "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')",
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("module", "old", "new", "value", "cached"),
    [
        ("middle", "+ SHIFT", "- SHIFT", -95, False),
        ("deep", "3 * x", "4 * x", 107, False),
        ("numbers", "100", "200", 205, False),
        ("pair", "a b", "b a", 105, False),
        ("numbers", "return 1", "return 2", 105, True),
    ],
)
def test_an_edit_to_any_part_of_a_kernel_compiles_it_anew(
    tmp_path, monkeypatch, module, old, new, value, cached
):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "parts").mkdir()
    for name, source in PARTS.items():
        (tmp_path / "parts" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)

    def run():
        try:
            outer = importlib.import_module("parts.outer")
            return outer.result(outer.Pair(a=2, b=1)), bool(outer.result.stats.cache_hits)
        finally:
            for name in ["parts", *(f"parts.{name}" for name in PARTS)]:
                sys.modules.pop(name, None)

    assert run() == (105, False)
    (tmp_path / "parts" / f"{module}.py").write_text(PARTS[module].replace(old, new))
    assert run() == (value, cached)
