import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, read in place."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LASPATED_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data is absent: set LASPATED_DATA to its folder")
    return folder
