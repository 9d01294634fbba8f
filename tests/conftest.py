import os
from collections import Counter
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Mark as slow the tests of real data, and the later cases of those marked `slow_after`."""
    cases = Counter()
    for item in items:
        cases[test := item.nodeid.partition("[")[0]] += 1
        limit = item.get_closest_marker("slow_after")
        if "real_data" in item.fixturenames or (limit and cases[test] > limit.args[0]):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, read in place."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LASPATED_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data is absent: set LASPATED_DATA to its folder")
    return folder
