"""The job at the lowest versions tries what is promised, and cannot reach a network."""

import os
import re
import subprocess
import tomllib

import pytest

from tests.support import ROOT, command, write

LOOPBACK_ONLY = ROOT / ".ci" / "loopback-only"


def test_every_dependency_is_tried_at_its_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = project["dependencies"] + project["optional-dependencies"]["pyomo"]
    bounds = [re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)(?:,<\d+)?", each) for each in required]
    assert all(bounds), "each needs a lower bound"
    lines = (ROOT / ".ci" / "lowest.txt").read_text(encoding="utf-8").splitlines()
    pinned = [line for line in lines if not line.startswith("#")]
    assert pinned == sorted(f"{bound[1]}=={bound[2]}" for bound in bounds)


def test_a_command_sees_no_network_but_loopback():
    words = [LOOPBACK_ONLY, "ip", "-brief", "link", "show", "up"]
    result = subprocess.run(words, capture_output=True, text=True)
    if "not run" in result.stderr:
        pytest.skip("there is no network namespace to be had")
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["lo"]


def test_without_a_namespace_nothing_runs(tmp_path):
    write(tmp_path / "unshare", "#!/bin/sh\nexit 1\n").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    words = [LOOPBACK_ONLY, "echo", "ran"]
    result = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stdout) == (1, "")
    assert "not run, for want of a network namespace" in result.stderr


@pytest.mark.slow
def test_the_cause_of_a_failure_comes_back_from_ray(tmp_path):
    """Ray 2.49 needs pandas to send an Arrow table by itself, and pandas is not installed."""
    write(tmp_path / "plant.py", "def judge(state):\n    raise RuntimeError('no licence')\n")
    spec = write(tmp_path / "spec.toml", 'models = ["builtin:hs6"]\ncallback = "plant.py:judge"\n')
    result = command("run", spec, "--out", tmp_path / "out", "--workers", 1)
    assert result.returncode == 1
    assert "no licence" in result.stderr
