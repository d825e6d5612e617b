import sys

import numpy as np
import pytest

from cender import CenderError
from cender.benchmarks.timing import time_command


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="peak memory is measured on Linux and macOS")
def test_a_commands_peak_memory_is_its_own_and_not_that_of_the_benchmark(tmp_path):
    ballast = np.ones(2**30, np.uint8)
    assert 0 < time_command("detect", "--help")[1] < ballast.nbytes / 1e9
    with pytest.raises(CenderError, match=r"cender detect failed: .*missing\.tif"):
        time_command("detect", "input=missing.tif", f"out={tmp_path}")
