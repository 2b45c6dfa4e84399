"""cluster.yaml and the manual's cloud example, checked without starting anything."""

import json
import re
import resource
import subprocess
import sys

import pytest
import yaml

from tests.support import ROOT

SHIPPED = yaml.safe_load((ROOT / "cluster.yaml").read_text(encoding="utf-8"))
HARD_LIMIT = resource.getrlimit(resource.RLIMIT_NOFILE)[1]

# What `ray up` does before it asks a provider for anything.
VALIDATE = """
import json, sys

def offline(event, _):
    if event in ("socket.connect", "socket.sendto", "socket.getaddrinfo"):
        sys.exit(event)

sys.addaudithook(offline)
sys.modules["boto3"] = None
from ray.autoscaler._private.util import prepare_config, validate_config

configs = [prepare_config(config) for config in json.load(sys.stdin)]
for config in configs:
    validate_config(config)
print(json.dumps(configs))
"""


def test_ray_accepts_the_file_alone_and_with_the_cloud_example():
    section = (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8").split("## A cloud")[1]
    example = yaml.safe_load(re.search(r"(?s)```yaml\n(.*?)```", section)[1])
    given = json.dumps([SHIPPED, SHIPPED | example])
    found = subprocess.check_output([sys.executable, "-c", VALIDATE], input=given, text=True)
    local, cloud = json.loads(found)
    assert (local["provider"]["type"], cloud["provider"]["type"]) == ("local", "aws")
    # The schema asks for neither of these.
    assert all("ImageId" in each["node_config"] for each in cloud["available_node_types"].values())
    *common, last = cloud["head_setup_commands"]
    assert common == cloud["worker_setup_commands"] == SHIPPED["setup_commands"]
    assert re.fullmatch(r"~/slp-sweep-env/bin/pip install .*boto3", last)


@pytest.mark.parametrize("node", ["head", "worker"])
@pytest.mark.parametrize("hard", [1000, HARD_LIMIT])
def test_ray_starts_with_as_many_open_files_as_the_host_allows(node, hard):
    host = f'ulimit -Sn 256; ulimit -Hn {hard}; ray() {{ echo "$1 $(ulimit -Sn)"; }}; '
    start = SHIPPED[f"{node}_start_ray_commands"][-1]
    result = subprocess.run(["bash", "-ec", host + start], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == (f"start {min(hard, 65536)}\n", "")
