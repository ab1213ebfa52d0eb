"""Meshes and `shard_map`. JAX fixes its number of devices at start, so each case is a process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CASES = [
    "sharded_starts",
    "devices_under_a_mesh",
    "a_problem_on_each_device",
    "data_on_each_device",
    "a_shard_map_in_h",
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_on_a_mesh(case):
    script = Path(__file__).with_name("on_meshes.py")
    path = os.pathsep.join([str(script.parents[2]), os.environ.get("PYTHONPATH", "")])
    command, env = [sys.executable, script, case], os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
