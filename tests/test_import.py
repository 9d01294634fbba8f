import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["enable", "disable"])
def test_importing_leaves_the_garbage_collector_as_it_was(switch):
    code = f"import gc; gc.{switch}(); import laspated_cvx; print(gc.isenabled())"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == str(switch == "enable")
