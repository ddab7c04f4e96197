"""The number of devices is fixed when JAX starts, so mesh_checks.py runs in a process that has two."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_searches_on_two_devices():
    checks = Path(__file__).with_name("mesh_checks.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", checks],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
