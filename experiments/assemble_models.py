"""Assemble the benchmarks' models from local clones of their repositories.

    python experiments/assemble_models.py CLONES --out models [--only small more]

models.csv says where each model comes from. CLONES has a clone of each repository, under the
repository's own name. Nothing is fetched, and no clone is changed. A model is written only if it
has the checksum of the file that was measured. The exit code is 1 if one that can be made was not.
"""

import argparse
import csv
import gzip
import hashlib
import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from engine.support.errors import counted, some_of
from sweep.cli.output import show

LIST = Path(__file__).with_name("models.csv")
_NO_INTEGERS = b" 0 0 0 0 0\t# discrete variables: binary, integer, nonlinear (b,c,o)"
"""Line 7 of an .nl file. With it, integer variables are continuous within their bounds."""


class Unavailable(Exception):
    """Its message is a cause that many models may share."""


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def from_clone(row: dict[str, str], clones: Path) -> bytes:
    """The file at its commit. A shallow clone lacks that, but may have the same file today."""
    clone = clones / row["source"].rpartition("/")[2]
    if not clone.is_dir():
        raise Unavailable(f"clone {row['source']} into {clone}")
    words = ["git", "-C", clone, "cat-file", "blob", f"{row['commit']}:{row['path']}"]
    if not (found := subprocess.run(words, capture_output=True)).returncode:
        return found.stdout
    if (file := clone / row["path"]).is_file():
        return file.read_bytes()
    raise Unavailable(f"not found in {clone}; fetch its commit {row['commit']}")


def from_s2mpj(row: dict[str, str]) -> bytes:
    if not ((package := find_spec(row["source"])) and find_spec("pyomo")):
        raise Unavailable(f"install {row['source']}=={row['commit']} and Pyomo")
    from s2mpj import as_nl

    if not (file := Path(package.origin).parent / row["path"]).is_file():
        raise Unavailable(f"install version {row['commit']} of {row['source']}")
    return as_nl(file, [json.loads(size) for size in row["sizes"].split()])


def content_of(row: dict[str, str], clones: Path) -> bytes:
    content = from_s2mpj(row) if row["how"] == "traced" else from_clone(row, clones)
    if row["how"] == "relaxed":
        lines = content.split(b"\n", 7)
        content = b"\n".join([*lines[:6], _NO_INTEGERS, *lines[7:]])
    if checksum(content) != row["checksum"]:
        needed = "the Pyomo of .ci/constraints.txt, and " * (row["how"] == "traced")
        raise Unavailable(
            f"not the file that was measured; that needs {needed}{row['source']} at {row['commit']}"
        )
    return content


def assemble(rows: Sequence[dict[str, str]], clones: Path, out: Path) -> bool:
    """Write one set of models with its references. Returns whether it has all that can be made."""
    folder, lacking, references = rows[0]["file"].partition("/")[0], defaultdict(list), []
    converted = []
    for row in rows:
        file = out / row["file"]
        name = file.name.partition(".nl")[0]
        if row["how"] == "converted":
            converted.append(name)
            continue
        try:
            content = content_of(row, clones)
        except Unavailable as cause:
            lacking[str(cause)].append(name)
            continue
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)
        references += [f"=best= {name} {row['reference']}\n"] * bool(row["reference"])
    if references:
        (out / folder / "reference.solu").write_text("".join(references), encoding="utf-8")
    made = len(rows) - len(converted) - sum(map(len, lacking.values()))
    show(f"{out / folder}: {made} of {counted(len(rows), 'model')}")
    if converted:
        some = some_of(converted, 3)
        show(f"  {len(converted)} converted by code that is not in this project: {some}")
    for cause, names in lacking.items():
        show(f"  {len(names)} missing ({some_of(names, 3)}): {cause}")
    return not lacking


def main(arguments: Sequence[str] | None = None, listed: Path = LIST) -> int:
    sets = defaultdict(list)
    with listed.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            sets[row["file"].partition("/")[0]].append(row)
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("clones", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=sets, default=list(sets))
    options = parser.parse_args(arguments)
    try:
        are_whole = [assemble(sets[name], options.clones, options.out) for name in options.only]
    except OSError as error:
        parser.error(str(error))
    return int(not all(are_whole))


if __name__ == "__main__":
    sys.exit(main())
