"""Run a sweep on the cluster that this script is sent to.

    ray submit cluster.yaml experiments/submit.py -- SPEC --out DIR
    ray submit cluster.yaml experiments/submit.py -- calibrate SPEC --out DIR

It runs in the head's home. A SPEC that is not there is looked for in the copy of the project.
"""

import os
import sys
from pathlib import Path

from sweep.cli import main

PROJECT = Path.home() / "slp-sweep"
COMMANDS = ("run", "calibrate", "record", "check")


def located(word: str) -> str:
    in_project = word.lower().endswith(".toml") and not Path(word).exists()
    return str(PROJECT / word) if in_project and (PROJECT / word).exists() else word


if __name__ == "__main__":
    words = [located(word) for word in sys.argv[1:]]
    os.environ.setdefault("RAY_ADDRESS", "auto")  # so that a missing cluster is an error
    sys.argv[1:] = words if words[:1] and words[0] in COMMANDS else ["run", *words]
    sys.exit(main())
