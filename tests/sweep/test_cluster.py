"""The shipped cluster.yaml, on two real SSH hosts inside namespaces of this machine."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import sweep
from tests.support import ROOT, assert_same_results, write

MISSING = [
    tool for tool in ("/usr/sbin/sshd", "ssh", "rsync", "ip", "unshare") if not shutil.which(tool)
]

# Each model waits until the other is being solved too, which takes both hosts: each has one CPU.
MODELS = """
import pathlib, time
import engine

first, second = engine.load("builtin:hs71"), engine.load("builtin:alkylation")
first.variables[0].name, second.variables[0].name = BOTH = "first", "second"

def meet(state):
    if state.name in BOTH:
        pathlib.Path({work!r}, state.name).touch()
        deadline = time.time() + 200
        while time.time() < deadline and not all(
            pathlib.Path({work!r}, name).exists() for name in BOTH
        ):
            time.sleep(0.1)
    return 0
"""
SPEC = """
models = ["two_hosts.py:first", "two_hosts.py:second", "builtin:haverly*"]
callback = "two_hosts.py:meet"
[grid]
validationtarget_k = { log = [1e-8, 1], n = 5 }
"""


def for_the_test_hosts(text, work):
    """Only addresses, paths and what two hosts on one machine need."""
    for shipped, ours in {
        "192.0.2.1": "127.0.0.2",
        "192.0.2.2": "127.0.0.3",
        "ssh_user: ubuntu": f"ssh_user: root\n  ssh_private_key: {work}/key",
        "ray start --head": "ray start --head --node-ip-address=127.0.0.2 --num-cpus=1",
        "ray start --address": "ray start --node-ip-address=127.0.0.3 --num-cpus=1 "
        "--min-worker-port=20000 --max-worker-port=20999 --dashboard-agent-listen-port=0 --address",
    }.items():
        assert text.count(shipped) == 1
        text = text.replace(shipped, ours)
    return text


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="two hosts in namespaces need root")
@pytest.mark.skipif(bool(MISSING), reason=f"two hosts need {', '.join(MISSING)}")
def test_ray_up_and_submit_give_the_local_result_with_runs_on_both_hosts():
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="") as scratch:  # short, for sockets
        work, project = Path(scratch), Path(scratch, "project")
        changing = ".venv", ".git", ".hypothesis", "*_cache", "*-cache-*", "__pycache__", "results"
        shutil.copytree(ROOT, project, ignore=shutil.ignore_patterns(*changing))
        write(
            project / "cluster.yaml", for_the_test_hosts((ROOT / "cluster.yaml").read_text(), work)
        )
        write(project / "experiments" / "two_hosts.py", MODELS.format(work=scratch))
        spec = write(project / "experiments" / "two_hosts.toml", SPEC)
        tutorial = (ROOT / "docs" / "tutorials" / "sweep.md").read_text(encoding="utf-8")
        blocks = dict(re.findall(r"(?s)```(toml|sh)\n(.*?)```", tutorial))
        study = write(project / "study" / "sweep.toml", blocks["toml"])
        write(work / "tutorial.sh", blocks["sh"])

        isolated = [
            "unshare",
            "--net",
            "--mount",
            "--pid",
            "--fork",
            "--mount-proc",
            "--kill-child",
        ]
        script = ["bash", Path(__file__).with_name("two_hosts.sh"), work, sys.executable, ROOT]
        result = subprocess.run(
            [*isolated, *script],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=1200,
            check=False,
        )
        said = result.stdout + result.stderr
        assert result.returncode == 0, said[-5000:]
        assert re.search(r"\d+ on 127\.0\.0\.2, \d+ on 127\.0\.0\.3", said), said[-5000:]
        for host in ("host2", "host3"):
            assert list(work.glob(f"{host}/slp-sweep-env/lib/*/site-packages/engine/solving.py"))
        sweep.run(spec, work / "local", workers=0)
        assert_same_results(work / "results" / "submitted", work / "local")
        assert_same_results(work / "results" / "job", work / "local")
        sweep.run(study, work / "study", workers=0)
        assert_same_results(project / "study" / "tolerances", work / "study")
        assert "Local Ray" not in said
