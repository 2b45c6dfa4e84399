"""Run a sweep on a loopback cluster whose nodes come and go, and print what the driver said."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import COMMAND, ROOT, wait_until, write


def keep_ray_local(home):
    write(Path(home, "ray_bootstrap_config.yaml"), "{}")
    os.environ.update(
        HOME=home,
        RAY_TMPDIR=home,
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
    )


def main(spec):
    from ray.cluster_utils import Cluster

    folder = spec.parent
    cluster = Cluster(
        initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False}
    )
    words = [*COMMAND, "run", spec, "--out", folder / "out", "--address", cluster.address]
    with (folder / "said").open("w") as said:
        driver = subprocess.Popen(words, stderr=said, stdout=subprocess.DEVNULL, cwd=folder)

    def hear(words):
        wait_until(lambda: words in (folder / "said").read_text() or driver.poll() is not None)

    try:
        hear("0 CPUs")
        doomed = cluster.add_node(num_cpus=1)
        wait_until((folder / "waiting").exists)

        shutil.copytree(ROOT / "engine", folder / "other" / "engine")
        with (folder / "other" / "engine" / "walk.py").open("a") as source:
            source.write("PATCHED = True\n")
        os.environ["PYTHONPATH"] = str(folder / "other")
        cluster.add_node(num_cpus=1)
        del os.environ["PYTHONPATH"]
        hear("Refused")

        cluster.add_node(num_cpus=1)
        cluster.remove_node(doomed)
        hear("Lost a worker")
        write(folder / "open", "")
        return driver.wait(200)
    finally:
        driver.kill()
        print((folder / "said").read_text())
        cluster.shutdown()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        keep_ray_local(scratch)
        sys.exit(main(Path(sys.argv[1])))
