"""Ray clusters on this machine, in namespaces that have only loopback and end as a whole."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import write

ISOLATED = [
    *("unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"),
    *("sh", "-c", 'ip link set lo up && "$@"', "_"),
]
CAN_ISOLATE = os.geteuid() == 0 and all(map(shutil.which, ("unshare", "ip")))
_HEAD = "f" * 51 + "00000"
"""The id under which Ray's provider of fake nodes knows the head."""


@contextmanager
def ray_kept_local():
    """For a process of its own, before it imports Ray."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        write(Path(home, "ray_bootstrap_config.yaml"), "{}")
        os.environ.update(
            HOME=home,
            RAY_TMPDIR=home,
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
            RAY_USAGE_STATS_ENABLED="0",
            RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
        )
        yield


def start_head(*options, **variables):
    """At 127.0.0.1:6379. Only the end of its namespace ends it."""
    assert os.getppid() == 1, "run this under ISOLATED"
    words = [Path(sys.executable).with_name("ray"), "start", "--head", "--include-dashboard=false"]
    subprocess.run([*words, *options], env=os.environ | variables, check=True)


def start_autoscaled_head(version, most_nodes, idle_seconds):
    """It has no CPU, and Ray's own autoscaler gives it nodes that have one each."""
    head = {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}
    node = {"resources": {"CPU": 1, "object_store_memory": 10**8}, "max_workers": most_nodes}
    # As "external", since Ray's wheel lacks the defaults that its own name for it would load.
    module = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    provider = {"type": "external", "module": module, "head_node_id": _HEAD}
    provider["launch_multiple"] = version == 2
    provider |= dict.fromkeys(
        ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True
    )
    commands = "initialization", "setup", "head_setup", "worker_setup", "head_start_ray"
    config = {f"{name}_commands": [] for name in (*commands, "worker_start_ray")} | {
        "cluster_name": "fake",
        "provider": provider,
        "auth": {},
        "docker": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        "max_workers": most_nodes,
        "upscaling_speed": 10,
        "idle_timeout_minutes": idle_seconds / 60,
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": head,
            "node": head | node | {"min_workers": 0},
        },
    }
    file = write(Path.home() / "autoscaling.json", json.dumps(config))
    start_head(
        "--num-cpus=0",
        f"--autoscaling-config={file}",
        RAY_FAKE_CLUSTER="1",
        RAY_enable_autoscaler_v2=str(version - 1),
        RAY_CLOUD_INSTANCE_ID=_HEAD,
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=_HEAD,
        AUTOSCALER_UPDATE_INTERVAL_S="1",
    )
